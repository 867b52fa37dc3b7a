"""Every problem that the tests put to cvxpy. Each function returns the point of the minimum.

cvxpy is slow to import, so each imports it only when its answer is not stored. The digest covers a
function's name and arguments, but not its body: after changing one, run `python -m tests.minima`.
"""

import numpy as np

from tests.minima.store import STORE


def _penalty(z, l1, l2, ordered):
    import cvxpy as cp

    if not ordered:
        return l1 @ cp.abs(z) + l2 @ cp.square(z) / 2
    return cp.dotsort(cp.abs(z), l1) + cp.dotsort(cp.square(z), l2) / 2


def _minimise(expression):
    import cvxpy as cp

    tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
    cp.Problem(cp.Minimize(expression)).solve(solver=cp.CLARABEL, **tight)


@STORE.remembering
def least_squares(A, b, w, mean, b_mean, scale, l1, l2, ordered):
    """The coefficients of the centred and scaled columns."""
    import cvxpy as cp

    root, z = np.sqrt(w), cp.Variable(A.shape[1])
    matrix = root[:, None] * (A - mean) / scale
    _minimise(cp.sum_squares(matrix @ z - root * (b - b_mean)) / 2 + _penalty(z, l1, l2, ordered))
    return z.value


@STORE.remembering
def any_loss(loss, A, y, w, offset, intercept, penalised, positive, l1, l2, ordered):
    """A row for each output: its coefficients, then its intercept."""
    import cvxpy as cp

    outputs = int(y.max()) + 1 if loss == "multinomial" else 1
    z, c = cp.Variable((outputs, A.shape[1])), cp.Variable((1, outputs))
    ones = np.full((len(y), 1), float(intercept))
    scores = A @ z.T + ones @ c + np.outer(offset, np.ones(outputs))
    eta, x = scores[:, 0], cp.vec(z[:, penalised], order="C")
    if loss == "multinomial":
        own = cp.sum(cp.multiply(y[:, None] == np.arange(outputs), scores), axis=1)
        rows = cp.log_sum_exp(scores, axis=1) - own
    elif loss == "squared":
        rows = cp.square(y - eta) / 2
    else:
        rows = (cp.exp if loss == "poisson" else cp.logistic)(eta) - cp.multiply(y, eta)
    total = w @ rows + _penalty(x, l1, l2, ordered)
    problem = cp.Problem(cp.Minimize(total), [x >= 0] * positive)
    try:
        problem.solve(solver=cp.CLARABEL)
    except cp.SolverError:  # its usual steps may go too near the edge of an exponential cone
        problem.solve(solver=cp.CLARABEL, max_step_fraction=0.8)
    return np.column_stack([z.value, c.value[0] * intercept])


@STORE.remembering
def infinity_norm_ridge(A, b, weight):
    """Of ½‖Ax − b‖² + ½·weight·‖x‖∞²."""
    import cvxpy as cp

    x = cp.Variable(A.shape[1])
    _minimise(cp.sum_squares(A @ x - b) / 2 + weight * cp.square(cp.norm_inf(x)) / 2)
    return x.value


@STORE.remembering
def prox(v, rho, l1, l2, ordered):
    """Of penalty(z) + ½ρ‖z − v‖²."""
    import cvxpy as cp

    z = cp.Variable(v.size)
    _minimise(_penalty(z, l1, l2, ordered) + rho / 2 * cp.sum_squares(z - v))
    return z.value


@STORE.remembering
def conjugate_point(y, l1, l2, ordered):
    """Of penalty(z) − yᵀz, whose minimum is minus the penalty's conjugate at y."""
    import cvxpy as cp

    z = cp.Variable(y.size)
    _minimise(_penalty(z, l1, l2, ordered) - y @ z)
    return z.value


@STORE.remembering
def cox(A, at_risk, events, w, penalised, positive, l1, l2):
    """Row i of `at_risk` marks the risk set of row i. The penalty is ordered."""
    import cvxpy as cp

    z = cp.Variable(A.shape[1])
    scores, x, total = A @ z, z[penalised], 0
    for i in np.flatnonzero(events * w):
        rows = np.flatnonzero(at_risk[i] * w)
        total += w[i] * (cp.log_sum_exp(scores[rows] + np.log(w[rows])) - scores[i])
    problem = cp.Problem(cp.Minimize(total + _penalty(x, l1, l2, True)), [x >= 0] * positive)
    problem.solve(solver=cp.CLARABEL, max_step_fraction=0.9)
    return z.value
