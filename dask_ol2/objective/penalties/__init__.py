"""The penalties that users build: checked weights, a value and a prox."""

import numpy as np
from numpy.typing import ArrayLike

from dask_ol2 import checks
from dask_ol2.arrays import Vector
from dask_ol2.docstrings import filled
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.objective.penalties.ranked import Ranked
from dask_ol2.objective.penalties.separable import Separable

__all__ = ["OrderedPenalty", "WeightedPenalty"]


class Penalty:
    _regulariser: Regulariser

    @property
    def l1(self) -> Vector:
        """The weights of the magnitudes, of shape (p,). Read-only."""
        return self._regulariser.l1

    @property
    def l2(self) -> Vector:
        """The weights of half the squares, of shape (p,). Read-only."""
        return self._regulariser.l2

    def value(self, x: ArrayLike) -> float:
        """The penalty on these coefficients.

        Parameters
        ----------
        x : array-like of shape (n_features,)
            The coefficients.

        Returns
        -------
        value : float
            What they cost.

        Examples
        --------
        >>> from dask_ol2 import OrderedPenalty
        >>> OrderedPenalty(l1=[2, 1]).value([1, -3])  # 2 × 3 + 1 × 1
        7.0
        """
        return self._regulariser.value(self._point("x", x))

    def prox(self, v: ArrayLike, rho: float) -> Vector:
        """The proximal operator: shrink a point, trading the penalty against the distance.

        Parameters
        ----------
        v : array-like of shape (n_features,)
            The point to shrink.
        rho : float
            How much the distance counts, above 0. A larger one shrinks less.

        Returns
        -------
        z : ndarray of shape (n_features,)
            The minimiser of value(z) + (rho/2)·‖z − v‖².

        Examples
        --------
        Close magnitudes become tied, and small ones zero:

        >>> from dask_ol2 import OrderedPenalty
        >>> OrderedPenalty(l1=[3, 2, 1]).prox([5.0, -4.5, 0.5], rho=1.0)
        array([ 2.25, -2.25,  0.  ])
        """
        return self._regulariser.prox(self._point("v", v), checks.number("rho", rho))

    def _point(self, name: str, values: ArrayLike) -> Vector:
        point = _finite_vector(name, values)
        if point.size != self.l1.size:
            raise ValueError(
                f"{name} has {point.size} entries, but the penalty has {self.l1.size} weights."
            )
        return point

    def __repr__(self) -> str:
        with np.printoptions(threshold=6, precision=4):
            return f"{type(self).__name__}(l1={self.l1}, l2={self.l2})"


@filled
class OrderedPenalty(Penalty):
    """A penalty for `solve` whose weights go by rank: Σ l1_k |x|_(k) + ½ Σ l2_k |x|_(k)².

    Here |x|_(k) is the k-th largest magnitude among the coefficients x.
    $ranks

    `l1` alone is the ordered lasso (SLOPE), `l2` alone the ordered ridge, and both together the
    ordered elastic net. At least one weight must be positive. `dask_ol2.sequences` makes weights.

    Parameters
    ----------
    l1 : array-like of shape (n_features,), default=None
        The weights of the magnitudes, which can set coefficients to zero. They never rise, and are
        not negative. None means zeros.
    l2 : array-like of shape (n_features,), default=None
        The weights of half the squares, which shrink coefficients. The same rules hold.

    $penalty_attributes

    Examples
    --------
    >>> from dask_ol2 import OrderedPenalty
    >>> penalty = OrderedPenalty(l1=[2, 1])
    >>> penalty.value([3, 1]), penalty.value([1, 3])  # the larger always gets the weight 2
    (7.0, 7.0)
    """

    def __init__(self, l1: ArrayLike | None = None, l2: ArrayLike | None = None) -> None:
        first, second = _weights(l1, l2)
        for name, weights in (("l1", first), ("l2", second)):
            rises = weights[1:] > weights[:-1]
            if rises.any():
                k = int(rises.argmax())
                raise ValueError(
                    f"{name} must be non-increasing, but it rises from {weights[k]} at position "
                    f"{k} to {weights[k + 1]} at position {k + 1}."
                )
        self._regulariser = ordered(first, second)


@filled
class WeightedPenalty(Penalty):
    """A penalty for `solve` whose weights go by feature: Σ l1_j |x_j| + ½ Σ l2_j x_j².

    Coefficient x_j gets weight j, whatever its rank. Every feature needs a positive weight in `l1`
    or `l2`, or the fit's accuracy could not be proved.

    Parameters
    ----------
    l1 : array-like of shape (n_features,), default=None
        The weights of the magnitudes, which can set coefficients to zero. They are in any order,
        and are not negative. None means zeros.
    l2 : array-like of shape (n_features,), default=None
        The weights of half the squares, which shrink coefficients. The same rules hold.

    $penalty_attributes

    Examples
    --------
    >>> from dask_ol2 import WeightedPenalty
    >>> penalty = WeightedPenalty(l1=[2, 1])
    >>> penalty.value([3, 1]), penalty.value([1, 3])  # the first always gets the weight 2
    (7.0, 5.0)
    """

    def __init__(self, l1: ArrayLike | None = None, l2: ArrayLike | None = None) -> None:
        first, second = _weights(l1, l2)
        free = (first == 0) & (second == 0)
        if free.any():
            raise ValueError(
                f"Feature {free.argmax()} has zero weight in both l1 and l2, so no duality gap "
                "can certify the fit. Give it a small positive weight."
            )
        self._regulariser = Separable(first, second)


def ordered(l1: Vector, l2: Vector) -> Regulariser:
    """From weights that are known to be valid. With equal ones, nothing needs sorting."""
    return (Separable if l1[0] == l1[-1] and l2[0] == l2[-1] else Ranked)(l1, l2)


def regulariser_of(penalty: object) -> Regulariser:
    if not isinstance(penalty, Penalty):
        raise TypeError(
            f"penalty must be an OrderedPenalty or a WeightedPenalty, got {type(penalty).__name__}."
        )
    return penalty._regulariser


def _finite_vector(name: str, values: ArrayLike) -> Vector:
    given = np.asarray(values)
    if given.dtype.kind not in "biuf" or given.ndim != 1 or not given.size:
        raise ValueError(
            f"{name} must be a one-dimensional array with a real number for each feature, got "
            f"shape {given.shape} and dtype {given.dtype}."
        )
    vector = given.astype(np.float64)
    finite = np.isfinite(vector)
    if not finite.all():
        k = int(finite.argmin())
        raise ValueError(f"{name} must be finite, but has {vector[k]} at position {k}.")
    return vector


def _weights(l1: ArrayLike | None, l2: ArrayLike | None) -> tuple[Vector, Vector]:
    given = {
        name: _finite_vector(name, values)
        for name, values in (("l1", l1), ("l2", l2))
        if values is not None
    }
    if not given:
        raise ValueError("A penalty needs weights: give l1, l2 or both.")
    for name, weights in given.items():
        k = int(weights.argmin())
        if weights[k] < 0:
            raise ValueError(f"{name} must be non-negative, but has {weights[k]} at position {k}.")
    zeros = np.zeros(max(weights.size for weights in given.values()))
    first, second = given.get("l1", zeros), given.get("l2", zeros)
    if first.size != second.size:
        raise ValueError(f"l1 and l2 differ in length: {first.size} and {second.size}.")
    if not (first.any() or second.any()):
        raise ValueError("The weights are all zero: l1 or l2 needs a positive entry.")
    first.flags.writeable = second.flags.writeable = False
    return first, second
