"""For data in memory, and for any that is not read in bands of rows: the rows' vectors are here."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dask_ol2.arrays import Indices, Matrix, Vector
from dask_ol2.data import blocks
from dask_ol2.data.packed import Calls
from dask_ol2.design.base import Columns, HeldDesign
from dask_ol2.design.free_space import FreeSpace
from dask_ol2.design.linalg import ShiftCount, ShiftedSolver
from dask_ol2.design.packed_gram import PackedGram
from dask_ol2.design.squares import worth_expanding
from dask_ol2.objective.least_squares.dense import WIDE
from dask_ol2.objective.least_squares.products import ProductQuadratic, Shortcut
from dask_ol2.objective.least_squares.quadratic import ELEMENT_COST
from dask_ol2.objective.likelihood.case import Case
from dask_ol2.objective.likelihood.certificate import FreeStep, Gradient, Totals
from dask_ol2.objective.likelihood.coordinates import Coordinates, Entries
from dask_ol2.objective.likelihood.curvature import add_joint, free_square, sample_share
from dask_ol2.objective.likelihood.models import FLOOR, Model, RootModel, from_square, projected
from dask_ol2.objective.likelihood.oracle import LEAST_THINNING, ModelRequest, Oracle, thinning_of
from dask_ol2.objective.losses.base import Curvature
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.objective.rounding import sum_error
from dask_ol2.settings import Control
from dask_ol2.solvers.compiled_sets import LOSSES, CompiledSets, Rows

#: In memory a product is cheap, so a square gets this part of the rows that a pass would give it.
THRIFT = 4
#: Beyond this side, a factor costs more than products do: with one score, and with several.
MOST_SIDE, MOST_JOINT_SIDE = 3000, 800


class _Projection(NamedTuple):
    """H at a point, and what takes Z out of it."""

    curvature: Curvature
    free: Matrix
    #: RRᵀ inverts ZᵀHZ.
    root: Matrix

    def fitted(self, moves: Matrix) -> Vector:
        """The c whose scores are nearest to these, in H's measure."""
        return np.asarray(
            self.root @ ((self.curvature.times(moves) @ self.free.T).ravel() @ self.root)
        )

    def rest(self, moves: Matrix) -> Matrix:
        return np.asarray(moves - self.fitted(moves).reshape(len(moves), -1) @ self.free)

    def weighted(self, rows: Matrix) -> Matrix:
        """√H·rest of each row, for one score. It writes over them."""
        roots = np.sqrt(self.curvature.diagonal)
        basis = self.root.T @ (self.free * roots)
        rows *= roots
        rows -= rows @ basis.T @ basis
        return rows


class ClientOracle(Oracle):
    """`side` is that of the largest square that it may factor."""

    def __init__(
        self,
        case: Case,
        columns: Columns,
        coordinates: Coordinates,
        side: int,
        is_stiff: bool = False,
    ) -> None:
        self.loss, self.coordinates, self.name = case.loss, coordinates, case.name
        self.case, self._columns, self._side = case, columns, side
        self._outer: tuple[Indices, Matrix] | None = None
        self._sets = None
        if isinstance(columns, HeldDesign) and self.loss.name in LOSSES:
            self._sets = CompiledSets(columns.block, columns.shift, 4 * side**2, is_stiff)

    @property
    def whole_space(self) -> FreeSpace:
        return self.case.whole_space

    @property
    def space(self) -> FreeSpace:
        return self.case.space

    def gram_without(self, recession: Matrix) -> Matrix:
        case = self.case
        return free_square(case.free, case.ruled_out_by(recession).even(self.loss, case.y))

    def gradient(self, x: Vector, c: Matrix, wish: ModelRequest | None = None) -> Gradient:
        return self._gradient(x, c, self._columns.forward(self.coordinates.coefs(x)))

    def _gradient(self, x: Vector, c: Matrix, fitted: Matrix) -> Gradient:
        case, coordinates, rows = self.case, self.coordinates, self.case.ruled_out
        scores = fitted + c @ case.free + case.offset
        with np.errstate(over="ignore", invalid="ignore"):  # a step that is too long is refused
            local = self.loss.at(case.y, rows.applied(scores))
            r, curvature = local.residual * rows.weights, local.curvature.weighted(rows.weights)
            hessian = free_square(case.free, curvature)
            step = FreeStep.of(case.space, r @ case.free.T, hessian, case.largest)
            r -= curvature.times(step.delta @ case.free)
            totals = Totals(*Totals.table(local, scores, rows.weights, rows.tests)[0].tolist())
            pull = coordinates.pull(self._columns.backward(r))
        unit = sum_error(case.y.size) + coordinates.free.error
        beyond = case.space.along_recession(rows.depth(self.loss, case.y, scores))
        return Gradient(x, c, totals, step, pull, unit, curvature, beyond=beyond)

    def walk(
        self, gradient: Gradient, which: Indices, penalty: Regulariser, control: Control
    ) -> tuple[Gradient, int] | None:
        if self._sets is None or not self._sets.suits(which.size, penalty, control):
            return None
        case, basis, entries = self.case, self.case.space.basis, self.coordinates.entries(which)
        offset, x = case.offset + gradient.c[0] @ case.free, np.zeros(gradient.x.size)
        rows = Rows(self.loss.name, case.y, case.ruled_out.weights, offset, basis.T @ case.free)
        part, c = gradient.x[which], np.zeros(len(rows.free))
        end = self._sets.fit(entries.columns, entries.scale, rows, penalty, control, part, c)
        if end is None:
            return None
        x[which] = part
        return self._gradient(x, gradient.c + basis @ c, end.fitted[None]), max(1, end.effort.steps)

    def sampled(self) -> "ClientOracle | None":
        """For an even sample of the rows, if they are so many that its fit is a good start."""
        columns, used = self._columns, self.case.weights.nonzero()[0]
        step = thinning_of(used.size, self.coordinates.size)
        if step < LEAST_THINNING or self.case.limited or not isinstance(columns, HeldDesign):
            return None
        case = self.case.sampled(used[::step])
        if case.loss.lacks(case.loss.encoded(case.y) @ case.weights / case.weights.sum()):
            return None
        part = HeldDesign(columns.block[used[::step]], columns.shift)
        return ClientOracle(case, part, self.coordinates, self._side)

    def model(self, gradient: Gradient, wish: ModelRequest) -> Model:
        columns, entries = self._columns, self.coordinates.entries(wish.entries)
        n, m, single = self.case.y.size, wish.entries.size, self.loss.outputs == 1
        side = min(self._side, MOST_SIDE if single else MOST_JOINT_SIDE)
        if isinstance(columns, HeldDesign):
            is_full = not sp.issparse(columns.block) or worth_expanding(columns.block)
            share = sample_share(columns.shape, m, wish.slack * is_full, THRIFT)
            # Gathering columns from a matrix that is stored by rows reads all of it.
            if share < 1 and m <= side and columns.is_by_rows:
                return self._from_square(gradient, wish, columns, entries, share)
            distinct, places = entries.columns, np.arange(m)
            if not single:
                distinct, places = np.unique(distinct, return_inverse=True)
            columns, entries = columns.take(distinct), entries._replace(columns=places)
            packed = isinstance(columns.block, Calls)
            if m <= side and not (packed or (single and m > WIDE * n)):
                return self._from_square(gradient, wish, columns, entries, share)
        free, curvature = self.case.free, gradient.curvature
        projection = _Projection(
            curvature, free, self.case.space.root(free_square(free, curvature))[0]
        )

        def forward(move: Vector) -> Matrix:
            coefs = np.zeros((self.loss.outputs, columns.shape[1]))
            coefs[entries.outputs, entries.columns] = move / entries.scale
            return columns.forward(coefs)

        def backward(us: Matrix) -> Vector:
            return np.asarray(
                columns.backward(us)[entries.outputs, entries.columns] / entries.scale
            )

        def follow(move: Vector) -> Vector:
            return projection.fitted(forward(move))

        def times(move: Vector) -> Vector:
            return backward(curvature.times(projection.rest(forward(move))))

        solve = shortcut = None
        if isinstance(columns, HeldDesign) and isinstance(columns.block, Calls):
            shortcut = Shortcut(
                lambda which: partial(_on_some, times, m, which),
                4 * self.loss.outputs * columns.size,
            )
            if single:
                shortcut = self._shortcut(columns.block, columns.shift, entries.scale, projection)
        elif single and n <= side and (m > n or isinstance(columns, HeldDesign)):
            held = columns if isinstance(columns, HeldDesign) else None
            if held and not sp.issparse(held.block) and m * n <= 4 * self._side**2:
                rows = np.divide(
                    blocks.shifted(held.block, held.shift).T, entries.scale[:, None], order="C"
                )
                return Model(wish.entries, RootModel(projection.weighted(rows)), follow)
            outer = self._outer_of(wish.entries, columns, entries)
            solve = _by_woodbury(outer, projection, forward, backward)
        quadratic = ProductQuadratic(
            times,
            self.coordinates.diagonal(wish.entries, gradient.totals.curvature),
            8 * ELEMENT_COST * columns.size,
            solve,
            shortcut,
        )
        return Model(wish.entries, quadratic, follow)

    def _shortcut(
        self, calls: Calls, shift: Vector | None, scale: Vector, projection: _Projection
    ) -> Shortcut:
        """AᵀHA, less what Z explains. With an intercept, any centre near the mean will do."""
        free, weights = projection.free, projection.curvature.diagonal[0]
        centre = calls.fills * self.coordinates.free.intercept
        centre = centre if shift is None else np.where(shift != 0, shift, centre)
        normal, pulls = PackedGram(calls, centre, scale, weights), free * weights
        cross = (calls.backward(pulls) - np.outer(pulls.sum(axis=1), centre)) / scale
        half = projection.root.T @ cross

        def square() -> Matrix:
            joint = np.block([[pulls @ free.T, cross], [cross.T, normal.square()]])
            return projected(joint, len(free), self.case.space)

        def among(which: Indices) -> Callable[[Vector], Vector]:
            roughly, own = normal.among(which), half[:, which]
            return lambda move: roughly(move) - own @ move @ own

        found = Shortcut(among, normal.cost)
        if scale.size > self._side:
            return found
        return found._replace(square=square, square_cost=normal.square_cost)

    def _from_square(
        self,
        gradient: Gradient,
        wish: ModelRequest,
        columns: HeldDesign,
        entries: Entries,
        share: float,
    ) -> Model:
        m, case = wish.entries.size, self.case
        joint = np.zeros((gradient.c.size + m,) * 2)
        add_joint(
            joint, columns.block, columns.shift, case.free, gradient.curvature, entries, share
        )
        scale = np.concatenate([np.ones(gradient.c.size), entries.scale])
        if (scale != 1).any():
            joint /= scale * scale[:, None]
        even = self.coordinates.diagonal(wish.entries, gradient.totals.curvature)
        return from_square(wish.entries, joint, case.space, FLOOR * even if share < 1 else None)

    def _outer_of(self, which: Indices, columns: Columns, entries: Entries) -> Matrix:
        """It has no H in it, so it serves every step on the same entries."""
        if self._outer is None or not np.array_equal(which, self._outer[0]):
            scale = np.full(columns.shape[1], np.inf)
            scale[entries.columns] = entries.scale
            self._outer = which, columns.outer(scale)
        return self._outer[1]


def _on_some(times: Callable[[Vector], Vector], size: int, which: Indices, move: Vector) -> Vector:
    whole = np.zeros(size)
    whole[which] = move
    return times(whole)[which]


def _by_woodbury(
    outer: Matrix,
    projection: _Projection,
    forward: Callable[[Vector], Matrix],
    backward: Callable[[Matrix], Vector],
) -> Callable[[Vector, float], Vector]:
    kernel = projection.weighted(projection.weighted(outer.copy()).T.copy())
    # Projecting leaves rounding of either sign where there should be zeros.
    diagonal = projection.curvature.diagonal
    kernel[np.diag_indices_from(kernel)] += (
        4 * sum_error(len(outer)) * (diagonal * outer.diagonal()).max()
    )
    solver, shifts, roots = ShiftedSolver(kernel), ShiftCount(), np.sqrt(diagonal)

    def solve(pull: Vector, rho: float) -> Vector:
        dual = solver.solve(projection.weighted(forward(pull))[0], rho, shifts.is_many(rho))
        free = roots * projection.free
        dual -= dual @ free.T @ projection.root @ projection.root.T @ free
        return (pull - backward(roots * dual)) / rho

    return solve
