import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold

import dask_ol2
from dask_ol2 import (
    DataError,
    OrderedElasticNetClassifier,
    OrderedElasticNetCV,
    OrderedLassoCV,
    OrderedRidge,
    Settings,
    hstack,
    load_model,
    save_model,
)
from tests.reference import regression

X, Y = regression(40, 3)
FRAME = pd.DataFrame(X, columns=["größe", "=1+1", 'a "b"\n'])
#: OrderedElasticNetClassifierCV([1.0, 0.25], l1_ratio=0.0, sequence="constant", cv=2), fitted on
#: four copies of the rows (1, 0) → "yes" and (−1, 0) → "no", with the columns "a" and "b".
FORMAT_1 = Path(__file__).with_name("format_1.model")


def public_state(model):
    state = {name: value for name, value in vars(model).items() if not name.startswith("_")}
    return {**state, "history_": vars(model.history_)}


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


def altered(folder, members=(), compression=zipfile.ZIP_STORED, original=FORMAT_1, **fields):
    with zipfile.ZipFile(original) as source:
        content = {name: source.read(name) for name in source.namelist()}
    content["model.json"] = json.dumps({**json.loads(content["model.json"]), **fields})
    with zipfile.ZipFile(folder / "altered", "w", compression) as target:
        for name, value in {**content, **dict(members)}.items():
            if value is not None:
                target.writestr(name, value)
    return folder / "altered"


@pytest.mark.parametrize("form", ["", "CV"])
@pytest.mark.parametrize(
    ("kind", "y"),
    [
        ("Ridge", pd.Series(Y, name="price")),
        ("Lasso", Y),
        ("ElasticNet", Y),
        ("ElasticNetClassifier", Y > 3),
        ("ElasticNetClassifier", np.array(["a", "b", "c"], dtype=object)[np.arange(40) % 3]),
    ],
)
def test_a_model_comes_back_with_all_that_it_had(tmp_path, kind, form, y):
    model = getattr(dask_ol2, f"Ordered{kind}{form}")(np.array([0.5, 0.05]) if form else 0.05)
    model.set_params(settings=Settings(relaxation=1.5), sequence=np.array([3.0, 2, 1]))
    save_model(model.fit(FRAME, y), tmp_path / "m")
    loaded = load_model(tmp_path / "m")
    assert type(loaded) is type(model)
    assert_equal(public_state(loaded), public_state(model))
    assert_array_equal(loaded.predict(FRAME), model.predict(FRAME), strict=True)
    save_model(loaded, tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (tmp_path / "m").read_bytes()


def test_a_search_over_lists_comes_back_from_a_url():
    model = OrderedElasticNetCV(3, q=[0.1, np.float64(0.3)], l1_ratio=[0.5, 1], cv=2).fit(X, Y)
    save_model(model, "memory://models/search", overwrite=True)
    assert_equal(public_state(load_model("memory://models/search")), public_state(model))


def test_a_format_1_file_loads():
    model = load_model(FORMAT_1)
    # With x = y = ±1, the ridge coefficient is 1 / (1 + alpha).
    assert (model.alpha_, model.cv, model.target_name_) == (0.25, 2, "answer")
    assert_allclose(model.coef_path_, [[0.5, 0.8], [0, 0]], atol=1e-6)
    assert_allclose(model.mse_path_, [[0.25, 0.25], [0.04, 0.04]], atol=1e-6)
    assert model.predict(pd.DataFrame({"a": [2, -2], "b": [5, 5]})).tolist() == ["yes", "no"]


def test_names_and_classes_set_after_the_fit_are_kept(tmp_path):
    model = OrderedElasticNetClassifier(0.01).fit(X, (Y > 3).astype(int))
    expected = np.where(model.predict(X), "high", "low")
    model.classes_, model.feature_names_in_, model.target_name_ = ["low", "high"], list("abc"), "y"
    model.id_name_ = "patient"
    save_model(model, tmp_path / "m")
    loaded = load_model(tmp_path / "m")
    assert_array_equal(loaded.predict(pd.DataFrame(X, columns=list("abc"))), expected)
    assert (loaded.target_name_, loaded.id_name_) == ("y", "patient")


def test_a_loaded_model_still_knows_the_order_of_numbered_columns(tmp_path):
    save_model(OrderedRidge().fit(pd.DataFrame(X), Y), tmp_path / "m")
    with pytest.raises(DataError, match="same order"):
        load_model(tmp_path / "m").predict(pd.DataFrame(X)[[2, 1, 0]])


def test_where_a_fit_ran_stays_out_of_the_file(client, tmp_path):
    model = OrderedRidge(checkpoint=tmp_path / "hunter2", storage_options={"key": "hunter2"})
    save_model(model.fit(X, Y).set_params(client=client), tmp_path / "m")
    assert b"hunter2" not in (tmp_path / "m").read_bytes()
    loaded = load_model(tmp_path / "m")
    assert loaded.client is loaded.checkpoint is loaded.storage_options is None


def test_a_splitter_is_kept_by_name_and_a_refit_asks_for_it(tmp_path):
    save_model(OrderedLassoCV(3, cv=KFold(2)).fit(X, Y), tmp_path / "m")
    with pytest.raises(ValueError, match="cv must be .* got 'KFold'"):
        load_model(tmp_path / "m").fit(X, Y)


def test_a_file_is_replaced_only_on_request_and_only_by_a_whole_model(tmp_path):
    path, model = tmp_path / "m", OrderedRidge().fit(X, Y)
    path.write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        save_model(model, path)
    with pytest.raises(NotFittedError):
        save_model(OrderedRidge(), path, overwrite=True)
    with pytest.raises(TypeError, match="got Ridge"):
        save_model(Ridge().fit(X, Y), path, overwrite=True)
    coef, model.coef_ = model.coef_, model.coef_.astype(object)  # fails in mid-write
    with pytest.raises(ValueError, match="pickle"):
        save_model(model, path, overwrite=True)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("mine", [path])
    model.coef_ = coef
    save_model(model, path, overwrite=True)
    assert_array_equal(load_model(path).coef_, coef)


def test_a_file_cut_anywhere_is_called_truncated(tmp_path):
    content = FORMAT_1.read_bytes()
    for size in [*range(0, len(content), 53), len(content) - 1]:
        (tmp_path / "m").write_bytes(content[:size])
        with pytest.raises(DataError, match="truncated"):
            load_model(tmp_path / "m")


@pytest.mark.slow
def test_a_changed_byte_is_refused_or_changes_nothing(tmp_path):
    content, expected, refused = FORMAT_1.read_bytes(), public_state(load_model(FORMAT_1)), 0
    places = range(0, len(content), 7)
    for k in places:
        (tmp_path / "m").write_bytes(content[:k] + bytes([content[k] ^ 0x55]) + content[k + 1 :])
        try:
            assert_equal(public_state(load_model(tmp_path / "m")), expected)
        except DataError:
            refused += 1
    assert refused > len(places) / 2


HUGE = npy(np.zeros(2)).replace(b"(2,), }" + b" " * 12, b"(2000000000000,), }")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 4}, "model format 4.*Upgrade"),
        ({"named_columns": [2]}, "named_columns points outside"),
        ({"unpenalized_as_given": ["a"]}, "two lists of unpenalized columns differ"),
        ({"version": "1"}, "its version is '1'"),
        ({"estimator": "OrderedElasticNetClassifier", "parameters": {"q": [0.1]}}, "q is a list"),
        ({"format": "other"}, "not a dask-ol2 model file"),
        ({"estimator": "Ridge"}, "unknown estimator"),
        ({"parameters": {"checkpoint": "elsewhere"}}, "sets checkpoint"),
        ({"fitted": {}}, "no 'n_features_in'"),
        ({"feature_names": ["a"]}, "not a list of 2 strings"),
        ({"classes": ["a", "b", "c"]}, "coef has shape"),
        ({"compression": zipfile.ZIP_DEFLATED}, "compressed"),
        ({"members": {"model.json": "[" * 100_000}}, "damaged"),
        ({"members": {"coef.npy": None}}, "no coef.npy"),
        ({"members": {"coef.npy": HUGE}}, r"claims shape \(2000000000000,\)"),
        ({"members": {"coef.npy": npy(np.array([{}, {}]))}}, "dtype object"),
        ({"members": {"coef.npy": npy(np.array([1, np.nan]))}}, "not finite"),
        ({"members": {"coef_path/rows.npy": npy(np.array([-1]))}}, "outside"),
    ],
)
def test_a_file_that_is_not_what_it_claims_is_refused(tmp_path, change, message):
    with pytest.raises(DataError, match=message):
        load_model(altered(tmp_path, **change))


def test_a_foreign_or_absent_file_is_named(tmp_path):
    (tmp_path / "table.csv").write_text("a,b\n1,2\n")
    with pytest.raises(DataError, match="table.csv is not a dask-ol2 model file"):
        load_model(tmp_path / "table.csv")
    with pytest.raises(FileNotFoundError, match="absent"):
        load_model(tmp_path / "absent")


def test_a_search_with_no_cv_can_be_loaded_and_fitted_again(tmp_path):
    A, b = regression(30, 3)
    save_model(OrderedLassoCV(3, cv=None).fit(A, b), tmp_path / "m")
    assert load_model(tmp_path / "m").fit(A, b).mse_path_.shape == (3, 5)


def test_covariates_of_a_partly_named_stack_open_as_release_0_2_wrote_and_reads_them(tmp_path):
    stack = hstack([X[:, :2], pd.Series(X[:, 2], name="age")])
    model = OrderedRidge(unpenalized=["age"]).fit(stack, Y)
    save_model(model, tmp_path / "m")
    document = json.loads(zipfile.Path(tmp_path / "m", "model.json").read_text())
    assert (document["version"], document["parameters"]["unpenalized"]) == (2, [2])
    del document["named_columns"]
    document["parameters"]["unpenalized"] = document.pop("unpenalized_as_given")
    old = altered(tmp_path, {"model.json": json.dumps(document)}, original=tmp_path / "m")
    assert load_model(old).unpenalized == ["age"]
    assert_allclose(load_model(old).predict(stack), X @ model.coef_ + model.intercept_)


def test_a_model_that_would_not_load_is_not_saved(tmp_path):
    model = OrderedRidge().fit(X, Y).set_params(unpenalized=[7])
    with pytest.raises(ValueError, match="would not load again: unpenalized has 7"):
        save_model(model, tmp_path / "m")
    assert not list(tmp_path.iterdir())
