"""Every loss, form, penalty and way of reading reaches cvxpy's minimum."""

import numpy as np
import pytest
import scipy.sparse as sp
import zarr

from dask_ol2 import OrderedPenalty, WeightedPenalty, hstack, solve, solve_path
from tests.losses import LOSSES, LossReference, net, study
from tests.reference import sparse_to_zarr, to_zarr
from tests.seeded import BOOLEANS, booleans, pick, seeded

STRATEGIES = ["gram", "kernel", "working_set", "matrix_free"]
OPTIONAL = ["fit_intercept", "standardize", "unpenalized", "sample_weight", "offset"]
pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore:Solution may be inaccurate"),
]


def everything(loss, n):
    rng = np.random.default_rng(2)
    return {
        "loss": loss,
        "fit_intercept": True,
        "standardize": True,
        "unpenalized": [3, 0],
        "sample_weight": rng.uniform(0, 2, n) * (np.arange(n) % 9 > 0),
        "offset": None if loss == "multinomial" else rng.normal(0, 0.3, n),
    }


@seeded(
    120,
    loss=LOSSES,
    seed=range(1000),
    shape=[(60, 6), (40, 16)],
    mix=[0.0, 0.5, 1.0],
    strength=np.linspace(-1, 1, 41),
    strategy=["auto", "kernel", "matrix_free"],
    kept=lambda rng: {name for name in OPTIONAL if pick(rng, BOOLEANS)},
    flags=booleans(3),
)
def test_in_memory(loss, seed, shape, mix, strength, strategy, kept, flags):
    positive, sparse, by_position = flags
    A, b = study(loss, *shape, seed, 0.6 if sparse else None)
    options = {k: v for k, v in everything(loss, shape[0]).items() if k in {"loss", *kept}}
    size = 10**strength
    penalty = net(loss, shape[1] - 2 * ("unpenalized" in kept), mix * size, (1 - mix) * size)
    if by_position:
        penalty = WeightedPenalty(penalty.l1[::-1], penalty.l2)
    fit = solve(A, b, penalty, positive=positive, strategy=strategy, **options)
    LossReference(A, b, penalty, positive=positive, **options).check(fit)


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
def test_covariates_beside_a_stored_matrix(tmp_path, client, loss):
    A, b = study(loss, 60, 12)
    A[:, 2:] = A[:, 2:].round()
    options = {"loss": loss, "fit_intercept": True, "standardize": True, "unpenalized": [0, 1]}
    penalty, calls = net(loss, 10, 1.0, 0.5), A[:, 2:].astype(np.int8)
    reference = LossReference(A, b, penalty, **options)
    by_rows = to_zarr(tmp_path / "rows", calls, (16, 10))
    by_columns = to_zarr(tmp_path / "columns", calls, (60, 4))
    for part, where in (
        (calls, None),
        (sp.csr_array(calls), None),
        (by_rows, None),
        (by_columns, client),
    ):
        for strategy in STRATEGIES if where is None else ["working_set", "gram"]:
            both = hstack([A[:, :2], part])
            reference.check(solve(both, b, penalty, strategy=strategy, client=where, **options))


@pytest.mark.parametrize("loss", LOSSES[1:])
@pytest.mark.parametrize("density", [None, 0.4])
def test_a_start_from_a_sample_of_sorted_rows_changes_only_the_cost(monkeypatch, loss, density):
    monkeypatch.setattr("dask_ol2.native.routines", None)  # which would finish in one step
    A, b = study(loss, 15_000, 8, density=density)
    order, options = b.argsort(), everything(loss, 15_000)
    A, b, penalty = A[order], b[order], net(loss, 6, 20.0, 1.0)
    sampled = solve(A, b, penalty, **options)
    monkeypatch.setattr("dask_ol2.objective.likelihood.on_client.LEAST_THINNING", 10**9)
    plain = solve(A, b, penalty, **options)
    objective = LossReference(A, b, penalty, **options).objective
    assert objective(sampled.coef, sampled.intercept) == pytest.approx(plain.objective, rel=2e-6)
    assert sampled.history.objective[0] < plain.history.objective[0]


@pytest.mark.parametrize("loss", LOSSES[:3])
def test_without_the_compiled_routines(monkeypatch, loss):
    monkeypatch.setattr("dask_ol2.native.routines", None)
    (A, b), options, penalty = study(loss, 50, 20), everything(loss, 50), net(loss, 18, 0.5, 0.0)
    LossReference(A, b, penalty, **options).check(solve(A, b, penalty, **options))


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("positive", [False, True])
def test_from_any_store_in_any_strategy(tmp_path, client, loss, positive):
    A, b = study(loss, 60, 12, density=0.5)
    options, penalty = everything(loss, 60) | {"positive": positive}, net(loss, 10, 1.0, 0.5)
    reference = LossReference(A, b, penalty, **options)
    stores = [
        to_zarr(tmp_path / "rows", A.toarray(), (16, 12)),
        to_zarr(tmp_path / "columns", A.toarray(), (60, 4)),
        sparse_to_zarr(tmp_path / "csr", A),
        sparse_to_zarr(tmp_path / "csc", sp.csc_array(A)),
    ]
    for name in "sample_weight", "offset":
        if options[name] is not None:
            options[name] = to_zarr(tmp_path / name, options[name], (25,))
    y = to_zarr(tmp_path / "y", b, (7,))
    for strategy in STRATEGIES:
        for k, store in enumerate(stores):
            where = client if k == positive and strategy in ("gram", "working_set") else None
            fit = solve(store, y, penalty, strategy=strategy, client=where, **options)
            reference.check(fit)


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("l1", "l2"), [(2.0, 0.0), (0.3, 3.0), (0.0, 20.0)])
@pytest.mark.parametrize("shape", [(60, 3000), (3000, 200)])
def test_larger_problems_agree_wherever_they_are_kept(tmp_path, loss, l1, l2, shape):
    """These are beyond cvxpy, so each fit's gap is held against the others' objectives."""
    (n, p), options = shape, everything(loss, shape[0])
    A, b = study(loss, n, p)
    penalty = net(loss, p - 2, l1 * (n / 60) ** 0.5, l2)
    reference = LossReference(A, b, penalty, **options)
    stored = to_zarr(tmp_path, A, (n, p // 6) if p > n else (n // 6, p), compressors=None)
    fits = [solve(X, b, penalty, **options) for X in (A, sp.csr_array(A), stored)]
    fits.append(solve(stored, b, penalty, memory_limit="8MiB", **options))
    objectives = [reference.objective(fit.coef, fit.intercept) for fit in fits]
    for fit, objective in zip(fits, objectives, strict=True):
        assert fit.converged
        assert fit.objective == pytest.approx(objective, rel=1e-9)
        assert objective - min(objectives) <= (fit.gap + 1e-12) * objective


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("chunks", [None, (20, 8), (80, 2)])
def test_a_path_starts_where_the_model_is_just_empty(tmp_path, loss, chunks):
    A, b = study(loss, 80, 8)
    options, penalty = everything(loss, 80), net(loss, 6, 1.0, 0.1)
    X = A if chunks is None else to_zarr(tmp_path, A, chunks)
    strategy = "working_set" if chunks == (80, 2) else "auto"
    path = solve_path(X, b, penalty, alphas=4, eps=0.05, strategy=strategy, **options)
    penalised = np.delete(path.coefs, [0, 3], axis=-2)
    assert np.abs(penalised[..., 0]).max() < 1e-9
    below = solve(A, b, net(loss, 6, 0.98 * path.alphas[0], 0.0), **options)
    assert np.delete(below.coef, [0, 3], axis=-1).any()
    for alpha, fit in zip(path.alphas, path.fits, strict=True):
        LossReference(A, b, net(loss, 6, alpha, 0.1 * alpha), **options).check(fit)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize(("l1", "l2"), [(3.0, 0.0), (1.0, 2.0), (0.0, 5.0)])
@pytest.mark.parametrize("chunks", [None, (10, 40), (30, 8)])
def test_least_squares_takes_an_offset_and_a_sign_in_every_strategy(
    tmp_path, strategy, l1, l2, chunks
):
    A, b = study("squared", 30, 40)
    options = {"positive": True, "fit_intercept": True, "offset": np.arange(30) % 4.0}
    strategy, penalty = (
        strategy if l1 else strategy.replace("working_set", "auto"),
        net("squared", 40, l1, l2),
    )
    X = A if chunks is None else to_zarr(tmp_path, A, chunks)
    LossReference(A, b, penalty, **options).check(
        solve(X, b, penalty, strategy=strategy, **options)
    )


@pytest.mark.slow
@pytest.mark.parametrize("in_order", [False, True])
def test_workers_start_from_their_first_rows_even_if_those_mislead(tmp_path, monkeypatch, in_order):
    monkeypatch.setattr("dask_ol2.data.tiling.BLOCK_BYTES", 8000)
    rng = np.random.default_rng(0)
    A = rng.normal(size=(32_000, 5))
    y = 1.0 * (A @ [4, -3, 0, 0, 1] + rng.logistic(size=len(A)) > 9 * in_order)
    rows = y.argsort() if in_order else slice(None)  # then the sample has no case
    stored = zarr.create_array(tmp_path / "A.zarr", data=A[rows], chunks=(200, 5))
    penalty, options = OrderedPenalty(np.full(5, 20.0)), {"loss": "logistic", "fit_intercept": True}
    fit, expected = solve(stored, y[rows], penalty, **options), solve(A, y, penalty, **options)
    assert fit.converged
    assert fit.objective == pytest.approx(expected.objective, rel=2e-6)
    monkeypatch.setattr("dask_ol2.objective.likelihood.on_workers.LEAST_THINNING", 100)
    cold = solve(stored, y[rows], penalty, **options)
    assert in_order or len(fit.history.gap) < len(cold.history.gap)
