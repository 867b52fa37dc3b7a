"""Score tests of some features at once, around the model that has none.

They are the t-tests of one Newton step from that model, so for least squares they are the usual
ones. A Wald test, at the end of all the steps, misleads where cases are few or nearly separable.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import stdtr

from dask_ol2.arrays import Indices, Matrix, Vector
from dask_ol2.objective.least_squares.products import ProductQuadratic
from dask_ol2.objective.least_squares.quadratic import Quadratic, Residual
from dask_ol2.objective.least_squares.subsets import Subsets
from dask_ol2.objective.likelihood.oracle import ModelRequest, Oracle
from dask_ol2.solvers.compiled_paths import Held
from dask_ol2.solvers.jobs import Compact
from dask_ol2.solvers.refits import Found, Tied, places

#: Features that are correlated this much are not tested side by side: each would mask the other.
ALIKE = 0.7
#: Nor is one tested if the stronger ones and the free columns leave less than this share of it.
LEAST_OWN = 1e-6
#: The noise counts as at least this share of what there is to explain. Below that lies rounding.
LEAST_NOISE = 1e-10


class Expansion(NamedTuple):
    """The loss near the null model, in some entries of x, with the free columns projected out."""

    hessian: Matrix
    #: Its diagonal, roughly, had they not been projected out.
    scale: Vector
    #: Minus the gradient.
    correlation: Vector
    #: Pearson's χ², which for least squares is the residual sum of squares.
    pearson: float
    #: The best c beside these values of the entries, to first order.
    best_c: Callable[[Vector], Vector]
    #: Whether the dispersion is 1 for each unit of weight. Cox's χ² is no sum over the rows from
    #: which a step could take a share, and `pearson` is then the rows' weight.
    has_known_noise: bool = False

    @property
    def norms(self) -> Vector:
        """Infinite for an entry that is constant here, or that the free columns explain."""
        squares = self.hessian.diagonal()
        return np.sqrt(np.where(squares > LEAST_OWN * self.scale, squares, np.inf))

    def correlations(self) -> Matrix:
        return self.hessian / np.outer(self.norms, self.norms)


def _square(quadratic: Quadratic) -> Matrix:
    if isinstance(quadratic, ProductQuadratic):
        zero = np.zeros(quadratic.size)
        quadratic.anchor(zero, Residual(0.0, zero))
        quadratic = quadratic.factored()
    if held := quadratic.held:
        return held.matrix if held.is_gram else held.matrix @ held.matrix.T
    return -np.array([quadratic.evaluate(unit).correlation for unit in np.eye(quadratic.size)])


class _AtTheNull(ABC, Generic[Found]):
    """A `Refitter` for fits whose c is that of the null model."""

    @abstractmethod
    def _of(self, expansion: Expansion, tied: Tied) -> Found: ...

    def of_many(self, held: Callable[[], Held | None], fits: Sequence[Tied]) -> Sequence[None]:
        return [None] * len(fits)

    def of_squares(self, whole: Subsets, tied: Tied, squares: Vector) -> Found:
        entries, null = tied.fit.entries, whole.evaluate(np.zeros(whole.size))
        order, quadratic = whole.restricted(entries)
        hessian = _square(quadratic)[np.ix_(*[places(entries, order)] * 2)]

        def best_c(values: Vector) -> Vector:
            return whole.completed(tied.fit._replace(values=values).whole(whole.size))[0]

        parts = hessian, squares[entries], null.correlation[entries], null.squares, best_c
        return self._of(Expansion(*parts), tied)

    def of_likelihood(self, oracle: Oracle, tied: Tied, curvature: float) -> Found:
        coordinates, entries = oracle.coordinates, tied.fit.entries
        request = ModelRequest(entries, slack=0.0, needs_square=True)
        null = oracle.gradient(np.zeros(coordinates.size), coordinates.for_z(tied.fit.c), request)
        model = oracle.model(null, request)

        def best_c(values: Vector) -> Vector:
            return coordinates.carried(null.far_c - model.follow(values).reshape(null.c.shape))

        hessian, scale = _square(model.quadratic), coordinates.diagonal(entries, curvature)
        is_known = not oracle.loss.is_sum_over_rows
        pearson = coordinates.weight if is_known else null.totals.pearson
        parts = hessian, scale, null.correlation[entries], pearson, best_c, is_known
        return self._of(Expansion(*parts), tied)


class Correlations(_AtTheNull[Matrix]):
    """Among a fit's entries, once the free columns are accounted for."""

    def _of(self, expansion: Expansion, tied: Tied) -> Matrix:
        return expansion.correlations()


class Tests(NamedTuple):
    """Entries are named by their places in the fit that proposed them."""

    tested: Indices
    #: One-sided, for the sign that the fit gave each.
    p_values: Vector
    #: How strongly the fit backed each: its size, with those that it stands for. Their mean is 1.
    weights: Vector
    #: For each entry, the one that was tested in its stead or else itself. −1 if there is none.
    tested_as: Indices
    #: Where they were asked for: the Newton step and, for the tested entries whose p-values are
    #: small, the move that changes that entry's gradient by 1 and no other's.
    step: Compact | None
    moves: dict[int, Compact]


def _pruned(correlations: Matrix, order: Indices, most: int) -> tuple[Indices, Indices, Matrix]:
    """The entries to test, `Tests.tested_as`, and the Cholesky factor of their correlations."""
    tested: list[int] = []
    tested_as, factor = np.full(order.size, -1), np.zeros((order.size, min(most, order.size)))
    for entry in order.tolist():
        count, likeness = len(tested), np.abs(correlations[entry, tested])
        if count and likeness.max() >= ALIKE:
            tested_as[entry] = tested[likeness.argmax()]
        elif count < most:
            own = correlations[entry] - factor[:, :count] @ factor[entry, :count]
            if own[entry] > LEAST_OWN:
                factor[:, count], tested_as[entry] = own / np.sqrt(own[entry]), entry
                tested.append(entry)
    return np.array(tested, np.intp), tested_as, factor[tested, : len(tested)]


class Sample(NamedTuple):
    """What the tests need to know of a fold's rows."""

    #: How many residuals the null model leaves free.
    freedom: int
    #: Pearson's χ² counts as at least this.
    least_pearson: float
    #: The most entries to test side by side.
    most: int


@dataclass(frozen=True)
class ScoreTests(_AtTheNull[Tests]):
    """Of a fit's entries, on a fold that played no part in it. The largest are tested first."""

    samples: dict[int, Sample]
    #: `Tests.moves` are wanted for p-values up to this many times their weight. Zero for none.
    moves_below: float = 0.0

    def _of(self, expansion: Expansion, tied: Tied) -> Tests:
        sample, fit = self.samples[tied.fold], tied.fit
        order = np.argsort(-np.abs(fit.values), kind="stable")
        tested, tested_as, factor = _pruned(expansion.correlations(), order, sample.most)
        if not (tested.size and expansion.pearson):
            return Tests(tested, np.ones(tested.size), np.ones(tested.size), tested_as, None, {})
        sizes = np.bincount(tested_as + 1, np.abs(fit.values))[tested + 1]
        weights = sizes / sizes.mean()
        root = solve_triangular(factor, np.diag(1 / expansion.norms[tested]), lower=True)
        whitened, freedom = root @ expansion.correlation[tested], sample.freedom - tested.size
        left = max(1 - whitened @ whitened / expansion.pearson, LEAST_NOISE)
        dispersion = left * max(expansion.pearson, sample.least_pearson) / freedom
        if expansion.has_known_noise:
            dispersion = expansion.pearson / sample.freedom
        step, errors = whitened @ root, np.sqrt(dispersion * np.einsum("ij,ij->j", root, root))
        p_values = stdtr(freedom, -np.sign(fit.values[tested]) * step / errors)
        if not self.moves_below:
            return Tests(tested, p_values, weights, tested_as, None, {})

        def model(move: Vector) -> Compact:
            values = np.zeros(fit.values.size)
            values[tested] = move
            return Compact(np.arange(values.size), values, expansion.best_c(values))

        small = (p_values <= self.moves_below * weights).nonzero()[0].tolist()
        moves = {k: model(root[:, k] @ root) for k in small}
        return Tests(tested, p_values, weights, tested_as, model(step), moves)
