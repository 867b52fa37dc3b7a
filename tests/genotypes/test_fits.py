"""A fit of packed calls is that of the same imputed matrix in memory."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import Lasso

from dask_ol2 import (
    OrderedElasticNetCV,
    OrderedLasso,
    OrderedLogisticRegression,
    OrderedPenalty,
    Settings,
    hstack,
    open_dataset,
    sequences,
    solve,
)
from dask_ol2.design.passes.stream import Piece
from tests.genotypes.support import bed, drawn, imputed, trait, vcz

pytestmark = pytest.mark.usefixtures("packed")


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr("dask_ol2.genotypes.matrix.CHUNK_BYTES", 1500)
    monkeypatch.setattr("dask_ol2.data.tiling.BLOCK_BYTES", 1500)


def problem(folder, shape, loss="squared"):
    counts = drawn(*shape)
    y, half = trait(counts), shape[1] // 2
    files = bed(folder / "a.bed", counts[:, :half]), bed(folder / "b.bed", counts[:, half:], half)
    y = {
        "squared": y,
        "logistic": 1.0 * (y > np.median(y)),
        "poisson": np.round(np.exp(y / 3)),
        "multinomial": y.argsort().argsort() * 3 // y.size,
    }[loss]
    return open_dataset(files).X, imputed(counts), y


def agree(X, A, y, penalty, **options):
    ours = solve(X, y, penalty, tol=1e-9, **options)
    theirs = solve(A, y, penalty, tol=1e-9, **options | {"strategy": "auto", "client": None})
    assert ours.converged
    assert ours.objective == pytest.approx(theirs.objective, rel=3e-9)
    assert_allclose(ours.coef, theirs.coef, atol=2e-3)
    return ours


@pytest.mark.parametrize("strategy", ["gram", "kernel", "working_set", "matrix_free"])
@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson", "multinomial"])
def test_every_loss_and_strategy_gives_the_fit_in_memory(tmp_path, loss, strategy):
    X, A, y = problem(tmp_path, (61, 130) if strategy != "gram" else (131, 40), loss)
    lam = sequences.bh(A.shape[1] * (3 if loss == "multinomial" else 1))
    options = {"loss": loss, "strategy": strategy, "fit_intercept": True}
    assert agree(X, A, y, OrderedPenalty(lam, lam), **options).strategy == strategy


@pytest.mark.parametrize("seed", range(8))
def test_any_mix_of_options_gives_the_fit_in_memory(tmp_path, either_way, seed):
    rng = np.random.default_rng(seed)
    loss = rng.choice(["squared", "squared", "logistic"])
    X, A, y = problem(tmp_path, (90 + seed, 260), loss)
    lam = sequences.bh(260)
    options = {name: bool(rng.integers(2)) for name in ("fit_intercept", "standardize")}
    options |= {"positive": seed == 3, "settings": Settings(polish=seed != 5)}
    if seed % 2:
        options["sample_weight"] = rng.integers(3, size=len(A)) * 0.7
    if seed % 3 == 0:
        Z = rng.normal(50, 10, (len(A), 2))
        X, A, options["unpenalized"] = hstack([Z, X]), np.c_[Z, A], [0, 1]
    agree(X, A, y, OrderedPenalty(lam, 0.3 * lam), loss=loss, **options)


def test_a_penalised_column_of_numbers_may_stand_beside_them(tmp_path):
    X, A, y = problem(tmp_path, (70, 200))
    Z, lam = y[:, None] + np.random.default_rng(0).normal(size=(70, 2)), sequences.bh(202)
    agree(hstack([X, Z]), np.c_[A, Z], y, OrderedPenalty(lam, lam), fit_intercept=True)
    agree(hstack([X, Z]), np.c_[A, Z], y, OrderedPenalty(lam[1:], lam[1:]), unpenalized=[201])


@pytest.mark.parametrize("alpha", [0.1, 0.002])
def test_a_lasso_is_scikit_learns_even_where_products_alone_are_slow(tmp_path, alpha):
    X, A, y = problem(tmp_path, (150, 600))
    ours = OrderedLasso(alpha, sequence="constant", tol=1e-10).fit(X, y)
    theirs = Lasso(alpha, tol=1e-12, max_iter=10**6).fit(A, y)
    assert ours.converged_
    assert_allclose(ours.predict(X), theirs.predict(A), atol=1e-5)


@pytest.mark.parametrize("free", [0, 2])
@pytest.mark.slow
def test_a_search_on_a_cluster_is_that_in_memory(tmp_path, client, free):
    counts, Z = drawn(120, 400), np.random.default_rng(1).normal(size=(120, free))
    X, y = open_dataset(vcz(tmp_path / "c.vcz", counts, (50, 64))).X, trait(counts) + Z.sum(axis=1)
    options = {"alphas": 12, "eps": 0.05, "cv": 3, "unpenalized": [400, 401][:free] or None}
    ours = OrderedElasticNetCV(client=client, **options).fit(hstack([X, Z]) if free else X, y)
    theirs = OrderedElasticNetCV(**options).fit(np.c_[imputed(counts), Z], y)
    assert ours.alpha_ == pytest.approx(theirs.alpha_)
    assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=2e-3)


def test_a_checkpoint_knows_the_files(tmp_path):
    X, _, y = problem(tmp_path, (61, 130))
    model = OrderedLasso(0.05, checkpoint=tmp_path / "saved")
    first = model.fit(X, y).coef_
    assert_allclose(
        model.fit(open_dataset([tmp_path / "a.bed", tmp_path / "b.bed"]).X, y).coef_, first
    )
    with pytest.raises(ValueError, match="the matrix"):
        model.fit(open_dataset([tmp_path / "b.bed", tmp_path / "a.bed"]).X, y)


@pytest.mark.parametrize("covariates", [0, 2])
@pytest.mark.parametrize("kind", [OrderedLasso, OrderedLogisticRegression])
def test_each_worker_sums_its_own_samples_of_a_tall_cohort(tmp_path, monkeypatch, kind, covariates):
    monkeypatch.setattr("dask_ol2.design.passes.memory_plan.TASK_OPERATIONS", 1000)
    monkeypatch.setattr("dask_ol2.cluster.threads.machine_cores", lambda: 3)
    extents, submit = set(), Piece.run

    def noting(piece, *arguments):
        extents.add((piece.tiling.extent[0].start, piece.tiling.extent[0].stop))
        return submit(piece, *arguments)

    monkeypatch.setattr(Piece, "run", noting)
    counts = drawn(1001, 20)
    ages, y = np.random.default_rng(0).standard_normal((1001, covariates)), trait(counts)
    X = open_dataset(bed(tmp_path / "set.bed", counts)).X
    y = y if kind is OrderedLasso else y > np.median(y)
    model = kind(0.01, unpenalized=list(range(covariates)), tol=1e-10)
    found = clone(model).fit(hstack([ages, X]) if covariates else X, y)
    assert {(0, 332), (332, 664), (664, 1001)} <= extents
    assert_allclose(found.coef_, model.fit(np.c_[ages, imputed(counts)], y).coef_, atol=1e-4)
