"""How the iteration runs."""

from dataclasses import dataclass
from typing import Self

from dask_ol2 import checks


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The defaults tune themselves; `Settings.textbook()` is the plain published iteration.

    Only the defaults let an active-set method finish a small sparse model before ADMM starts.

    Attributes
    ----------
    rho : ADMM's penalty parameter, held fixed. None adapts it as the fit runs.
    relaxation : the over-relaxation, between 0 and 2.
    anderson_memory : how many past steps Anderson acceleration mixes. 0 turns it off.
    polish : whether to take Newton steps on the tie clusters beside the iteration.
    stopping : "gap" stops on the duality gap, "residuals" on ADMM's primal and dual residuals.
    eps_abs, eps_rel : set the residuals' thresholds, which the history records under either rule.
    """

    rho: float | None = None
    relaxation: float = 1.6
    anderson_memory: int = 8
    polish: bool = True
    stopping: str = "gap"
    eps_abs: float = 1e-4
    eps_rel: float = 1e-2

    def __post_init__(self) -> None:
        if self.rho is not None:
            checks.number("rho", self.rho)
        checks.number("relaxation", self.relaxation, 0, 2)
        checks.integer("anderson_memory", self.anderson_memory, 0)
        checks.flag("polish", self.polish)
        checks.choice("stopping", self.stopping, ("gap", "residuals"))
        checks.number("eps_abs", self.eps_abs, ends="[)")
        checks.number("eps_rel", self.eps_rel, ends="[)")

    @classmethod
    def textbook(
        cls, rho: float = 1.0, relaxation: float = 1.0, eps_abs: float = 1e-4, eps_rel: float = 1e-2
    ) -> Self:
        """Plain over-relaxed ADMM from zero, with a fixed rho and the residual stopping rule."""
        return cls(
            rho=checks.number("rho", rho),
            relaxation=relaxation,
            anderson_memory=0,
            polish=False,
            stopping="residuals",
            eps_abs=eps_abs,
            eps_rel=eps_rel,
        )


TUNED = Settings()


@dataclass(frozen=True)
class Control:
    """The settings, and when a fit may stop."""

    settings: Settings
    tol: float
    max_iter: int
