"""The attributes of an estimator of several targets, from those of each target's own.

They may be outlines of saved ones, so this needs no scikit-learn.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dask_ol2.datasets.preparation import numbered_targets

#: Of the data, and so the same for all.
_SHARED = (
    "n_features_in_",
    "feature_names_in_",
    "id_name_",
    "_column_labels",
    "_named_columns",
    "_variants",
    "_factors",
    "_has_offset",
    "_in_memory",
)
_CHOICES = ("alpha_", "q_", "l1_ratio_", "relax_")
_STACKED = ("coef_", "intercept_", "feature_std_", "frequency_", *_CHOICES)
_LISTED = ("best_params_", "discoveries_")
_OF_THE_WORST = ("gap_", "converged_", "strategy_", "plan_")
#: What a fit leaves on an estimator, besides the attributes that end in an underscore.
_PRIVATE = (*_SHARED, "_feature_means", "_moments", "_held_out", "_tested", "_chosen_curve")


def unfitted(model: Any) -> dict[str, Any]:
    """Its attributes, less those that a fit left."""
    return {k: v for k, v in vars(model).items() if k[-1] != "_" and k not in _PRIVATE}


def gathered(each: Sequence[Any], rows: int) -> dict[str, Any]:
    """`rows` counts those of the data."""
    first, worst = vars(each[0]), vars(max(each, key=lambda own: own.gap_))
    found = {name: first[name] for name in _SHARED if name in first}
    found |= {name: worst[name] for name in _OF_THE_WORST if name in worst}
    found |= {name: [vars(own)[name] for own in each] for name in _LISTED if name in first}
    found |= {k: np.array([vars(own)[k] for own in each]) for k in _STACKED if k in first}
    found |= {name: max(vars(own)[name] for own in each) for name in ("n_iter_", "n_passes_")}
    if "objective_" in first:
        found["objective_"] = sum(own.objective_ for own in each)
    if "_feature_means" in first:  # which stand in for a feature that is absent at prediction
        found["_feature_means"] = max(each, key=lambda own: own.n_samples_seen_)._feature_means
    return found | {"estimators_": list(each), "n_samples_seen_": rows, "target_name_": None}


def members(model: Any) -> list[Any]:
    """The estimator of each target: itself, if it has one."""
    return list(getattr(model, "estimators_", [model]))


def target_names(model: Any) -> list[str]:
    """Empty if it has only one."""
    return numbered_targets(own.target_name_ for own in getattr(model, "estimators_", ()))
