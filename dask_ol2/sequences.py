"""Non-increasing weight sequences for the ordered penalties. Each has shape (p,)."""

import numpy as np
from scipy.special import ndtri

from dask_ol2 import checks
from dask_ol2.arrays import Vector
from dask_ol2.errors import warn

__all__ = ["adjusted", "bh", "constant", "gaussian", "oscar"]


def bh(p: int, q: float = 0.1) -> Vector:
    """The Benjamini-Hochberg sequence Φ⁻¹(1 − qk/2p), for a false discovery rate 0 < q ≤ 1."""
    p = checks.integer("p", p)
    q = checks.number("q", q, 0, 1, "(]")
    # The lower tail keeps its digits where 1 − qk/2p would round to 1.
    return np.abs(ndtri(np.arange(1, p + 1) * (q / (2 * p))))


def adjusted(p: int, n: int, q: float = 0.1) -> Vector:
    """Humayoo and Cheng's λ_BH,k · √(1 + Σ_{j<k} λ_BH,j² / (n − k)), flat from its first rise."""
    base = bh(p, q)
    n = checks.integer("n", n)
    finite = base[: max(1, n - 1)]
    head = finite.copy()
    head[1:] *= np.sqrt(1 + np.cumsum(finite[:-1] ** 2) / (n - np.arange(2, finite.size + 1)))
    rises = np.flatnonzero(np.diff(head) > 0)
    return _held_flat("adjusted", head[: rises[0] + 1] if rises.size else head, p, n)


def gaussian(p: int, n: int, q: float = 0.1) -> Vector:
    """SLOPE's sequence for Gaussian designs: as `adjusted`, but summing the adjusted values."""
    base = bh(p, q)
    n = checks.integer("n", n)
    head, squares = [base[0]], base[0] ** 2
    for k in range(2, min(p, n - 1) + 1):
        value = base[k - 1] * np.sqrt(1 + squares / (n - k))
        if value > head[-1]:
            break
        head.append(value)
        squares += value**2
    return _held_flat("gaussian", np.array(head), p, n)


def oscar(p: int, theta1: float, theta2: float) -> Vector:
    """OSCAR's linear sequence θ₁ + θ₂(p − k)."""
    p = checks.integer("p", p)
    theta1 = checks.number("theta1", theta1, ends="[)")
    theta2 = checks.number("theta2", theta2, ends="[)")
    if theta1 + theta2 * (p - 1) == 0:
        raise ValueError(f"theta1={theta1} and theta2={theta2} give a sequence that is all zero.")
    return theta1 + theta2 * np.arange(p - 1, -1, -1, dtype=np.float64)


def constant(p: int) -> Vector:
    """Ones, which turn an ordered penalty into the plain lasso, ridge or elastic net."""
    return np.ones(checks.integer("p", p))


def _held_flat(name: str, head: Vector, p: int, n: int) -> Vector:
    if head.size == 1 and p > 1:
        warn(
            f"The {name} sequence is flat from the start for p={p} and n={n}, so the penalty is "
            "a plain lasso or ridge. Use the bh sequence, or a larger n or q."
        )
    return np.concatenate([head, np.full(p - head.size, head[-1])])
