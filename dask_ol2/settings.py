"""How ADMM runs, and when a fit may stop."""

from dataclasses import dataclass
from typing import Self

from dask_ol2 import checks
from dask_ol2.docstrings import filled


@filled
@dataclass(frozen=True, kw_only=True)
class Settings:
    """How ADMM iterates. The defaults tune themselves, and seldom need changing.

    ADMM, the alternating direction method of multipliers, keeps two copies of the coefficients.
    Each iteration fits one by least squares, shrinks the other by the penalty, and pulls them
    together. The primal residual is how far apart they are, and the dual residual is how far the
    shrunken copy moved, times `rho`.

    With the defaults, cheaper methods go first, and they finish most sparse models. Any other
    settings turn those off, so ``Settings(polish=False)`` runs ADMM alone. Each parameter is also a
    read-only attribute.

    Parameters
    ----------
    rho : float, default=None
        How strongly the copies are pulled together, above 0. None adapts it as the fit runs.
    relaxation : float, default=1.6
    $about_relaxation
    anderson_memory : int, default=8
        How many past steps are mixed to guess a better one (Anderson acceleration). 0 is off.
    polish : bool, default=True
        Whether also to try Newton steps, which solve exactly for the present zeros and ties.
    stopping : {"gap", "residuals"}, default="gap"
        "gap" stops when the fit is proved to be within `tol` of the minimum. "residuals" stops when
        both residuals meet their thresholds, which proves nothing. The history records the
        thresholds under either rule.
    $thresholds

    Examples
    --------
    $example_data
    >>> from dask_ol2 import OrderedLasso, Settings
    >>> OrderedLasso(0.1, settings=Settings(polish=False)).fit(X, y).converged_
    True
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
    @filled
    def textbook(
        cls, rho: float = 1.0, relaxation: float = 1.0, eps_abs: float = 1e-4, eps_rel: float = 1e-2
    ) -> Self:
        """Plain ADMM as published: a fixed rho, no acceleration, and stopping on the residuals.

        It is for reproducing and studying the method. The fit may stop with a gap above `tol`,
        and does not warn of that.

        Parameters
        ----------
        rho : float, default=1.0
            How strongly ADMM's two copies of the coefficients are pulled together, above 0.
        relaxation : float, default=1.0
        $about_relaxation
        $thresholds

        Returns
        -------
        settings : Settings
            To pass as `settings` to `solve`, `solve_path` or an estimator.

        Examples
        --------
        $example_data
        >>> from dask_ol2 import OrderedPenalty, Settings, solve
        >>> penalty = OrderedPenalty(l2=[50, 40, 30, 20, 10])
        >>> solve(X, y, penalty, settings=Settings.textbook(rho=100)).stop_reason
        'residuals'
        """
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

    @property
    def is_tuned(self) -> bool:
        """Whether other methods may go first. Whoever changes a setting wants to see ADMM run."""
        return self.settings is TUNED or self.settings == TUNED
