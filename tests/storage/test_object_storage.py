import io
import logging
import pickle
import threading
import traceback
import zipfile
from collections import Counter

import dask
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import zarr
from click.testing import CliRunner

from dask_ol2 import (
    DataError,
    DataWarning,
    OrderedElasticNet,
    OrderedPenalty,
    convert,
    load_model,
    open_dataset,
    save_model,
    solve,
    write_dataset,
)
from dask_ol2.cli import main
from dask_ol2.data.inputs import as_source
from dask_ol2.formats.conversion import opened
from dask_ol2.formats.options import ReadOptions
from dask_ol2.storage.checkpoint import Checkpoint
from dask_ol2.storage.location import Location, redact
from dask_ol2.storage.tally import Tally
from tests.cluster.rig import PATIENCE, Study, own_cluster
from tests.genotypes.support import bed
from tests.reference import Reference, regression
from tests.storage.bucket import KEY, SECRET, serving

pytestmark = pytest.mark.slow

A, B = regression(40, 4)
PENALTY = OrderedPenalty(l1=[4.0, 3, 2, 1], l2=[2.0, 2, 1, 1])


@pytest.fixture(scope="module")
def service():
    with serving() as bucket:
        yield bucket


@pytest.fixture
def bucket(service):
    yield service
    service.mend()


@pytest.fixture(scope="module")
def client(service):
    with own_cluster(1, silence_logs=False) as client:
        yield client


@pytest.fixture(scope="module")
def ours(service):
    write_dataset("s3://study/ours.zarr", A, B, storage_options=service.options)
    return "s3://study/ours.zarr/X"


@pytest.fixture(scope="module")
def foreign(service):
    return write_foreign("s3://study/foreign.zarr", A, service)


def write_foreign(url, values, bucket):
    zarr.create_array(url, data=values, chunks=(10, 4), storage_options=bucket.options)
    return url


def fit(url, bucket, **options):
    return solve(url, B, PENALTY, storage_options=bucket.options, **options)


def assert_right(result):
    np.testing.assert_allclose(result.coef, solve(A, B, PENALTY).coef, atol=1e-9)


def first_tries(fault, count=1):
    """Each distinct request fails `count` times."""
    tries = Counter()

    def decide(method, path):
        tries[method, path] += 1
        return fault if tries[method, path] <= count else None

    return decide


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
def test_a_cluster_fits_a_dataset_in_a_bucket_and_resumes_from_it(bucket, client, kind):
    url = f"s3://study/{kind.__name__}"
    data = write_dataset(f"{url}.zarr", kind(A), B, storage_options=bucket.options)
    options = {"client": client, "checkpoint": f"{url}-saved", "storage_options": bucket.options}
    first = solve(data.X, f"{url}.zarr/y", PENALTY, **options)
    Reference(A, B, PENALTY).check(first)
    bucket.mend()
    np.testing.assert_array_equal(solve(data.X, data.y, PENALTY, **options).coef, first.coef)
    assert not [path for _, path in bucket.requests if "/X/c/" in path or "/X/data/c/" in path]
    with pytest.raises(DataError, match="differs in: tol"):
        solve(data.X, data.y, PENALTY, tol=1e-3, **options)


def test_a_model_goes_to_a_bucket_and_predicts_from_it(bucket, ours):
    model = OrderedElasticNet(0.01, storage_options=bucket.options).fit(ours, B)
    save_model(model, "s3://study/model", storage_options=bucket.options)
    loaded = load_model("s3://study/model", storage_options=bucket.options)
    X = open_dataset("s3://study/ours.zarr", storage_options=bucket.options).X
    predicted = loaded.predict(X).compute(scheduler="threads")
    np.testing.assert_allclose(predicted, A @ model.coef_ + model.intercept_)
    assert KEY not in repr(model)


@pytest.mark.parametrize("suffix", ["csv", "zarr"])
def test_the_command_line_predicts_from_a_bucket_into_it(bucket, ours, suffix):
    model = OrderedElasticNet(0.01).fit(A, B)
    save_model(model, f"s3://study/{suffix}.model", storage_options=bucket.options)
    flags = [
        f"--storage-option={name}={bucket.options[name]}"
        for name in ("key", "secret", "endpoint_url")
    ]
    output = f"s3://study/predicted.{suffix}"
    command = ["predict", f"s3://study/{suffix}.model", "s3://study/ours.zarr", "-o", output]
    result = CliRunner().invoke(main, [*command, *flags])
    assert result.exit_code == 0, result.output
    if suffix == "csv":
        found = np.loadtxt(io.BytesIO(bucket.files.cat_file(output)), skiprows=1)
    else:
        (found,) = zarr.open_group(output, mode="r", storage_options=bucket.options).array_values()
    np.testing.assert_allclose(found[:], A @ model.coef_ + model.intercept_)


def test_other_fsspec_urls_serve_too():
    data = write_dataset("memory://dask-ol2-test/data.zarr", A, B)
    for _ in range(2):
        assert_right(solve(data.X, data.y, PENALTY, checkpoint="memory://dask-ol2-test/saved"))


def test_a_foreign_store_in_a_bucket_is_told_by_its_listing(bucket):
    url = write_foreign("s3://study/changing.zarr", A, bucket)
    for _ in range(2):
        assert_right(fit(url, bucket, checkpoint="s3://study/changing"))
    zarr.open_array(url, mode="r+", storage_options=bucket.options)[0, 0] = 9.0
    with pytest.raises(DataError, match="differs in: the matrix"):
        fit(url, bucket, checkpoint="s3://study/changing")


def test_blocks_are_fetched_together_with_one_request_each(bucket, foreign):
    together = threading.Barrier(4, timeout=PATIENCE)

    def meet(method, path):
        if "/c/" in path:
            together.wait()

    source = as_source(foreign, storage_options=bucket.options)
    spans = [(slice(top, top + 10), slice(0, 4)) for top in range(0, 40, 10)]
    bucket.mend()
    bucket.fault = meet
    assert source.remote
    blocks = list(source.readers(spans)[0].blocks(spans, Tally(), ahead=4))
    np.testing.assert_array_equal(np.vstack(blocks), A)
    assert [method for method, _ in bucket.requests] == ["GET"] * 4


@pytest.mark.filterwarnings("error::dask_ol2.DataWarning")
@pytest.mark.parametrize("fault", [500, 503, "cut short"])
def test_a_passing_fault_is_retried_and_not_taken_for_an_absent_chunk(bucket, foreign, fault):
    bucket.mend()
    bucket.fault = first_tries(fault, 2)
    assert_right(fit(foreign, bucket))
    assert bucket.requests.count(("GET", "/study/foreign.zarr/c/3/0")) == 3


def test_a_dataset_and_a_checkpoint_are_written_through_passing_faults(bucket):
    bucket.fault = first_tries(500)
    data = write_dataset("s3://study/stormy.zarr", A, B, storage_options=bucket.options)
    assert_right(fit(data.X, bucket, checkpoint="s3://study/stormy"))
    bucket.mend()
    assert bucket.files.exists("study/stormy/fit-all-0.npz")


@pytest.mark.parametrize("part", ["/c/2/", "zarr.json", "saved"])
def test_a_lasting_fault_is_an_error_and_not_an_absence(bucket, foreign, part):
    bucket.fault = lambda method, path: 503 if part in path else None
    with (
        dask.config.set({"ol2.storage-wait": "300ms"}),
        pytest.raises(OSError, match="Cannot (read|open|reach) s3://study/") as failure,
    ):
        fit(foreign, bucket, checkpoint="s3://study/saved" if part == "saved" else None)
    assert not isinstance(failure.value, FileNotFoundError)


@pytest.mark.parametrize("status", [400, 403])
def test_a_refusal_is_not_retried(bucket, foreign, status):
    bucket.mend()
    bucket.fault = lambda method, path: status if "/c/2/" in path else None
    with pytest.raises(OSError, match="the read failed"):
        fit(foreign, bucket)
    assert bucket.requests.count(("GET", "/study/foreign.zarr/c/2/0")) == 1


def test_a_bucket_that_may_not_be_listed_is_read_but_its_absent_chunk_is_an_error(bucket, ours):
    holed = write_foreign("s3://study/unlisted.zarr", A, bucket)
    bucket.files.rm("study/unlisted.zarr/c/1/0")
    bucket.fault = lambda method, path: "no listing"
    assert_right(fit(ours, bucket))
    with opened("s3://study/ours.zarr", ReadOptions(), storage_options=bucket.options) as data:
        np.testing.assert_array_equal(data.y[:], B)
    with pytest.raises(PermissionError, match="access was refused"):
        fit(holed, bucket)


def test_a_folder_made_by_the_console_is_empty(bucket):
    for name in ("saved", "data.zarr", "parts", "parts/k=1"):
        bucket.files.call_s3("put_object", Bucket="study", Key=f"console/{name}/", Body=b"")
    data = write_dataset("s3://study/console/data.zarr", A, B, storage_options=bucket.options)
    assert_right(fit(data.X, bucket, checkpoint="s3://study/console/saved"))
    with pytest.raises(FileExistsError, match="never overwritten"):
        write_dataset("s3://study/console/data.zarr", A, B, storage_options=bucket.options)
    bucket.files.pipe("study/console/parts/k=1/0.parquet", pd.DataFrame({"a": B}).to_parquet())
    with opened("s3://study/console/parts", ReadOptions(), storage_options=bucket.options) as data:
        np.testing.assert_array_equal(data.X[:], np.column_stack([B, np.ones(40)]))


@pytest.mark.parametrize("write", [pd.DataFrame.to_csv, pd.DataFrame.to_parquet])
def test_a_file_in_a_bucket_is_read_through_passing_faults(bucket, write):
    content, url = io.BytesIO(), f"s3://study/{write.__name__}"
    write(pd.DataFrame(A, columns=list("abcd")), content, index=False)
    bucket.files.pipe(url, content.getvalue())
    bucket.fault = first_tries(503)
    with opened(url, ReadOptions(), storage_options=bucket.options) as data:
        np.testing.assert_array_equal(data.X[:], A)


def test_a_chunk_that_is_really_absent_is_noticed(bucket):
    Study("s3://study/holed", "gram", (32, 4), bucket.options)
    bucket.files.rm("study/holed/gram.zarr/X/c/5/0")
    with pytest.raises(DataError, match="Chunk c/5/0 of s3://study/holed/gram.zarr/X is missing"):
        solve("s3://study/holed/gram.zarr/X", B[:32], PENALTY, storage_options=bucket.options)
    url = write_foreign("s3://study/holed/foreign.zarr", A, bucket)
    bucket.files.rm("study/holed/foreign.zarr/c/1/0")
    with pytest.warns(DataWarning, match="1 chunk"):
        fit(url, bucket)


def test_a_missing_bucket_or_store_is_named(bucket):
    for url in ("s3://study/typo.zarr", "s3://typo/data.zarr"):
        with pytest.raises(FileNotFoundError, match=f"{url} does not exist"):
            fit(url, bucket)
    with pytest.raises(FileNotFoundError, match="Cannot write s3://typo/saved"):
        solve(A, B, PENALTY, checkpoint="s3://typo/saved", storage_options=bucket.options)


@pytest.mark.parametrize("size", [3, 9 * 2**20], ids=["at once", "in parts"])
def test_a_failed_upload_leaves_the_old_file(bucket, size):
    location = Location.of("s3://study/kept", bucket.options)
    bucket.files.pipe("study/kept", b"old")
    bucket.fault = lambda method, path: 403 if method == "PUT" else None
    with pytest.raises(PermissionError, match="Cannot write s3://study/kept"):  # noqa: SIM117
        with location.writing() as file:
            file.write(bytes(size))
    assert location.read_bytes() == b"old"
    assert not bucket.files.list_multipart_uploads("study")
    bucket.mend()
    with location.writing() as file:
        file.write(bytes(size))
    assert location.read_bytes() == bytes(size)


def test_no_secret_reaches_a_message_a_log_a_task_name_or_a_file(bucket, client, ours, caplog):
    caplog.set_level(logging.INFO)
    options = {"client": client, "storage_options": bucket.options}
    model = OrderedElasticNet(0.01, checkpoint="s3://study/audit/saved", **options).fit(ours, B)
    save_model(model, "s3://study/audit/model", storage_options=bucket.options)
    data = open_dataset("s3://study/ours.zarr", storage_options=bucket.options)
    texts = [repr(model), repr(data), str(data.X.info), list(model.predict(ours).dask)]
    for part in ("/X/c/", "zarr.json", "refused/moments", "refused"):
        bucket.fault = lambda method, path, part=part: 403 if part in path else None
        with pytest.raises(OSError, match="Cannot .* s3://study/") as failure:
            fit(ours, bucket, client=client, checkpoint="s3://study/refused")
        texts += traceback.format_exception(failure.value)
    bucket.mend()
    assert "No, ***" in str(texts)
    logs = [client.get_worker_logs(), client.get_scheduler_logs(), client.get_events(), caplog.text]
    assert "Compute Failed" in str(logs)
    texts += [logs, list(client.cluster.scheduler.transition_log)]
    for path in bucket.files.find("study/audit") + bucket.files.find("study/ours.zarr"):
        texts.append(content := bucket.files.cat_file(path))
        if zipfile.is_zipfile(io.BytesIO(content)):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                texts += map(archive.read, archive.namelist())
    assert KEY not in str(texts)
    assert SECRET not in str(texts)


def test_a_store_unpickles_without_its_driver(bucket, ours):
    X = open_dataset("s3://study/ours.zarr", storage_options=bucket.options).X
    assert b"s3fs" not in pickle.dumps(X)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(X))[:], A)


@pytest.mark.parametrize(
    ("text", "options", "shown"),
    [
        ("ftp://me:pa@ss@127.0.0.1/a", {}, "ftp://***@127.0.0.1/a"),
        ("at https://127.0.0.1/a?sig=abc&se=1 now", {}, "at https://127.0.0.1/a?*** now"),
        ("bad hunter2", {"client_kwargs": {"aws_secret_access_key": "hunter2"}}, "bad ***"),
        ("bad Bearer xyz", {"headers": {"Authorization": "Bearer xyz"}}, "bad ***"),
        ("s3://a/b@c in eu-west-1", {"region": "eu-west-1"}, "s3://a/b@c in eu-west-1"),
    ],
)
def test_secrets_in_urls_and_nested_options_are_blanked(text, options, shown):
    assert redact(text, options) == shown


def test_a_plink_set_is_read_in_place(bucket, tmp_path):
    counts = np.random.default_rng(0).integers(3, size=(40, 30)).astype(float)
    bed(tmp_path / "c.bed", counts)
    for file in tmp_path.glob("c.*"):
        bucket.files.pipe(f"study/{file.name}", file.read_bytes())
    X = open_dataset("s3://study/c.bed", storage_options=bucket.options).X
    found, expected = (OrderedElasticNet(0.1, tol=1e-12).fit(each, B) for each in (X, counts))
    np.testing.assert_allclose(found.coef_, expected.coef_, atol=1e-5)


def test_an_empty_file_is_read_as_empty(bucket):
    bucket.files.pipe("study/empty", b"")
    assert Location.of("s3://study/empty", bucket.options).read_bytes() == b""


def test_a_piece_that_was_saved_after_the_listing_is_not_summed_again(
    bucket, monkeypatch, tmp_path
):
    """As when its worker is lost, and Dask repeats its task."""
    study = Study(tmp_path, "gram")
    options = {"checkpoint": "s3://study/repeated", "storage_options": bucket.options}
    first = study.solve(**options)
    bucket.files.rm(bucket.files.glob("study/repeated/fit-*"))
    monkeypatch.setattr(Checkpoint, "entries", lambda self: set())
    bucket.mend()
    np.testing.assert_array_equal(study.solve(**options).coef, first.coef)
    assert fetched(bucket, "/moments-")
    assert not [path for method, path in bucket.requests if method == "PUT" and "/moments" in path]


def fetched(bucket, name):
    return [path for method, path in bucket.requests if method == "GET" and name in path]


@pytest.mark.parametrize("row_group_size", [100_000, 4000])
def test_parquet_is_fetched_about_once_and_only_the_columns_that_are_read(
    bucket, tmp_path, row_group_size
):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(40_000, 20))).add_prefix("x")
    content = frame.to_parquet(row_group_size=row_group_size)
    bucket.files.pipe("study/one.parquet", content)
    for dropped in [], list(frame)[10:]:
        bucket.mend()
        options = {"drop": dropped, "storage_options": bucket.options, "force": True}
        found = convert("s3://study/one.parquet", tmp_path / "d.zarr", **options)
        np.testing.assert_array_equal(found.X[:], frame.drop(columns=dropped))
        assert bucket.sent < (0.55 if dropped else 1.05) * len(content)
        assert len(fetched(bucket, "one.parquet")) < 15


def test_a_small_parquet_file_in_a_folder_takes_one_request(bucket, tmp_path, client):
    for k in range(20):
        bucket.files.pipe(f"study/days/day={k:02}/a.parquet", pd.DataFrame({"a": [k]}).to_parquet())
    for where in None, client:
        bucket.mend()
        options = {"storage_options": bucket.options, "force": True, "client": where}
        found = convert("s3://study/days", tmp_path / "d.zarr", drop="day", **options)
        assert found.X[:, 0].tolist() == list(range(20))
        assert len(fetched(bucket, "a.parquet")) == 20
        assert len(bucket.requests) < 35


def test_parquet_that_changes_while_it_is_read_is_refused(bucket, tmp_path):
    first, second = (
        pd.DataFrame({"a": np.random.default_rng(seed).normal(size=200_000)}).to_parquet()
        for seed in range(2)
    )
    bucket.files.pipe("study/moving.parquet", first)

    def replace(method, path):
        if len(fetched(bucket, "moving.parquet")) == 3 and method == "GET":
            bucket.mend()
            bucket.files.pipe("study/moving.parquet", second)

    bucket.mend()
    bucket.fault = replace
    with pytest.raises((DataError, OSError), match="changed"):
        convert("s3://study/moving.parquet", tmp_path / "d.zarr", storage_options=bucket.options)
