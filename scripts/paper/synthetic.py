"""The paper's Figures 2 and 3: convergence on a 1,500 × 5,000 Gaussian problem."""

import numpy as np
from matplotlib.figure import Figure
from sklearn.model_selection import KFold

import dask_ol2
from dask_ol2 import OrderedPenalty, plots, sequences
from dask_ol2.arrays import Matrix, Vector
from paper.methods import (
    ELASTIC_NET,
    LASSO,
    ORDERED_LASSO,
    RIDGE,
    by_position,
    certified,
    excess,
    penalties,
    textbook,
)
from paper.page import Page

N, P, Q = 1500, 5000, 0.1
#: The paper says that each method takes fewer iterations than this.
CLAIMED = {RIDGE: 10, ELASTIC_NET: 30, LASSO: 30, ORDERED_LASSO: 80}
#: The lasso's λ, as shares of ‖Aᵀb‖∞, that cross-validation tries. The paper's own is 0.1.
SHARES = np.array([1, 0.7, 0.5, 0.35, 0.25, 0.15, 0.1])


def problem() -> tuple[Matrix, Vector]:
    generator = np.random.default_rng(0)
    A = generator.standard_normal((N, P))
    A /= np.linalg.norm(A, axis=0)
    truth = generator.normal(0, np.sqrt(0.02), P)
    return A, A @ truth + generator.normal(0, np.sqrt(1e-3), N)


def run(page: Page) -> None:
    A, b = problem()
    weights, largest = sequences.bh(P, Q), float(np.abs(A.T @ b).max())
    chosen = penalties(weights)
    unscaled = certified(A, b, chosen[ORDERED_LASSO]).fit
    chosen[ORDERED_LASSO] = OrderedPenalty(l1=0.1 * weights)
    chosen[LASSO] = OrderedPenalty(l1=np.full(P, 0.1 * largest))
    minima = _convergence(page, A, b, chosen)
    _published(page, A, b, {name: chosen[name] for name in (RIDGE, ELASTIC_NET)}, minima)
    share = _cross_validated(page, A, b, largest)
    page.fill(
        "synthetic-notes",
        f"With BH itself the ordered lasso keeps {np.count_nonzero(unscaled.coef):,} features. "
        f"Ten-fold cross-validation of the lasso, over λ from {SHARES[0]:g} to {SHARES[-1]:g} "
        f"times ‖Aᵀb‖∞, chooses {share:.2g} times.",
    )


def _convergence(
    page: Page, A: Matrix, b: Vector, chosen: dict[str, OrderedPenalty]
) -> dict[str, float]:
    figure, rows, minima = Figure(figsize=(10, 7), layout="constrained"), [], {}
    for ax, (name, claimed) in zip(figure.subplots(2, 2).flat, CLAIMED.items(), strict=True):
        plain, tuned = textbook(A, b, chosen[name]).fit, certified(A, b, chosen[name])
        minima[name] = tuned.fit.objective
        plots.convergence(plain, ax=ax).set_title(name)
        by_rule = [plain.n_iter, f"{plain.gap:.1e}", excess(plain.objective, minima[name])]
        by_gap = [tuned.fit.n_iter, f"{tuned.fit.gap:.1e}", f"{tuned.seconds:.2f}"]
        rows.append([name, f"< {claimed}", *by_rule, *by_gap, np.count_nonzero(tuned.fit.coef)])
    page.figure("paper-convergence", figure)
    columns = ["method", "paper: iterations", "textbook: iterations", "gap", "above the minimum"]
    columns += ["default: iterations", "gap", "seconds", "features"]
    page.table("synthetic", columns, rows)
    return minima


def _published(
    page: Page, A: Matrix, b: Vector, chosen: dict[str, OrderedPenalty], minima: dict[str, float]
) -> None:
    rows = []
    for name, penalty in chosen.items():
        for update, used in (("by position", by_position(penalty)), ("exact prox", penalty)):
            fit = textbook(A, b, used).fit
            mirrored = textbook(A[:, ::-1].copy(), b, used).fit.coef[::-1]
            residual = A @ fit.coef - b
            objective = 0.5 * residual @ residual + penalty.value(fit.coef)
            moved = np.linalg.norm(mirrored - fit.coef) / np.linalg.norm(fit.coef)
            above = excess(objective, minima[name])
            rows.append([name, update, fit.n_iter, f"{objective:.4f}", above, f"{moved:.0%}"])
    columns = ["method", "z-update", "iterations", "ordered objective", "above the minimum"]
    page.table("published", [*columns, "change when the columns are reversed"], rows)


def _cross_validated(page: Page, A: Matrix, b: Vector, largest: float) -> float:
    search = dask_ol2.OrderedLassoCV(
        alphas=SHARES * largest / N, cv=KFold(10), sequence="constant", fit_intercept=False
    ).fit(A, b)
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    plots.cv_curve(search, ax=figure.subplots()).set_xlabel("alpha = λ / n")
    page.figure("paper-lasso-cv", figure)
    return float(search.alpha_ * N / largest)
