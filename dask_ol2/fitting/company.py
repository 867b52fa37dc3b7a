"""Several targets of least squares, which share their passes.

Each target's fit, search or selection is the ordinary one, in a thread of its own. It stops when it
needs the data. Once all have stopped, one workspace serves them together, and they go on.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dask_ol2 import progress
from dask_ol2.arrays import Mask, Matrix, Vector
from dask_ol2.data.blocks import checked_weights
from dask_ol2.data.inputs import TARGET, WEIGHTS, Inputs, load
from dask_ol2.data.sources.memory import MemorySource
from dask_ol2.design.moments import Moments
from dask_ol2.design.passes.lockstep import Request, SharedCall, commonest, dealt, in_lockstep
from dask_ol2.design.resampling import Splits
from dask_ol2.design.study import Split
from dask_ol2.errors import DataError, about
from dask_ol2.fitting.folds import at_once
from dask_ol2.fitting.options import Options
from dask_ol2.fitting.predictions import VECTOR_PARTS, FoldModel
from dask_ol2.fitting.workspace import (
    Workspace,
    digest,
    digest_of_folds,
    open_problem,
    with_checkpoint,
)
from dask_ol2.objective.least_squares.subsets import Subsets
from dask_ol2.objective.likelihood.oracle import Oracle
from dask_ol2.objective.problem import Problem, Workload
from dask_ol2.solvers.compiled_paths import Held
from dask_ol2.solvers.jobs import Job, Outcome
from dask_ol2.solvers.refits import Found, Refitter, Tied
from dask_ol2.storage.checkpoint import Checkpoint
from dask_ol2.storage.tally import Tally

Done = TypeVar("Done")

#: What is asked only once nothing else is, in this order: each takes memory from the open work.
LATE = ("release", "checkpoint", "open")


class _Seat(NamedTuple):
    """Where a target stands in a joint problem."""

    target: int
    #: The first of them is all its rows.
    folds: slice


@dataclass(frozen=True)
class _Refitters:
    """Each target's own, by its place in the joint problem and with its first fold there."""

    each: Mapping[int, tuple[Refitter[Any], int]]

    def _own(self, tied: Tied) -> tuple[Refitter[Any], Tied]:
        refitter, first = self.each[tied.target]
        return refitter, replace(tied, fold=tied.fold - first, target=0)

    def of_many(self, held: Callable[[], Held | None], fits: Sequence[Tied]) -> Sequence[Any]:
        return self._own(fits[0])[0].of_many(held, [self._own(tied)[1] for tied in fits])

    def of_squares(self, whole: Subsets, tied: Tied, squares: Vector) -> Any:
        refitter, tied = self._own(tied)
        return refitter.of_squares(whole, tied, squares)

    def of_likelihood(self, oracle: Oracle, tied: Tied, curvature: float) -> Any:
        refitter, tied = self._own(tied)
        return refitter.of_likelihood(oracle, tied, curvature)


class _Share(Workspace):
    """One target's view of a joint workspace. It runs no pass of its own."""

    def __init__(self, joint: Workspace, problem: Problem, seat: _Seat, shared: SharedCall) -> None:
        vars(self).update(vars(joint))
        self.problem, self.objective = problem, joint.objective.of_target(seat.folds, seat.target)
        self._joint, self._target, self._first = joint, seat.target, seat.folds.start
        self._shared = shared

    def run(self, jobs: Sequence[Job]) -> list[list[Outcome]]:
        target, first = self._target, self._first
        moved = [
            replace(job, name=f"t{target}-{job.name}", fold=first + job.fold, target=target)
            for job in jobs
        ]
        # A job that may not pause would keep those beside it from pausing.
        kind = "run", self._joint, all(job.may_pause for job in jobs)
        return list(self._shared(kind, moved)) if jobs else []

    def refit(self, fits: Sequence[Tied], refitter: Refitter[Found]) -> list[Found]:
        target, first = self._target, self._first
        moved = [replace(tied, fold=first + tied.fold, target=target) for tied in fits]
        own = {target: (refitter, first)}
        return list(self._shared(("refit", self._joint), moved, own)) if fits else []

    def linear_scores(self, models: Sequence[FoldModel]) -> Iterator[Matrix]:
        moved = [FoldModel(self._first + model.fold, model.fits, self._target) for model in models]
        problem = self._joint.problem
        each = 8 * VECTOR_PARTS * problem.inputs.targets.size
        step = max(1, problem.runner.client_capacity.budget // each)
        for k in range(0, len(moved), step):
            yield from self._shared(("scores", self._joint), moved[k : k + step])

    def moments(self) -> Moments | None:
        return None

    def release(self) -> None:
        self._shared(("release", self._joint))


@dataclass(frozen=True)
class _Member:
    """As `Options.member`."""

    whole: Problem
    shared: SharedCall

    def problem(self, inputs: Inputs, splits: Sequence[Split]) -> Problem:
        if isinstance(weights := inputs.weights, MemorySource):
            for k in (
                k for k, split in enumerate(splits) if not weights.array[split.train > 0].any()
            ):
                raise DataError(f"Fold {k} has no training row with a value. Use fewer folds.")
        return replace(self.whole, inputs=inputs, splits=splits)

    def checkpoint(self, problem: Problem, purpose: Mapping[str, Any]) -> Checkpoint:
        texts = {key: v if isinstance(v, str) else digest(v) for key, v in purpose.items()}
        found: Checkpoint = self.shared(
            ("checkpoint",), texts | {"folds": digest_of_folds(problem)}
        )
        return found

    def workspace(self, problem: Problem, requested: str, work: Workload) -> Workspace:
        prefix = problem.checkpoint and problem.checkpoint.prefix
        joint, seat = self.shared(("open", requested, work, prefix), problem)
        return _Share(joint, problem, seat, self.shared)


def _same_splits(first: Sequence[Split], second: Sequence[Split]) -> bool:
    pairs = zip(first, second, strict=False)
    return first is second or (len(first) == len(second) and all(np.array_equal(*p) for p in pairs))


class _Company:
    """Serves the targets' requests. Each begins with its kind, and then what its like share."""

    def __init__(self, whole: Problem, options: Options, values: Matrix) -> None:
        self._whole, self._options, self._is_known = whole, options, ~np.isnan(values)
        # A gap has no weight. What stands in it must only be of the target's own size.
        self._values = np.where(self._is_known, values, np.nanmedian(values, axis=0))
        self._weights: Vector | None = None
        if (weights := whole.inputs.weights) is not None:
            self._weights = checked_weights(load(weights, Tally(), whole.runner.compute))

    def _inputs(self, targets: list[int], rows: Mask | None) -> Inputs:
        weights: Any = self._weights
        if rows is not None and not rows.all():
            weights = rows * (1.0 if weights is None else weights)
        values = MemorySource(np.ascontiguousarray(self._values[:, targets]), TARGET)
        given = None if weights is None else MemorySource(weights, WEIGHTS)
        return Inputs(self._whole.inputs.matrix, values, given)

    def work(
        self,
        fit: Callable[[int, Inputs, Options], Done],
        target: int,
        title: str,
        shared: SharedCall,
    ) -> Done:
        options = replace(self._options, member=_Member(self._whole, shared))
        with about(title), progress.listening(progress.Listener()):
            inputs = self._inputs([target], self._is_known[:, target])
            if self._weights is not None and not self._weights[self._is_known[:, target]].any():
                raise DataError("None of the rows that have it has any weight.")
            return fit(target, inputs, options)

    def _joint(self, problems: Mapping[int, Problem], count: int) -> tuple[Problem, list[_Seat]]:
        """Of the first so many of these targets' problems."""
        targets = list(problems)[:count]
        first, known = problems[targets[0]], self._is_known[:, targets]
        saved = first.checkpoint and first.checkpoint.within(f"targets{digest(targets)[:8]}")
        joint = replace(first, checkpoint=saved)
        has_one_set = (known == known[:, :1]).all()
        if has_one_set and all(_same_splits(first.splits, problems[t].splits) for t in targets):
            seats = [_Seat(k, slice(0, None)) for k in range(count)]
            return replace(joint, inputs=self._inputs(targets, known[:, 0])), seats
        splits, owners, seats = list[Split](), [0], []
        for k, rows in enumerate(np.ascontiguousarray(known.T).astype(np.uint8)):
            own = [Split(train * rows, test * rows) for train, test in problems[targets[k]].splits]
            splits += [Split(rows, 0 * rows), *own]
            seats.append(_Seat(k, slice(len(owners), 1 + len(splits))))
            owners += [k] * (1 + len(own))
        inputs = self._inputs(targets, None)
        return replace(joint, inputs=inputs, splits=Splits(splits), owners=np.array(owners)), seats

    def _open(self, problems: dict[int, Problem], requested: str, work: Workload) -> dict[int, Any]:
        """For as many as there is memory for. The rest wait until those have no more use for it."""
        count = at_once(len(problems), lambda k: self._joint(problems, k)[0], requested, work)
        problem, seats = self._joint(problems, count)
        progress.phase("Reading the data")
        joint = Workspace(problem, requested, work)
        return {target: (joint, seat) for target, seat in zip(problems, seats, strict=False)}

    def _checkpoint(self, purposes: Sequence[Mapping[str, str]]) -> Checkpoint | None:
        both = {key: " ".join(dict.fromkeys(own[key] for own in purposes)) for key in purposes[0]}
        return with_checkpoint(self._whole, self._options, both).checkpoint

    def serve(self, requests: dict[int, Request]) -> dict[int, Any]:
        urgency = {
            k: LATE.index(own[0]) if own[0] in LATE else -1 for k, (own, _) in requests.items()
        }
        least = min(urgency.values())
        (kind, *shared), asked = commonest(
            {k: requests[k] for k in requests if urgency[k] == least}
        )
        if kind == "open":
            return self._open({k: problem for k, (problem,) in asked.items()}, *shared[:2])
        if kind == "checkpoint":
            return dict.fromkeys(
                asked, self._checkpoint([purpose for (purpose,) in asked.values()])
            )
        joint: Workspace = shared[0]
        if kind == "release":
            joint.release()
            return dict.fromkeys(asked)
        items = [item for own, *_ in asked.values() for item in own]
        if kind == "run":
            progress.phase(f"Fitting {len(asked):,} targets", sum(job.alphas.size for job in items))
            return dealt(joint.run(items), asked)
        if kind == "refit":
            refitters = {target: pair for _, own in asked.values() for target, pair in own.items()}
            return dealt(joint.refit(items, _Refitters(refitters)), asked)
        return dealt(list(joint.linear_scores(items)), asked)


def each_target(
    inputs: Inputs,
    options: Options,
    titles: Sequence[str],
    fit: Callable[[int, Inputs, Options], Done],
) -> list[Done]:
    """fit(target, its inputs, its options) of each. The targets are in memory, with NaN for a gap.

    In a target's own inputs, a row that lacks it has no weight. Messages call it by its title.
    """
    assert isinstance(inputs.targets, MemorySource)
    with open_problem(inputs, options) as whole:
        company = _Company(whole, options, inputs.targets.array)
        works = [partial(company.work, fit, *each) for each in enumerate(titles)]
        return in_lockstep(works, company.serve, at_once=1)
