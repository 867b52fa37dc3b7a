"""The oracle for data in memory, or in bands of columns: the rows' vectors are in this process."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dask_ol2.arrays import Indices, Matrix, Vector, sum_error
from dask_ol2.data import blocks
from dask_ol2.design.base import Design
from dask_ol2.design.covariates import Projection
from dask_ol2.design.free_space import FreeSpace
from dask_ol2.design.held import HeldDesign
from dask_ol2.design.linalg import ShiftCount, ShiftedSolver
from dask_ol2.design.packed_gram import PackedGram
from dask_ol2.design.squares import worth_expanding
from dask_ol2.objective.least_squares.dense import WIDE
from dask_ol2.objective.least_squares.packed import ProjectedGram, loadings_of, weighted_basis
from dask_ol2.objective.least_squares.products import ProductQuadratic, RoughProducts
from dask_ol2.objective.least_squares.quadratic import ELEMENT_COST
from dask_ol2.objective.likelihood.case import Case
from dask_ol2.objective.likelihood.certificate import FreeStep, Gradient
from dask_ol2.objective.likelihood.coordinates import Coordinates, Entries
from dask_ol2.objective.likelihood.curvature import add_joint, free_square, sample_share
from dask_ol2.objective.likelihood.models import FLOOR, Model, RootModel, from_square
from dask_ol2.objective.likelihood.oracle import LEAST_THINNING, ModelRequest, Oracle, thinning_of
from dask_ol2.objective.losses.base import Curvature
from dask_ol2.objective.losses.risk_sets import RiskCurvature

#: In memory a product is cheap, so a square is summed on one over this of the rows that a pass
#: would give it.
IN_MEMORY_SAMPLE = 4
#: Beyond this side, a factor costs more than products do: with one score, and with several.
MOST_SIDE, MOST_JOINT_SIDE = 3000, 800


class _Products:
    """With G, the model's curvature on some entries, through the design itself."""

    def __init__(
        self,
        design: Design,
        entries: Entries,
        curvature: Curvature | RiskCurvature,
        projection: Projection,
    ) -> None:
        self.design, self.entries = design, entries
        self.curvature, self.projection = curvature, projection

    def forward(self, move: Vector) -> Matrix:
        coefs = np.zeros((len(self.curvature.diagonal), self.design.shape[1]))
        coefs[self.entries.outputs, self.entries.columns] = move / self.entries.scale
        return self.design.forward(coefs)

    def backward(self, us: Matrix) -> Vector:
        columns, outputs, scale = self.entries
        return np.asarray(self.design.backward(us)[outputs, columns] / scale)

    def follow(self, move: Vector) -> Vector:
        return self.projection.fitted(self.forward(move)).ravel()

    def times(self, move: Vector) -> Vector:
        return self.backward(self.curvature.times(self.projection.rest(self.forward(move))))

    def times_on(self, which: Indices, move: Vector) -> Vector:
        whole = np.zeros(self.entries.scale.size)
        whole[which] = move
        return self.times(whole)[which]

    def rooted(self, rows: Matrix) -> Matrix:
        """√H times what Z leaves of each row, for one score."""
        basis = self.projection.root.T @ self.curvature.root(blocks.dense(self.projection.free))
        rows = self.curvature.root(rows)
        rows -= rows @ basis.T @ basis
        return rows

    def by_woodbury(self, unweighted: Matrix) -> Callable[[Vector, float], Vector]:
        """A solver of (G + ρI)x = rhs, from the entries' kernel."""
        kernel = self.rooted(self.rooted(unweighted).T.copy())
        # Projecting leaves rounding of either sign where there should be zeros.
        largest = (self.curvature.diagonal * unweighted.diagonal()).max()
        kernel[np.diag_indices_from(kernel)] += 4 * sum_error(len(kernel)) * largest
        solver, shifts = ShiftedSolver(kernel), ShiftCount()

        def solve(rhs: Vector, rho: float) -> Vector:
            dual = solver.solve(self.rooted(self.forward(rhs))[0], rho, shifts.is_many(rho))
            weighted = self.curvature.root_transposed(dual[None])
            return (rhs - self.backward(self.projection.rest_of_weighted(weighted))) / rho

        return solve


class ClientOracle(Oracle):
    """`side` is that of the largest square that it may factor."""

    def __init__(self, case: Case, design: Design, coordinates: Coordinates, side: int) -> None:
        self.loss, self.coordinates, self.name = case.loss, coordinates, case.name
        self.case, self.design, self.side = case, design, side
        self._kernel: tuple[Indices, Matrix] | None = None

    @property
    def whole_space(self) -> FreeSpace:
        return self.case.whole_space

    @property
    def space(self) -> FreeSpace:
        return self.case.space

    def gram_without(self, recession: Matrix) -> Matrix:
        case = self.case
        return free_square(case.free, case.ruled_out_by(recession).even(self.loss, case.y))

    def gradient(self, x: Vector, c: Matrix, request: ModelRequest | None = None) -> Gradient:
        return self.gradient_from(x, c, self.design.forward(self.coordinates.coefs(x)), request)

    def backward(self, r: Matrix, curvature: Any, request: ModelRequest | None) -> Matrix:
        """Aᵀr. An oracle whose models lag sums the requested one in the same pass."""
        return self.design.backward(r)

    def gradient_from(
        self, x: Vector, c: Matrix, fitted: Matrix, request: ModelRequest | None = None
    ) -> Gradient:
        """`fitted` is Ax."""
        case, coordinates, rows = self.case, self.coordinates, self.case.ruled_out
        scores = fitted + c @ case.free + case.offset
        with np.errstate(over="ignore", invalid="ignore"):  # a step that is too long is refused
            weights = rows.weights, rows.tests
            totals, r, curvature = self.loss.summed(case.y, rows.applied(scores), *weights)
            hessian = free_square(case.free, curvature)
            step = FreeStep.of(case.space, r @ case.free.T, hessian, case.largest)
            if step.delta.any():
                r -= curvature.times(step.delta @ case.free)
            correlation = coordinates.correlation(self.backward(r, curvature, request))
        unit = sum_error(case.y.size) + coordinates.free.error
        beyond = case.space.along_recession(rows.depth(self.loss, case.y, scores))
        return Gradient(x, c, totals, step, correlation, unit, curvature, beyond, r)

    def sampled(self) -> "ClientOracle | None":
        """For an even sample of the rows, if they are so many that its fit is a good start."""
        design, used = self.design, self.case.weights.nonzero()[0]
        step = thinning_of(used.size, self.coordinates.usable.size)
        if step < LEAST_THINNING or self.case.limited or not isinstance(design, HeldDesign):
            return None
        case = self.case.sampled(used[::step])
        if case.loss.lacks(case.loss.encoded(case.y) @ case.weights / case.weights.sum()):
            return None
        return ClientOracle(case, design.of_rows(used[::step]), self.coordinates, self.side)

    def model(self, gradient: Gradient, request: ModelRequest) -> Model:
        """From its square where that is small enough, and otherwise from products."""
        design, entries = self.design, self.coordinates.entries(request.entries)
        n, m, single = self.case.y.size, request.entries.size, self.loss.outputs == 1
        worthwhile = m if request.needs_square else MOST_SIDE if single else MOST_JOINT_SIDE
        side, is_wide = min(self.side, worthwhile), single and m > WIDE * n
        if isinstance(design, HeldDesign):
            is_full = not design.is_sparse or worth_expanding(design.block)
            is_full |= not self.loss.is_sum_over_rows
            share = sample_share(design.shape, m, request.slack * is_full, IN_MEMORY_SAMPLE)
            # Gathering columns from a matrix that is stored by rows reads all of it.
            if share < 1 and m <= side and design.is_by_rows:
                return self._from_square(gradient, request, design, entries, share)
            distinct, places = entries.columns, np.arange(m)
            if not single:
                distinct, places = np.unique(distinct, return_inverse=True)
            design, entries = design.subset(distinct), entries._replace(columns=places)
            if m <= side and not (design.is_packed or (is_wide and not request.needs_square)):
                return self._from_square(gradient, request, design, entries, share)
        free, curvature = self.case.free, gradient.curvature
        root = self.case.space.root(free_square(free, curvature))[0]
        products = _Products(design, entries, curvature, Projection(free, curvature.times, root))
        return self._from_products(gradient, request.entries, products, single and n <= side)

    def _from_square(
        self,
        gradient: Gradient,
        request: ModelRequest,
        design: HeldDesign,
        entries: Entries,
        share: float,
    ) -> Model:
        m, case = request.entries.size, self.case
        joint = np.zeros((gradient.c.size + m,) * 2)
        add_joint(joint, design.block, design.shift, case.free, gradient.curvature, entries, share)
        design.count(share)
        scale = np.concatenate([np.ones(gradient.c.size), entries.scale])
        if (scale != 1).any():
            joint /= scale * scale[:, None]
        even = self.coordinates.diagonal(request.entries, gradient.totals.curvature)
        return from_square(request.entries, joint, case.space, FLOOR * even if share < 1 else None)

    def _from_products(
        self, gradient: Gradient, which: Indices, products: _Products, kernel_fits: bool
    ) -> Model:
        design, scale, solve, rough = products.design, products.entries.scale, None, None
        held = design if isinstance(design, HeldDesign) else None
        n, m = design.shape[0], which.size
        if held and (held.is_packed or self.loss.outputs > 1):
            rough = self._rough_products(held, products)
        elif kernel_fits and (m > n or held):
            if held and not held.is_sparse and m * n <= 4 * self.side**2:
                rows = np.divide(
                    blocks.shifted(held.block, held.shift).T, scale[:, None], order="C"
                )
                return Model(which, RootModel(products.rooted(rows)), products.follow)
            solve = products.by_woodbury(self._kernel_of(which, products))
        diagonal = self.coordinates.diagonal(which, gradient.totals.curvature)
        cost = 8 * ELEMENT_COST * design.size
        return Model(
            which, ProductQuadratic(products.times, diagonal, cost, solve, rough), products.follow
        )

    def _rough_products(self, design: HeldDesign, products: _Products) -> RoughProducts:
        if self.loss.outputs > 1 or not self.loss.is_sum_over_rows:
            cost = 4 * self.loss.outputs * design.size
            return RoughProducts(lambda which: partial(products.times_on, which), cost)
        calls, projection, weights = (
            design.block,
            products.projection,
            products.curvature.diagonal[0],
        )
        centre = calls.fills * self.coordinates.free.intercept
        centre = centre if design.shift is None else np.where(design.shift, design.shift, centre)
        scale, basis = (
            products.entries.scale,
            weighted_basis(projection.free, projection.root, weights),
        )
        whole = PackedGram(calls, centre, scale, weights)
        return ProjectedGram(whole, loadings_of(calls, centre, scale, basis)).rough(self.side)

    def _kernel_of(self, which: Indices, products: _Products) -> Matrix:
        """It has no H in it, so it serves every step on the same entries."""
        if self._kernel is None or not np.array_equal(which, self._kernel[0]):
            scale = np.full(products.design.shape[1], np.inf)
            scale[products.entries.columns] = products.entries.scale
            self._kernel = which, products.design.kernel(scale)
        return self._kernel[1]
