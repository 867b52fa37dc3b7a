import gzip
from pathlib import Path

import anndata
import numpy as np
import pytest
import scipy.io
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from dask_ol2 import load_model, open_dataset, write_dataset
from tests.storage.web import serving

HABITS = {
    "a static site": {},
    "python -m http.server": {"ranges": False, "index": True},
    "an export": {"ranges": False, "length": False},
    "an unlisted bucket": {"absent": 403},
}


@pytest.fixture(params=HABITS)
def site(run, request):
    with serving(Path.cwd(), **HABITS[request.param]) as site:
        yield site


@pytest.mark.slow
def test_every_format_is_read_over_http(run, table, site):
    features = table[list("abcd")]
    X = features.to_numpy()
    features.to_csv("t.csv", index=False)
    Path("t.csv.gz").write_bytes(gzip.compress(Path("t.csv").read_bytes()))
    features.to_parquet("t.parquet")
    np.save("t.npy", X)
    scipy.io.mmwrite("t.mtx", X)
    write_dataset("store", X, None)
    names = ["t.csv?download=1", "t.csv.gz", "t.parquet", "t.npy", "t.mtx", "store", "store/X"]
    for name in names:
        site.fail_once(503 if name == "t.parquet" else None)
        run(f"convert {site.url}/{name} out.zarr --force")
        assert_array_equal(open_dataset("out.zarr").X[:], X)


@pytest.mark.slow
def test_a_store_is_fitted_and_a_model_is_read_over_http(run, table, site):
    X = table[list("abcd")].to_numpy()
    write_dataset("d.zarr", X, table.y)
    run(f"fit {site.url}/d.zarr --penalty ridge --alpha 1e-9 -o m")
    expected = np.linalg.lstsq(np.column_stack([X, np.ones(60)]), table.y)[0]
    assert_allclose(load_model(f"{site.url}/m").coef_, expected[:4], atol=1e-4)
    assert run.json(f"info {site.url}/m")["kind"] == "model"
    assert run.json(f"info {site.url}/d.zarr")["kind"] == "dataset"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("absent", [403, 404])
def test_a_layer_is_found_where_nothing_is_listed(run, absent):
    X = np.arange(1.0, 7).reshape(3, 2)
    with zarr.config.set({"array.write_empty_chunks": True}):
        anndata.AnnData(X, layers={"twice": 2 * X}).write_zarr("cells.zarr")
    with serving(Path.cwd(), absent=absent) as site:
        run(f"convert {site.url}/cells.zarr out.zarr --layer twice")
    assert_array_equal(open_dataset("out.zarr").X[:], 2 * X)


def test_what_cannot_be_read_is_given_its_true_cause(run, table):
    Path("folder").mkdir()
    with serving(Path.cwd(), index=True) as site:
        assert "does not exist" in run.error(f"info {site.url}/typo.csv")
        assert "web page" in run.error(f"info {site.url}/folder")
        write_dataset("d.zarr", np.eye(2), None)
        site.fault = lambda path, span: 403 if "/c/" in path else None
        assert "Error: Cannot read" in run.error(f"convert {site.url}/d.zarr out.zarr")
        site.fault = lambda path, span: 403
        for command in ("info", "fit", "coef"):
            assert "403" in run.error(f"{command} {site.url}/y.csv")


@pytest.mark.parametrize(
    "line",
    [
        "fit d.zarr --checkpoint alias/saved",
        "fit d.zarr --scratch d.zarr",
        "info d.zarr --scratch d.zarr/X",
        "convert alias/X d.zarr --force",
        "fit local://{here}/y.csv --target y -o y.csv --force",
    ],
)
def test_nothing_is_written_into_an_input(run, table, line):
    write_dataset("d.zarr", table[list("abcd")].to_numpy(), table.y)
    Path("alias").symlink_to("d.zarr")
    before = {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}
    assert "the input" in run.error(line.format(here=Path.cwd()))
    assert {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")} == before
