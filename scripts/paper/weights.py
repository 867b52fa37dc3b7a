"""The paper's Figure 1: its sequences at p = 5,000, as printed and as held flat."""

import numpy as np
from matplotlib.figure import Figure

from dask_ol2 import plots, sequences
from dask_ol2.arrays import Vector
from paper.page import Page

P = 5000


def as_printed(p: int, n: int, q: float) -> Vector:
    """λ_BH,k · √(1 + Σ_{j<k} λ_BH,j² / (n − k)), for each k < n. At k = n it is not finite."""
    base = sequences.bh(p, q)[: n - 1]
    earlier = np.cumsum(base**2) - base**2
    return base * np.sqrt(1 + earlier / (n - np.arange(1, base.size + 1)))


def run(page: Page) -> None:
    figure, rows = Figure(figsize=(10, 3.8), layout="constrained"), []
    for ax, q in zip(figure.subplots(1, 2), (0.4, 0.055), strict=True):
        plots.sequence(sequences.bh(P, q), ax=ax, label="BH")
        for n, name in ((P, "n = p"), (2 * P, "n = 2p")):
            printed, flat = as_printed(P, n, q), sequences.adjusted(P, n, q)
            plots.sequence(flat, ax=ax, label=f"{name}, held flat")
            style = {"color": ax.lines[-1].get_color(), "linestyle": "--"}
            ax.plot(np.arange(1, printed.size + 1), printed, label=f"{name}, as printed", **style)
            rises = np.flatnonzero(np.diff(printed) > 0)
            turn = f"{rises[0] + 1:,}" if rises.size else "never"
            last = f"{printed[-1]:.3f}" if printed.size == P else "not finite"
            rows.append([q, name, f"{printed[0]:.3f}", turn, last, f"{flat[-1]:.3f}"])
        ax.set(title=f"q = {q}", ylim=(0, 8))
        ax.legend(fontsize="small", loc="upper left")
    page.figure("paper-sequences", figure)
    columns = ["q", "n", "λ₁", "rises after k", "λ_p as printed", "λ_p held flat"]
    page.table("sequences", columns, rows)
