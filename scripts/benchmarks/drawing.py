"""Problems drawn from a seed: shape, storage, correlation, support, strength, penalty and loss."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.signal import lfilter
from scipy.special import expit, ndtri

from benchmarks.common import Run
from dask_ol2 import sequences

ROWS, COLUMNS, DENSITY, DIVISOR = (50, 20_000), (20, 20_000), (0.002, 0.1), (2, 50)
#: A matrix with more entries than this, or a sparse one with more stored, is drawn again.
MOST_ENTRIES, MOST_STORED = 15_000_000, 2_000_000
#: A sparse row or column has at least this many entries on average.
LEAST_FILLED = 5
FACTORS, BLOCK = 5, 20


def _between(generator: np.random.Generator, least: float, most: float) -> float:
    """Evenly in the logarithm."""
    return math.exp(generator.uniform(math.log(least), math.log(most)))


def survival_times(scores: Any, seed: Any) -> Any:
    """With whether each is an event. About a third of the rows are censored."""
    rng = np.random.default_rng(seed)
    times, ends = rng.exponential(np.exp(-scores)), rng.exponential(3, scores.size)
    return np.column_stack([np.minimum(times, ends), times <= ends])


@dataclass(frozen=True)
class Drawn:
    seed: tuple[int, int]
    n: int
    p: int
    #: None for a dense matrix.
    density: float | None
    #: int8 stands for counts of 0, 1 and 2, as genotypes are.
    dtype: str
    by_columns: bool
    correlation: str
    strength: float
    true_features: int
    #: The variance of the true scores, over that of the noise.
    signal: float
    loss: str
    #: Of α_max.
    divisor: float
    #: Of the BH sequence. None for weights that fall in equal steps from 2 to 1.
    q: float | None
    #: With the constant sequence. sortedl1 has no l2 weights.
    l1_ratio: float
    #: Of the multinomial loss.
    classes: int = 2

    @classmethod
    def of(cls, run: Run, number: int) -> Self:
        generator = np.random.default_rng([run.seed, number])

        def among(*options: Any) -> Any:
            return options[generator.integers(len(options))]

        is_sparse = among(False, False, True)
        while True:
            n, p = (max(20, run.scaled(round(_between(generator, *s)))) for s in (ROWS, COLUMNS))
            density = max(_between(generator, *DENSITY), LEAST_FILLED / min(n, p))
            if n * p * density <= MOST_STORED if is_sparse else n * p <= MOST_ENTRIES:
                break
        return cls(
            seed=(run.seed, number),
            n=n,
            p=p,
            density=density if is_sparse else None,
            dtype=among("float64", "float64", "float32", "int8"),
            by_columns=among(False, True),
            correlation=among("none", "chain", "factors", "blocks"),
            strength=generator.uniform(0.3, 0.95),
            true_features=round(_between(generator, 3, min(n, p) / 2)),
            signal=_between(generator, 0.5, 10),
            loss=among(*["squared"] * 4, "logistic", "logistic", "poisson"),
            divisor=_between(generator, *DIVISOR),
            q=among(0.05, 0.1, 0.2, None),
            l1_ratio=among(1.0, 1.0, 0.9, 0.5),
        )

    @property
    def label(self) -> str:
        storage = "CF"[self.by_columns]
        if self.density is not None:
            storage = f"{('CSR', 'CSC')[self.by_columns]} {self.density:.1%}"
        linked = f"{self.correlation} {self.strength:.2f}" * (self.correlation != "none")
        parts = f"{self.n:,} × {self.p:,} {self.dtype} {storage}", linked, self.loss
        return f"{self.seed[1]}: {', '.join(filter(None, parts))}, α_max/{self.divisor:.1f}"

    @property
    def sequence(self) -> Any:
        if self.q is None:
            return sequences.oscar(self.p, 1.0, 1 / self.p)
        return sequences.bh(self.p, self.q)

    def data(self) -> tuple[Any, Any]:
        generator = np.random.default_rng([*self.seed, 1])
        X = self._dense(generator) if self.density is None else self._sparse(generator)
        scores = self._scores(X, generator)
        if self.loss == "multinomial":
            others = [self._scores(X, generator) for _ in range(1, self.classes)]
            noise = generator.gumbel(size=(self.classes, self.n))
            return X, (np.array([scores, *others]) + noise).argmax(axis=0)
        if self.loss == "cox":
            return X, survival_times(scores / 2, generator)
        if self.loss == "squared":
            return X, scores + generator.standard_normal(self.n)
        if self.loss == "logistic":
            return X, 1.0 * (generator.random(self.n) < expit(1.5 * scores))
        return X, 1.0 * generator.poisson(np.exp(0.5 + np.clip(0.5 * scores, -5, 5)))

    def _scores(self, X: Any, generator: np.random.Generator) -> Any:
        true = generator.choice(self.p, self.true_features, replace=False)
        scores = X[:, true] @ generator.standard_normal(true.size)
        return (scores - scores.mean()) * (math.sqrt(self.signal) / scores.std())

    def _dense(self, generator: np.random.Generator) -> Any:
        (n, p), shared = (self.n, self.p), self.strength
        X = generator.standard_normal((n, p))
        if self.correlation == "chain":
            X = lfilter([math.sqrt(1 - shared**2)], [1, -shared], X)
        elif self.correlation == "factors":
            loadings = generator.standard_normal((FACTORS, p)) * math.sqrt(shared / FACTORS)
            X = math.sqrt(1 - shared) * X + generator.standard_normal((n, FACTORS)) @ loadings
        elif self.correlation == "blocks":
            common = generator.standard_normal((n, -(-p // BLOCK))).repeat(BLOCK, axis=1)[:, :p]
            X = math.sqrt(1 - shared) * X + math.sqrt(shared) * common
        if self.dtype == "int8":
            rare = generator.uniform(0.05, 0.5, p)
            X = (ndtri((1 - rare) ** 2) < X).astype(np.int8) + (ndtri(1 - rare**2) < X)
        return np.asarray(X, self.dtype, order="CF"[self.by_columns])

    def _sparse(self, generator: np.random.Generator) -> Any:
        """Columns are correlated by sharing some of their entries, or by a factor of each row."""
        assert self.density is not None
        shape, own = (self.p, max(1, round(self.density * self.n))), np.arange(self.p)[:, None]
        rows, values = generator.integers(self.n, size=shape), generator.standard_normal(shape)
        if self.correlation == "factors":
            common = generator.standard_normal(self.n)[rows]
            values = math.sqrt(1 - self.strength) * values + math.sqrt(self.strength) * common
        elif self.correlation != "none":
            chain = self.correlation == "chain"
            copied = generator.random(shape) < self.strength ** (1 if chain else 0.5)
            owners = np.where(copied, 0 if chain else own - own % BLOCK, own)
            owners = np.maximum.accumulate(owners) if chain else owners
            rows, values = (np.take_along_axis(each, owners, 0) for each in (rows, values))
        values = 1 + (values > 1) if self.dtype == "int8" else values
        places = rows.ravel().astype(np.int32), own.repeat(shape[1]).astype(np.int32)
        X = sp.coo_array((values.ravel().astype(self.dtype), places), (self.n, self.p))
        return X.tocsc() if self.by_columns else X.tocsr()
