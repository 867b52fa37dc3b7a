"""The Poisson deviance of a model with no features, which is the denominator of D²."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import logsumexp

from dask_ol2.arrays import Vector
from dask_ol2.objective.losses.poisson import Poisson

#: A deviance below this share of the counts' sum is only the squared rounding of their logarithms.
ROUNDING = 1e-24


def total_deviance(counts: Vector, log_means: Vector, weights: Vector) -> float:
    """2 Σ w (μ − y + y log(y / μ))"""
    return 2 * float(weights @ Poisson().at(counts, log_means[None]).values)


@dataclass(frozen=True)
class NullModel:
    """One rate for a set of rows: the sum of their counts over that of their exposures.

    All the sums are weighted. The default is the model of no rows.
    """

    count: float = 0.0
    log_exposure: float = -np.inf
    #: Summed over the rows. It is exactly zero if they all have the same rate.
    deviance: float = 0.0

    @classmethod
    def of(cls, counts: Vector, offsets: Vector, weights: Vector) -> Self:
        """An offset is the logarithm of a row's exposure."""
        if not weights.any():
            return cls()
        count, log_exposure = float(weights @ counts), float(logsumexp(offsets, b=weights))
        if not count:
            return cls(0.0, log_exposure)
        deviance = total_deviance(counts, np.log(count) + (offsets - log_exposure), weights)
        return cls(count, log_exposure, deviance if deviance > ROUNDING * count else 0.0)

    def merged(self, other: "NullModel") -> "NullModel":
        """The model of both sets of rows. Its deviance is that within them plus that between."""
        if -np.inf in (self.log_exposure, other.log_exposure):
            return other if self.log_exposure == -np.inf else self
        counts = np.array([self.count, other.count])
        between = self.of(counts, np.array([self.log_exposure, other.log_exposure]), np.ones(2))
        deviance = self.deviance + other.deviance + between.deviance
        return NullModel(between.count, between.log_exposure, deviance)
