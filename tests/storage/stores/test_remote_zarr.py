import os

import numpy as np
import pytest
import scipy.sparse as sp
import zarr
from numpy.testing import assert_array_equal

from dask_ol2 import DataError, open_dataset, write_dataset
from dask_ol2.data.inputs import as_source, load
from dask_ol2.storage.tally import Tally
from tests.storage.web import serving

X = np.random.default_rng(0).standard_normal((40, 3))
BANDS = [(slice(top, top + 10), slice(0, 3)) for top in range(0, 40, 10)]
OPENERS = pytest.mark.parametrize("given", [str, lambda url: zarr.open(url, mode="r")])
PIPELINES = [
    f"zarr.core.codec_pipeline.{name}"
    for name in ("BatchedCodecPipeline", "FusedCodecPipeline")
    if hasattr(zarr.core.codec_pipeline, name)
]


def in_bands(value):
    return np.vstack(list(as_source(value).readers(BANDS)[0].blocks(BANDS, Tally())))


def whole(value):
    return load(as_source(value), Tally())


def write_shard(path, index="end"):
    """Not compressed, so that bytes from the wrong place would pass for numbers."""
    shards = {"shape": (40, 3), "index_location": index}
    zarr.create_array(path, data=X, chunks=(10, 3), shards=shards, compressors=None)


@OPENERS
@pytest.mark.parametrize("index", ["start", "end"])
def test_a_shard_from_a_server_that_ignores_ranges_is_right_and_fetched_once(
    tmp_path, given, index
):
    write_shard(tmp_path / "s", index)
    with serving(tmp_path, ranges=False) as site:
        assert_array_equal(in_bands(given(f"{site.url}/s")), X)
        assert [path for path, _ in site.requests].count("/s/c/0/0") == 1
        assert_array_equal(as_source(f"{site.url}/s").node[10:20], X[10:20])


@OPENERS
@pytest.mark.parametrize("fault", [503, "cut short"])
def test_a_passing_fault_within_a_shard_is_retried(tmp_path, given, fault):
    write_shard(tmp_path / "s")
    with serving(tmp_path) as site:
        site.fail_once(fault, lambda path, span: span == "bytes=240-479")
        assert_array_equal(in_bands(given(f"{site.url}/s")), X)
        assert site.requests.count(("/s/c/0/0", "bytes=240-479")) == 2


@OPENERS
def test_a_refusal_within_a_shard_is_not_called_corruption(tmp_path, given):
    write_shard(tmp_path / "s")
    with serving(tmp_path) as site:
        site.fault = lambda path, span: 403 if span == "bytes=240-479" else None
        with pytest.raises(PermissionError, match=r"s\[10:20, 0:3\].*refused"):
            in_bands(given(f"{site.url}/s"))


@pytest.mark.parametrize("pipeline", PIPELINES)
def test_a_lost_chunk_or_shard_is_noticed_by_every_pipeline(tmp_path, pipeline):
    write_dataset(tmp_path / "ours", sp.csr_array(X), None)
    write_shard(tmp_path / "s")
    os.remove(tmp_path / "ours/X/indices/c/0")
    os.remove(tmp_path / "s/c/0/0")
    with zarr.config.set({"codec_pipeline.path": pipeline}):
        with pytest.raises(DataError, match="Chunk c/0 of .*indices is missing"):
            whole(tmp_path / "ours/X")
        tally = Tally()
        next(as_source(tmp_path / "s").readers(BANDS)[0].blocks(BANDS, tally))
    assert tally.absent == {f"{tmp_path}/s/c/0/0"}


@pytest.mark.parametrize("version", [2, 3])
def test_a_store_opens_where_absent_keys_are_refused_but_no_chunk_is_filled_in(tmp_path, version):
    group = zarr.create_group(tmp_path / "d", zarr_format=version)
    array = group.create_array("X", data=X, chunks=(10, 3))
    group.create_array("y", data=X[:, 0])
    with serving(tmp_path, absent=403) as site:
        data = open_dataset(f"{site.url}/d")
        assert_array_equal(whole(data.X), X)
        assert data.y.shape == (40,)
        assert data.sample_weight is None
        os.remove(tmp_path / "d/X" / array.metadata.encode_chunk_key((1, 0)))
        with pytest.raises(PermissionError, match="also refuses a chunk that is absent"):
            whole(data.X)
        with pytest.raises(PermissionError, match="both the credentials and the name"):
            open_dataset(f"{site.url}/typo")


def test_refused_weights_are_not_taken_for_none(tmp_path):
    group = zarr.create_group(tmp_path / "d")
    for name, values in {"X": X, "y": X[:, 0], "sample_weight": np.ones(40)}.items():
        group.create_array(name, data=values)
    with serving(tmp_path) as site:
        site.fault = lambda path, span: 403 if "sample_weight" in path else None
        with pytest.raises(PermissionError, match="Cannot open .*403"):
            open_dataset(f"{site.url}/d")
