"""For least squares where neither square fits: descent, or ADMM with conjugate gradients."""

from functools import cached_property

from dask_ol2.arrays import Matrix
from dask_ol2.design.outsize import outsize_columns
from dask_ol2.design.passes.lockstep import SharedCall
from dask_ol2.design.passes.memory_plan import (
    Demand,
    plan_memory,
    vector_allowance,
    vectors_in_a_pass,
)
from dask_ol2.design.passes.stream import Stream
from dask_ol2.design.passes.survey import survey
from dask_ol2.design.streamed import StreamedDesign
from dask_ol2.driver.routes.base import Needs
from dask_ol2.driver.routes.rows import least_bytes, targets_of
from dask_ol2.driver.routes.streaming import StreamingRoute, fit_of
from dask_ol2.errors import DataWarning, warn
from dask_ol2.objective.least_squares.matrix_free import (
    RANK,
    RANK_IN_MEMORY,
    MatrixFreeQuadratic,
    sketch_of,
    steep_part,
)
from dask_ol2.objective.least_squares.residuals import LeastSquares
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.objective.problem import Problem
from dask_ol2.solvers.jobs import Job


def products_demand(problem: Problem) -> Demand:
    vectors = vector_allowance(problem)
    return Demand(vectors, 3 * vectors, vectors)


class MatrixFree(StreamingRoute):
    @staticmethod
    def needs(problem: Problem) -> Needs:
        return Needs(plan_memory(problem, products_demand(problem), axis=0), least_bytes(problem))

    def _stream(self, problem: Problem) -> Stream:
        stream = Stream(problem, self.needs(problem).workers)
        if not stream.tiling.has_whole(0) and stream.memory.cache < stream.source.stored_bytes:
            warn(
                "The matrix is not chunked in bands of rows that fit a worker, so each product "
                "takes two passes and not one. Store it in such bands (CSR, if it is sparse), or "
                "give the workers more memory.",
                DataWarning,
            )
        return stream

    def _products(self) -> LeastSquares:
        return self.loss

    def __init__(self, problem: Problem) -> None:
        stream = self._stream(problem)
        targets, room = targets_of(problem, stream), vectors_in_a_pass(problem)
        summary = survey(
            stream, targets.rows, problem.form.free, targets.null_residuals(), "survey"
        )[0]
        outsize = outsize_columns(summary.scalings[0].squares, room)
        loss = LeastSquares(StreamedDesign(stream, summary.shift), summary, targets, outsize)
        super().__init__(problem, stream, loss)
        self.products = self._products()
        self._rank = min(RANK_IN_MEMORY if problem.runner.inline else RANK, room, *loss.shape)
        with stream.keeping_the_cores():
            self._sketch = self._make_sketch()

    def _make_sketch(self) -> Matrix:
        """Of all the rows. It is near enough to precondition each fold too."""
        checkpoint = self.saved.checkpoint
        if checkpoint is not None and (saved := checkpoint.load("sketch")) is not None:
            return saved["sketch"]
        sketch = sketch_of(self.products, self._rank)
        if checkpoint is not None:
            checkpoint.save("sketch", {"sketch": sketch})
        return sketch

    @cached_property
    def _steep(self) -> Matrix | None:
        return steep_part(self._sketch, self.loss.summary.scalings[0].squares, self._rank)

    def _descends(self, penalty: Regulariser) -> bool:
        """Whether descent goes before ADMM. On a ridge it can take more passes."""
        return penalty.is_sparse

    def quadratic(self, loss: LeastSquares, job: Job, shared: SharedCall) -> MatrixFreeQuadratic:
        quadratic = MatrixFreeQuadratic(loss, self._sketch, fit_of(job), shared)
        quadratic.steep = self._steep if self._descends(job.penalty) else None
        return quadratic
