"""Cox's model, written out plainly, pair by pair."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from tests.minima.problems import cox
from tests.reference import penalty_value


def drawn(n, p, seed=0, digits=1, effect=0.7):
    """A matrix, and times with ties, zeros and censoring."""
    rng = np.random.default_rng([seed, 7])
    X = rng.standard_normal((n, p)) + 1
    times, ends = rng.exponential(np.exp(effect * (X[:, 1] - X[:, 0]))), rng.exponential(2, n)
    return X, np.column_stack([np.minimum(times, ends).round(digits), times <= ends])


@dataclass
class Plain:
    X: np.ndarray
    y: np.ndarray
    w: np.ndarray = None
    strata: np.ndarray = None

    def __post_init__(self):
        n, times = len(self.y), self.y[:, 0]
        self.w = np.ones(n) if self.w is None else self.w
        strata = np.zeros(n) if self.strata is None else self.strata
        self.at_risk = (times >= times[:, None]) & (strata == strata[:, None])
        self.events = np.flatnonzero(self.y[:, 1] * self.w)

    def log_chances(self, scores):
        """A row for each event."""
        with np.errstate(divide="ignore"):
            logs = scores + np.log(self.w * self.at_risk[self.events])
        return logs - logsumexp(logs, axis=1, keepdims=True)

    def loss(self, scores):
        own = self.log_chances(scores)[np.arange(self.events.size), self.events]
        return -self.w[self.events] @ own

    def derivatives(self, scores):
        """Minus the gradient, and the Hessian."""
        chances, w = np.exp(self.log_chances(scores)), self.w[self.events]
        return self.w * self.y[:, 1] - w @ chances, np.diag(w @ chances) - chances.T * w @ chances

    def objective(self, coef, l1, l2, free=()):
        return self.loss(self.X @ coef) + penalty_value(np.delete(coef, list(free)), l1, l2, True)

    def minimum(self, l1, l2, free=(), positive=False):
        kept = np.delete(np.arange(self.X.shape[1]), list(free))
        found = cox(self.X, self.at_risk, self.y[:, 1], self.w, kept, positive, l1, l2)
        found[kept] = found[kept].clip(0 if positive else -np.inf)
        return self.objective(found, l1, l2, free)

    def concordance(self, risks):
        times, events = self.y.T
        later = (times > times[:, None]) | (events == 0)
        pairs = np.outer(self.w * events, self.w) * (self.at_risk & later)
        return (pairs * (np.sign(risks[:, None] - risks) + 1) / 2).sum() / pairs.sum()
