"""Every loss with a plain ridge and free columns, and its minimum, to 150 digits."""

import mpmath
import numpy as np

mp = mpmath.mp.clone()
mp.dps = 150
precise = np.vectorize(lambda value: mp.mpf(float(value)), otypes=[object])
exp, log = (np.vectorize(function, otypes=[object]) for function in (mp.exp, mp.log))


class Precise:
    """Σ loss + ½·l2·‖x‖², with an intercept. A model has a row for each score, and that last."""

    def __init__(self, A, y, loss, l2, free=()):
        self.X, self.loss = precise(np.c_[A, np.ones(len(y))]), loss
        self.outputs = int(y.max()) + 1 if loss == "multinomial" else 1
        self.Y = precise(y[:, None] == np.arange(self.outputs) if self.outputs > 1 else y[:, None])
        self.l2 = precise(np.where(np.isin(np.arange(A.shape[1] + 1), [*free, A.shape[1]]), 0, l2))

    def model(self, coef, intercept):
        return precise(np.c_[np.atleast_2d(coef), np.atleast_1d(intercept)])

    def _local(self, model):
        """The loss, and each row's mean and variance."""
        scores, Y = self.X @ model.T, self.Y
        if self.loss == "squared":
            return ((Y - scores) ** 2).sum() / 2, scores, 1 + 0 * scores
        powers = exp(scores)
        if self.loss == "poisson":
            saturated = Y * log(np.where(Y > 0, Y, 1)) - Y
            return (powers - Y * scores + saturated).sum(), powers, powers
        totals = powers.sum(axis=1, keepdims=True) + int(self.loss == "logistic")
        mean = powers / totals
        return log(totals).sum() - (Y * scores).sum(), mean, mean * (1 - mean)

    def objective(self, model):
        return self._local(model)[0] + (self.l2 * model**2).sum() / 2

    def gradient(self, model):
        return (self._local(model)[1] - self.Y).T @ self.X + self.l2 * model

    def _hessian(self, model):
        _, mean, variance = self._local(model)

        def block(k, m):
            if k != m:
                return self.X.T * (-mean[:, k] * mean[:, m]) @ self.X
            return self.X.T * variance[:, k] @ self.X + np.diag(self.l2)

        hessian = np.block(
            [[block(k, m) for m in range(self.outputs)] for k in range(self.outputs)]
        )
        # Several scores can all move together, which changes nothing.
        return hessian + np.diag(hessian.diagonal()) * mp.mpf(10) ** -70

    def minimum(self, start):
        """By Newton's method. It is the objective of a model, so never below the true one."""
        model, value = start, self.objective(start)
        for _ in range(60):
            gradient = self.gradient(model).ravel()
            step = mp.lu_solve(mp.matrix(self._hessian(model).tolist()), mp.matrix(list(gradient)))
            step = np.array(list(step), dtype=object)
            if gradient @ step < value * mp.mpf(10) ** -20:
                return value
            while (lower := self.objective(model - step.reshape(model.shape))) > value:
                step = step / 2
            model, value = model - step.reshape(model.shape), lower
        raise AssertionError("The reference did not converge.")

    def excess(self, fit):
        """What `gap` claims to bound."""
        model = self.model(fit.coef, fit.intercept)
        return float(1 - self.minimum(model) / self.objective(model))
