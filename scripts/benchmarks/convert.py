"""Conversion: a long CSV beside pyarrow's own read, a very wide one, and turning a matrix."""

import shutil
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import zarr
from pyarrow import csv

from benchmarks.common import (
    MIB,
    Run,
    heading,
    in_a_fresh_process,
    peak_resident,
    row,
    timed,
    verdict,
)
from dask_ol2.errors import DataWarning
from dask_ol2.formats.conversion import convert
from dask_ol2.formats.options import ReadOptions

MEMORY_TARGET, TIME_TARGET = 512, 1.5
#: Cells that are generated at a time.
CELLS = 2**20
#: The levels of ten text columns. With the many, the result is sparse.
LEVELS = {"few": (2, 2, 3, 3, 4, 5, 7, 12, 20, 50), "many": (2, 2, 3, 3, 4, 5, 7, 12, 200, 5000)}


def _words(rng: np.random.Generator, rows: int, count: int, is_end: bool) -> Any:
    """As long as the numbers are. The last row of a file has a level of its own."""
    codes = rng.integers(count, size=rows)
    codes[-1] = count if is_end else codes[-1]
    return pa.array([f"kind{k:04}" for k in range(count + 1)]).take(codes)


def _csv_file(run: Run, n: int, p: int, levels: tuple[int, ...] = ()) -> Path:
    """Normal values with six decimals, under the names y, g1, g2 ... The last may be of text."""
    path = run.folder / f"table-{n}x{p}{f'-text{sum(levels)}' * bool(levels)}-{run.seed}.csv"
    if path.exists():
        return path
    rng, step = np.random.default_rng(run.seed), max(1, CELLS // p)
    with open(partial := path.with_suffix(".partial"), "wb") as file:
        file.write(",".join(["y", *(f"g{k}" for k in range(1, p))]).encode() + b"\n")
        for top in range(0, n, step):
            rows, width = min(step, n - top), p - len(levels)
            cells = pa.array(rng.normal(size=rows * width).round(6)).cast(pa.string())
            lines = pc.binary_join(
                pa.ListArray.from_arrays(range(0, len(cells) + 1, width), cells), ","
            )
            if levels:
                words = (_words(rng, rows, count, top + rows == n) for count in levels)
                lines = pc.binary_join_element_wise(lines, *words, ",")
            file.write("\n".join(lines.to_pylist()).encode() + b"\n")
    return partial.rename(path)


def _store_by_columns(run: Run, n: int, p: int) -> Path:
    path = run.folder / f"columns-{n}x{p}-{run.seed}.zarr"
    if path.exists():
        return path
    rng, step, partial = np.random.default_rng(run.seed), max(1, CELLS // n), path.with_suffix(".p")
    array = zarr.create_array(
        partial, shape=(n, p), chunks=(n, step), dtype=float, compressors=None, overwrite=True
    )
    for left in range(0, p, step):
        array[:, left : left + step] = rng.normal(size=(n, min(step, p - left)))
    return partial.rename(path)


def _stream(path: Path) -> int:
    return sum(batch.num_rows for batch in csv.open_csv(path))


def _convert(path: Path, options: ReadOptions) -> tuple[int, int]:
    warnings.simplefilter("ignore", DataWarning)
    return convert(path, path.with_suffix(".out"), options, progress=False).shape


def _measure(work: Callable[..., Any], path: Path, *arguments: Any) -> tuple[float, int, Any]:
    shutil.rmtree(path.with_suffix(".out"), ignore_errors=True)
    seconds, result = timed(lambda: work(path, *arguments))
    shutil.rmtree(path.with_suffix(".out"), ignore_errors=True)
    return seconds, peak_resident() // MIB, result


def _in_turn(*jobs: tuple[Any, ...]) -> list[tuple[float, int, Any]]:
    """Each job's seconds, peak MiB and result, from one run in a fresh process."""
    return [in_a_fresh_process(_measure, *job) for job in jobs]


def _size(path: Path) -> str:
    files = [path] if path.is_file() else [file for file in path.rglob("*") if file.is_file()]
    return f"{sum(file.stat().st_size for file in files) / 1e9:.2f} GB"


def main(run: Run) -> None:
    target = ReadOptions(target="y")
    heading(
        "Converting a CSV, beside pyarrow's streaming read of it",
        *("input", "size", "convert", "pyarrow", "ratio", "peak memory"),
        f"≤ {TIME_TARGET}× and ≤ {MEMORY_TARGET} MiB",
    )
    if run.wants("long"):
        path = _csv_file(run, n := run.scaled(2_150_000), 100)
        (ours, peak, shape), (theirs, _, rows) = _in_turn((_convert, path, target), (_stream, path))
        whole = shape == (n, 99) and rows == n
        met = whole and ours <= TIME_TARGET * theirs and peak <= MEMORY_TARGET
        times = f"{ours:.1f} s", f"{theirs:.1f} s", f"{ours / theirs:.2f}×"
        row(f"long, {n:,} × 100", _size(path), *times, f"{peak} MiB", verdict(met))

    heading(
        "Converting a CSV with ten text columns, beside one of numbers alone",
        *("levels", "size", "features", "with text", "without", "ratio", "peak memory"),
        f"≤ {TIME_TARGET}× and ≤ {MEMORY_TARGET} MiB",
    )
    for label, levels in LEVELS.items():
        if run.wants(f"text {label}"):
            paths = [_csv_file(run, run.scaled(2_150_000), 100, each) for each in (levels, ())]
            (ours, peak, shape), (plain, *_) = _in_turn(*((_convert, p, target) for p in paths))
            whole = shape[1] == 99 + sum(levels)
            met = whole and ours <= TIME_TARGET * plain and peak <= MEMORY_TARGET
            times = f"{ours:.1f} s", f"{plain:.1f} s", f"{ours / plain:.2f}×"
            row(label, _size(paths[0]), f"{shape[1]:,}", *times, f"{peak} MiB", verdict(met))

    heading("Converting against the grain", "input", "size", "result", "time", "peak memory")
    turned = ReadOptions(transpose=True, header=True)
    cases = [("wide CSV", _csv_file, 200, run.scaled(500_000) + 1, target)]
    for size in (250_000, 500_000):  # two sizes show how the time grows
        cases.append(("transposed CSV", _csv_file, run.scaled(size), 200, turned))
    for size in (250_000, 500_000):
        cases.append(("rechunked store", _store_by_columns, run.scaled(size), 500, ReadOptions()))
    for label, make, n, p, options in cases:
        if run.wants(label):
            path = make(run, n, p)
            ((seconds, peak, shape),) = _in_turn((_convert, path, options))
            row(
                label,
                _size(path),
                f"{shape[0]:,} × {shape[1]:,}",
                f"{seconds:.1f} s",
                f"{peak} MiB",
            )
