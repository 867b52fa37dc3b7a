"""The main job: the 4 GB tall store on two workers of 512 MiB, beside its floors."""

from functools import partial
from typing import Any

import zarr
from distributed import Client, LocalCluster

from benchmarks.common import Run, heading, in_turn, row, timed, verdict, watched_cluster
from benchmarks.passes import pass_timer
from benchmarks.problems import alpha_max, tall_store
from dask_ol2 import OrderedElasticNetCV, OrderedPenalty, sequences, solve
from dask_ol2.storage.stores import CheckedArray
from dask_ol2.storage.tally import Tally

READ_TASKS = 16


def _through_zarr(array: "zarr.Array[Any]", bands: list[int]) -> None:
    for band in bands:
        array.blocks[band]


def _as_we_read(array: "zarr.Array[Any]", bands: list[int]) -> None:
    (n, p), height, checked = array.shape, array.chunks[0], CheckedArray(array, Tally())
    for band in bands:
        checked[band * height : min(n, (band + 1) * height), 0:p]


def bare_read(client: Client, read: Any, array: "zarr.Array[Any]") -> None:
    """The workers read and verify every chunk, and do nothing with it."""
    bands = list(range(array.cdata_shape[0]))
    shares = [bands[k::READ_TASKS] for k in range(READ_TASKS)]
    client.gather([client.submit(read, array, share, pure=False) for share in shares])


def _plain_copy(run: Run, X: Any) -> Any:
    """As zarr itself writes it with no compression: no checksums, and none of our marks."""
    path = run.folder / f"plain-{X.shape[0]}-seed{run.seed}.zarr"
    if not path.exists():
        draft = path.with_suffix(".partial")
        layout = {"shape": X.shape, "chunks": X.chunks, "dtype": X.dtype, "compressors": None}
        copy = zarr.create_array(draft, overwrite=True, **layout)
        for band in range(X.cdata_shape[0]):
            copy.blocks[band] = X.blocks[band]
        draft.rename(path)
    return zarr.open_array(path, mode="r")


def _singles(run: Run, A: Any, y: Any, fits: dict[str, tuple[Any, OrderedPenalty]]) -> float:
    """Fits of these stores with these penalties, which share one floor. Returns the last's time."""
    works = [partial(solve, X, y, penalty, fit_intercept=True) for X, penalty in fits.values()]
    *timings, (floor, _) = in_turn(run.repeats, *works, lambda: A.T @ A)
    for name, (single, fit) in zip(fits, timings, strict=True):
        met = single <= 1.15 * floor and fit.converged and fit.n_passes == 1
        times = f"{single:.2f}", "`A.T @ A` in memory", f"{floor:.2f}", f"{single / floor:.2f}"
        row(name, *times, f"≤ 1.15: {verdict(met)}", f"{fit.n_passes:g}", f"{fit.gap:.0e}")
    return single


def main(run: Run) -> None:
    data = tall_store(run)
    A, (n, p) = data.X[:], data.shape
    lam, top = sequences.bh(p, 0.1), alpha_max(data.X, data.y)
    net, plain = OrderedPenalty(top / 12 * lam, 10 * lam), _plain_copy(run, data.X)
    columns = "ours, s", "floor", "floor, s", "ratio", "target", "passes", "gap"
    heading(f"{n:,} × {p:,} float64, two workers of 512 MiB", "work", *columns)
    with watched_cluster() as cluster:
        client = cluster.client
        fits = {
            "elastic net, from a plain store": (plain, net),
            "ridge": (data.X, OrderedPenalty(l2=10_000 * lam)),
            "elastic net": (data.X, net),
        }
        single = _singles(run, A, data.y, fits)
        if run.wants("pass"):
            floors = {
                "a bare read by zarr": _through_zarr,
                "a bare read by our reader": _as_we_read,
            }
            reads = [partial(bare_read, client, read, data.X) for read in floors.values()]
            with pass_timer(data, client) as one_pass:
                (ours, _), *others = in_turn(2 * run.repeats + 1, one_pass, *reads)
            for name, (floor, _) in zip(floors, others, strict=True):
                times = f"{ours:.2f}", name, f"{floor:.2f}", f"{ours / floor:.2f}"
                row("a streaming pass", *times, f"≤ 1.5: {verdict(ours <= 1.5 * floor)}", 1, "")
        if run.wants("search"):
            seconds, model = timed(
                lambda: OrderedElasticNetCV(alphas=100, cv=5).fit(data.X, data.y)
            )
            times = f"{seconds:.2f}", "a single fit", f"{single:.2f}", f"{seconds / single:.2f}"
            target = f"one pass: {verdict(model.n_passes_ == 1)}"
            row("5 folds × 100 alphas", *times, target, f"{model.n_passes_:g}", f"{model.gap_:.0e}")
        restarts, peak = cluster.restarts, cluster.peak_mib
    if run.wants("defaults"):
        own = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "512MiB"}
        with LocalCluster(**own, dashboard_address="127.0.0.1:0") as plainly, Client(plainly):
            name = "elastic net, on workers with Dask's defaults"
            _singles(run, A, data.y, {name: (data.X, net)})
    print(f"\nWorkers restarted: {restarts}. Peak of a worker: {peak} MiB.")
