"""The paper's Table 3 and Figure 4: gene selection on the leukemia data of Golub et al. (1999)."""

import platform
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_svmlight_files

from dask_ol2 import OrderedPenalty, sequences
from dask_ol2.arrays import Matrix, Vector
from dask_ol2.cluster.capacity import machine_cores
from dask_ol2.results import Result
from paper.methods import (
    ELASTIC_NET,
    LASSO,
    ORDERED_LASSO,
    RIDGE,
    Timed,
    by_position,
    certified,
    excess,
    penalties,
    textbook,
)
from paper.page import Page

FILES = ("leu.bz2", "leu.t.bz2")
LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5)
PREPARED: dict[str, Any] = {"fit_intercept": True, "standardize": True}
#: The paper's Table 3, at each q: test error, genes, seconds (rounded) and iterations.
PRINTED = {
    LASSO: [
        (2.352941, 6, 5.46, 10_000),
        (2.352941, 6, 5.42, 10_000),
        (2.352941, 6, 5.39, 10_000),
        (2.235294, 7, 5.47, 10_000),
        (2.0, 8, 5.39, 10_000),
    ],
    ORDERED_LASSO: [
        (2.235294, 56, 16.21, 10_000),
        (2.352941, 65, 14.99, 10_000),
        (2.352941, 85, 15.48, 10_000),
        (2.352941, 90, 12.21, 10_000),
        (2.352941, 126, 13.23, 10_000),
    ],
    RIDGE: [
        (2.117647, 7129, 0.18, 216),
        (2.117647, 7129, 0.17, 197),
        (2.117647, 7129, 0.14, 185),
        (2.117647, 7129, 0.14, 178),
        (2.117647, 7129, 0.13, 172),
    ],
    ELASTIC_NET: [
        (2.352941, 109, 1.39, 2104),
        (2.352941, 107, 1.05, 1597),
        (2.117647, 108, 0.82, 1276),
        (2.0, 107, 0.69, 1055),
        (2.0, 102, 0.60, 871),
    ],
}
#: A wrong sign has a squared error of (±2)².
SQUARED_MISS = 4


@dataclass(frozen=True)
class Study:
    A: Matrix
    b: Vector
    test_A: Matrix
    test_b: Vector

    @classmethod
    def read(cls, folder: Path) -> "Study":
        A, b, test_A, test_b = load_svmlight_files([str(folder / name) for name in FILES])
        return cls(A.toarray(), -b, test_A.toarray(), -test_b)  # the paper has AML as +1

    def cells(self, run: Timed) -> list[str]:
        signs = np.where(self.test_A @ run.fit.coef + run.fit.intercept > 0, 1, -1)
        error = np.mean((signs - self.test_b) ** 2)
        return self.printed(error, np.count_nonzero(run.fit.coef), run.seconds, run.fit.n_iter)

    def printed(self, error: Any, genes: Any, seconds: float, iterations: int) -> list[str]:
        wrong = round(error * self.test_b.size / SQUARED_MISS)
        return [f"{error:.3f}", f"{wrong}", f"{genes:,}", f"{seconds:.2f}", f"{iterations:,}"]

    def objective(self, fit: Result, penalty: OrderedPenalty) -> float:
        residual = self.A @ fit.coef + fit.intercept - self.b
        return float(0.5 * residual @ residual + penalty.value(fit.coef * self.A.std(axis=0)))


def run(page: Page, folder: Path) -> None:
    study, exact, published = Study.read(folder), [], []
    for k, q in enumerate(LEVELS):
        for name, penalty in penalties(sequences.bh(study.A.shape[1], q)).items():
            best = certified(study.A, study.b, penalty, **PREPARED)
            theirs = study.printed(*PRINTED[name][k])
            exact.append([q, name, *theirs, *study.cells(best), f"{best.fit.gap:.0e}"])
            if name != ORDERED_LASSO:  # for which the paper ran SortedL1, not its own iteration
                plain = textbook(study.A, study.b, by_position(penalty), **PREPARED)
                above = excess(study.objective(plain.fit, penalty), best.fit.objective)
                published.append([q, name, theirs[2], theirs[4], *study.cells(plain), above])
    measures = ["wrong of 34", "genes", "seconds", "iterations"]
    ours = ["ours: test error", *measures]
    page.table("leukemia", ["q", "method", "paper: test error", *measures, *ours, "gap"], exact)
    columns = ["q", "method", "paper: genes", "iterations", *ours, "above the minimum"]
    page.table("leukemia-published", columns, published)
    page.fill(
        "machine",
        f"Our seconds are single runs in memory, on {machine_cores()} cores ({platform.machine()}, "
        f"{platform.system()}, Python {platform.python_version()}).",
    )
    _coefficients(page, study)


def _coefficients(page: Page, study: Study) -> None:
    """The iteration is deterministic, so a rerun with a smaller max_iter shows an earlier state."""
    penalty = penalties(sequences.bh(study.A.shape[1], LEVELS[0]))[ELASTIC_NET]
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    updates = {"z-update by position": by_position(penalty), "exact prox": penalty}
    for ax, (title, used) in zip(figure.subplots(1, 2, sharey=True), updates.items(), strict=True):
        last = textbook(study.A, study.b, used, **PREPARED).fit.n_iter
        steps = np.unique(np.linspace(1, last, 25).round().astype(int))
        fits = [textbook(study.A, study.b, used, int(k), **PREPARED).fit for k in steps]
        coefs = np.array([fit.coef for fit in fits]) * study.A.std(axis=0)
        ax.plot(steps, coefs[:, coefs.any(axis=0)], linewidth=0.7)
        ax.axvline(last, color="k", linestyle=":")
        ax.set(title=title, xlabel="iteration")
        genes = ax.secondary_xaxis("top")
        genes.set_xticks(steps[::4], map(str, np.count_nonzero(coefs, axis=1)[::4]))
        genes.set_xlabel("genes")
    figure.axes[0].set_ylabel("standardized coefficient")
    page.figure("paper-leukemia", figure)
