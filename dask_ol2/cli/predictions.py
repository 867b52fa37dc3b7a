"""Predictions in batches of rows, and the three forms in which they are written."""

import copy
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import cache
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np

from dask_ol2 import progress
from dask_ol2.arrays import Matrix, Vector
from dask_ol2.cli import outputs, summaries
from dask_ol2.cli.scores import Known, Score
from dask_ol2.cluster.runner import choose_runner
from dask_ol2.cluster.tasks import OptionalClient
from dask_ol2.data import blocks
from dask_ol2.data.inputs import OFFSET, TARGET, WEIGHTS, as_source
from dask_ol2.datasets.dataset import Dataset, read_text
from dask_ol2.datasets.staging import drafting
from dask_ol2.datasets.writer import VECTOR_CHUNK, Appender
from dask_ol2.estimators.prediction import positions, probabilities
from dask_ol2.estimators.ranking import covariate_mask
from dask_ol2.storage.location import Location
from dask_ol2.storage.spreadsheets import as_text
from dask_ol2.storage.tally import Tally

#: The most tasks, and scores, that are computed at once. More keep more workers busy, and take
#: more of this process's memory.
TASKS_AT_ONCE, SCORES_AT_ONCE = 64, 2**22
#: The columns of --parts. With the intercept and any offset, they add up to the linear score.
PARTS = ("from_features", "from_covariates")


class Batch(NamedTuple):
    row_labels: list[str] | None
    #: The predictions, which for a classifier are labels as text. Then any of its decision
    #: function, its probabilities and `PARTS`. Each has a column, or one for each class or target.
    members: dict[str, Matrix]


def _column_names(kind: str, values: Matrix, labels: list[Any]) -> list[str]:
    return [kind] if values.shape[1] == 1 else [f"{kind}_{label}" for label in labels]


def _with_parts(model: Any) -> Any:
    """A copy with two more rows of coefficients for each: the features', then the covariates'."""
    coef, twin = np.atleast_2d(model.coef_), copy.copy(model)
    is_covariate = covariate_mask(model, coef.shape[1])
    twin.coef_ = np.vstack([coef, coef * ~is_covariate, coef * is_covariate])
    twin.intercept_ = np.r_[np.ravel(model.intercept_), np.zeros(2 * len(coef))]
    return twin


def _mean_part(model: Any) -> Vector:
    """The features' part of the scores, on average over the rows of the fit."""
    coef = np.atleast_2d(model.coef_)
    return np.asarray(coef * ~covariate_mask(model, coef.shape[1]) @ model._feature_means)


@contextmanager
def computing(client: OptionalClient) -> Iterator[Callable[[Any], Matrix]]:
    """What computes a dask array. A cluster is checked and watched, as it is for a fit."""
    if client is None:
        yield methodcaller("compute", scheduler="threads")
        return
    import dask

    with closing(choose_runner(client, False, None)) as runner:
        yield lambda lazy: runner.compute(dask.delayed(lazy))


def batches(
    model: Any,
    dataset: Dataset,
    compute: Callable[[Any], Matrix],
    score: Score | None,
    in_parts: bool = False,
    without_features: Score | None = None,
) -> Iterator[Batch]:
    """One pass over X, which also feeds `score` and, if it is `in_parts`, `without_features`."""
    is_poisson = summaries.loss_name(model) == "poisson"
    lazy = (_with_parts(model) if in_parts else model)._predicted(dataset.X, checks_unused=False)
    progress.stage("Predicting", dataset.shape[0], "row")
    for rows, values in _computed(lazy, compute):
        linear, *parts = np.hsplit(values, 3 if in_parts else 1)
        offsets = np.zeros(len(linear))
        if is_poisson and dataset.offset is not None:
            offsets = _part(dataset.offset, OFFSET, rows)[:, 0].astype(np.float64)
        both = [linear]
        if without_features is not None:
            both.append(linear - parts[0] + _mean_part(model))
        if is_poisson:
            both = [np.exp(each) * np.exp(offsets)[:, None] for each in both]
        for total, scores in zip((score, without_features), both, strict=False):
            if total is not None and (known := _known(dataset, rows, scores, offsets)).truth.size:
                total.add(known)
        labels = None if dataset.row_labels is None else read_text(dataset.row_labels, rows)
        yield Batch(labels, _predictions(model, both[0]) | dict(zip(PARTS, parts, strict=False)))
        progress.advance(len(linear))


def _known(dataset: Dataset, rows: slice, scores: Matrix, offsets: Vector) -> Known:
    weights = np.ones(len(scores))
    if dataset.sample_weight is not None:
        weights = blocks.checked_weights(_part(dataset.sample_weight, WEIGHTS, rows), rows.start)
    y: Any = dataset.y
    truth = np.asarray(y[rows]) if dataset.target_names else _part(y, TARGET, rows)[:, 0]
    known = slice(None) if dataset._scored is None else dataset._scored[rows]
    return Known(scores[known], truth[known], weights[known], offsets[known], rows.start)


def _predictions(model: Any, scores: Matrix) -> dict[str, Matrix]:
    if not hasattr(model, "classes_"):
        return {"prediction": scores}
    names = np.array([str(label) for label in model.classes_], dtype=object)
    found = {"prediction": names[positions(scores)][:, None], "decision": scores}
    if hasattr(model, "predict_proba"):
        found["probability"] = probabilities(scores)[:, -scores.shape[1] :]
    return found


def _computed(lazy: Any, compute: Callable[[Any], Matrix]) -> Iterator[tuple[slice, Matrix]]:
    heights, done = lazy.chunks[0], 0
    step = max(1, min(TASKS_AT_ONCE, SCORES_AT_ONCE // (max(heights) * lazy.shape[1])))
    for first in range(0, len(heights), step):
        values = compute(lazy.blocks[first : first + step])
        for start in range(0, len(values), VECTOR_CHUNK):
            part = values[start : start + VECTOR_CHUNK]
            yield slice(done, done + len(part)), part
            done += len(part)


def _part(vector: Any, name: str, rows: slice) -> Matrix:
    span, tally = (rows, slice(0, 1)), Tally()
    (block,) = as_source(vector, name, 1).readers([span])[0].blocks([span], tally)
    blocks.check_finite(block, name, (rows.start, 0))
    tally.warn_of_absent_chunks()
    return np.asarray(block)


def _columns(batch: Batch, labels: list[Any]) -> dict[str, Any]:
    """Those of a table of predictions, by name. `labels` are the classes, or several targets."""
    found = {} if batch.row_labels is None else {"row": np.array(batch.row_labels, dtype=object)}
    for kind, values in batch.members.items():
        found.update(zip(_column_names(kind, values, labels), values.T, strict=True))
    return found


def write_parquet(place: Location, found: Iterable[Batch], labels: list[Any]) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with place.writing() as file, ExitStack() as stack:
        writer = None
        for table in (pa.table(_columns(batch, labels)) for batch in found):
            writer = writer or stack.enter_context(pq.ParquetWriter(file, table.schema))
            writer.write_table(table)


def write_csv(place: Location | None, found: Iterable[Batch], labels: list[Any]) -> None:
    with outputs.csv_writer(place) as writer:
        for k, batch in enumerate(found):
            columns, text = _columns(batch, labels), cache(as_text)
            if k == 0:
                writer.writerow(columns)
            cells = (map(text, v) if v.dtype == object else v.tolist() for v in columns.values())
            writer.writerows(zip(*cells, strict=True))


def write_zarr(
    place: Location, force: bool, found: Iterable[Batch], labels: list[Any], n: int
) -> None:
    with drafting(place, force) as draft:
        appenders: dict[str, Appender] = {}
        for batch in found:
            members = {k: v[:, 0] if v.shape[1] == 1 else v for k, v in batch.members.items()}
            if batch.row_labels is not None:
                members["row_labels"] = np.array(batch.row_labels, dtype=object)
            for name, values in members.items():
                if name not in appenders:
                    rest, kind = values.shape[1:], str if values.dtype == object else values.dtype
                    array = draft.array(name, (n, *rest), (min(n, VECTOR_CHUNK), *rest), kind)
                    if rest:
                        array.attrs["columns"] = _column_names(name, values, labels)
                    appenders[name] = Appender(array)
                appenders[name].append(values)
        for appender in appenders.values():
            appender.close()
