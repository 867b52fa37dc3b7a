"""Where each row goes in a search, by --cv, --seed, --group and --split."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Self

import numpy as np
from sklearn.model_selection import KFold, StratifiedKFold

from dask_ol2.arrays import Indices, Mask
from dask_ol2.cli import console, summaries
from dask_ol2.datasets.dataset import Dataset, read_text
from dask_ol2.errors import DataError
from dask_ol2.estimators.labels import distinct
from dask_ol2.estimators.splitting import FOLDS, Shuffled
from dask_ol2.formats.tables.marks import as_groups, as_parts

PARTS = ("train", "val", "test")


@dataclass(frozen=True)
class Marks:
    """A dataset's --group and --split. Either may be None."""

    rows: int
    #: Each row's group, as a number.
    groups: Indices | None
    #: Each row's part: one of `PARTS`, or "" for none.
    parts: Any

    @classmethod
    def of(cls, dataset: Dataset) -> Self:
        own = dataset._marks.keys() & {"group", "split"}
        cells = {mark: np.array(read_text(dataset._marks[mark]), object) for mark in own}
        groups = distinct(as_groups(cells["group"]), "--group")[1] if "group" in cells else None
        parts = as_parts(cells["split"]) if "split" in cells else None
        if parts is not None and not (parts == "train").any():
            name = dataset._preparation.marks["split"]
            raise DataError(f"No row of the --split column {name!r} is marked train.")
        return cls(dataset.shape[0], groups, parts)

    @property
    def is_fitted(self) -> Mask:
        """The rows of the final fit."""
        if self.parts is None:
            return np.ones(self.rows, dtype=bool)
        return np.asarray((self.parts == "train") | (self.parts == "val"))

    @property
    def has_val(self) -> bool:
        return self.parts is not None and bool((self.parts == "val").any())

    def counts(self) -> dict[str, int]:
        """As `Preparation.mark_counts`."""
        found = {} if self.parts is None else {k: int((self.parts == k).sum()) for k in PARTS}
        if self.groups is not None:
            found["groups"] = np.unique(self.groups[self.is_fitted]).size
        return found

    def warn_of_shared_groups(self) -> None:
        if self.groups is None or self.parts is None:
            return
        own = [np.unique(self.groups[self.parts == part]) for part in PARTS]
        if shared := int(np.count_nonzero(np.bincount(np.concatenate(own)) > 1)):
            console.warning(
                f"--split puts the rows of {console.counted(shared, 'group')} in more than one "
                "part, so its scores are too hopeful for new groups."
            )

    def splitter(
        self, asked: int | None, seed: int, codes: Any, labels: Sequence[Any], seams: Sequence[int]
    ) -> Any:
        """An estimator's `cv`. `codes` are the rows' places among `labels`, or None for numbers.

        The rows between two `seams` are dealt on their own, where nothing else decides the folds.
        """
        if self.has_val:
            return [((self.parts == "train").nonzero()[0], (self.parts == "val").nonzero()[0])]
        folds, rows = asked or FOLDS, self.is_fitted.nonzero()[0]
        codes, groups = (None if each is None else each[rows] for each in (codes, self.groups))
        sizes = np.array([rows.size]) if codes is None else np.bincount(codes)
        _check_enough(asked, int(sizes.max()), "rows" if codes is None else "rows of one class")
        if groups is not None:
            _check_enough(asked, np.unique(groups).size, "groups")
        rare = [
            f"{labels[k]!r} ({sizes[k]})" for k in np.flatnonzero(sizes < folds).tolist() if labels
        ]
        if rare:
            console.note(
                f"Some of the {folds} folds test no row of a class that has fewer rows than that: "
                f"{summaries.listed(rare)}."
            )
        if groups is None and self.parts is None and codes is None and seams:
            return _dealt_apart([0, *seams, self.rows], folds, seed)
        if groups is None and self.parts is None:
            kind = KFold if codes is None else StratifiedKFold
            return kind(folds, shuffle=True, random_state=seed)
        pairs = Shuffled(folds, seed, codes is not None).split(rows[:, None], codes, groups)
        return [(rows[np.asarray(train)], rows[np.asarray(test)]) for train, test in pairs]


def _dealt_apart(edges: Sequence[int], folds: int, seed: int) -> list[tuple[Indices, Indices]]:
    """So a dataset's rows keep their folds when more datasets follow."""
    owners = np.arange(edges[-1]) % folds  # for one that has fewer rows than there are folds
    for top, bottom in (pair for pair in pairwise(edges) if pair[1] - pair[0] >= folds):
        splits = KFold(folds, shuffle=True, random_state=seed).split(owners[top:bottom])
        for fold, (_, test) in enumerate(splits):
            owners[top + test] = fold
    return [((owners != k).nonzero()[0], (owners == k).nonzero()[0]) for k in range(folds)]


def _check_enough(asked: int | None, most: int, unit: str) -> None:
    if most < (folds := asked or FOLDS):
        advice = "Pass --alpha" + (" in place of --cv" if asked else "")
        advice = "Name another --group" if unit == "groups" else advice
        advice += f", or --cv {most} or less." if most > 1 else "."
        raise DataError(
            f"{folds}-fold cross-validation needs {folds} {unit}, but the data has {most}. {advice}"
        )
