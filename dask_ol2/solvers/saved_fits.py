"""Fits in a checkpoint: those that are done, and the state of one that is under way."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_ol2 import progress
from dask_ol2.arrays import Mask, Vector
from dask_ol2.objective.form import Form
from dask_ol2.solvers.base import Progress, Record
from dask_ol2.solvers.jobs import OUTGROWN, Job, Outcome
from dask_ol2.storage.checkpoint import Checkpoint


@dataclass(frozen=True)
class SavedFits:
    """With no checkpoint it saves nothing, and finds nothing."""

    checkpoint: Checkpoint | None = None
    #: Only the entries of x that the penalty sees are stored, with c behind them.
    penalised: Mask | None = None

    @classmethod
    def of(
        cls, checkpoint: Checkpoint | None, form: Form, columns: int, prefix: str = ""
    ) -> "SavedFits":
        """A `prefix` sets apart fits whose c means something else than in an earlier release."""
        if checkpoint is None:
            return cls()
        return cls(checkpoint.within(prefix) if prefix else checkpoint, form.penalised(columns))

    def _joined(self, x: Vector, c: Vector) -> Vector:
        return np.concatenate([x[self.penalised], c]) if x.size else x

    def _parted(self, both: Vector) -> tuple[Vector, Vector]:
        assert self.penalised is not None
        x, count = np.zeros(self.penalised.size), np.count_nonzero(self.penalised)
        x[self.penalised] = both[:count]
        return x, both[count:]

    def save(self, job: Job, step: int, fit: Outcome) -> None:
        if self.checkpoint is None or fit.stop_reason == OUTGROWN:
            return
        both = self._joined(fit.x, fit.c)
        support = both.nonzero()[0]
        arrays = {
            "support": support,
            "values": both[support],
            "size": both.size,
            "figures": [fit.objective, fit.gap, fit.n_iter, fit.error],
            "stop_reason": fit.stop_reason,
            "history": np.array(fit.history),
            "solvers": np.array(list(fit.solvers), dtype=str),
            "iterations": np.array(list(fit.solvers.values()), dtype=int),
        }
        self.checkpoint.save(f"fit-{job.name}-{job.first + step}", arrays)

    def _outcome(self, saved: dict[str, Any]) -> Outcome:
        both = np.zeros(saved.get("size") or np.count_nonzero(self.penalised))  # type: ignore[arg-type]
        both[saved["support"]] = saved["values"]
        objective, gap, n_iter, error = saved["figures"].tolist()
        history = [Record(int(row[0]), *row[1:]) for row in saved["history"].tolist()]
        pairs = zip(saved.get("solvers", ()), saved.get("iterations", ()), strict=True)
        solvers = Counter({str(name): int(count) for name, count in pairs})
        (x, c), reason = self._parted(both), str(saved["stop_reason"])
        return Outcome(x, c, objective, gap, int(n_iter), reason, history, error, solvers)

    def restore(self, job: Job) -> tuple[list[Outcome], Job]:
        """The fits of a job that are done already, and the job that remains."""
        done: list[Outcome] = []
        rest = job
        while self.checkpoint is not None and len(done) < job.alphas.size:
            if (saved := self.checkpoint.load(f"fit-{job.name}-{rest.first}")) is None:
                break
            fit = self._outcome(saved)
            done.append(fit.for_job(job, len(done)))
            rest = rest.part(1).starting_at(fit)
        progress.finished(len(done) * job.counted)
        return done, rest

    def save_progress(self, job: Job, number: int, reached: Progress) -> None:
        """Of the fit with this place in the whole path. It replaces that of the job's last fit."""
        if self.checkpoint is not None:
            state = {**reached.state, "iteration": reached.iteration, "step": number}
            self.checkpoint.save(f"{reached.kind}-{job.name}-{job.first}", state)

    def load_progress(self, job: Job, number: int, kind: str) -> Progress | None:
        saved = self.checkpoint and self.checkpoint.load(f"{kind}-{job.name}-{job.first}")
        if not saved or saved["step"] != number:
            return None
        return Progress(kind, int(saved["iteration"]), saved)

    def save_point(self, job: Job, number: int, iteration: int, x: Vector, c: Vector) -> None:
        """The progress of a fit that needs only its point to go on."""
        if self.checkpoint is not None:
            reached = Progress("newton", iteration, {"point": self._joined(x, c)})
            self.save_progress(job, number, reached)

    def load_point(self, job: Job, number: int) -> tuple[Vector, Vector, int] | None:
        """x, c and the iterations."""
        saved = self.load_progress(job, number, "newton")
        return saved and (*self._parted(saved.state["point"]), saved.iteration)
