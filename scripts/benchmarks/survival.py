"""The Cox loss: lasso paths beside glmnet and Coxnet, fits out of core, and false discoveries."""

import multiprocessing
import statistics
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from sksurv.linear_model import CoxnetSurvivalAnalysis

from benchmarks import glmnet
from benchmarks.common import Run, heading, in_turn, row, timed, verdict, watched_cluster
from benchmarks.drawing import Drawn, survival_times
from benchmarks.problems import dense_store, tall_store
from dask_ol2 import (
    ConvergenceWarning,
    OrderedCoxRegression,
    OrderedPenalty,
    OrderedSelector,
    sequences,
    solve_path,
)

PROBLEMS, ALPHAS, ACCURACY, TARGET = 12, 50, 1e-6, 3.0
#: A peer is stopped after so many times our own time, and then counts as having taken that.
MOST_RATIO, START_SECONDS = 10, 3.0
#: A peer's default, and then tighter ones, until it is as accurate as we are.
TOLERANCES = (1e-7, 1e-9, 1e-11)

GLMNET = """
suppressMessages(library(glmnet))
doubles <- function(name) readBin(name, "double", file.size(name) / 8)
y <- matrix(doubles("y"), ncol = 2, dimnames = list(NULL, c("time", "status")))
X <- matrix(doubles("X"), nrow(y))
alphas <- doubles("alphas")
warm <- glmnet(matrix(rnorm(40), 20), cbind(time = 1:20, status = 1), family = "cox")
start <- Sys.time()
fit <- glmnet(X, y, family = "cox", lambda = alphas, standardize = FALSE,
              thresh = as.numeric(commandArgs(TRUE)))
writeBin(c(as.numeric(Sys.time() - start, units = "secs"), as.numeric(fit$beta)), "found")
"""


def _objectives(X: Any, y: Any, coefs: Any, alphas: Any) -> Any:
    """Worked out here, for times that are all different."""
    order = np.argsort(-y[:, 0])
    scores = (X @ coefs)[order]
    losses = y[order, 1] @ (np.logaddexp.accumulate(scores) - scores)
    return losses / len(y) + alphas * np.abs(coefs).sum(axis=0)


def _glmnet(X: Any, y: Any, alphas: Any, tol: float, limit: float) -> tuple[float, Any] | None:
    with tempfile.TemporaryDirectory() as name:
        for file, values in ("X", X.T), ("y", y.T), ("alphas", alphas):
            values.tofile(Path(name, file))
        Path(name, "fit.R").write_text(GLMNET)
        try:
            line = ["Rscript", "fit.R", str(tol)]
            subprocess.run(line, cwd=name, check=True, timeout=limit, capture_output=True)
        except subprocess.TimeoutExpired:
            return None
        found = np.fromfile(Path(name, "found"))
    return found[0], found[1:].reshape(-1, X.shape[1]).T


def _fit_coxnet(X: Any, y: Any, alphas: Any, tol: float) -> tuple[float, Any]:
    target = np.rec.fromarrays([y[:, 1] > 0, y[:, 0]])
    model = CoxnetSurvivalAnalysis(alphas=alphas, l1_ratio=1.0, tol=tol)
    try:
        return timed(partial(model.fit, X, target))[0], model.coef_
    except ArithmeticError:
        return 0.0, np.empty((X.shape[1], 0))


def _coxnet(X: Any, y: Any, alphas: Any, tol: float, limit: float) -> tuple[float, Any] | None:
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(_fit_coxnet, (X, y, alphas, tol)).get(limit)
        except multiprocessing.TimeoutError:
            return None


def _peer(fit: Callable[..., Any], X: Any, y: Any, alphas: Any, best: Any, ours: float) -> Any:
    """Its seconds with its default and at our accuracy, and how that is shown."""
    most, seconds = MOST_RATIO * ours, []
    for tol in TOLERANCES:
        if (found := fit(X, y, alphas, tol, most + START_SECONDS)) is None:
            return (*seconds, most)[0], most, f"> {most:.2f}"
        seconds.append(found[0])
        count = found[1].shape[1]  # either may end a path early
        excess = 1 - best[:count] / _objectives(X, y, found[1], alphas[:count])
        if excess.min(initial=0) < -ACCURACY:
            raise AssertionError("A peer is below our certified minimum.")
        if is_accurate := excess.max(initial=0) <= ACCURACY:
            break
    remark = "" if is_accurate else f", off by {excess.max():.0e}"
    remark += f", {count} alphas" * (count < alphas.size)
    return seconds[0], seconds[-1], f"{seconds[-1]:.3f}{remark}"


def _paths(run: Run) -> None:
    heading(
        f"Cox lasso paths of {ALPHAS} alphas, in seconds, within {ACCURACY:g} of the minimum",
        *("problem", "ours", "glmnet", "Coxnet", "ratio", "ratio to their defaults"),
    )
    ratios = []
    for number in range(PROBLEMS):
        drawn = replace(Drawn.of(run, number), loss="squared")
        if not run.wants(label := "path " + drawn.label.replace(", squared", "")):
            continue
        X, target = drawn.data()
        y, (n, p) = survival_times((target - target.mean()) / 2, drawn.seed), X.shape
        options = {"loss": "cox", "alphas": ALPHAS, "eps": 1 / drawn.divisor}
        ((ours, path),) = in_turn(
            run.repeats, partial(solve_path, X, y, OrderedPenalty(l1=np.ones(p)), **options)
        )
        X = np.asarray(X.toarray() if sp.issparse(X) else X, np.float64)  # as both peers need it
        given = X, y, path.alphas / n, _objectives(X, y, path.coefs, path.alphas / n), ours
        defaults, tuned, shown = zip(*(_peer(f, *given) for f in (_glmnet, _coxnet)), strict=True)
        ratios.append((min(tuned) / ours, min(defaults) / ours))
        row(label, f"{ours:.3f}", *shown, *(f"{ratio:.1f}×" for ratio in ratios[-1]))
    if ratios:
        means, least = map(statistics.geometric_mean, zip(*ratios, strict=True)), min(ratios)[0]
        mean, of_defaults = means
        met = verdict(mean >= TARGET and least >= 1)
        row(f"geometric mean: {met}", "", "", "", f"{mean:.1f}×", f"{of_defaults:.1f}×")


def _stores(run: Run) -> None:
    heading(
        "A Cox fit out of core, on two workers of 512 MiB",
        *("work", "strategy", "active", "passes", "seconds", "peak of a worker, MiB", "target"),
    )
    wide = partial(dense_store, run, 1000, run.scaled(500_000), 20, "float32")
    for label, store, most in ("tall fit", partial(tall_store, run), 14), ("wide fit", wide, 10):
        if not run.wants(label):
            continue
        data = store()
        y = survival_times((data.y[:] - data.y[:].mean()) / data.y[:].std(), run.seed)
        with watched_cluster() as cluster:
            # As strong as the logistic benchmark's net.
            top = solve_path(data.X, y, OrderedPenalty(l1=_bh(data)), loss="cox", alphas=1).alphas[
                0
            ]
            model = OrderedCoxRegression(top / 12 / len(y), l1_ratio=0.99)
            seconds, _ = timed(partial(model.fit, data.X, y))
            met = verdict(model.n_passes_ <= most and not cluster.restarts)
            figures = np.count_nonzero(model.coef_), f"{model.n_passes_:.1f}", f"{seconds:.1f}"
            row(label, model.strategy_, *figures, cluster.peak_mib, f"≤ {most} passes: {met}")


def _bh(data: Any) -> Any:
    return sequences.bh(data.shape[1], 0.1)


def _discoveries(run: Run) -> None:
    heading("Cox discoveries at a rate of 0.1, in 20 draws", "study", "found", "false share")
    for n, p, true, events in (200, 80, 0, 0.25), (200, 80, 5, 0.25), (400, 1000, 10, 0.6):
        if not run.wants(label := f"select {n} × {p}, {true} true, {events:.0%} events"):
            continue
        counts = []
        for draw in range(20):
            rng = np.random.default_rng([run.seed, draw])
            X = rng.standard_normal((n, p))
            times = rng.exponential(np.exp(-0.6 * X[:, :true].sum(axis=1)))
            end = np.quantile(times, events)
            y = np.column_stack([np.minimum(times, end), times < end])
            found = OrderedSelector(loss="cox").fit(X, y).get_support()
            counts.append((found.sum(), found[true:].sum() / max(1, found.sum())))
        row(label, *(f"{mean:.2f}" for mean in np.mean(counts, axis=0)))


def main(run: Run) -> None:
    with warnings.catch_warnings(action="error", category=ConvergenceWarning):
        if glmnet.is_installed():
            _paths(run)
        else:
            print("\nThe paths need R's glmnet.")
        _stores(run)
        _discoveries(run)
