"""Wide ridges of any loss: the Newton steps run on the kernel AAᵀ, and so take no pass.

With φ = ∇g*, the minimum is x = φ(Aᵀu), for the residuals u. φ is nearly a multiple d of the
identity, so the scores Ax are d·AAᵀu and a small rest. For a given rest, and AAᵀ = LLᵀ, that is a
plain ridge on the n columns of L, with the rest as an offset. Two passes then give the next rest.
A plain ridge has none. `solvers/dual_ridge.py` is the same idea for least squares.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from dask_ol2.arrays import Matrix, sum_error
from dask_ol2.design.base import Design
from dask_ol2.design.covariates import Projection
from dask_ol2.design.free_columns import weighted_gram
from dask_ol2.design.free_space import FreeSpace
from dask_ol2.design.held import HeldDesign
from dask_ol2.design.linalg import Cholesky
from dask_ol2.driver.loop import Path, fit_path
from dask_ol2.driver.rounds.newton import NewtonRounds
from dask_ol2.objective.likelihood.certificate import Gradient
from dask_ol2.objective.likelihood.on_client import ClientOracle
from dask_ol2.objective.likelihood.oracle import Oracle
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.objective.penalties.separable import Separable
from dask_ol2.solvers import trace
from dask_ol2.solvers.admm.anderson import Anderson
from dask_ol2.solvers.jobs import Job
from dask_ol2.solvers.newton.step import ThreadsFor
from dask_ol2.solvers.saved_fits import SavedFits

#: Anderson's memory. Newton steps on the matrix take over after so many rests, or after so many
#: that have not halved the gap.
MEMORY, MOST_STEPS, PATIENCE = 8, 40, 4
#: The shares of the tolerance at which it stops, and to which the fits on L are taken.
AIM, INNER_SHARE = 0.5, 0.1
#: In memory it pays from so many columns for each row.
WIDE_IN_MEMORY = 4
#: The normal quantiles that stand for Aᵀu, in finding d.
QUANTILES = 1000


def is_wide_ridge(design: Design, penalty: Regulariser) -> bool:
    n, p = design.shape
    is_ridge = penalty.is_signed and not penalty.is_sparse and penalty.least_weights()[1] > 0
    return is_ridge and p > n * (WIDE_IN_MEMORY if isinstance(design, HeldDesign) else 1)


def suits_kernel(oracle: Oracle, penalty: Regulariser) -> bool:
    if not isinstance(oracle, ClientOracle) or oracle.case.limited:
        return False
    return is_wide_ridge(oracle.design, penalty) and oracle.design.shape[0] <= oracle.side


def _slope(penalty: Regulariser) -> float:
    """d, if the entries of Aᵀu are about normal."""
    ranks = (np.arange(QUANTILES) + 0.5) / QUANTILES
    l2 = penalty.l2[(ranks * penalty.l2.size).astype(np.intp)]
    return float(np.average(1 / l2, weights=ndtri(ranks / 2) ** 2 if penalty.by_rank else None))


class _Kernel:
    """L, for the columns less what Z explains of them, and the latest fit on it."""

    def __init__(self, oracle: ClientOracle, threads_for: ThreadsFor) -> None:
        square = oracle.design.kernel(oracle.coordinates.scale)
        self._case = case = oracle.case
        n = len(square)
        basis = FreeSpace.of(weighted_gram(case.free, case.weights), 1).basis
        self._projection = Projection.of(case.free, case.weights, basis)
        lift = 4 * sum_error(n) * square.diagonal().max()
        self._factor = Cholesky(self.rest(self.rest(square).T), lift or 1.0)
        self.lower = self._factor.lower()
        squares = case.weights @ self.lower**2
        coordinates = replace(
            oracle.coordinates, shift=None, scale=np.ones(n), magnitude=squares, squares=squares
        )
        self._oracle = ClientOracle(case, HeldDesign(self.lower), coordinates, oracle.side)
        self._rounds = NewtonRounds(self._oracle, threads_for)

    def fit(self, path: Path, slope: float, rest: Matrix) -> Gradient | None:
        """From where the last one ended, and with its model. None if it is not certified."""
        oracle, rounds, last = self._oracle, self._rounds, self._rounds.last
        oracle.case, rounds.last = replace(self._case, offset=self._case.offset + rest), None
        ridge = Separable(np.zeros(rest.size), np.full(rest.size, 1 / slope))
        job = Job("", ridge, np.ones(1), target=path.job.target, counted=False)
        if last is not None:
            job = replace(job, start=last.x, start_c=oracle.coordinates.carried(last.c))
        (fit,) = fit_path(rounds, job, path.allowed(INNER_SHARE * path.control.tol), SavedFits())
        return rounds.last if fit.gap <= path.control.tol else None

    def rest(self, scores: Matrix) -> Matrix:
        return self._projection.rest(scores[:, None])[:, 0]

    def fitted(self, scores: Matrix) -> Matrix:
        """The c for what `rest` takes away, apart from any shift of all classes at once."""
        c = self._projection.fitted(scores[:, None])[:, 0]
        return c - c.mean(axis=0) * (len(c) > 1)

    def duals(self, w: Matrix) -> Matrix:
        """The d·u for which d·AAᵀu is Lw."""
        solved = np.array([self._factor.solve_transposed(own) for own in w])
        return self._projection.rest_of_weighted(solved[:, None])[:, 0]


class KernelRounds(NewtonRounds):
    """Each fit starts from the end of that iteration, which mostly leaves no step to take."""

    _oracle: ClientOracle
    #: Of the path's last fit.
    _rest: Matrix | None = None
    _kernel: _Kernel | None = None

    def _at_start(self, path: Path) -> Gradient:
        found = None if path.spent or not path.control.is_tuned else self._iterated(path)
        return found or super()._at_start(path)

    def _iterated(self, path: Path) -> Gradient | None:
        oracle, penalty = self._oracle, path.penalty
        kernel = self._kernel = self._kernel or _Kernel(oracle, self._threads_for)
        coordinates, case, slope = oracle.coordinates, oracle.case, _slope(penalty)
        shape, best, gaps = (coordinates.outputs, case.y.size), None, list[float]()
        rest = np.zeros(shape) if self._rest is None else self._rest
        anderson, most = Anderson(MEMORY, rest.size), min(MOST_STEPS, path.control.max_iter // 2)
        while len(gaps) < most and (inner := kernel.fit(path, slope, rest)):
            w = inner.x.reshape(shape)
            y = coordinates.correlation(oracle.design.backward(kernel.duals(w) / slope))
            x = penalty.primal_point(y)
            scores = oracle.design.forward(coordinates.coefs(x))
            error = kernel.rest(scores) - w @ kernel.lower.T - rest
            # An error in the scores moves the residuals, and so Aᵀr. g* has curvature 1 / l2.
            moved = inner.curvature.times(error) @ kernel.lower
            objective = inner.totals.loss + penalty.value(x)
            gaps.append(float(np.vdot(moved, moved)) / (2 * penalty.least_weights()[1] * objective))
            if gaps[-1] <= min(gaps):
                best, self._rest = (x, inner.c - kernel.fitted(scores), scores), rest
            has_stalled = len(gaps) > PATIENCE and not min(gaps) < 0.5 * min(gaps[:-PATIENCE])
            if gaps[-1] <= AIM * path.control.tol or has_stalled:
                break
            rest = anderson.next(rest.ravel(), (rest + error).ravel()).reshape(shape)
        path.spent += len(gaps)
        trace.count("dual_ridge", len(gaps))
        return oracle.gradient_from(*best) if best and min(gaps) < 1 else None
