"""Pickles a model and opened cohorts, with whichever release of the package is imported.

The stored archive came from `python released.py pickled_by_0.2.0.zip`, run under that release.
A pickled cohort names its files, so they lie in fsspec's memory, which has the same paths anywhere.
"""

import contextlib
import os
import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import fsspec
import numpy as np

import dask_ol2 as ol2

FOLDER = "memory://pickled-cohorts"
ROWS = np.arange(24)
#: PLINK's codes for four variants, of which 1 is a missing call.
CODES = np.array([ROWS * k // 3 % 4 for k in (1, 2, 4, 5)])
TRAIT = 2 * CODES[0] - CODES[2] + ROWS % 5 / 4 + 10


def write_set(prefix, codes, lines):
    packed = codes.reshape(-1, 4) @ [1, 4, 16, 64]
    Path(f"{prefix}.bed").write_bytes(bytes([0x6C, 0x1B, 1, *packed.tolist()]))
    Path(f"{prefix}.bim").write_text("".join(f"{line}\n" for line in lines))
    Path(f"{prefix}.fam").write_text("".join(f"0 p{k} 0 0 0 {TRAIT[k]}\n" for k in ROWS))


def write():
    write_set("few", CODES, [f"1 rs{j} 0 {500 + j} A G" for j in range(4)])
    ol2.convert("few.bed", "calls.zarr")
    fsspec.filesystem("memory").put("calls.zarr", f"{FOLDER}/calls.zarr", recursive=True)
    data = ol2.open_dataset(f"{FOLDER}/calls.zarr")
    model = ol2.OrderedLasso(0.02).fit(data.X, data.y)
    np.save("predicted.npy", np.asarray(model.predict(data.X)))
    Path("model.pickle").write_bytes(pickle.dumps(model))
    Path("cohort.pickle").write_bytes(pickle.dumps(data))


if __name__ == "__main__":
    archive = os.path.abspath(sys.argv[1]).removesuffix(".zip")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write()
        shutil.make_archive(archive, "zip")
