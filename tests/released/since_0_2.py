"""What 0.1.0 could not store: other losses, covariates, text columns and genotypes."""

import pickle
from pathlib import Path

import numpy as np

import dask_ol2 as ol2
from tests.cli.conftest import Shell

ROWS = np.arange(24)
AGES = 20 + ROWS * 7 % 31
SITES = np.array(["Lima", "Oslo", "Zürich"])[ROWS % 3]
VISITS = AGES // 9 + 3 * (SITES == "Oslo")
#: PLINK's codes for four variants, of which 1 is a missing call.
CODES = np.array([ROWS * k // 3 % 4 for k in (1, 2, 4, 5)])
TABLE = ["--target", "visits", "--id", "id", "--offset", "exposure", "--covariate", "age"]
#: For each model that the command writes: its input, and its flags.
COMMANDS = {
    "table": ("people.csv", [*TABLE, "--missing", "mean", "--loss", "poisson"]),
    "calls": ("few.bed", ["--standardize"]),
}


def estimators(labels):
    """Each with its target."""
    held = {"unpenalized": [1], "positive": True}
    yield "Logistic", ol2.OrderedLogisticRegression(0.05, **held), labels == "high"
    yield "LogisticCV", ol2.OrderedLogisticRegressionCV(4, cv=3, standardize=True), labels
    yield "Poisson", ol2.OrderedPoissonRegressor(0.05), VISITS
    yield "PoissonCV", ol2.OrderedPoissonRegressorCV(4, cv=3), VISITS
    yield "Covariates", ol2.OrderedLassoCV(4, cv=3, **held), AGES


def scores(model, X):
    return getattr(model, "predict_proba", model.predict)(X)


def resumable(name, X):
    folder = f"checkpoint {name}"
    if name == "Poisson":
        return ol2.OrderedPoissonRegressor(0.05, checkpoint=folder).fit(X, VISITS).coef_
    return ol2.OrderedPoissonRegressorCV(3, cv=2, checkpoint=folder).fit(X, VISITS).coef_


CHECKPOINTS = ["Poisson", "Poisson search"]


def _write_inputs():
    lines = [f"p{k},{AGES[k]},{SITES[k]},{k % 5 or 'NA'},{k % 4 / 8},{VISITS[k]}\n" for k in ROWS]
    Path("people.csv").write_text("id,age,site,dose,exposure,visits\n" + "".join(lines), "utf-8")
    packed = CODES.reshape(-1, 4) @ [1, 4, 16, 64]
    Path("few.bed").write_bytes(bytes([0x6C, 0x1B, 1, *packed.tolist()]))
    Path("few.bim").write_text("".join(f"1 rs{j} 0 {500 + j} A G\n" for j in range(4)))
    trait = 2 * CODES[0] - CODES[2] + ROWS % 5 / 4 + 10
    Path("few.fam").write_text("".join(f"0 p{k} 0 0 0 {trait[k]}\n" for k in ROWS))


def write(X, labels, expected):
    for name, model, y in estimators(labels):
        expected[name] = scores(model.fit(X, y), X)
        ol2.save_model(model, f"{name}.model")
        Path(f"{name}.pickle").write_bytes(pickle.dumps(model))
    for name in CHECKPOINTS:
        expected[f"checkpoint {name}"] = resumable(name, ol2.open_dataset("dense.zarr").X)
    _write_inputs()
    run = Shell()
    run("convert", "people.csv", "-o", "table.zarr", *TABLE, "--missing", "mean")
    run("convert", "few.bed", "-o", "calls.zarr")
    for name, (source, flags) in COMMANDS.items():
        run("fit", source, *flags, "--alpha", "0.02", "-o", f"{name}.model")
        run("predict", f"{name}.model", source, "-o", f"{name} predicted.csv")
