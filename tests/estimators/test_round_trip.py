"""What was fitted is what is saved and predicted, for drawn estimators, containers and names."""

import io
import json
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
import xarray as xr
from click.testing import CliRunner
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from dask_ol2 import Settings, hstack, load_model, open_dataset, save_model
from dask_ol2.cli import main
from dask_ol2.estimators.model_file import ESTIMATORS
from tests.reference import to_zarr

N = 48
#: Set this variable to search further.
EXAMPLES = int(os.environ.get("DASK_OL2_EXAMPLES", 16))
NAMES = ["age", "Größe", "two words", "a,b", "2020", "x1", "site=A", 'say "no"', "pc.1", "β", "NA"]
IDS = [f"p{i}" for i in range(N)]

NAMED = {
    "pandas": lambda frame: frame,
    "polars": lambda frame: pl.DataFrame(frame.to_dict("list")),
    "arrow": pa.Table.from_pandas,
    "xarray": lambda frame: xr.DataArray(frame, dims=("row", "column")),
    "dask frame": lambda frame: dd.from_pandas(frame, npartitions=2),
}
UNNAMED = {
    "numpy": lambda values, _: values,
    "sparse": lambda values, _: sp.csr_array(values),
    "dask": lambda values, _: da.from_array(values, (20, 2)),
    "zarr": lambda values, path: to_zarr(path, values, (20, 2)),
    "numbered frame": lambda values, _: pd.DataFrame(values),
}
LABELS = [
    np.array([3, 5, 8]),
    np.array([0.0, 1.0, 2.0], np.float32),
    np.array(["ant", "bee, wild", "wasp"]),
    np.array(["01", "1", "x"], object),
    np.array([False, True]),
    np.array([b"no", b"yes"]),
    np.array(["2020-01-01", "2021-01-01"], "datetime64[D]"),
]


def write_bed(path, calls):
    codes = np.array([3, 2, 0], np.uint8)[calls.T].reshape(calls.shape[1], -1, 4)
    packed = (codes << np.array([0, 2, 4, 6], np.uint8)).sum(axis=2).astype(np.uint8)
    path.write_bytes(bytes([0x6C, 0x1B, 1]) + packed.tobytes())
    variants = (f"1 rs{j} 0 {100 * j + 1} A G\n" for j in range(calls.shape[1]))
    path.with_suffix(".bim").write_text("".join(variants))
    path.with_suffix(".fam").write_text("".join(f"{who} {who} 0 0 0 -9\n" for who in IDS))
    return open_dataset(path).X


@dataclass
class Study:
    X: object
    values: np.ndarray
    #: Each column's name or None, and whether it is a variant.
    names: list
    is_variant: np.ndarray


def drawn_study(draw, rng, folder):
    kinds = draw(st.lists(st.sampled_from([*NAMED, *UNNAMED]), max_size=2))
    if not kinds or draw(st.booleans()):
        kinds.insert(draw(st.integers(0, len(kinds))), "genotypes")
    unused, parts, blocks, names, is_variant = draw(st.permutations(NAMES)), [], [], [], []
    for k, kind in enumerate(kinds):
        width = draw(st.integers(1 if kinds[1:] else 2, 3))
        values, own = rng.normal(size=(N, width)), [None] * width
        if kind == "genotypes":
            values, own = rng.integers(0, 3, (N, width)), [f"rs{j}" for j in range(width)]
            parts.append(write_bed(folder / "c.bed", values))
        elif kind in NAMED:
            own, unused = unused[:width], unused[width:]
            parts.append(NAMED[kind](pd.DataFrame(values, columns=own)))
        else:
            parts.append(UNNAMED[kind](values, folder / f"part{k}"))
        blocks.append(values)
        names += own
        is_variant += [kind == "genotypes"] * width
    X = hstack(parts) if parts[1:] or draw(st.booleans()) else parts[0]
    return Study(X, np.hstack(blocks).astype(float), names, np.array(is_variant))


def drawn_penalty(draw, size, is_search):
    weights = np.linspace(2, 1, size)
    options = {"sequence": draw(st.sampled_from(["bh", "constant", weights, weights.tolist()]))}
    for flag in ("standardize", "positive", "fit_intercept"):
        options[flag] = draw(st.booleans())
    options["settings"] = draw(st.sampled_from([None, Settings()]))
    if is_search:
        options["alphas"] = draw(st.sampled_from([3, np.array([0.3, 0.05]), range(1, 3)]))
        options |= {"cv": np.int64(2), "patience": draw(st.sampled_from([None, np.int64(2)]))}
        if isinstance(options["sequence"], str) and options["sequence"] == "bh":
            options["q"] = draw(st.sampled_from([0.1, (0.1, 0.2)]))
    else:
        options["alpha"] = draw(st.sampled_from([0.02, np.float32(0.2), 50]))
    return options


def drawn_fit(draw, rng, study):
    """The model, the places of its covariates, and its offset."""
    kind, p = draw(st.sampled_from(sorted(ESTIMATORS))), len(study.names)
    signal = study.values[:, -1] - study.values[:, 0] / 2 + rng.normal(size=N)
    y, outputs, offset, options = signal, 1, {}, {}
    is_automatic = "Auto" in kind
    if kind == "OrderedAutoRegressor":
        options["loss"] = draw(st.sampled_from(["squared", "poisson"]))
    if "Poisson" in kind or options.get("loss") == "poisson":
        y = rng.poisson(np.exp(signal / 3))
        offset = {"offset": rng.normal(size=N) / 4} if draw(st.booleans()) else {}
    elif "Cox" in kind:
        y = np.c_[rng.exponential(np.exp(-signal / 3)), rng.random(N) < 0.8]
    elif "Classifier" in kind or "Logistic" in kind:
        classes = draw(st.sampled_from(LABELS))[: draw(st.integers(2, 3))]
        y = classes[(signal + 2 * rng.normal(size=N)).argsort().argsort() * classes.size // N]
        if "Logistic" in kind or is_automatic:
            outputs = 1 if classes.size == 2 else classes.size
            # A file holds no dates or bytes among its parameters, and `save_model` says so.
            by_class = None if classes.dtype.kind in "SM" else {classes[0]: 2.0}
            options["class_weight"] = draw(st.sampled_from([None, "balanced", by_class]))
    free = draw(st.lists(st.integers(0, p - 1), max_size=min(2, p - 1), unique=True))
    if free:
        listed = [(study.names[k] if draw(st.booleans()) else None) or k for k in free]
        container = draw(st.sampled_from([list, tuple, lambda c: np.array(c, object), pd.Index]))
        options["unpenalized"] = container(listed)
    if is_automatic:
        options["cv"] = np.int64(2)
    else:
        options |= drawn_penalty(draw, outputs * (p - len(free)), kind.endswith("CV"))
    if "Cox" in kind:
        del options["fit_intercept"]
    elif y.dtype.kind in "fiO" and draw(st.booleans()):
        y = pd.Series(y, name="outcome")
    sample_weight = rng.uniform(0.5, 2, N) if draw(st.booleans()) else None
    model = ESTIMATORS[kind](**options).fit(study.X, y, sample_weight=sample_weight, **offset)
    return model, free


def run(*words):
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def files_for(study, folder, draw):
    """The arguments that give `predict` the training rows."""
    named = np.array([name is not None for name in study.names])
    frame = pd.DataFrame(study.values, columns=[n or f"v{k}" for k, n in enumerate(study.names)])
    covariates = ["--covariate-file", folder / "covariates.csv"]
    if study.is_variant.all():
        return [folder / "c.bed"]
    if study.is_variant.any() and named.all():
        frame.loc[:, ~study.is_variant].assign(IID=IDS)[::-1].to_csv(covariates[1], index=False)
        return [folder / "c.bed", *covariates, "--header"]
    # The columns of a .npy file are called x1, x2 and so on, and no covariate may be.
    is_mixed = named.any() and not named.all() and "x1" not in study.names
    if is_mixed and not study.is_variant.any() and draw(st.booleans()):
        frame.loc[:, named].iloc[:, ::-1].to_csv(covariates[1], index=False, quoting=2)
        np.save(folder / "rows.npy", study.values[:, ~named])
        return [folder / "rows.npy", *covariates, "--join", "position", "--header"]
    (frame.iloc[:, ::-1] if named.all() else frame).to_csv(folder / "rows.csv", index=False)
    return [folder / "rows.csv", "--header"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")  # of small searches, which is not at issue
@settings(max_examples=EXAMPLES, phases=[Phase.generate])  # shrinking would take minutes
@given(st.data(), st.integers(0, 2**16))
def test_a_model_that_saves_also_loads_keeps_its_names_and_predicts(data, seed):
    rng = np.random.default_rng(seed)
    with tempfile.TemporaryDirectory() as temporary:
        folder, path = Path(temporary), Path(temporary, "m.model")
        study = drawn_study(data.draw, rng, folder)
        model, free = drawn_fit(data.draw, rng, study)
        save_model(model, path)
        loaded = load_model(path)

        classifies = hasattr(model, "classes_")
        scores = study.values @ np.atleast_2d(model.coef_).T + model.intercept_
        is_poisson = "Poisson" in type(model).__name__ or getattr(model, "loss", "") == "poisson"
        expected = np.exp(scores) if is_poisson else scores
        for each in (model, loaded):
            found = (each.decision_function if classifies else each.predict)(study.X)
            assert_allclose(np.asarray(found).reshape(N, -1), expected, atol=1e-9)
        if classifies:
            assert_array_equal(loaded.classes_, model.classes_)
        if free:
            assert list(loaded.unpenalized) == list(model.unpenalized)
        save_model(loaded, folder / "again.model")
        assert (folder / "again.model").read_bytes() == path.read_bytes()

        table = pd.read_csv(io.StringIO(run("coef", path, "--all")), dtype=str, na_filter=False)
        assert table["feature"].nunique() == len(study.names)
        for k, name in enumerate(study.names):
            if name is not None:
                listed = table["coefficient"][table["feature"] == name].astype(float)
                assert_allclose(listed, np.atleast_2d(model.coef_)[:, k])
        shown = json.loads(run("info", path, "--json"))["covariates"]
        assert len(shown) == len(free)
        assert {study.names[k] for k in free} - {None} <= set(shown)

        printed = pd.read_csv(
            io.StringIO(run("predict", path, *files_for(study, folder, data.draw)))
        )
        found = printed.filter(regex="^decision" if classifies else "^prediction")
        assert_allclose(found, expected, atol=1e-9)
        if classifies:
            assert not printed["prediction"].astype(str).str.startswith("b'").any()
        run("plot", path, "-o", folder / "m.svg")
