"""A model's score, summed as its predictions stream past."""

from collections import Counter
from contextlib import suppress
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from dask_ol2.arrays import Array, Matrix, Vector
from dask_ol2.cli import console, summaries, survival
from dask_ol2.data.statistics import Spread
from dask_ol2.data.survival import Survival
from dask_ol2.datasets.dataset import Dataset
from dask_ol2.datasets.preparation import PLAIN
from dask_ol2.estimators.concordance import concordance
from dask_ol2.estimators.gathering import target_names
from dask_ol2.estimators.null_deviance import NullModel, total_deviance
from dask_ol2.estimators.prediction import log_probabilities, positions
from dask_ol2.formats.tables.columns import folded
from dask_ol2.objective.losses.poisson import Poisson
from dask_ol2.objective.losses.risk_sets import RiskSets


class Known(NamedTuple):
    """Some rows of a batch, whose target is known."""

    scores: Matrix
    truth: Array
    weights: Vector
    offsets: Vector
    #: The number of the batch's first row.
    top: int


class RSquared:
    def __init__(self) -> None:
        self._target = Spread(np.zeros(1), np.zeros((1, 1)), np.zeros((1, 1)))
        self._missed = 0.0

    def add(self, rows: Known) -> None:
        predicted, truth, weights = rows.scores[:, 0], rows.truth.astype(np.float64), rows.weights
        total = weights.sum()
        self._missed += float(weights @ (truth - predicted) ** 2)
        if total:
            pivot = truth[weights.argmax()]  # so that a constant target has no spread at all
            mean = pivot + weights @ (truth - pivot) / total
            scatter = weights @ (truth - mean) ** 2
            part = Spread(np.array([total]), np.array([[mean]]), np.array([[scatter]]))
            self._target = self._target.merged(part)

    def result(self) -> tuple[summaries.Facts, summaries.Rows]:
        weight, scatter = float(self._target.weight[0]), float(self._target.scatter[0, 0])
        mse = self._missed / weight if weight else np.nan
        r2 = 1 - self._missed / scatter if scatter else np.nan
        shown = f"{r2:.4f}" if scatter else "undefined for a constant target"
        facts = {"metric": "r2", "score": r2, "mse": mse}
        return facts, [("Score", f"R² {shown}, mean squared error {mse:.6g}")]


class EachTarget:
    """R² of those of a model's several targets that the data has, each on its own rows."""

    def __init__(self, places: dict[str, tuple[int, int]]) -> None:
        #: By name: the target's column among the scores, and among the data's targets.
        self._places = places
        self._scores = {name: RSquared() for name in places}
        self._rows = dict.fromkeys(places, 0)

    @classmethod
    def of(cls, model: Any, dataset: Dataset) -> Self | None:
        """They are matched by name or, if none is and they are as many, in order."""
        wanted, given = target_names(model), dataset.target_names or [dataset.target_name or ""]
        known = {folded(name): k for k, name in enumerate(given)}
        places = {n: (k, known[folded(n)]) for k, n in enumerate(wanted) if folded(n) in known}
        if not places and len(wanted) == len(given):
            places = {name: (k, k) for k, name in enumerate(wanted)}
        if not places:
            own = summaries.listed(wanted) or "one target"
            console.note(
                f"There is no score: the model has {own}, and the data {summaries.listed(given)}."
            )
        return cls(places) if places else None

    def add(self, rows: Known) -> None:
        truth = rows.truth.reshape(len(rows.scores), -1)
        for name, (own, given) in self._places.items():
            if (has := ~np.isnan(truth[:, given])).any():
                scores, weights = rows.scores[has, own, None], rows.weights[has]
                self._scores[name].add(
                    rows._replace(scores=scores, truth=truth[has, given], weights=weights)
                )
                self._rows[name] += int(has.sum())

    def result(self) -> tuple[summaries.Facts, summaries.Rows]:
        each, lines = [], list[tuple[str, Any]]()
        for name, rows in self._rows.items():
            facts, ((label, line),) = self._scores[name].result()
            each.append({"target": name, "n_scored": rows, **facts})
            lines.append(
                (
                    label,
                    f"{name}: {line}, on {console.counted(rows, 'row')}"
                    if rows
                    else f"{name}: no row has it",
                )
            )
        scores = [own["score"] for own in each if own["n_scored"]]
        return {"metric": "r2", "score": np.mean(scores or np.nan), "targets": each}, lines


class DSquared:
    """For counts: the share of the deviance that is explained, beside one rate for all rows."""

    def __init__(self) -> None:
        self._null = NullModel()
        #: The rows' total weight, and the total deviance of the predictions.
        self._weight = self._missed = 0.0

    def add(self, rows: Known) -> None:
        y, means = rows.truth.astype(np.float64), rows.scores[:, 0].clip(np.finfo(float).tiny)
        Poisson().check(y, rows.top)
        self._weight += float(rows.weights.sum())
        self._missed += total_deviance(y, np.log(means), rows.weights)
        self._null = self._null.merged(NullModel.of(y, rows.offsets, rows.weights))

    def result(self) -> tuple[summaries.Facts, summaries.Rows]:
        deviance = self._missed / self._weight if self._weight else np.nan
        spread = self._null.deviance
        d2 = 1 - self._missed / spread if spread else np.nan
        shown = f"{d2:.4f}" if spread else "undefined for a constant target"
        facts = {"metric": "d2", "score": d2, "deviance": deviance}
        return facts, [("Score", f"D² {shown}, mean deviance {deviance:.6g}")]


class Accuracy:
    """Accuracy, with each class's recall. The data may have classes that the model lacks."""

    def __init__(
        self, model_classes: list[Any], data_classes: list[str] | None, probabilities: bool
    ) -> None:
        self._by_number = {_number(label): k for k, label in enumerate(model_classes)}
        self._by_text = {str(label): k for k, label in enumerate(model_classes)}
        #: Writers differ on True and true. Classes that differ only so are left out of this.
        folded = [label.casefold() for label in self._by_text]
        counts = Counter(folded)
        self._by_folded = {label: k for k, label in enumerate(folded) if counts[label] == 1}
        self._labels = data_classes
        #: By class, and last for other labels: rows, rows predicted, weight, and weight right.
        self._table = np.zeros((4, len(model_classes) + 1))
        self._wrong, self._log_loss = 0, 0.0 if probabilities else None
        #: Of two classes, each row's class, score and weight: the AUC needs them all.
        self._ranked: list[tuple[Array, Vector, Vector]] = []
        self._unknown: dict[object, None] = {}

    def _position(self, value: Any) -> int:
        label = value if self._labels is None else self._labels[int(value)]
        found = self._by_text.get(str(label), self._by_number.get(_number(label), -1))
        if found < 0:
            found = self._by_folded.get(str(label).casefold(), -1)
        if found < 0 and len(self._unknown) < summaries.LISTED:
            self._unknown[label] = None
        return found

    def add(self, rows: Known) -> None:
        scores, weights = rows.scores, rows.weights
        (values, which), size = np.unique(rows.truth, return_inverse=True), self._table.shape[1]
        true = np.array([self._position(value) for value in values.tolist()])[which] % size
        predicted, known = positions(scores), true < size - 1
        parts = (
            (true, None),
            (predicted, None),
            (true, weights),
            (true, weights * (predicted == true)),
        )
        self._table += [np.bincount(codes, w, minlength=size) for codes, w in parts]
        self._wrong += int((predicted != true).sum())
        if self._log_loss is not None:
            self._log_loss -= float(weights[known] @ log_probabilities(scores)[known, true[known]])
        if scores.shape[1] == 1:
            self._ranked.append((true[known] == 1, scores[known, 0], weights[known]))

    def _auc(self) -> float | None:
        from sklearn.metrics import roc_auc_score

        if not (self._ranked and self._table[2, :2].all()):
            return None
        true, scores, weights = map(np.concatenate, zip(*self._ranked, strict=True))
        return float(roc_auc_score(true, scores, sample_weight=weights))

    def note_unknown_labels(self) -> None:
        if self._unknown:
            console.note(
                f"The model has no class for labels such as {summaries.listed([*self._unknown])}, "
                f"so those rows count as wrong. It has {summaries.listed([*self._by_text])}."
            )

    def result(self) -> tuple[summaries.Facts, summaries.Rows]:
        rows, predicted, weights, right = self._table
        with np.errstate(invalid="ignore", divide="ignore"):
            score, majority = np.array([right.sum(), weights[:-1].max()]) / weights.sum()
            recalls = right / weights
            log_loss = None if self._log_loss is None else self._log_loss / weights[:-1].sum()
        classes = [
            {
                "class": name,
                "n_samples": int(rows[k]),
                "n_predicted": int(predicted[k]),
                "recall": recalls[k],
            }
            for name, k in self._by_text.items()
        ]
        facts = {
            "metric": "accuracy",
            "score": score,
            "n_wrong": self._wrong,
            "majority_score": majority,
        }
        facts |= {"log_loss": log_loss, "auc": self._auc(), "classes": classes}
        lines: summaries.Rows = [
            (
                "Score",
                f"accuracy {score:.4f}, with {self._wrong:,} of {int(rows.sum()):,} rows wrong",
            ),
            ("Baseline", f"accuracy {majority:.4f}, for always predicting the commonest class"),
        ]
        for label, key in ("Log-loss", "log_loss"), ("AUC", "auc"):
            lines += [] if facts[key] is None else [(label, f"{facts[key]:.4f}")]
        return facts, lines + [("Class", _class_line(each)) for each in classes]


class Concordance:
    """Harrell's C, within the strata. It needs every row's score, so it keeps them."""

    def __init__(self, events: Array, strata: Array | None) -> None:
        self._events, self._strata = events, strata
        self._rows: list[tuple[Vector, Array, Vector]] = []

    @classmethod
    def of(cls, model: Any, dataset: Dataset) -> Self | None:
        """None, with a note, if some row with a time lacks its event or its stratum."""
        facts, rows = getattr(model, "_preparation", PLAIN), dataset._scored
        wanted = ["event", *["strata"] * ("strata" in facts.marks or "strata" in dataset._marks)]
        if lacking := [mark for mark in wanted if not survival.is_whole(dataset, mark)]:
            console.note(
                f"There is no score: that needs --{lacking[0]}, with a value in every row."
            )
            return None
        events, strata = survival.known_events(dataset, facts.events), survival.strata_of(dataset)
        rows = slice(None) if rows is None else rows
        codes = None if strata is None else np.unique(strata[rows], return_inverse=True)[1]
        return cls(events[rows], codes)

    def add(self, rows: Known) -> None:
        self._rows.append((rows.scores[:, 0], rows.truth, rows.weights))

    def result(self) -> tuple[summaries.Facts, summaries.Rows]:
        risks, times, weights = map(np.concatenate, zip(*self._rows, strict=True))
        times, events, *_ = Survival.of(np.column_stack([times, self._events]))
        found = concordance(RiskSets.of(times, self._strata), events, risks, weights)
        shown = "undefined, as no row outlasts an event" if np.isnan(found) else f"{found:.4f}"
        facts = {"metric": "concordance", "score": found, "n_events": int(events.sum())}
        return facts, [
            ("Score", f"C-index {shown}, with {console.counted(int(events.sum()), 'event')}")
        ]


Score: TypeAlias = RSquared | EachTarget | DSquared | Accuracy | Concordance


def _class_line(facts: summaries.Facts) -> str:
    count = facts["n_predicted"]
    parts = [
        console.counted(facts["n_samples"], "row"),
        f"{count:,} predicted" if count else "NEVER predicted",
    ]
    recall = "" if np.isnan(facts["recall"]) else f", recall {facts['recall']:.4f}"
    return f"{facts['class']}: {', '.join(parts)}{recall}"


def _number(label: Any) -> Any:
    """So that 1, 1.0 and "1" are one class, however each file was read."""
    with suppress(ValueError, TypeError):
        return float(label)
    return label
