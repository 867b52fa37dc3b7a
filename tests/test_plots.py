import io
import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import dask_ol2
from dask_ol2 import OrderedPenalty, Settings, plots, sequences, solve, solve_path

AWKWARD = ["$x_1$", r"$\nonsense$", "_hidden", "=SUM(A1)", "50%"]


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def data():
    generator = np.random.default_rng(0)
    X = generator.standard_normal((60, 5))
    return pd.DataFrame(X, columns=AWKWARD), X @ [3, -2, 1, 0.5, 0] + generator.normal(size=60)


@pytest.fixture(scope="module")
def searched(data):
    return dask_ol2.OrderedElasticNetCV(alphas=8, cv=3, l1_ratio=[0.05, 0.95]).fit(*data)


def lines_of(ax):
    return {line.get_label(): line for line in ax.lines}


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def svg_of(ax):
    drawn = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(drawn, format="svg")
    return drawn.getvalue()


def test_a_sequence_is_drawn_against_ranks_from_one(ax):
    assert plots.sequence([3, 2, 2], ax=ax) is ax
    assert ax.lines[0].get_xydata().tolist() == [[1, 3], [2, 2], [3, 2]]


def test_a_penalty_shows_only_the_weights_that_it_has(ax):
    plots.sequence(OrderedPenalty(l2=[4, 1]), ax=ax)
    assert legend_of(ax) == ["l2"]
    assert ax.lines[0].get_ydata().tolist() == [4, 1]


def test_an_estimator_shows_its_sequence(ax, searched):
    plots.sequence(searched, ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), sequences.bh(5, 0.1))


def test_without_axes_a_new_figure_is_made():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    first, second = plots.sequence([1.0]), plots.sequence([1.0])
    assert first.figure is not second.figure
    pyplot.close("all")


def test_textbook_residuals_end_below_their_thresholds(ax, data):
    fit = solve(*data, OrderedPenalty(l1=sequences.bh(5)), settings=Settings.textbook(rho=50))
    lines = lines_of(plots.convergence(fit, ax=ax))
    assert lines["relative duality gap"].get_xdata().tolist() == [*range(1, fit.n_iter + 1)]
    for side in ("primal", "dual"):
        assert (
            lines[f"{side} residual"].get_ydata()[-1] <= lines[f"{side} threshold"].get_ydata()[-1]
        )


def test_an_estimators_convergence_ends_at_its_gap(ax, searched):
    gaps = lines_of(plots.convergence(searched, ax=ax))["relative duality gap"].get_ydata()
    assert gaps[-1] == pytest.approx(searched.gap_, abs=1e-15)


def test_an_orthonormal_lasso_path_is_soft_thresholding(ax):
    penalty = OrderedPenalty(l1=np.ones(3))
    fits = solve_path(np.eye(3), np.array([1.0, -3.0, 0.1]), penalty, alphas=[2, 0.5], tol=1e-12)
    plots.path(fits, ax=ax, names=["a", "b", "c"])
    assert legend_of(ax) == ["b", "a"]
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[2, -1], [0.5, -2.5]])
    np.testing.assert_allclose(ax.lines[1].get_xydata(), [[2, 0], [0.5, 0.5]])


def test_the_cv_curve_is_that_of_the_chosen_l1_ratio(ax, searched):
    curve = lines_of(plots.cv_curve(searched, ax=ax))["mean of 3 folds"]
    chosen = [0.05, 0.95].index(searched.l1_ratio_)
    np.testing.assert_allclose(curve.get_ydata(), searched.mse_path_[chosen].mean(axis=1))
    assert curve.get_xdata()[curve.get_ydata().argmin()] == searched.alpha_


def test_coefficients_come_largest_first_and_ties_share_a_colour(ax):
    plots.coefficients([1, 0, -2, 5, 2, 1, 1, 0.5], ax=ax, top=5)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x4", "x3", "x5", "x1", "x6"]
    assert [bar.get_width() for bar in ax.patches] == [5, -2, 2, 1, 1]
    colours = [bar.get_facecolor() for bar in ax.patches]
    assert [colours.index(colour) for colour in colours] == [0, 1, 1, 3, 3]
    assert legend_of(ax) == ["2 tied", "3 tied"]


def test_a_standardized_fit_is_tied_in_standardized_units(ax, data):
    column = data[0].to_numpy()[:, 0]
    model = dask_ol2.OrderedLasso(0.1, standardize=True).fit(np.c_[column, 7 * column], data[1])
    plots.coefficients(model, ax=ax)
    assert legend_of(ax) == ["2 tied"]
    assert ax.patches[0].get_width() == pytest.approx(model.coef_[0] * column.std())


def test_an_empty_model_says_so(ax):
    assert plots.coefficients(np.zeros(4), ax=ax).get_xlabel() == "every coefficient is zero"


@given(st.lists(st.integers(-4, 4), min_size=1, max_size=20))
def test_features_share_a_cluster_exactly_when_their_magnitudes_are_equal(values):
    order, cluster = plots.ranked(np.array(values, dtype=float))
    wanted = sorted((j for j, v in enumerate(values) if v), key=lambda j: -abs(values[j]))
    levels = sorted({abs(v) for v in values}, reverse=True)
    assert order.tolist() == wanted
    assert cluster.tolist() == [levels.index(abs(values[j])) for j in wanted]


@pytest.mark.parametrize("plot", [plots.coefficients, plots.path])
def test_names_stay_text(ax, searched, plot):
    drawn = svg_of(plot(searched, ax=ax))
    for name in AWKWARD[:4]:
        assert f">{name}</text>" in drawn


def test_one_class_of_many_can_be_picked(ax, data):
    labels = np.array(["$a$", "b", "c"])[np.digitize(data[1], [-2, 2])]
    model = dask_ol2.OrderedElasticNetClassifierCV(alphas=4, cv=2).fit(data[0], labels)
    plots.coefficients(model, ax=ax, class_label="c", top=1)
    assert ax.get_title() == "c against the rest"
    assert ax.patches[0].get_width() == model.coef_[2, 0]
    assert ">$a$ against the rest</text>" in svg_of(plots.path(model, ax=Figure().subplots()))
    with pytest.raises(ValueError, match="class_label must be one of"):
        plots.path(model, ax=ax, class_label="d")


def test_what_cannot_be_drawn_is_named(ax, data, searched):
    with pytest.raises(ValueError, match="OrderedLasso is not fitted"):
        plots.coefficients(dask_ol2.OrderedLasso(), ax=ax)
    with pytest.raises(TypeError, match="CV estimator, got OrderedRidge"):
        plots.cv_curve(dask_ol2.OrderedRidge().fit(*data), ax=ax)
    with pytest.raises(ValueError, match="2 entries, but there are 5 features"):
        plots.path(searched, ax=ax, names=["a", "b"])
    with pytest.raises(ValueError, match="three classes or more"):
        plots.path(searched, ax=ax, class_label="a")
    with pytest.raises(ValueError, match="finite numbers"):
        plots.sequence([1, np.nan], ax=ax)


def test_a_missing_matplotlib_names_the_extra():
    code = (
        "import sys; sys.modules['matplotlib'] = None\n"
        "from dask_ol2 import plots; plots.sequence([1])"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "dask-ol2[plot]" in run.stderr.splitlines()[-1]
