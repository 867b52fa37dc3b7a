"""Least squares with no working set: every column is selected, so a fit takes one round."""

from collections.abc import Callable, Iterator

from dask_ol2 import progress
from dask_ol2.arrays import Vector
from dask_ol2.driver.loop import Answer, Check, Path, Rounds
from dask_ol2.objective.least_squares.certificate import Point
from dask_ol2.objective.least_squares.quadratic import Quadratic
from dask_ol2.solvers import trace
from dask_ol2.solvers.admm.monitor import State
from dask_ol2.solvers.base import Progress, Solution, Task
from dask_ol2.solvers.chain import minimise
from dask_ol2.solvers.descent import DescentByPasses


class WholeRounds(Rounds[tuple[Path, Solution]]):
    """`completed` gives the c and the test error of an x.

    Where an iteration costs a pass, it `saves_progress` after each.
    """

    def __init__(
        self,
        quadratic: Quadratic,
        completed: Callable[[Vector], tuple[Vector, float]],
        saves_progress: bool = False,
    ) -> None:
        self._quadratic, self._completed, self._saves = quadratic, completed, saves_progress
        self._point: Point

    def select(self, paths: list[Path]) -> list[Path]:
        return paths

    def _resumed(self, path: Path) -> Progress | None:
        kinds = (State.KIND, DescentByPasses.KIND) if self._saves else ()
        found = (path.saved.load_progress(path.job, path.number, kind) for kind in kinds)
        return next(filter(None, found), None)

    def solve(self, paths: list[Path]) -> tuple[Path, Solution]:
        (path,) = paths

        def observe(reached: Progress, best: Point) -> None:
            progress.note(iteration=reached.iteration, gap=best.gap)
            if self._saves:
                path.saved.save_progress(path.job, path.number, reached)

        task = Task(self._quadratic, path.penalty, path.allowed(), path.start, rho=path.rho)
        with trace.recording(path.solvers):
            return path, minimise(task._replace(resumed=self._resumed(path), observe=observe))

    def check(self, solved: tuple[Path, Solution]) -> Iterator[Check]:
        path, found = solved
        self._point, path.rho = found.point, found.rho
        yield Check(
            path, found.point.gap, found.n_iter, found.history, stop_reason=found.stop_reason
        )

    def answer(self, path: Path) -> Answer:
        c, error = self._completed(self._point.x)
        return Answer(self._point.x, c, self._point.objective, self._point.gap, error)
