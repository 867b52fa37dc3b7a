"""Whole searches in memory, beside `cv.glmnet` on the same five folds."""

import statistics
import subprocess
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.model_selection import PredefinedSplit

import dask_ol2
from benchmarks import glmnet
from benchmarks.common import Run, heading, row, timed, verdict
from benchmarks.contest import ENOUGH_SECONDS
from benchmarks.drawing import MOST_ENTRIES, Drawn
from benchmarks.quality import held_out_error
from benchmarks.studies import Task, Trial, real_tasks

FOLDS, PROBLEMS, TEST_ROWS = 5, 15, 2000
LOSSES = ("squared", "logistic", "poisson", "multinomial", "cox")
#: The least geometric means: of the lasso search, and of the automatic one beside `cv.glmnet` as
#: it is and with relax=TRUE. And the most for the mean of the lasso search's error over glmnet's.
LASSO, AUTO, RELAXED, ERROR = 6.0, 2.0, 10.0, 1.01
#: glmnet is stopped after so many times our own time, or so many seconds if that is less, and then
#: counts as having taken that.
MOST_RATIO, MOST_SECONDS = 25, 45.0
#: Shapes that a draw would seldom give, and on which fixed costs or the Hessian weigh most.
HARD = (
    {"n": 800, "p": 20, "loss": "squared"},
    {"n": 1900, "p": 80, "loss": "multinomial", "classes": 32},
    {"n": 250, "p": 750, "loss": "logistic"},
    {"n": 3000, "p": 200, "loss": "poisson"},
    {"n": 50_000, "p": 300, "loss": "logistic"},
)
LASSOS = {
    "squared": dask_ol2.OrderedElasticNetCV,
    "logistic": dask_ol2.OrderedLogisticRegressionCV,
    "poisson": dask_ol2.OrderedPoissonRegressorCV,
    "cox": dask_ol2.OrderedCoxRegressionCV,
}


class Ratios(NamedTuple):
    """glmnet's time over ours; and our error over its, unless it was stopped."""

    lasso: float
    auto: float
    relaxed: float
    error: float | None


def _trials(drawn: Drawn) -> Iterator[Trial]:
    X, y = replace(drawn, n=drawn.n + TEST_ROWS).data()
    train = X[: drawn.n] if sp.issparse(X) else X[: drawn.n].copy(order="CF"[drawn.by_columns])
    yield Trial(train, y[: drawn.n], X[drawn.n :], y[drawn.n :])


def tasks(run: Run) -> Iterator[Task]:
    for number in range(PROBLEMS + len(HARD)):
        drawn = replace(Drawn.of(run, number), loss=LOSSES[number % len(LOSSES)])
        drawn = replace(drawn, classes=3 + number % 4)
        if number >= PROBLEMS:
            drawn = replace(drawn, density=None, **HARD[number - PROBLEMS])
            n, p = (max(20, run.scaled(size)) for size in (drawn.n, drawn.p))
            drawn = replace(drawn, n=n, p=p, true_features=min(drawn.true_features, p // 4))
        loss = drawn.loss.replace("multinomial", "logistic")  # a task's name for any classes
        name = drawn.label.rpartition(",")[0].replace("multinomial", f"{drawn.classes} classes")
        yield Task(name, loss, partial(_trials, drawn))
    yield from real_tasks(run.seed)


def folds_of(trial: Trial, loss: str, seed: int) -> Any:
    """Each row's. Classes are dealt evenly."""
    order = np.random.default_rng(seed).permutation(len(trial.y))
    if loss == "logistic":
        order = order[trial.y[order].argsort(kind="stable")]
    return order.argsort() % FOLDS


def searches(loss: str, folds: Any) -> tuple[Any, Any]:
    """The plain lasso's, which scales the columns as glmnet does, and the automatic one."""
    cv = list(PredefinedSplit(folds).split())
    lasso = LASSOS[loss](sequence="constant", l1_ratio=1.0, standardize=True, patience=5, cv=cv)
    if loss == "logistic":
        return lasso, dask_ol2.OrderedAutoClassifier(cv=cv)
    return lasso, dask_ol2.OrderedAutoRegressor(loss=loss, cv=cv)


def _seconds(work: Callable[[], Any], repeats: int) -> float:
    found: list[float] = []
    while len(found) < repeats and sum(found) < ENOUGH_SECONDS:
        found.append(timed(work)[0])
    return statistics.median(found)


def _peer(search: Callable[..., glmnet.Found], ours: float) -> tuple[glmnet.Found, str]:
    limit = min(MOST_RATIO * ours, MOST_SECONDS)
    try:
        return (found := search(limit=limit)), f"{found.seconds:.3f}"
    except subprocess.TimeoutExpired:
        return glmnet.Found(limit, None, None), f"> {limit:.1f}"
    except subprocess.CalledProcessError:
        return glmnet.Found(np.nan, None, None), "failed"


def _compare(run: Run, task: Task) -> Ratios:
    trial = next(task.trials())
    (X, y, *_), folds = trial, folds_of(trial, task.loss, run.seed)
    models = searches(task.loss, folds)
    lasso, auto = (_seconds(partial(model.fit, X, y), run.repeats) for model in models)
    if task.loss == "cox" and sp.issparse(X) and np.prod(X.shape) <= MOST_ENTRIES:
        X = X.toarray()  # which glmnet fits far faster
    search = partial(glmnet.cv_glmnet, X, y, task.loss, run.seed, folds, repeats=run.repeats)
    plain, shown = _peer(search, max(lasso, auto))
    relaxed, shown_relaxed = _peer(partial(search, relax=True), auto)
    error = None
    if plain.coefs is not None:
        both = (models[0].coef_, getattr(models[0], "intercept_", 0.0)), plain[1:]
        error = np.divide(*(held_out_error(trial, task.loss, *each) for each in both))
    ratios = Ratios(plain.seconds / lasso, plain.seconds / auto, relaxed.seconds / auto, error)
    times = f"{lasso:.3f}", f"{auto:.3f}", shown, shown_relaxed
    row(task.name, *times, *(f"{each:.1f}×" for each in ratios[:3]), f"{error or np.nan:.3f}")
    return ratios


def main(run: Run) -> None:
    if not glmnet.is_installed():
        print("\nR's glmnet is not installed, so whole searches are not compared with it.")
        return
    heading(
        f"Searches on {FOLDS} folds, in seconds, from seed {run.seed}",
        *("problem", "our lasso", "our automatic", "cv.glmnet", "with relax=TRUE"),
        *("lasso", "automatic", "automatic beside relax=TRUE", "our lasso's error over its"),
    )
    with warnings.catch_warnings(action="ignore"):
        found = [_compare(run, task) for task in tasks(run) if run.wants(task.name)]
    if not found:
        return
    lasso, auto, relaxed, errors = zip(*found, strict=True)
    print()
    for name, ratios, target in (
        ("Lasso", lasso, LASSO),
        ("Automatic", auto, AUTO),
        ("Automatic, beside relax=TRUE", relaxed, RELAXED),
    ):
        own = [ratio for ratio in ratios if not np.isnan(ratio)]
        mean, slower = statistics.geometric_mean(own), sum(ratio < 1 for ratio in own)
        is_met = mean >= target and not (ratios is lasso and slower)
        print(
            f"- {name}: geometric mean {mean:.1f}× (≥ {target:g}×: {verdict(is_met)}), least "
            f"{min(own):.1f}×, slower on {slower} of {len(own)}."
        )
    if errors := [error for error in errors if error]:
        mean = statistics.mean(errors)
        print(f"- Held-out error over glmnet's: {mean:.4f} (≤ {ERROR}: {verdict(mean <= ERROR)}).")
