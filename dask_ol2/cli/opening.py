"""What `fit` and `select` both do first: open the data, and find a place to work on it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import click

from dask_ol2.cli import console, flags, outputs, repeats, summaries
from dask_ol2.cli.placement import Placement, Sites, is_copy, is_small, take_placement
from dask_ol2.errors import DataError
from dask_ol2.formats.options import ReadOptions
from dask_ol2.storage.location import Location

if TYPE_CHECKING:
    from dask_ol2.datasets.dataset import Dataset

T = TypeVar("T")

#: The least memory that a fit takes in this process, for each feature.
FEATURE_BYTES = 120


class Opened(NamedTuple):
    dataset: "Dataset"
    #: Whether the matrix is to be read whole.
    load: bool
    #: An estimator's parameters for where to run, and that place in words.
    running: dict[str, Any]
    where: str
    #: Each feature's penalty factor, if a file gives some.
    factors: Any = None


@dataclass(frozen=True)
class Input:
    """DATA, with the flags that say how to read it and where to work."""

    data: Sequence[str]
    reading: ReadOptions
    placement: Placement
    scratch: str | None
    checkpoint: str | None
    replaces_checkpoint: bool
    storage_options: dict[str, Any] | None
    factors: str | None

    @classmethod
    def taken(cls, given: dict[str, Any]) -> Self:
        """Take the values of those flags out of `given`."""
        reading, placement, loss = (
            flags.take_read_options(given),
            take_placement(given),
            given["loss"],
        )
        if reading.offset is not None and loss != "poisson":
            cause = "without --loss poisson" if loss is None else f"with --loss {loss}"
            raise click.UsageError(f"--offset has no effect {cause}.")
        for name in "event", "strata":
            if name in reading.marks and loss != "cox":
                raise click.UsageError(f"--{name} has no effect without --loss cox.")
        reading = replace(reading, counts=loss in ("poisson", "cox"))
        if given["replace_checkpoint"] and not given["checkpoint"]:
            raise click.UsageError("--replace-checkpoint has no effect without --checkpoint.")
        rest = map(
            given.pop,
            ("scratch", "checkpoint", "replace_checkpoint", "storage_options", "penalty_factors"),
        )
        return cls(given.pop("data"), reading, placement, *rest)

    def with_means(self) -> Self:
        """With `--missing mean` as its default."""
        if self.reading.has_policy:
            return self
        return replace(self, reading=replace(self.reading, missing="mean", assumes_means=True))

    def places(self, force: bool, *names: str | None) -> list[Location | None]:
        """Those of the outputs. It checks every path of the command, before the work starts."""
        inputs, options = [*self.data, *self.reading.inputs], self.storage_options
        inputs += [self.factors] if self.factors else []
        folders = {"--checkpoint": self.checkpoint, "--scratch": self.scratch}
        outputs.check_outside(folders, inputs, options)
        found = [n if n is None else outputs.free_file(n, force, inputs, options) for n in names]
        outputs.check_present(inputs, options)
        return found

    @contextmanager
    def opened(self) -> Iterator[Opened]:
        from dask_ol2.cli.training import factors_of
        from dask_ol2.cluster.capacity import address_space
        from dask_ol2.formats.conversion import opened
        from dask_ol2.formats.factors import read_factors

        reading = replace(self.reading, most_features=address_space() // FEATURE_BYTES)
        running: dict[str, Any] = {"storage_options": self.storage_options}
        running["progress"] = console.progress()
        listed = None if self.factors is None else read_factors(self.factors, self.storage_options)
        with ExitStack() as stack:
            sites = Sites(self.placement, stack)
            workers = sites.for_converting(self.scratch)
            opening = opened(self.data, reading, scratch=self.scratch, workers=workers, **running)
            dataset = stack.enter_context(opening)
            if dataset.y is None:
                raise DataError(_no_target(dataset))
            repeats.warn_if_target_is_a_feature(dataset)
            factors = None if listed is None else factors_of(listed, dataset, str(self.factors))
            small = is_small(dataset.X)
            # A checkpoint would not know the next run's copy, and remote workers may not see it.
            unshared = bool(self.checkpoint or (self.placement.scheduler and not self.scratch))
            unshared &= is_copy(dataset.X, self.data[0], self.storage_options)
            if unshared and not small:
                self._check_copy()
            site = sites.open(stay_here=small)
            running |= {"client": site.client, "memory_limit": self.placement.memory_limit}
            running["checkpoint"] = self.checkpoint
            load = site.client is None or (small and unshared)
            yield Opened(dataset, load, running, site.description, factors)

    def _check_copy(self) -> None:
        if self.checkpoint and not self.replaces_checkpoint:
            raise DataError(
                "--checkpoint cannot resume from a temporary copy of large data. Convert it once, "
                "by `dask-ol2 convert` with the flags that read it, and fit that dataset without "
                "them."
            )
        if self.placement.scheduler and not self.scratch:
            console.note(
                "The workers must read a copy of the data in this machine's temporary folder. If "
                "they run elsewhere, pass --scratch with a folder or URL that they share."
            )

    def resuming(self, work: Callable[[], T]) -> T:
        """With --replace-checkpoint, it begins again if the checkpoint is of another fit."""
        from dask_ol2.storage import checkpoint

        try:
            return work()
        except checkpoint.OtherFitError:
            if not (self.checkpoint and self.replaces_checkpoint):
                raise
        console.note("The checkpoint was of another fit, so this one starts afresh.")
        checkpoint.clear(Location.of(self.checkpoint, self.storage_options))
        return work()


def _no_target(dataset: "Dataset") -> str:
    names = dataset.feature_names
    if dataset._preparation.cohort_size:
        return "None of the samples has a phenotype of its own. Give --target-file."
    among = f" The columns are {summaries.listed(names)}." if names else ""
    return f"The data has no target. Name it with --target, or give --target-file.{among}"
