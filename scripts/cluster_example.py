"""Writes a synthetic dataset and fits it on a running cluster, with a checkpoint.

    python scripts/cluster_example.py "$(scripts/cluster.sh start)" /tmp/example

The workers must see the folder at the same path. A second run answers from the checkpoint.
"""

import argparse
from pathlib import Path

import dask.array as da
from dask.distributed import Client

from dask_ol2 import OrderedPenalty, open_dataset, sequences, solve, write_dataset

parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
parser.add_argument("scheduler", help="its address, such as tcp://127.0.0.1:8786")
parser.add_argument("folder", type=Path, help="for the dataset and the checkpoint")
arguments = parser.parse_args()
arguments.folder.mkdir(parents=True, exist_ok=True)
path, n, p = arguments.folder / "example.zarr", 40_000, 100

with Client(arguments.scheduler):
    if not path.exists():
        random = da.random.default_rng(0)
        X = random.standard_normal((n, p), chunks=(10_000, p))
        y = 2 * X[:, 3] - X[:, 7] + random.standard_normal(n, chunks=10_000)
        write_dataset(path, X, y)
    data, weights = open_dataset(path), 0.01 * n * sequences.bh(p, q=0.1)
    penalty = OrderedPenalty(l1=0.9 * weights, l2=0.1 * weights)
    fit = solve(data.X, data.y, penalty, checkpoint=arguments.folder / "checkpoint")

print(f"features {fit.coef.nonzero()[0].tolist()}, gap {fit.gap:.1e}, {fit.n_passes:g} passes")
