"""Data in an object store: the bytes fetched, the cost of latency, and conversion on workers."""

import shutil
import tempfile
import time
import uuid
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import s3fs

from benchmarks.common import (
    MIB,
    Run,
    heading,
    in_a_fresh_process,
    in_turn,
    peak_resident,
    row,
    timed,
    verdict,
    watched_cluster,
)
from benchmarks.object_store import BUCKET, Proxy, proxied, seaweed
from dask_ol2 import OrderedElasticNet, convert, open_dataset, write_dataset

BYTES_TARGET, FILES_TARGET, PASS_TARGET, CLIENT_TARGET = 1.2, 2.0, 1.3, 0.2
DELAY, COLUMNS, FILES = 0.03, 100, 200
LAKE = f"s3://{BUCKET}"


def _parquet(run: Run, name: str, rows: int, group: int) -> Path:
    """Normal values under the names y, g1, g2 ..., with pyarrow's defaults."""
    path = run.folder / f"lake-{rows}-{group}-{run.seed}" / name
    if path.exists():
        return path
    path.parent.mkdir(exist_ok=True)
    rng, names = np.random.default_rng([run.seed, *name.encode()]), ["y"]
    names += [f"g{k}" for k in range(1, COLUMNS)]
    schema = pa.schema([(column, pa.float64()) for column in names])
    with pq.ParquetWriter(unfinished := path.with_suffix(".partial"), schema) as writer:
        for top in range(0, rows, group):
            values = rng.normal(size=(COLUMNS, min(group, rows - top)))
            writer.write_table(pa.table(list(values), schema=schema), group)
    return unfinished.rename(path)


def _convert(source: Any, folder: Path, **options: Any) -> int:
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        return convert(source, f"{scratch}/out", target="y", progress=False, **options).shape[0]


def _bytes(run: Run, files: Any, proxy: Proxy, options: dict[str, Any]) -> None:
    heading(
        "Converting one Parquet file from S3",
        *("row groups", "size", "requests", "fetched", f"≤ {BYTES_TARGET}×"),
    )
    rows = run.scaled(500_000)
    for group in (rows, 10_000) * run.wants("bytes"):
        path = _parquet(run, "one.parquet", rows, group)
        files.put(str(path), f"{BUCKET}/one.parquet")
        proxy.reset(0)
        whole = _convert(f"{LAKE}/one.parquet", run.folder, storage_options=options) == rows
        size = path.stat().st_size
        figures = f"{size / 1e6:.0f} MB", proxy.requests.value, f"{proxy.sent.value / size:.2f}×"
        met = whole and proxy.sent.value <= BYTES_TARGET * size
        row(f"of {group:,} rows", *figures, verdict(met))


def _delayed(run: Run, proxy: Proxy, label: str, target: float, work: Callable[[], bool]) -> None:
    def after(delay: float) -> bool:
        proxy.reset(delay)
        return work()

    after(0)  # the server's caches, and the connections
    (plain, _), (slow, whole) = in_turn(run.repeats, partial(after, 0), partial(after, DELAY))
    times = f"{plain:.2f} s", f"{slow:.2f} s", f"{slow / plain:.2f}×", f"≤ {target}×"
    row(label, proxy.requests.value, *times, verdict(whole and slow <= target * plain))


def _latency(run: Run, files: Any, proxy: Proxy, options: dict[str, Any]) -> None:
    heading(
        f"With {DELAY * 1000:.0f} ms added to each request",
        *("work", "requests", "with none", "delayed", "ratio", "target", ""),
    )
    if run.wants("files"):
        rows = run.scaled(500)
        for k in range(FILES):
            path = _parquet(run, f"{k:03}.parquet", rows, rows)
            files.put(str(path), f"{BUCKET}/small/{path.name}")
        work = partial(_convert, f"{LAKE}/small", run.folder, storage_options=options)
        label = f"converting {FILES} files of {rows:,} rows"
        _delayed(run, proxy, label, FILES_TARGET, lambda: work() == FILES * rows)
    if run.wants("pass"):
        proxy.reset(0)
        X = np.random.default_rng(run.seed).normal(size=(run.scaled(250_000), 500))
        write_dataset(f"{LAKE}/tall.zarr", X, X[:, :5].sum(axis=1), storage_options=options)
        data = open_dataset(f"{LAKE}/tall.zarr", storage_options=options)
        size = f"{X.nbytes / 1e9:.0f} GB"
        del X
        with watched_cluster() as cluster:

            def fit(saves: bool) -> bool:
                model = OrderedElasticNet(0.01, client=cluster.client, storage_options=options)
                model.set_params(checkpoint=f"{LAKE}/{uuid.uuid4().hex}" if saves else None)
                return bool(model.fit(data.X, data.y).converged_ and model.n_passes_ == 1)

            for saves, how in enumerate(("", ", with a checkpoint there")):
                label = f"a fit of {size}, in one pass{how}"
                _delayed(run, proxy, label, PASS_TARGET, partial(fit, bool(saves)))


def _on_workers(source: Path, folder: Path) -> tuple[Any, ...]:
    """The client's process has the scheduler too."""

    def spent() -> float:
        return sum(sum(psutil.Process(pid).cpu_times()[:2]) for pid in workers)

    with watched_cluster() as cluster:
        workers = [child.pid for child in psutil.Process().children()]
        before = time.process_time(), spent()
        seconds, rows = timed(partial(_convert, source, folder, client=cluster.client))
        own = time.process_time() - before[0]
        share = own / (own + spent() - before[1]) if not cluster.restarts else float("nan")
        return rows, seconds, share, peak_resident() // MIB, cluster.peak_mib, cluster.restarts


def _workers(run: Run) -> None:
    heading(
        "Converting Parquet on two workers of 512 MiB",
        *("input", "size", "time", "in one process", "client's share", "client's peak"),
        *("workers' peak", "restarts", f"none, and ≤ {CLIENT_TARGET:.0%}"),
    )
    for count, rows, group in ((4, 1_250_000, 2**20), (40, 125_000, 25_000)) * run.wants("workers"):
        rows = run.scaled(rows)
        paths = [_parquet(run, f"{k:02}.parquet", rows, group) for k in range(count)]
        source, size = paths[0].parent, sum(path.stat().st_size for path in paths)
        found, seconds, share, *peaks, restarts = in_a_fresh_process(
            _on_workers, source, run.folder
        )
        alone, _ = timed(partial(in_a_fresh_process, _convert, source, run.folder))
        row(
            f"{count} files, in row groups of {min(group, rows):,}",
            *(f"{size / 1e9:.1f} GB", f"{seconds:.1f} s", f"{alone:.1f} s", f"{share:.0%}"),
            *(f"{peak} MiB" for peak in peaks),
            restarts,
            verdict(found == count * rows and not restarts and share <= CLIENT_TARGET),
        )


def main(run: Run) -> None:
    _workers(run)
    if not shutil.which("weed"):
        print("\nThe rows on S3 need `weed` on the PATH. conda-forge has it, as seaweedfs.")
    elif any(map(run.wants, ("bytes", "files", "pass"))):
        with (
            tempfile.TemporaryDirectory(dir=run.folder) as scratch,
            seaweed(Path(scratch, "weed")) as direct,
            proxied(direct) as (proxy, options),
        ):
            for table in _bytes, _latency:
                table(run, s3fs.S3FileSystem(**direct), proxy, options)
