"""For another loss on tall data whose Hessian outgrows a worker: it is summed in tiles."""

from collections.abc import Sequence

from dask_ol2.data import blocks
from dask_ol2.design.passes.lockstep import SharedCall
from dask_ol2.design.passes.memory_plan import Demand, plan_memory, vector_allowance
from dask_ol2.design.passes.tiles import Layout, layout_of
from dask_ol2.design.streamed import SharedDesign, StreamedDesign
from dask_ol2.driver import costs
from dask_ol2.driver.null_fits import NullFits
from dask_ol2.driver.routes.base import Needs, Route
from dask_ol2.driver.routes.newton_here import NewtonByProducts
from dask_ol2.driver.routes.rows import least_bytes
from dask_ol2.objective.likelihood.base import Likelihood
from dask_ol2.objective.likelihood.on_tiles import TiledHessian, TiledOracle
from dask_ol2.objective.problem import Problem, Workload
from dask_ol2.solvers.jobs import Job, Outcome

#: The most free columns. Each is a dense column of every tile.
MOST_FREE = 64


def can_tile(problem: Problem) -> bool:
    """Whether its loss has a use for tiles."""
    loss = problem.form.loss
    is_simple = loss.outputs == 1 and loss.is_sum_over_rows and problem.form.free.size <= MOST_FREE
    return not problem.runner.inline and (loss.is_quadratic or is_simple)


def _layout(problem: Problem) -> Layout:
    layout = layout_of(problem)
    assert layout is not None
    return layout


class NewtonOnTiles(NewtonByProducts):
    strategy = "gram"

    @classmethod
    def needs(cls, problem: Problem) -> Needs:
        return Needs(_layout(problem).plan, least_bytes(problem))

    @classmethod
    def _streaming(cls, problem: Problem) -> Needs:
        """The tiles take the place of a cache."""
        demand = Demand(0, 3 * vector_allowance(problem))
        return Needs(plan_memory(problem, demand, axis=0, reread=False), least_bytes(problem))

    def __init__(
        self, problem: Problem, objective: Likelihood | None = None, nulls: NullFits | None = None
    ) -> None:
        super().__init__(problem, objective, nulls)
        whole, free = self.objective.coordinates[0], blocks.dense(self._cases.case(0, 0).free)
        rows = self._cases.rows.all_weights, free
        self._hessian = TiledHessian(problem, _layout(problem), *rows, whole.shift, whole.scale)

    def oracle(self, fold: int, target: int, shared: SharedCall) -> TiledOracle:
        assert isinstance(self._design, StreamedDesign)
        case, design = self._cases.case(fold, target), SharedDesign(self._design, shared)
        return TiledOracle(
            case, design, self.objective.coordinates[fold], self._hessian, fold, shared
        )

    def release(self) -> None:
        self._hessian.release()

    def solve(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        """In waves of neighbouring alphas, which one Hessian suits."""
        step, done = max(1, self.batch(jobs[0]) // len(jobs)), [list[Outcome]() for _ in jobs]
        for first in range(0, max(job.alphas.size for job in jobs), step):
            going = [k for k, job in enumerate(jobs) if first < job.alphas.size]
            wave = [jobs[k].part(first, first + step).keeping_the_last() for k in going]
            if first:
                wave = [job.starting_at(done[k][-1]) for k, job in zip(going, wave, strict=True)]
            for k, fits in zip(going, super().solve(wave), strict=True):
                done[k][-1:] = [fit.for_job(jobs[k], first - 1) for fit in done[k][-1:]] + fits
        return done


def after_outgrowing(problem: Problem, objective: Likelihood, nulls: NullFits) -> Route:
    """For Newton steps whose active features have outgrown one worker's square."""
    n, p = problem.inputs.matrix.shape
    layout = layout_of(problem) if p <= n and can_tile(problem) else None
    is_tiled = layout and costs.tiles_beat_streaming(problem, Workload(sparse=False), layout)
    return (NewtonOnTiles if is_tiled else NewtonByProducts)(problem, objective, nulls)
