"""What 0.2.0 could not store: Cox models, factors, refits, several targets, marks and selectors."""

import pickle
from pathlib import Path

import numpy as np

import dask_ol2 as ol2
from tests.cli.conftest import Shell
from tests.released import since_0_2
from tests.released.since_0_2 import AGES, ROWS, SITES, VISITS

SURVIVAL = np.c_[60 - AGES + ROWS % 5, ROWS % 4 > 0]
TRAITS = np.c_[AGES, np.where(ROWS % 7, VISITS, np.nan)]
SPLITS = np.array(["train", "train", "val", "train", "test", "train"])[ROWS // 4]
#: For each model that the command writes, the flags that say how its table is read.
READING = {
    "relapse": ["--target", "days", "--event", "relapsed", "--strata", "site", "--group", "family"],
    "traits": ["--target", "days,visits", "--split", "part", "--drop", "family"],
}
FITTING = {"relapse": ["--loss", "cox", "--alphas", "4", "--cv", "2"], "traits": ["--auto"]}


def estimators(y, labels):
    """Each with its target, and any other arguments of its fit."""
    factors = np.array([1, 0, 2, np.inf, 0.5, 1])
    yield "Cox", ol2.OrderedCoxRegression(0.05), SURVIVAL, {"strata": SITES}
    yield "CoxCV", ol2.OrderedCoxRegressionCV(4, cv=2, scoring="concordance"), SURVIVAL, {}
    yield "Factors", ol2.OrderedLasso(0.05, penalty_factor=factors), y, {}
    yield "Relaxed", ol2.OrderedLassoCV(4, cv=3, relax=[0, 0.5, 1], scoring="r2"), y, {}
    yield "Several", ol2.OrderedElasticNetCV(4, cv=3), TRAITS, {}
    yield "Auto", ol2.OrderedAutoRegressor(cv=3), y, {}
    yield "AutoClassifier", ol2.OrderedAutoClassifier(cv=3), labels, {}


def scores(model, X, arguments):
    if hasattr(model, "predict_survival") and not isinstance(model, ol2.OrderedAutoRegressor):
        return model.predict_survival(X, [15, 25], **arguments)
    return since_0_2.scores(model, X)


def resumable(name, X, y):
    folder = f"checkpoint {name}"
    if name == "Cox":
        return ol2.OrderedCoxRegression(0.05, checkpoint=folder).fit(X, SURVIVAL).coef_
    if name == "selection":
        return ol2.OrderedSelector(n_splits=4, checkpoint=folder).fit(X, y).frequency_
    if name == "several":
        return ol2.OrderedLassoCV(3, cv=2, checkpoint=folder).fit(X, TRAITS).coef_
    return ol2.OrderedAutoRegressor(cv=2, checkpoint=folder).fit(X, y).coef_


CHECKPOINTS = ["Cox", "selection", "several", "automatic search"]


def _write_table():
    columns = AGES, SITES, ROWS // 2, SPLITS, VISITS, *SURVIVAL.T
    lines = [",".join(map(str, cells)) + "\n" for cells in zip(*columns, strict=True)]
    header = "age,site,family,part,visits,days,relapsed\n"
    Path("study.csv").write_text(header + "".join(lines), "utf-8")


def write(X, y, labels, expected):
    for name, model, target, arguments in estimators(y, labels):
        expected[name] = scores(model.fit(X, target, **arguments), X, arguments)
        ol2.save_model(model, f"{name}.model")
        Path(f"{name}.pickle").write_bytes(pickle.dumps(model))
    selector = ol2.OrderedSelector().fit(X, y)
    expected["Selector"] = selector.transform(X)
    Path("Selector.pickle").write_bytes(pickle.dumps(selector))
    for name in CHECKPOINTS:
        expected[f"checkpoint {name}"] = resumable(name, ol2.open_dataset("dense.zarr").X, y)
    _write_table()
    run = Shell()
    for name, flags in READING.items():
        run("convert", "study.csv", "-o", f"{name}.zarr", *flags)
        run("fit", "study.csv", *flags, *FITTING[name], "-o", f"{name}.model")
        run("predict", f"{name}.model", "study.csv", "-o", f"{name} predicted.csv")
