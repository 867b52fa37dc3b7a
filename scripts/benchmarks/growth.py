"""Ten times the data: the time of a pass, and the workers' memory."""

from benchmarks.common import Run, heading, in_turn, row, verdict, watched_cluster
from benchmarks.passes import pass_timer
from benchmarks.problems import dense_store


def main(run: Run) -> None:
    heading(
        "A pass over ten times the data, two workers of 512 MiB",
        *("shape", "pass, s", "peak of a worker, MiB", "time against the smaller", "target"),
    )
    large = run.scaled(500_000)
    for dtype, wide in (("float64", False), ("float32", True)):
        before = 0.0
        for length in (large // 10, large):
            n, p = (1000, length) if wide else (length, 1000)
            data = dense_store(run, n, p, 20, dtype)
            with watched_cluster() as cluster, pass_timer(data, cluster.client) as one_pass:
                ((seconds, _),) = in_turn(2 * run.repeats + 1, one_pass)
                growth = ("", "")
                if before:
                    growth = f"{seconds / before:.1f}", f"≤ 12: {verdict(seconds <= 12 * before)}"
                row(f"{n:,} × {p:,} {dtype}", f"{seconds:.2f}", cluster.peak_mib, *growth)
            before = seconds
