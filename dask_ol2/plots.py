"""Plots of sequences and fits. Each draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dask_ol2 import checks
from dask_ol2.arrays import Indices, Mask, Matrix, Vector
from dask_ol2.docstrings import filled
from dask_ol2.estimators.names import feature_names
from dask_ol2.estimators.ranking import as_penalised, contrast, covariate_mask, ranked, ranked_apart
from dask_ol2.fitting.discoveries import LEAST_FOR_ANY, LEAST_FREQUENCY
from dask_ol2.fitting.path import Path
from dask_ol2.genotypes.chromosomes import chromosome_key
from dask_ol2.genotypes.variants import Variants
from dask_ol2.objective.penalties import Penalty
from dask_ol2.results import History, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from dask_ol2.estimators.base import Model
    from dask_ol2.estimators.search import CrossValidated
    from dask_ol2.estimators.selector import OrderedSelector

__all__ = ["coefficients", "convergence", "cv_curve", "frequencies", "genome", "path", "sequence"]

#: A path draws at most this many of its largest features. More only make the file larger.
MOST_LINES = 500
#: Longer names lose their middle, or they would leave no room for the plot.
LONGEST_NAME = 40
_COLOURS = ["C0", "C1", "C2", "C3", "C4", "C5", "C6", "C8", "C9"]  # C7 is grey, like the rest
_GREY = "0.72"
#: A user's text is neither mathtext nor TeX.
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


@filled
def sequence(
    weights: "ArrayLike | Penalty | Model", *, ax: "Axes | None" = None, label: str | None = None
) -> "Axes":
    """Draw a penalty's weights against the rank of the coefficient that each applies to.

    Parameters
    ----------
    weights : array-like of shape (n_features,), penalty or fitted estimator
        Of a penalty, `l1` and `l2` are drawn unless all zero. Of an estimator, `sequence_` is.
    $ax
    label : str, default=None
        The line's name in the legend, for when several share the axes.

    $returns_axes

    Examples
    --------
    >>> from dask_ol2 import plots, sequences
    >>> ax = plots.sequence(sequences.bh(100, q=0.1), label="q = 0.1")
    >>> ax = plots.sequence(sequences.bh(100, q=0.4), label="q = 0.4", ax=ax)
    >>> len(ax.lines)
    2
    """
    if isinstance(weights, Penalty):
        parts = {name: getattr(weights, name) for name in ("l1", "l2")}
        lines = {f"{label} {k}" if label else k: w for k, w in parts.items() if w.any()}
    else:
        lines = {label or "": _vector(weights, "sequence_", "an array, a penalty")}
    ax = _axes(ax)
    for name, values in lines.items():
        marker = "." if values.size <= 50 else None
        ax.plot(np.arange(1, values.size + 1), values, marker=marker, label=name or None)
    ax.set(xlabel="rank of the coefficient's magnitude", ylabel="weight")
    _whole_ticks(ax)
    _legend(ax, *ax.get_legend_handles_labels())
    return ax


@filled
def convergence(fit: "Result | History | Model", *, ax: "Axes | None" = None) -> "Axes":
    """Draw how a fit approached the minimum, against the iteration.

    It shows the duality gap, which bounds (objective − minimum) / objective, and the solver's
    residuals with their thresholds (see `Settings`). A default fit may record just one point, and
    one with `Settings.textbook()` records every iteration.

    Parameters
    ----------
    fit : Result, History or fitted estimator
        What `solve` returned, its `history`, or an estimator.
    $ax

    $returns_axes

    Examples
    --------
    $example_data
    >>> from dask_ol2 import OrderedLasso, Settings, plots
    >>> model = OrderedLasso(0.1, settings=Settings.textbook(rho=100)).fit(X, y)
    >>> plots.convergence(model).get_xlabel()
    'iteration'
    """
    history = fit.history if isinstance(fit, Result) else fit
    if not isinstance(history, History):
        history = _fitted(fit, "history_", "a result of solve")
    ax, steps = _axes(ax), history.iteration
    marker = "o" if len(history) <= 40 else None
    # A logarithmic axis has no place for an exact zero.
    gap = np.maximum(history.gap, np.finfo(float).eps)
    ax.plot(steps, gap, color="k", marker=marker, markersize=4, label="relative duality gap")
    for side, colour in (("primal", "C0"), ("dual", "C1")):
        for part, style in (("residual", "-"), ("threshold", "--")):
            values = getattr(history, f"{side}_{part}")
            shown = values > 0
            if shown.any():
                dots: dict[str, Any] = {"marker": marker and ".", "label": f"{side} {part}"}
                ax.plot(steps[shown], values[shown], color=colour, linestyle=style, **dots)
    ax.set(xlabel="iteration", yscale="log")
    ax.set_xlim(0, 1.03 * max(steps.max(), 1) + 0.2)
    _whole_ticks(ax)
    _legend(ax, *ax.get_legend_handles_labels())
    return ax


@filled
def path(
    fit: "Path | CrossValidated",
    *,
    ax: "Axes | None" = None,
    top: int = 8,
    names: Sequence[str] | None = None,
    class_label: object = None,
) -> "Axes":
    """Draw each coefficient against alpha, the penalty's strength.

    Features that are always zero are left out, and so are all but the largest 500, or `top` if that
    is more. An estimator with ``standardize=True`` is drawn in standardized units. Its
    covariates are marked, and are named after the other features.

    Parameters
    ----------
    fit : Path or fitted estimator
        What `solve_path` returned, or a cross-validated estimator, whose chosen alpha is marked.
    $ax
    top : int, default=8
        How many of the features that grow largest are coloured and named. The rest are grey.
    $naming

    $returns_axes

    Examples
    --------
    $example_data
    >>> from dask_ol2 import OrderedLassoCV, plots
    >>> ax = plots.path(OrderedLassoCV(alphas=10).fit(X, y), top=2, names=list("abcde"))
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['a', 'b', 'chosen alpha, ...']
    """
    top = checks.integer("top", top, 0)
    if isinstance(fit, Path):
        alphas, coefs = np.asarray(fit.alphas), fit.coefs
    else:
        coefs = _fitted(fit, "coef_path_", "a result of solve_path", needs_cv=True)
        alphas = _search(fit)[0]
    coefs, title = _of_class(fit, coefs.reshape(-1, *coefs.shape[-2:]), class_label)
    coefs, quantity = as_penalised(fit, coefs.T)
    labels, sizes = _names(fit, names, coefs.shape[1]), np.abs(coefs).max(axis=0)
    is_covariate = covariate_mask(fit, sizes.size)
    order = ranked_apart(sizes, is_covariate)[0]
    ax, marker = _axes(ax, title), "o" if alphas.size == 1 else None
    if order.size > top:
        rest = coefs[:, order[top : max(top, MOST_LINES)]]
        ax.plot(alphas, rest, color=_GREY, linewidth=0.6, marker=marker)
    handles = [
        ax.plot(alphas, coefs[:, j], color=_COLOURS[k % len(_COLOURS)], marker=marker)[0]
        for k, j in enumerate(order[:top])
    ]
    entries = _entries(labels, order[:top], is_covariate)
    if not isinstance(fit, Path):
        handles.append(ax.axvline(fit.alpha_, color="k", linestyle=":"))
        entries.append(f"chosen alpha, {fit.alpha_:.3g}")
    if order.size > max(top, MOST_LINES):
        quantity += f" (largest {max(top, MOST_LINES):,} of {order.size:,})"
    _against_alpha(ax, quantity)
    _legend(ax, handles, entries, loc="upper left", bbox_to_anchor=(1.01, 1))
    return ax


@filled
def cv_curve(estimator: "CrossValidated", *, ax: "Axes | None" = None) -> "Axes":
    """Draw the cross-validated error against alpha, the penalty's strength.

    The line is the mean over the folds, at the chosen `q` and `l1_ratio`. The band is its standard
    error, and the chosen alpha is marked.

    Parameters
    ----------
    estimator : fitted estimator
        A cross-validated one, such as `OrderedLassoCV`.
    $ax

    $returns_axes

    Examples
    --------
    $example_data
    >>> from dask_ol2 import OrderedLassoCV, plots
    >>> plots.cv_curve(OrderedLassoCV(alphas=10).fit(X, y)).get_ylabel()
    'mean squared error on the test rows'
    """
    _fitted(estimator, "_test_errors", None, needs_cv=True)
    alphas, errors = _search(estimator)
    errors = errors[:, ~np.isnan(errors).any(axis=0)]  # folds whose test rows have no weight
    ax, mean, folds = _axes(ax), errors.mean(axis=1), errors.shape[1]
    marker = "o" if alphas.size <= 20 else None
    ax.plot(alphas, mean, marker=marker, label=f"mean of {folds} folds")
    if folds > 1:
        margin = errors.std(axis=1, ddof=1) / np.sqrt(folds)
        ax.fill_between(alphas, mean - margin, mean + margin, alpha=0.2, label="± standard error")
    chosen = estimator.alpha_
    ax.axvline(chosen, color="k", linestyle=":", label=f"chosen alpha, {chosen:.3g}")
    quantity = "squared error" if hasattr(estimator, "mse_path_") else "deviance"
    _against_alpha(ax, f"mean {quantity} on the test rows")
    _legend(ax, *ax.get_legend_handles_labels())
    return ax


@filled
def coefficients(
    fit: "Model | Result | ArrayLike",
    *,
    ax: "Axes | None" = None,
    top: int = 20,
    names: Sequence[str] | None = None,
    class_label: object = None,
) -> "Axes":
    """Draw the largest coefficients as named bars.

    An ordered penalty can give several features exactly the same magnitude. Each such tie has a
    colour, and the other bars are grey. An estimator with ``standardize=True`` is drawn in
    standardized units, where its ties are. Its covariates are marked, and come after the rest.

    Parameters
    ----------
    fit : fitted estimator, Result or array-like of shape (n_features,)
        An estimator, what `solve` returned, or the coefficients themselves.
    $ax
    top : int, default=20
        The most bars to draw. Zeros are never drawn.
    $naming

    $returns_axes

    Examples
    --------
    >>> from dask_ol2 import plots
    >>> ax = plots.coefficients([0.5, 2.0, 0.0, -2.0], names=["age", "dose", "sex", "mass"])
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['dose', 'mass', 'age']
    """
    top = checks.integer("top", top)
    if hasattr(fit, "fit"):
        coef = np.atleast_2d(_fitted(fit, "coef_", None))
    elif isinstance(fit, Result):
        coef = np.atleast_2d(fit.coef)
    else:
        coef = _vector(fit, "coef_", "an array, a result of solve")[None]
    coef, title = _of_class(fit, coef, class_label)
    coef, quantity = as_penalised(fit, coef)
    labels, is_covariate = _names(fit, names, coef.size), covariate_mask(fit, coef.size)
    order, cluster = ranked_apart(coef, is_covariate)
    shown, sizes = order[:top], np.bincount(cluster)
    ties = [c for c in np.unique(cluster[:top]) if sizes[c] > 1]
    colours = {c: _COLOURS[k % len(_COLOURS)] for k, c in enumerate(ties)}
    ax = _axes(ax, title, height=min(max(3.0, 1.2 + 0.2 * shown.size), 60.0))
    places = np.arange(shown.size)
    bars = ax.barh(places, coef[shown], color=[colours.get(c, _GREY) for c in cluster[:top]])
    ax.set_yticks(places, _entries(labels, shown, is_covariate), fontsize="small", **_LITERAL)
    ax.set_ylim(max(shown.size, 1) - 0.4, -0.6)
    ax.axvline(0, color="k", linewidth=0.8)
    ax.set_xlabel(f"{quantity} (largest {shown.size:,} of {order.size:,} non-zero)")
    if not shown.size:
        ax.set_xlabel("every coefficient is zero")
    first_bars = [bars[int(cluster.searchsorted(c))] for c in ties]
    entries = [f"{sizes[c]:,} tied" for c in ties]
    _legend(ax, first_bars, entries, loc="upper left", bbox_to_anchor=(1.01, 1))
    return ax


@filled
def genome(
    model: "Model", *, ax: "Axes | None" = None, top: int = 5, class_label: object = None
) -> "Axes":
    """Draw the coefficients of a model's variants along the genome, one chromosome after another.

    Parameters
    ----------
    model : fitted estimator
        One that was fitted to a PLINK set or VCF Zarr.
    $ax
    top : int, default=5
        How many of the largest to name.
    class_label : object, default=None
        Which of three classes or more to draw. None takes the first.

    $returns_axes

    Examples
    --------
    >>> from pathlib import Path
    >>> from dask_ol2 import OrderedLasso, open_dataset, plots
    >>> _ = Path("few.bed").write_bytes(bytes([0x6C, 0x1B, 1, 0b11111000, 0b00111011]))
    >>> _ = Path("few.bim").write_text("1 rs1 0 500 A G\\n2 rs2 0 900 C T")
    >>> _ = Path("few.fam").write_text("".join(f"0 p{k} 0 0 0 {k}.5\\n" for k in range(4)))
    >>> data = open_dataset("few.bed")
    >>> ax = plots.genome(OrderedLasso(0.01).fit(data.X, data.y))
    >>> [label.get_text() for label in ax.get_xticklabels()]
    ['1', '2']
    """
    top, coefs = checks.integer("top", top), np.atleast_2d(_fitted(model, "coef_", None))
    placed = getattr(model, "_variants", None)
    if placed is None or not any(placed.variants.positions):
        raise ValueError("This plot needs a model that was fitted to a PLINK set or VCF Zarr.")
    coef, title = _of_class(model, coefs, class_label)
    coef, quantity = as_penalised(model, coef)
    coef = coef[placed.columns]
    return _along_genome(_axes(ax, title), placed.variants, coef, ranked(coef)[0][:top], quantity)


@filled
def frequencies(
    selector: "OrderedSelector",
    *,
    ax: "Axes | None" = None,
    top: int = 20,
    names: Sequence[str] | None = None,
) -> "Axes":
    """Draw how often a selector's splits found each feature, and name its discoveries.

    For a PLINK set or VCF Zarr, it draws the variants along the genome. A leader is drawn with the
    frequency of its whole group.

    Parameters
    ----------
    selector : OrderedSelector
        A fitted one.
    $ax
    top : int, default=20
        The most features to name.
    names : sequence of str, default=None
        A name for each feature. None takes the selector's, or else x1, x2 and so on.

    $returns_axes

    Examples
    --------
    $example_data
    >>> from dask_ol2 import OrderedSelector, plots
    >>> ax = plots.frequencies(OrderedSelector().fit(X, y), top=2)
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['x1', 'x2']
    """
    if not hasattr(selector, "n_splits"):
        raise TypeError(f"This plot needs an OrderedSelector, got {type(selector).__name__}.")
    top, shares = checks.integer("top", top), _fitted(selector, "frequency_", None).copy()
    labels, quantity = _names(selector, names, shares.size), "share of the splits that found it"
    leaders = np.array([found.leader for found in selector.discoveries_], np.intp)
    shares[leaders] = [found.frequency for found in selector.discoveries_]
    title = None if leaders.size else "No discoveries"
    least = LEAST_FREQUENCY if leaders.size else LEAST_FOR_ANY
    threshold: dict[str, Any] = {"color": "C3", "linestyle": "--", "linewidth": 0.8}
    if (placed := selector._variants) is not None and any(placed.variants.positions):
        own = leaders[(placed.left <= leaders) & (leaders < placed.columns.stop)] - placed.left
        ax, heights = _axes(ax, title), shares[placed.columns]
        _along_genome(ax, placed.variants, heights, own[:top], quantity, labels[placed.columns])
        ax.axhline(least, **threshold)
        ax.set_ylim(0, 1.1)
        return ax
    others = np.setdiff1d(
        shares.nonzero()[0], [j for d in selector.discoveries_ for j in d.members]
    )
    shown = np.concatenate([leaders, others[np.argsort(-shares[others], kind="stable")]])[:top]
    ax, rows = _axes(ax, title, max(2.5, 1 + 0.25 * shown.size)), np.arange(shown.size)
    ax.barh(rows, shares[shown], color=["C0" if k < leaders.size else _GREY for k in rows])
    ax.set_yticks(rows, [_short(labels[j]) for j in shown], fontsize="small", **_LITERAL)
    ax.axvline(least, **threshold)
    ax.set(xlabel=quantity, xlim=(0, 1), ylim=(max(1, shown.size) - 0.5, -0.5))
    return ax


def _along_genome(
    ax: "Axes",
    variants: Variants,
    heights: Vector,
    named: Indices,
    quantity: str,
    labels: Sequence[str] | None = None,
) -> "Axes":
    names, which = np.unique(np.array(variants.chromosomes, dtype=object), return_inverse=True)
    keys = [chromosome_key(name) for name in names]
    order = sorted(range(names.size), key=lambda k: (not keys[k].isdigit(), keys[k].zfill(20)))
    x = np.array(variants.positions, dtype=np.float64)
    spans = [np.ptp(x[which == k]) + 1 for k in order]
    lefts = np.cumsum([0, *spans]) + 0.01 * sum(spans) * np.arange(len(spans) + 1)
    for at, k in enumerate(order):
        own = which == k
        x[own] += lefts[at] - x[own].min()
        shown, colour = own & (heights != 0), ("C0", "C9")[at % 2]
        ax.vlines(x[shown], 0, heights[shown], color=colour, linewidth=0.6)
        ax.plot(x[shown], heights[shown], ".", color=colour)
    room, taken = (0.1 * lefts[-1], 0.03 * np.ptp(np.r_[heights, 0])), np.empty((0, 2))
    for j in named.tolist():
        name, place = labels[j] if labels else variants.ids[j], (x[j], heights[j])
        if not (np.abs(taken - place) < room).all(axis=1).any():  # or it would cover a name
            name, taken = _short(name or variants.place(j)), np.vstack([taken, place])
            ax.annotate(name, place, (3, 0), textcoords="offset points", size="x-small", **_LITERAL)
    labels = [_short(names[k]) for k in order]
    ax.set_xticks(lefts[:-1] + np.array(spans) / 2, labels, fontsize="small", **_LITERAL)
    ax.axhline(0, color="k", linewidth=0.8)
    ax.set(xlabel="chromosome", ylabel=quantity, xlim=(-0.01 * lefts[-1], lefts[-1]))
    return ax


def require_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise ImportError(
            "Plots need matplotlib. Install it, or this package's plot extra: dask-ol2[plot]."
        ) from None


def _axes(ax: "Axes | None", title: str | None = None, height: float = 4.2) -> "Axes":
    if ax is None:
        require_matplotlib()
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(7, height), layout="constrained")[1]
    if title:
        ax.set_title(title, **_LITERAL)
    return ax


def _against_alpha(ax: "Axes", quantity: str) -> None:
    from matplotlib.ticker import LogLocator

    ax.set(xlabel="alpha", xscale="log", ylabel=quantity)
    ax.xaxis.set_minor_locator(LogLocator(subs=(3, 6)))  # more labels would overlap


def _whole_ticks(ax: "Axes") -> None:
    ax.locator_params(axis="x", integer=True)


def _legend(ax: "Axes", handles: Sequence[Any], entries: Sequence[str], **place: Any) -> None:
    if handles:
        # Matplotlib would hide an entry that starts with an underscore, so the text goes in after.
        legend = ax.legend(handles, ["-"] * len(entries), fontsize="small", **place)
        for text, entry in zip(legend.get_texts(), entries, strict=True):
            text.set(text=entry, **_LITERAL)


def _short(name: object) -> str:
    text, half = " ".join(str(name).split()), LONGEST_NAME // 2
    return text if len(text) <= LONGEST_NAME else f"{text[:half]}…{text[1 - half :]}"


def _entries(labels: Sequence[Any], shown: Indices, is_covariate: Mask) -> list[str]:
    return [_short(labels[j]) + (" (covariate)" if is_covariate[j] else "") for j in shown]


def _fitted(estimator: Any, attribute: str, others: str | None, needs_cv: bool = False) -> Any:
    if hasattr(estimator, "n_passes_") and hasattr(estimator, "estimators_"):
        raise ValueError("This model has several targets. Draw one of its estimators_.")
    if hasattr(estimator, attribute):
        return getattr(estimator, attribute)
    kind = "a fitted …CV estimator" if needs_cv else "a fitted estimator"
    given = type(estimator).__name__
    if hasattr(estimator, "fit") and not hasattr(estimator, "n_features_in_"):
        raise ValueError(f"This {given} is not fitted yet. Call its fit method first.")
    raise TypeError(f"This plot needs {f'{others} or ' if others else ''}{kind}, got {given}.")


def _vector(given: Any, attribute: str, others: str) -> Vector:
    values = np.asarray(given)
    if values.dtype.kind not in "iuf":
        return np.asarray(_fitted(given, attribute, others))
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise ValueError(f"This plot needs finite numbers of shape (p,), got shape {values.shape}.")
    return values.astype(np.float64)


def _names(fit: Any, names: Sequence[str] | None, p: int) -> Sequence[Any]:
    if names is None:
        is_model = hasattr(fit, "unpenalized")
        return feature_names(fit) if is_model else [f"x{j + 1}" for j in range(p)]
    found = list(names)
    if len(found) != p:
        raise ValueError(f"names has {len(found)} entries, but there are {p} features.")
    return found


def _of_class(fit: Any, values: Any, label: Any) -> tuple[Any, str | None]:
    """One class's part of `values`, and a title that says what a positive coefficient favours."""
    classes = np.asarray(getattr(fit, "classes_", [])).tolist()
    if len(values) == 1:
        if label is not None:
            raise ValueError("class_label needs a classifier of three classes or more.")
        sides = contrast(fit)
        return values[0], " against ".join(map(_short, sides)) if sides else None
    classes = classes or list(range(len(values)))
    if label is not None and label not in classes:
        raise ValueError(f"class_label must be one of {classes}, got {label!r}.")
    k = 0 if label is None else classes.index(label)
    return values[k], f"{_short(classes[k])} against the rest"


def _search(estimator: Any) -> tuple[Vector, Matrix]:
    """The alphas (a,) and the test errors (a, folds) of the chosen q, l1_ratio and relax."""
    errors = estimator._test_errors.reshape(-1, *estimator._test_errors.shape[-2:])
    best = getattr(estimator, "_chosen_curve", None)
    if best is None:  # releases up to 0.2.0 always chose the lowest
        best = np.nanmean(errors, axis=2).min(axis=1).argmin()
    return estimator.alphas_.reshape(errors.shape[:2])[best], errors[best]
