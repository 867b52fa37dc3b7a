"""The automatic search: its test error beside `cv.glmnet`'s, and its cost out of core."""

import statistics
import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy.special import log_softmax, logsumexp
from sklearn.metrics import mean_poisson_deviance

from benchmarks import glmnet
from benchmarks.common import Run, heading, row, timed, untimed, verdict, watched_cluster
from benchmarks.problems import dense_store, tall_store
from benchmarks.studies import Task, Trial, drawn_tasks, real_tasks
from dask_ol2 import (
    ConvergenceWarning,
    OrderedAutoClassifier,
    OrderedAutoRegressor,
    OrderedElasticNetCV,
)

#: Our error over glmnet's: the most for their geometric mean, and for any task.
MEAN_RATIO, WORST_RATIO = 0.97, 1.10
#: On the wide store: the most features, passes, and share of the default search's time.
FEATURES, PASSES, TIME_SHARE = 40, 15, 1 / 3


def held_out_error(trial: Trial, loss: str, coefs: Any, intercepts: Any) -> float:
    """The mean squared error, log-loss, Poisson deviance or Cox loss."""
    scores, y = trial.test_X @ np.atleast_2d(coefs).T + intercepts, trial.test_y
    if loss == "squared":
        return float(np.mean((scores[:, 0] - y) ** 2))
    if loss == "poisson":
        return float(mean_poisson_deviance(y, np.exp(scores[:, 0])))
    if loss == "cox":
        at_risk = y[:, 0] >= y[:, :1]
        return float(y[:, 1] @ (logsumexp(scores.T, b=at_risk, axis=1) - scores[:, 0]) / len(y))
    scores = np.c_[0 * scores, scores] if scores.shape[1] == 1 else scores
    return float(-log_softmax(scores, axis=1)[np.arange(y.size), y.astype(int)].mean())


def _described(won: dict[str, Any]) -> str:
    name = "ordered " * (won["sequence"] != "constant") + ("lasso" if won["l1_ratio"] else "ridge")
    return "relaxed " * bool(won["relax"]) + name


def _compare(task: Task, seed: int) -> tuple[float, tuple[str, ...]]:
    """Our error over glmnet's, and the table's row."""
    figures, winners = [], []
    for trial in task.trials():
        model = OrderedAutoRegressor(loss=task.loss, random_state=seed)
        model = OrderedAutoClassifier(random_state=seed) if task.loss == "logistic" else model
        model.fit(trial.X, trial.y)
        both = (
            (model.coef_, model.intercept_),
            glmnet.cv_glmnet(trial.X, trial.y, task.loss, seed)[1:],
        )
        errors = [held_out_error(trial, task.loss, *each) for each in both]
        figures.append([*errors, *(np.atleast_2d(coefs).any(axis=0).sum() for coefs, _ in both)])
        winners.append(_described(model.best_params_))
    (ours, theirs, *_), sizes = np.mean(figures, axis=0), np.median(figures, axis=0)[2:]
    shape, errors = "{:,} × {:,}".format(*trial.X.shape), (f"{ours:.4g}", f"{theirs:.4g}")
    sizes = (f"{size:,.0f}" for size in sizes)
    ratio = float(ours / theirs)
    return ratio, (task.name, shape, *errors, f"{ratio:.3f}", *sizes, statistics.mode(winners))


def beside_glmnet(run: Run) -> None:
    groups = {"real": real_tasks(run.seed), "drawn": drawn_tasks(run.seed)}
    tasks = [
        (kind, t) for kind, own in groups.items() for t in own if run.wants(f"{kind} {t.name}")
    ]
    if not tasks:
        return
    if not glmnet.is_installed():
        print("\nR's glmnet is not installed, so the comparison with it is left out.")
        return
    heading(
        f"Test error of the automatic search and of `cv.glmnet`, from seed {run.seed}",
        *(
            "task",
            "fitted to",
            "ours",
            "glmnet's",
            "ratio",
            "our features",
            "its",
            "most often won",
        ),
    )
    ratios, compared = [], untimed(_compare, [(task, run.seed) for _, task in tasks])
    for (ratio, cells), (kind, _) in zip(compared, tasks, strict=True):
        ratios.append((kind, ratio))
        row(*cells)
    print()
    for kinds in ["real"], ["drawn"], ["real", "drawn"]:
        if found := [ratio for kind, ratio in ratios if kind in kinds]:
            mean, worst = statistics.geometric_mean(found), max(found)
            print(
                f"- {len(found)} {' and '.join(kinds)} tasks: geometric mean {mean:.3f} "
                f"(≤ {MEAN_RATIO}: {verdict(mean <= MEAN_RATIO)}), worst {worst:.3f} "
                f"(≤ {WORST_RATIO:.2f}: {verdict(worst <= WORST_RATIO)})."
            )


def _on_a_cluster(name: str, model: Any, data: Any) -> tuple[float, Any]:
    with watched_cluster() as cluster:
        seconds, _ = timed(partial(model.fit, data.X, data.y))
        figures = np.count_nonzero(model.coef_), f"{model.n_passes_:.1f}", f"{seconds:.0f}"
        row("{} {:,} × {:,}".format(name, *data.shape), f"`{model!r}`", *figures, cluster.restarts)
    return seconds, model


def out_of_core(run: Run) -> None:
    if not (run.wants("wide store") or run.wants("tall store")):
        return
    columns = "store", "search", "features", "passes", "seconds", "restarts"
    heading("20 true features, two workers of 512 MiB", *columns)
    lines = []
    if run.wants("wide store"):
        data = dense_store(run, 1000, run.scaled(250_000), 20, "float32")
        ours, model = _on_a_cluster("wide", OrderedAutoRegressor(), data)
        share = ours / _on_a_cluster("wide", OrderedElasticNetCV(patience=5), data)[0]
        lines += [
            f"- wide: ≤ {FEATURES} features: {verdict(np.count_nonzero(model.coef_) <= FEATURES)}; "
            f"≤ {PASSES} passes: {verdict(model.n_passes_ <= PASSES)}; {share:.2f} of the time "
            f"(≤ {TIME_SHARE:.2f}: {verdict(share <= TIME_SHARE)})."
        ]
    if run.wants("tall store"):
        _, model = _on_a_cluster("tall", OrderedAutoRegressor(), tall_store(run))
        lines += [f"- tall: 1 pass: {verdict(model.n_passes_ <= 1)}."]
    print("", *lines, sep="\n")


def main(run: Run) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)  # so that every fit is certified
        beside_glmnet(run)
        out_of_core(run)
