"""Runs fits, in each strategy in turn, while workers are killed at seeded random moments.

Every fit must be certified, and equal bit for bit to the one that was left in peace.
"""

import argparse
import os
import signal
import sys
import tempfile
from contextlib import suppress
from typing import Any

import numpy as np
from distributed import Client, SchedulerPlugin

from dask_ol2 import OrderedPenalty, Settings, sequences, solve, write_dataset
from dask_ol2.cluster.local import local_client
from dask_ol2.synthetic import Design

WORKERS, MEMORY, START_SECONDS = 2, 2**30, 300
#: Too little to cache the data, so that the streaming strategies read it in every pass.
FIT_MEMORY = "150MB"
#: Rows, columns, and the l1 and l2 weights as multiples of the BH sequence.
PROBLEMS = {
    "matrix_free": (60_000, 200, 1000, 20_000),
    "kernel": (200, 60_000, 0, 1000),
    "working_set": (200, 60_000, 15, 5),
    "gram": (60_000, 200, 1000, 1000),
}


class Killer(SchedulerPlugin):
    """Counts the tasks that are sent to workers, and kills a process at each chosen count."""

    def __init__(self) -> None:
        self.arm({})

    def arm(self, victims: dict[int, int]) -> None:
        self.victims, self.sent = victims, 0
        self.moments: list[str] = []

    def transition(self, key: Any, start: str, finish: str, *_: Any, **__: Any) -> None:
        if finish == "processing":
            self.sent += 1
            if self.sent in self.victims:
                with suppress(ProcessLookupError):
                    os.kill(self.victims[self.sent], signal.SIGKILL)
                    self.moments.append(f"{self.sent} ({key[0].partition('-')[0]})")


class Trial:
    def __init__(self, client: Client, killer: Killer, strategy: str, folder: str) -> None:
        self._client, self._killer, self._strategy = client, killer, strategy
        n, p, l1, l2 = PROBLEMS[strategy]
        self._data = write_dataset(f"{folder}/{strategy}.zarr", *Design(n, p, 5).arrays())
        weights = sequences.bh(p, 0.1)
        self._penalty = OrderedPenalty(l1=l1 * weights, l2=l2 * weights)
        self.expected = self._fit({})
        self._tasks = killer.sent

    def _fit(self, victims: dict[int, int]) -> Any:
        self._killer.arm(victims)
        return solve(
            self._data.X,
            self._data.y,
            self._penalty,
            fit_intercept=True,
            strategy=self._strategy,
            settings=Settings(polish=False),
            memory_limit=FIT_MEMORY,
            progress=False,
        )

    def disturbed(self, random: np.random.Generator) -> Any:
        """One worker dies, or all of them. Their nannies start others."""
        count = random.integers(1, WORKERS + 1)
        moments = 1 + random.choice(self._tasks, count, replace=False)
        victims = random.permutation(sorted(self._client.run(os.getpid).values()))
        return self._fit(dict(zip(moments.tolist(), victims.tolist(), strict=False)))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    random, killer = np.random.default_rng(arguments.seed), Killer()
    trials: dict[str, Trial] = {}
    good = kills = 0
    with tempfile.TemporaryDirectory() as folder, local_client(WORKERS, MEMORY) as client:
        client.cluster.scheduler.add_plugin(killer)
        for number in range(arguments.fits):
            killer.arm({})
            client.wait_for_workers(WORKERS, START_SECONDS)
            strategy = list(PROBLEMS)[number % len(PROBLEMS)]
            if strategy not in trials:
                trials[strategy] = Trial(client, killer, strategy, folder)
            fit, expected = trials[strategy].disturbed(random), trials[strategy].expected
            equal = np.array_equal(fit.coef, expected.coef) and fit.intercept == expected.intercept
            good += fit.converged and equal and bool(killer.moments)
            kills += len(killer.moments)
            verdict = "equal" if equal else f"DIFFERS by {abs(fit.coef - expected.coef).max():.1e}"
            print(
                f"{number + 1:3} {fit.strategy:12} gap {fit.gap:.1e}, {verdict}; "
                f"killed at task {' and '.join(killer.moments) or 'NONE'}",
                flush=True,
            )
    print(f"{good} of {arguments.fits} fits certified and equal, through {kills} killed workers")
    return int(good < arguments.fits)


if __name__ == "__main__":
    sys.exit(main())
