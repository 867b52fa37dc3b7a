"""For wide data: sum AAᵀ, keep its factor on the cluster, and stream A twice an iteration."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from dask_ol2.admm.linalg import ShiftCount, ShiftedSolver
from dask_ol2.admm.loss import Residual
from dask_ol2.arrays import Block, Matrix, Vector
from dask_ol2.cluster.runner import Call
from dask_ol2.data import blocks
from dask_ol2.data.memory import cut
from dask_ol2.data.source import Tally
from dask_ol2.data.statistics import Scaling, Spread, Transform
from dask_ol2.strategies.jobs import Job
from dask_ol2.strategies.layout import lay_out
from dask_ol2.strategies.lockstep import Ask
from dask_ol2.strategies.operator import Operator
from dask_ol2.strategies.problem import Demand, Problem
from dask_ol2.strategies.rows import Rows
from dask_ol2.strategies.stream import Parcel, Stream
from dask_ol2.strategies.streaming import StreamedLoss, StreamingStrategy, vector_allowance
from dask_ol2.strategies.survey import survey


def _add_band(
    kernels: Matrix, block: Block, spread: Spread, weights: Matrix | None, transform: Transform
) -> None:
    for fold, kernel in enumerate(kernels):
        scaling = transform.scaling(spread, fold)
        roots = None if weights is None else np.sqrt(weights[fold])[:, None]
        if sp.issparse(block):
            product = _sparse_product(block, scaling, spread.shift() if transform.centre else None)
            kernel += product if roots is None else product * roots * roots.T
            continue
        step = max(blocks.SLAB_ELEMENTS // len(kernel), len(kernel))
        for start in range(0, block.shape[1], step):
            part = slice(start, start + step)
            slab = np.subtract(block[:, part], scaling.centre[part], dtype=np.float64)
            if transform.standardize:
                slab /= scaling.scale[part]
            if roots is not None:
                slab *= roots
            kernel += slab @ slab.T


def _sparse_product(block: Block, scaling: Scaling, shift: Vector | None) -> Matrix:
    """(Z − 1mᵀ)(Z − 1mᵀ)ᵀ, expanded so that Z stays sparse."""
    scaled = blocks.shifted(block, shift)
    if (scaling.scale != 1).any():
        scaled = scaled @ sp.diags_array(1 / scaling.scale)
    offset = (scaling.centre if shift is None else scaling.centre - shift) / scaling.scale
    side = scaled @ offset - 0.5 * (offset @ offset)
    product = np.zeros((block.shape[0],) * 2)
    columns = sp.csr_array(scaled.T)
    step = -(-block.shape[1] * max(blocks.SLAB_ELEMENTS, product.size) // max(1, block.nnz))
    for start in range(0, block.shape[1], step):  # a few at a time stay in the cache
        slab = cut(columns, slice(start, min(start + step, block.shape[1])), slice(0, len(product)))
        product += (slab.T @ slab).toarray()
    product -= side
    product -= side[:, None]
    return product


def _solvers(surveyed: Parcel) -> Parcel:
    return Parcel([ShiftedSolver(kernel) for kernel in surveyed.value.kernels], Tally())


def _solve(solvers: Parcel, systems: list[tuple[int, Vector, float, bool]]) -> Matrix:
    return np.array([solvers.value[fold].solve(*system) for fold, *system in systems])


class KernelLoss(StreamedLoss):
    """By Woodbury, x = v + Aᵀ(AAᵀ + ρI)⁻¹(b − Av). The residual at z rides along."""

    def __init__(self, kernel: "Kernel", job: Job, ask: Ask) -> None:
        super().__init__(kernel.operator, job, ask)
        rows = kernel.operator.rows
        self._solve = kernel.solve_shifted
        self._roots, self._b = rows.roots(job.fold), rows.centred(job.fold, job.target)
        self._x: Vector | None = None

    def _woodbury(self, v: Vector, rho: float, *riders: Vector) -> tuple[Vector, Matrix, Matrix]:
        """The x-update from v, and r and Aᵀr at each point that rides along."""
        operator, folds = self._operator, [self._fold] * (1 + len(riders))
        r = self._roots * (self._b - self._ask(operator.forward, folds, np.array([v, *riders])))
        (r[0],) = self._ask(self._solve, folds[:1], r[:1], [rho])
        pulled = self._ask(operator.backward, folds, self._roots * r)
        return v + pulled[0], r[1:], pulled[1:]

    def look_ahead(self, z: Vector, u: Vector, rho: float) -> Residual:
        # In memory there is no read to share, and the last x-update would be wasted.
        if self._operator.rows.problem.runner.inline:
            return self.evaluate(z)
        self._x, (r,), (correlation,) = self._woodbury(z - u, rho, z)
        return self._operator.residual(self._fold, self._target, z, float(r @ r), correlation)

    def update(self, z: Vector, u: Vector, rho: float, residual: Residual) -> Vector:
        return self._woodbury(z - u, rho)[0] if self._x is None else self._x


class Kernel(StreamingStrategy):
    @staticmethod
    def demand(problem: Problem) -> Demand:
        square = 8 * problem.inputs.matrix.shape[0] ** 2
        kernels = problem.folds * square
        # Each kernel has a factor, and one at a time may be decomposed.
        return Demand(2 * kernels + 2 * square, kernels + 2 * square, kernels)

    def __init__(self, problem: Problem) -> None:
        self.problem, rows, demand = problem, Rows.of(problem), self.demand(problem)
        products = Demand(demand.held, 2 * vector_allowance(problem))
        stream = first = Stream(problem, lay_out(problem, products, axis=1))
        summing = lay_out(problem, demand, axis=1, whole=True, reread=False)
        roomy = 4 * demand.least < problem.runner.capacity.budget
        if not (stream.tiling.has_whole(1) and roomy):
            first = Stream(problem, summing)
        self.summary, surveyed, _ = survey(first, rows, add_kernel=_add_band)
        (self._solvers,) = problem.runner.submit("factor", [Call(_solvers, (surveyed,))])
        self._shifts = [ShiftCount() for _ in range(problem.folds)]
        self.operator = Operator(stream, rows, self.summary)

    def solve_shifted(self, folds: Sequence[int], sides: Matrix, rhos: Sequence[float]) -> Matrix:
        """(AAᵀ + ρI)⁻¹ of each side, computed where the factors are."""
        parts = zip(folds, sides, rhos, strict=True)
        systems = [(fold, side, rho, self._shifts[fold].is_many(rho)) for fold, side, rho in parts]
        return self.problem.runner.run("solve", _solve, self._solvers, systems)

    def loss(self, job: Job, ask: Ask) -> KernelLoss:
        return KernelLoss(self, job, ask)
