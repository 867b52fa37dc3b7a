"""The peers' table as a chart."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.contest import Match

FASTER, SLOWER = "#2a6f97", "#c8452d"


def draw(matches: Sequence[Match], path: Path) -> None:
    """A panel for each peer, with bars from 1: to the right where we are faster."""
    panels: dict[str, list[Match]] = {}
    for match in matches:
        panels.setdefault(match.group.split()[0], []).append(match)
    labels = {match: _label(match) for match in matches}
    rows = list(dict.fromkeys(labels[match] for panel in panels.values() for match in panel))
    figure = Figure(figsize=(4 + 2.8 * len(panels), 1.2 + 0.24 * len(rows)), layout="constrained")
    axes = figure.subplots(1, len(panels), sharex=True, sharey=True, squeeze=False)[0]
    for ax, (title, panel) in zip(axes, panels.items(), strict=True):
        for match in panel:
            place, ratio = rows.index(labels[match]), match.ratio
            ax.barh(place, ratio - 1, left=1, color=FASTER if ratio >= 1 else SLOWER)
            text = ">" * match.failed + format(ratio, ".2g" if ratio < 10 else ".0f")
            ax.text(max(ratio, 1) * 1.1, place, text, va="center", size=8)
        ax.axvline(1, color="black", linewidth=0.8)
        ax.set(title=title, xscale="log", xlabel="times as fast as the peer")
    ratios = [1.0, *(match.ratio for match in matches)]
    axes[0].set(xlim=(min(ratios) / 1.5, max(ratios) * 3), ylim=(len(rows) - 0.4, -0.6))
    axes[0].set_yticks(range(len(rows)), rows, size=8)
    figure.savefig(path, dpi=100)


def _label(match: Match) -> str:
    single = match.group in ("sortedl1", "ElasticNet", "Ridge")
    return match.label if single else f"{match.group}: {match.label}"
