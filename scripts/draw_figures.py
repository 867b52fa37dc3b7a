"""Draws the pictures of the README and of docs/guide.md, from the guide's worked example.

python scripts/draw_figures.py
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from sklearn.linear_model import LassoCV

from dask_ol2 import OrderedAutoRegressor, OrderedLassoCV, OrderedSelector

FIGURES = Path(__file__).parents[1] / "docs" / "figures"
TRUE_FEATURES = 30
GREY, BLUE, RED = "#8c8c8c", "#1f6fb4", "#c8452d"


def draw(rng: np.random.Generator, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The features, and the target without its noise."""
    shared = np.repeat(rng.standard_normal((rows, 20)), 10, axis=1)
    X = np.sqrt(0.9) * shared + np.sqrt(0.1) * rng.standard_normal((rows, 200))
    return X, X[:, :TRUE_FEATURES].sum(axis=1)


def answer(X: np.ndarray, y: np.ndarray, new_X: np.ndarray, signal: np.ndarray) -> Figure:
    lasso, auto = LassoCV(max_iter=10**5).fit(X, y), OrderedAutoRegressor().fit(X, y)
    figure = Figure(figsize=(10, 2.9), layout="constrained")
    errors, lists = figure.subplots(1, 2, width_ratios=[2, 3])
    for name, model, colour in ("scikit-learn's LassoCV", lasso, GREY), ("fit --auto", auto, BLUE):
        missed = model.predict(new_X) - signal
        label = f"{name}\nmean square {np.mean(missed**2):.0f}"
        errors.hist(missed, np.linspace(-15, 15, 46), color=colour, alpha=0.6, label=label)
    errors.set(xlabel="prediction less the true signal, on new rows", yticks=[], xlim=(-15, 28))
    errors.set_title("A model that predicts well", size=11)
    errors.legend(frameon=False, fontsize=9, loc="upper right")
    found = OrderedSelector().fit(X, y).discoveries_
    members = np.concatenate([each.members for each in found])
    lists.axvspan(-0.5, TRUE_FEATURES - 0.5, color=BLUE, alpha=0.1, linewidth=0)
    for height, name, listed in (
        (1, "LassoCV keeps", lasso.coef_.nonzero()[0]),
        (0, f"select lists {len(found)} groups:", members),
    ):
        is_true = listed < TRUE_FEATURES
        lists.bar(listed, 0.45, 1, height, color=np.where(is_true, BLUE, RED))
        text = f"{name} {is_true.sum()} of {TRUE_FEATURES} true features, and {sum(~is_true)} false"
        lists.text(TRUE_FEATURES + 3, height + 0.55, text, size=10)
    lists.set(xlabel="feature; the shaded ones matter", xlim=(-2, 200), ylim=(-0.2, 1.9), yticks=[])
    lists.set_title("A short list that can be trusted", size=11)
    for axes in figure.axes:
        axes.spines["left"].set_visible(False)
    return figure


def ordering(X: np.ndarray, y: np.ndarray) -> Figure:
    figure = Figure(figsize=(10, 2.9), layout="constrained")
    weights, *panels = figure.subplots(1, 3, width_ratios=[2, 3, 3])
    panels[1].sharey(panels[0])
    places = np.arange(1, X.shape[1] + 1)
    models = [("lasso", "constant", GREY), ("ordered lasso", "bh", BLUE)]
    for panel, (name, sequence, colour) in zip(panels, models, strict=True):
        model = OrderedLassoCV(sequence=sequence, alphas=30).fit(X, y)
        weights.plot(places, model.alpha_ * model.sequence_, color=colour, label=name)
        kept = np.count_nonzero(model.coef_[:TRUE_FEATURES])
        panel.bar(places, model.coef_, width=1, color=colour)
        panel.stairs([1, 0], [0.5, TRUE_FEATURES + 0.5, places[-1]], color="black", label="truth")
        panel.set(xlabel="feature", ylabel="coefficient")
        panel.set_title(f"{name}: {kept} of {TRUE_FEATURES} true features", size=11)
        panel.legend(frameon=False)
    weights.set(xlabel="rank of the coefficient", ylabel="weight", ylim=(0, None))
    weights.set_title("the penalty", size=11)
    weights.legend(frameon=False)
    return figure


def main() -> None:
    X, signal = draw(rng := np.random.default_rng(0), 100)
    y = signal + 8 * rng.standard_normal(100)
    for name, figure in ("answer", answer(X, y, *draw(rng, 10_000))), ("ordering", ordering(X, y)):
        for axes in figure.axes:
            axes.spines[["top", "right"]].set_visible(False)
        figure.savefig(FIGURES / f"{name}.png", dpi=110)


if __name__ == "__main__":
    main()
