"""The selector on simulated traits: its share of false discoveries, and the true ones it finds."""

import os
import tempfile
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import dask_ol2 as ol2
from benchmarks import recipe, studies
from benchmarks.common import Run, heading, row, timed, untimed, verdict, watched_cluster
from benchmarks.problems import dense_store, tall_store

LOSSES, FDRS = ("squared", "logistic", "poisson", "multinomial"), (0.1, 0.2)
#: For each matrix and loss: traits with true features, as many of pure noise, and how many of the
#: former also get the default search, which is far slower.
TRAITS, SEARCHED = 10, 1
#: A discovery is true if its leader is correlated this much with a true feature.
TRUE_AT = 0.7
#: Each true feature's effect is drawn between so many of its standard errors on all the rows.
WEAKEST, STRONGEST = 4.0, 10.0
#: The most passes over each store.
PASSES = {"tall": 3, "wide": 15}


def _drawn(n: int, p: int, correlation: float, seed: int) -> Any:
    """Each column is correlated so much with the one before."""
    X = np.random.default_rng([seed, n, p]).standard_normal((n, p))
    for j in range(1, p):
        X[:, j] = correlation * X[:, j - 1] + (1 - correlation**2) ** 0.5 * X[:, j]
    return X


def matrices(seed: int) -> dict[str, Callable[[], Any]]:
    found: dict[str, Callable[[], Any]] = {}
    if folder := os.environ.get("DASK_OL2_DATA"):
        readers = {
            name: read
            for own in studies.readers(Path(folder)).values()
            for name, read in own.items()
        }
        for name in "mice, HDL", "wheat, yield1", "prostate", "pbmc":
            found[name.partition(",")[0]] = lambda read=readers[name]: read()[0]
    return found | {
        "drawn, independent": partial(_drawn, 400, 2000, 0.0, seed),
        "drawn, correlated": partial(_drawn, 400, 2000, 0.9, seed),
        "drawn, tall": partial(_drawn, 3000, 200, 0.5, seed),
    }


def trait(X: Any, loss: str, is_noise: bool, rng: np.random.Generator) -> tuple[Any, Any]:
    """A target for standardised columns, and its true features: one for 50 rows, from 3 to 20."""
    n, count = len(X), 0 if is_noise else int(np.clip(len(X) // 50, 3, 20))
    true = rng.choice(X.any(axis=0).nonzero()[0], count, replace=False)
    effects = rng.choice([-1, 1], count) * rng.uniform(WEAKEST, STRONGEST, count) / n**0.5
    scores = X[:, true] @ effects
    if loss == "squared":
        return scores + rng.standard_normal(n), true
    if loss == "poisson":  # a real column's outliers would otherwise give counts in the billions
        return rng.poisson(2 * np.exp(np.minimum(scores / 2, 4))), true
    if loss == "logistic":
        return 1 * (2.5 * scores - 1 + rng.logistic(size=n) > 0), true
    favoured = np.eye(3)[rng.integers(3, size=count)]
    return (3 * X[:, true] * effects @ favoured + rng.gumbel(size=(n, 3))).argmax(axis=1), true


class Judged(NamedTuple):
    false_share: float
    true_found: float


def judged(X: Any, leaders: Sequence[int], true: Any) -> Judged:
    is_near = np.abs(X[:, list(leaders)].T @ X[:, true]) >= TRUE_AT * len(X)
    false = np.count_nonzero(~is_near.any(axis=1))
    return Judged(false / max(1, len(leaders)), is_near.any(axis=0).sum() / max(1, len(true)))


def _selected(X: Any, y: Any, loss: str, seed: int) -> list[list[int]]:
    """The leaders at each rate. A checkpoint lets the rates share their fits."""
    with tempfile.TemporaryDirectory() as folder:
        loss = loss.replace("multinomial", "logistic")
        selector = ol2.OrderedSelector(loss=loss, random_state=seed, checkpoint=folder)
        each = (selector.set_params(fdr=fdr).fit(X, y).discoveries_ for fdr in FDRS)
        return [[found.leader for found in own] for own in each]


def _searched(X: Any, y: Any, loss: str) -> Any:
    """The features of the default search, with the early stop that other losses have anyway."""
    kinds = {"squared": ol2.OrderedElasticNetCV, "poisson": ol2.OrderedPoissonRegressorCV}
    with warnings.catch_warnings(action="ignore"):
        model = kinds.get(loss, ol2.OrderedLogisticRegressionCV)(patience=5).fit(X, y)
    return np.atleast_2d(model.coef_).any(axis=0).nonzero()[0]


class Verdicts(NamedTuple):
    keeps_rate: bool
    is_quiet: bool
    finds_enough: bool
    found: float
    recipe_found: float


def _compare(
    name: str, read: Callable[[], Any], loss: str, seed: int
) -> list[tuple[Any, Verdicts]]:
    """For each rate, the table's row and its verdicts."""
    X = recipe.standardised(read())
    label = "{}, {:,} × {:,}".format(name, *X.shape)
    rng = np.random.default_rng([seed, *X.shape, LOSSES.index(loss)])
    ours, theirs, searches, noise = [], [], [], []
    for k in range(TRAITS):
        (y, true), (pure, _) = trait(X, loss, False, rng), trait(X, loss, True, rng)
        ours.append([judged(X, own, true) for own in _selected(X, y, loss, k)])
        theirs.append([judged(X, own, true) for own in recipe.leaders(X, y, loss, FDRS, k)])
        searches += [judged(X, _searched(X, y, loss), true)] if k < SEARCHED else []
        noise.append(list(map(bool, _selected(X, pure, loss, k))))
    verdicts, search = [], Judged(*np.mean(searches, axis=0))
    for k, fdr in enumerate(FDRS):
        own, floor = (Judged(*np.array(each)[:, k].T) for each in (ours, theirs))
        false, error = np.mean(own.false_share), np.std(own.false_share, ddof=1) / TRAITS**0.5
        alarms, powers = int(np.sum(noise, axis=0)[k]), np.mean([own[1], floor[1]], axis=1)
        shares = (
            f"{false:.2f} ± {error:.2f}",
            f"{np.mean(floor.false_share):.2f}",
            f"{search[0]:.2f}",
        )
        found = (f"{power:.2f}" for power in (*powers, search.true_found))
        cells = label, loss, fdr, *shares, *found, f"{alarms} of {TRAITS}"
        met = false <= fdr + error, alarms <= fdr * TRAITS, powers[0] >= powers[1] - 1e-12
        verdicts.append((cells, Verdicts(*met, *powers)))
    return verdicts


def simulated(run: Run) -> None:
    """Each matrix gets one loss, dealt by the seed, so four seeds in a row try every pair."""
    wanted = [
        (name, read, loss, run.seed)
        for k, (name, read) in enumerate(matrices(run.seed).items(), run.seed)
        if run.wants(f"{name} {(loss := LOSSES[k % len(LOSSES)])}")
    ]
    if not wanted:
        return
    heading(
        f"Simulated traits, from seed {run.seed}",
        *("matrix", "loss", "fdr", "false share", "the recipe's", "the search's"),
        *("true found", "the recipe's", "the search's", "noise runs with a discovery"),
    )
    verdicts = []
    for cells, own in chain.from_iterable(untimed(_compare, wanted)):
        row(*cells)
        verdicts.append(own)
    claims = (
        "the false share is at most fdr, within its standard error",
        "at most that share of the noise runs find something",
        "no fewer true features are found than by the recipe",
    )
    print()
    for claim, met in zip(claims, np.transpose(verdicts), strict=False):
        print(f"- In {met.sum():.0f} of {met.size} rows, {claim}: {verdict(met.all())}.")
    print(
        "- True features found: {:.3f}, and {:.3f} by the recipe.".format(*np.mean(verdicts, 0)[3:])
    )


def out_of_core(run: Run) -> None:
    stores = {
        "tall": partial(tall_store, run),
        "wide": partial(dense_store, run, 1000, run.scaled(250_000), 20, "float32"),
    }
    if wanted := [name for name in stores if run.wants(f"{name} store")]:
        columns = "store", "discoveries", "passes", "target", "seconds", "restarts"
        heading("A selection with 20 true features, on two workers of 512 MiB", *columns)
    for name in wanted:
        data, selector = stores[name](), ol2.OrderedSelector()
        with watched_cluster() as cluster:
            seconds, _ = timed(partial(selector.fit, data.X, data.y))
            target = f"≤ {PASSES[name]}: {verdict(selector.n_passes_ <= PASSES[name])}"
            figures = (
                len(selector.discoveries_),
                f"{selector.n_passes_:.1f}",
                target,
                f"{seconds:.0f}",
            )
            row("{} {:,} × {:,}".format(name, *data.shape), *figures, cluster.restarts)


def main(run: Run) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("error", ol2.ConvergenceWarning)  # so that every fit is certified
        simulated(run)
        out_of_core(run)
