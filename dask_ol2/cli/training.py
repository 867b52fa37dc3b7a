"""From a dataset to the arguments of an estimator's `fit`, with the loss and the classes' order."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dask_ol2.cli import console, summaries, survival
from dask_ol2.cli.folds import Marks
from dask_ol2.cli.placement import in_memory, tiers_in_memory
from dask_ol2.data.inputs import MATRIX, OFFSET, TARGET, WEIGHTS
from dask_ol2.data.several import Several
from dask_ol2.datasets.dataset import Dataset, targets_of
from dask_ol2.errors import DataError
from dask_ol2.estimators.arguments import Described
from dask_ol2.estimators.labels import Coded
from dask_ol2.estimators.names import numbered
from dask_ol2.genotypes.matching import variants_of


class Arguments(NamedTuple):
    loss: str
    y: Any
    #: Zero for the rows that a split keeps out of the fit.
    weights: Any
    offset: Any
    #: The places of the unpenalised features, if there are any.
    unpenalized: list[int] | None
    marks: Marks
    #: The weights of the rows that are only to be scored, if there are any.
    tested: Any
    #: For a classifier: each row's class, as its place among these labels.
    codes: Any = None
    labels: Sequence[Any] = ()
    #: For the Cox loss, whose `codes` are the events.
    strata: Any = None
    events: Sequence[str] = ()

    @property
    def beside(self) -> dict[str, Any]:
        """The arguments of `fit` that only some losses take."""
        given = {"offset": self.offset, "strata": self.strata}
        return {name: values for name, values in given.items() if values is not None}


def arguments_of(dataset: Dataset, loss: str | None, case: str | None, load: bool) -> Arguments:
    """With no `loss`, text or two values take the logistic one. `load` reads the vectors whole."""
    y: Any = dataset.y
    weights: Any = dataset.sample_weight
    marks, tested = Marks.of(dataset), None
    loss = loss or ("cox" if "event" in dataset._marks else None)
    if names := dataset.target_names:
        if loss not in (None, "squared"):
            raise DataError(
                f"Several targets are fitted by least squares, so not with --loss {loss}. Give "
                "one --target at a time."
            )
        y, loss = Several(targets_of(dataset), tuple(names)).checked(), "squared"
        weights = in_memory(weights, WEIGHTS, 1)
    elif load or loss in (None, "logistic", "cox") or dataset.classes is not None:
        y, weights = in_memory(y, TARGET, 1), in_memory(weights, WEIGHTS, 1)
    if loss is None:
        loss = "logistic" if dataset.classes is not None or np.unique(y).size == 2 else "squared"
    _check_loss(dataset, loss)
    if marks.parts is not None:
        weights = np.ones(dataset.shape[0]) if weights is None else in_memory(weights, WEIGHTS, 1)
        tested = weights * (marks.parts == "test") if (marks.parts == "test").any() else None
        weights = weights * marks.is_fitted
    offset = in_memory(dataset.offset, OFFSET, 1)
    found = Arguments(loss, y, weights, offset, _covariates(dataset) or None, marks, tested)
    if loss == "cox":
        (events, words), strata = survival.events_of(dataset, case), survival.strata_of(dataset)
        found = found._replace(y=np.column_stack([y, events]), codes=events, strata=strata)
        found = found._replace(events=words)
    elif dataset.classes is not None or loss == "logistic":
        found = _with_classes(found, dataset, case)
    elif case is not None:
        raise DataError(
            f"--case needs a target of two classes, and has no effect with --loss {loss}."
        )
    has_classes = dataset.classes is not None or dataset._preparation.cases
    if names:
        _note_two_values(y)
    elif loss == "squared" and (has_classes or (load and np.unique(y).size == 2)):
        console.note(
            "The target has classes, which are fitted here by least squares. --loss logistic gives "
            "probabilities, and does better where a class is rare."
        )
    return found


def _note_two_values(several: Several) -> None:
    pairs = zip(several.names, several.values.T, strict=True)
    if names := [name for name, own in pairs if np.unique(own[~np.isnan(own)]).size == 2]:
        console.note(
            f"Several targets are fitted by least squares, though some have two classes: "
            f"{summaries.listed(names)}. On its own, each can have --loss logistic."
        )


def remember(fitted: Any, dataset: Dataset, **found: Any) -> None:
    """Leave on a model or a selector how its data was read, and what the fit `found` in it."""
    fitted.target_name_, facts = dataset.target_name, replace(dataset._preparation, **found)
    fitted._preparation = facts
    for own in getattr(fitted, "estimators_", ()):
        own._preparation = replace(facts, targets=(), codings={})


def matrix_of(dataset: Dataset, load: bool, has_checkpoint: bool = False) -> Described:
    X = dataset.X
    if load:
        X = tiers_in_memory(X, MATRIX) if has_checkpoint else in_memory(X, MATRIX, 2)
    return Described(X, dataset.feature_names, variants_of(dataset.X))


def factors_of(listed: Mapping[str, tuple[float, str]], dataset: Dataset, file: str) -> Any:
    """A text column's name stands for those of its indicators that have no line of their own."""
    names = dataset.feature_names or numbered([None] * dataset.shape[1])
    owners = dataset._preparation.owners(names)
    known, values = {*names, *owners}, {name: value for name, (value, _) in listed.items()}
    if unknown := [name for name in listed if name not in known]:
        more = f" Nor are {len(unknown) - 1:,} more." * (len(unknown) > 1)
        raise DataError(f"{file}: {listed[unknown[0]][1]}: {unknown[0]!r} is no feature.{more}")
    pairs = zip(names, owners, strict=True)
    return np.array([values.get(name, values.get(owner, 1.0)) for name, owner in pairs])


def _check_loss(dataset: Dataset, loss: str) -> None:
    if dataset.classes is not None and loss == "poisson":
        raise DataError(
            f"--loss poisson needs counts, but the target is text "
            f"({summaries.listed(dataset.classes)}). For classes, use --loss logistic"
            f"{'' if dataset.offset is None else ', with no --offset'}."
        )
    if dataset.classes is not None and loss == "cox":
        raise DataError(
            f"--loss cox needs times, but the target is text ({summaries.listed(dataset.classes)})."
        )
    if loss == "cox" and "event" not in dataset._marks:
        raise DataError("--loss cox needs --event: the column that tells events from censoring.")
    if loss != "cox" and dataset._marks.keys() & {"event", "strata"}:
        raise DataError("The dataset has an event or strata, which only --loss cox can use.")
    if dataset.offset is not None and loss != "poisson":
        raise DataError("The dataset has an offset, which only --loss poisson can use.")


def _covariates(dataset: Dataset) -> list[int]:
    facts = dataset._preparation
    wanted, owners = set(facts.covariates), facts.owners(dataset.feature_names or ())
    places = [k for k, owner in enumerate(owners) if owner in wanted] if wanted else []
    if len(places) == dataset.shape[1]:
        raise DataError("Every feature is a --covariate, so none is left for the penalty.")
    return places


def _with_classes(found: Arguments, dataset: Dataset, case: str | None) -> Arguments:
    classes = dataset.classes
    y = _as_whole_numbers(found.y) if classes is None else found.y
    present, codes = np.unique(y, return_inverse=True)
    labels = present.tolist() if classes is None else [classes[int(k)] for k in present]
    _check_classes(labels, codes.size, is_text=classes is not None)
    if case is not None and _place_of_case(case, labels, dataset._preparation.cases) == 0:
        codes, labels = 1 - codes, labels[::-1]
        y = Coded(codes, labels)
    elif classes is not None:
        y = Coded(y, classes)
    return found._replace(y=y, codes=codes, labels=labels)


def _as_whole_numbers(y: Any) -> Any:
    """If that is what they are, so that they are not printed as 1.0."""
    whole = np.isfinite(y).all() and not (y % 1).any() and np.abs(y).max() < 2**53
    return y.astype(np.int64) if whole else y


def _check_classes(labels: list[Any], rows: int, is_text: bool) -> None:
    if len(labels) < 2:
        raise DataError(f"A classifier needs two classes, but every row is {labels[0]!r}.")
    if len(labels) == rows > 2:
        raise DataError(
            f"The target is {'text' if is_text else 'a number'} that differs in every row "
            f"({summaries.listed(labels)}), so it names the rows and no classes. Choose another "
            f"--target{'' if is_text else ', or --loss squared'}."
        )
    fractions = [] if is_text else [label for label in labels if label % 1]
    if len(labels) > 2 and fractions:
        raise DataError(
            f"The target has {len(labels):,} values, with fractions such as {fractions[0]}, so "
            "they are not taken for classes. Use --loss squared, or write the classes as words."
        )


def _loosely(label: Any) -> Any:
    with suppress(ValueError):
        return float(label)
    return label.strip().casefold()


def _place_of_case(case: str, labels: list[Any], coding: str | None) -> int:
    """`coding` is that of PLINK's controls and cases, such as "1/2", where it was taken for one."""
    if len(labels) > 2:
        raise DataError(
            f"--case needs two classes, but the target has {len(labels):,}: "
            f"{summaries.listed(labels)}. Each of those has weights of its own."
        )
    names = coding.split("/") if coding else list(map(str, labels))
    alike = [k for k, name in enumerate(names) if _loosely(name) == _loosely(case)]
    if case not in names and len(alike) != 1:
        raise DataError(f"--case is {case!r}, but the classes are {names[0]!r} and {names[1]!r}.")
    place = names.index(case) if case in names else alike[0]
    if coding and not place:
        raise DataError(
            f"--case is {case}, but in PLINK's coding {coding} that is a control. To turn them "
            "round, write the two classes as words."
        )
    return place
