"""Prediction tasks, real and drawn, each as some pairs of training and test data."""

import os
import tempfile
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.model_selection import RepeatedKFold, RepeatedStratifiedKFold

from dask_ol2 import convert, open_dataset
from dask_ol2.data.inputs import as_source, load
from dask_ol2.storage.tally import Tally

#: A real task is tested on this many folds, and again on others until so many rows are tested.
OUTER_FOLDS, LEAST_TESTED = 5, 200
#: Of a table with more rows than this, only that many are fitted, once, and the rest are tested.
MOST_TRAINED = 2000
#: A drawn task is drawn so many times, with this many test rows.
DRAWS, TEST_ROWS = 5, 2000


class Trial(NamedTuple):
    X: Any
    y: Any
    test_X: Any
    test_y: Any


class Task(NamedTuple):
    name: str
    #: "squared", "poisson", or "logistic" for any number of classes.
    loss: str
    trials: Callable[[], Iterator[Trial]]


def _dense(matrix: Any) -> Any:
    values = load(as_source(matrix), Tally())
    return np.asarray(values.toarray() if hasattr(values, "toarray") else values, dtype=np.float64)


def _converted(path: Path, **options: Any) -> tuple[Any, Any]:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        data = convert(path, Path(folder) / "data.zarr", progress=False, **options)
        return _dense(data.X), np.asarray(data.y)


def _table(path: Path, target: str, others: str = "^$") -> tuple[Any, Any]:
    """`others` matches the columns that are not features."""
    table = pd.read_csv(path)
    features = table.drop(columns=[target, *table.filter(regex=others).columns])
    return pd.get_dummies(features).to_numpy(np.float64), table[target].to_numpy()


def _cohort(folder: Path, trait: str) -> tuple[Any, Any]:
    sets = sorted(folder.glob("*.bed"))
    X = np.hstack([_dense(open_dataset(path).X) for path in sets])
    ids = pd.read_csv(sets[0].with_suffix(".fam"), sep=r"\s+", header=None)[1]
    y = pd.read_csv(folder / "pheno.txt", sep=r"\s+").set_index("IID")[trait].reindex(ids)
    return X[y.notna().to_numpy()], y.dropna().to_numpy()


def _houses(path: Path) -> tuple[Any, Any]:
    X, price = _converted(path, target="SalePrice", id="Id", missing="mean")
    return X, np.log(price)


def _concrete(path: Path) -> tuple[Any, Any]:
    values = pd.read_excel(path, engine="calamine").to_numpy(np.float64)
    return values[:, :-1], values[:, -1]


def _folds(read: Callable[[], tuple[Any, Any]], loss: str, seed: int) -> Iterator[Trial]:
    X, y = read()
    y = np.unique(y, return_inverse=True)[1] if loss == "logistic" else y
    if len(y) > MOST_TRAINED:
        pairs = [np.split(np.random.default_rng(seed).permutation(len(y)), [MOST_TRAINED])]
    else:
        kind = RepeatedStratifiedKFold if loss == "logistic" else RepeatedKFold
        repeats = -(-LEAST_TESTED // len(y))
        pairs = kind(n_splits=OUTER_FOLDS, n_repeats=repeats, random_state=seed).split(X, y)
    for train, test in pairs:
        yield Trial(X[train], y[train], X[test], y[test])


def readers(data: Path) -> dict[str, dict[str, Callable[[], tuple[Any, Any]]]]:
    """By loss and name. Each gives a matrix and its target."""
    tables, cells = data / "tables", data / "single_cell" / "pbmc.h5ad"
    return {
        "squared": {
            "eyedata": partial(_table, data / "eyedata" / "eyedata.csv", "trim32"),
            "wheat, yield1": partial(_table, tables / "wheat.csv.gz", "yield1", "^line|^yield"),
            "yeast, alpha0": partial(_table, tables / "yeast.csv.gz", "alpha0", "^gene|^alpha"),
            "concrete": partial(_concrete, tables / "concrete.xlsx"),
            "Ames, log price": partial(_houses, tables / "ames_train.csv"),
            "mice, HDL": partial(_cohort, data / "genotypes" / "mice", "HDL"),
            "arabidopsis": partial(_cohort, data / "genotypes" / "arabidopsis", "FT10"),
        },
        "logistic": {
            "prostate": partial(_table, tables / "prostate.csv.gz", "tumour"),
            "breast cancer": partial(_table, tables / "breast_cancer.csv", "metastasis", "^days$"),
            "adult": partial(_converted, data / "adult" / "a1a.t.gz"),
            "penguins": partial(
                _converted, tables / "penguins.csv", target="species", missing="mean"
            ),
            "pbmc": partial(_converted, cells, target="bulk_labels"),
        },
    }


def real_tasks(seed: int) -> list[Task]:
    """None without DASK_OL2_DATA."""
    if not (folder := os.environ.get("DASK_OL2_DATA")):
        return []
    return [
        Task(name, loss, partial(_folds, read, loss, seed))
        for loss, own in readers(Path(folder)).items()
        for name, read in own.items()
    ]


class Drawn(NamedTuple):
    """Columns come in runs of ten that are correlated. The true effects are equal, but for sign."""

    n: int
    p: int
    correlation: float
    true: int
    #: Whether the true features are whole runs, each with one sign.
    in_runs: bool
    #: The variance of the true scores. The noise of least squares has a variance of 1.
    signal: float

    def trials(self, loss: str, seed: list[int]) -> Iterator[Trial]:
        for draw in range(DRAWS):
            rng, rows = np.random.default_rng([*seed, draw]), self.n + TEST_ROWS
            X = rng.standard_normal((rows, self.p // 10)).repeat(10, axis=1) * self.correlation**0.5
            X += rng.standard_normal(X.shape) * (1 - self.correlation) ** 0.5
            coef, signs = np.zeros(self.p), rng.choice([-1.0, 1.0], self.true)
            if self.in_runs:
                coef[: self.true] = signs[::10].repeat(10)
            else:
                coef[rng.choice(self.p, self.true, replace=False)] = signs
            y = _outcomes(rng, X @ coef * self.signal**0.5 / (X @ coef).std(), loss)
            yield Trial(X[: self.n], y[: self.n], X[self.n :], y[self.n :])


def _outcomes(rng: np.random.Generator, scores: Any, loss: str) -> Any:
    if loss == "squared":
        return scores + rng.standard_normal(scores.size)
    if loss == "poisson":
        return rng.poisson(np.exp(scores / 2))
    return 1 * (scores + rng.logistic(size=scores.size) > 0)


DESIGNS = {
    "sparse": Drawn(200, 2000, 0.2, 10, False, 4.0),
    "grouped": Drawn(200, 1000, 0.8, 40, True, 4.0),
    "dense": Drawn(400, 300, 0.3, 300, False, 3.0),
    "noisy": Drawn(500, 1000, 0.3, 20, False, 0.4),
}


def drawn_tasks(seed: int) -> list[Task]:
    cases = [(name, loss) for loss in ("squared", "logistic") for name in DESIGNS]
    return [
        Task(f"{name}, {loss}", loss, partial(DESIGNS[name].trials, loss, [seed, k]))
        for k, (name, loss) in enumerate([*cases, ("sparse", "poisson"), ("grouped", "poisson")])
    ]
