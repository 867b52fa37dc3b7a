"""Reading a search's curves of test error: where to stop, and which alpha to choose."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dask_ol2.arrays import Matrix, Vector
from dask_ol2.errors import DataError, warn

#: Errors that agree to this share are one error, as those of empty models are.
FLAT = 1e-9
#: As in `Patience`, for a usual grid.
MOST_AHEAD = 15
#: A bend is read from errors this far apart, since neighbours differ by little more than noise.
STRIDE = 3
#: A curve is still falling if a tenth of the last alpha might add this much to R².
WORTHWHILE = 0.005
#: Two models are equally good if they differ by less than this many standard errors of their
#: difference. More gives smaller models, which predict a little worse.
WITHIN_NOISE = 0.5
#: And by less than this share of the error. A few rows can make the noise as large as the error.
MOST_CONCEDED = 0.01
#: A curve is smoothed over this share of the grid of alphas, to either side.
REACH = 0.02


@dataclass(frozen=True)
class Patience:
    """For one family's alphas."""

    count: int
    #: The place of the first alpha at which the search may end.
    earliest: int
    #: A fall counts only if it is more than this share of the first error.
    negligible: float = 0.0
    #: The most alphas that are fitted on a guess that they will be needed.
    ahead: int = MOST_AHEAD

    def needed(self, errors: Vector) -> int:
        """How many alphas the search takes, if none after these lowers the error."""
        best, flat, least = 0, True, max(FLAT, self.negligible)
        for place, error in enumerate(errors.tolist()):
            flat = flat and abs(error - errors[0]) <= least * errors[0]
            if flat or error < errors[best] - self.negligible * errors[0]:
                best = place
            elif place >= max(best + self.count, self.earliest):
                break
        return 1 + max(best + self.count, self.earliest)

    def likely(self, errors: Vector) -> int:
        """`needed`, and as many more as the curve's bend puts before its minimum.

        A step that is too short costs a pass, and one that is too long the dearest fits of all.
        """
        needed = self.needed(errors)
        if errors.size <= 2 * STRIDE:
            return max(needed, 2 * STRIDE + 1, self.ahead)
        if not errors[-1] <= errors.min():
            return needed
        before, fall = -np.diff(errors[-1 - 2 * STRIDE :: STRIDE])
        ahead = STRIDE * fall / (before - fall) if before > fall else self.ahead
        return max(needed, errors.size + self.count + math.ceil(min(ahead, self.ahead)))


def scored(errors: Matrix) -> Matrix:
    """Its last axis is for the folds. Those whose test rows give no error are left out."""
    return errors[..., ~np.isnan(errors).any(axis=tuple(range(errors.ndim - 1)))]


def mean_errors(errors: Matrix) -> Matrix:
    """Over those folds. Zero if there are none."""
    errors = scored(errors)
    return errors.sum(axis=-1) / max(1, errors.shape[-1])


def smoothed(errors: Matrix, grid: int) -> Matrix:
    """Running medians. The last axis but one is for the first alphas of a `grid` of so many.

    A refit jumps whenever a feature enters, so the least point of its curve is often a lucky one.
    """
    reach, count = round(REACH * grid), errors.shape[-2]
    padded = errors[..., np.arange(-reach, count + reach).clip(0, count - 1), :]
    return np.sort(sliding_window_view(padded, 1 + 2 * reach, axis=-2))[..., reach]


def choose(errors: Matrix, one_standard_error: bool) -> tuple[int, int]:
    """The curve and alpha of least mean error, or that curve's largest alpha about as good.

    `errors` have the shape (curves, alphas, folds).
    """
    errors = scored(errors)
    if not errors.size:
        raise DataError("No fold has a test row with any weight.")
    means = errors.mean(axis=2)
    family, alpha = map(int, np.unravel_index(means.argmin(), means.shape))
    if one_standard_error:
        if errors.shape[2] < 2:
            raise ValueError(
                "selection='1se' needs at least two folds whose test rows have weight."
            )
        margin = errors[family, alpha].std(ddof=1) / np.sqrt(errors.shape[2])
        alpha = int((means[family] <= means[family, alpha] + margin).argmax())
    return family, alpha


def choose_smallest(errors: Matrix, sizes: Vector, one_standard_error: bool) -> int:
    """Of the models that are about as good as the best, the smallest, and of those the best.

    `errors` have the shape (models, folds).
    """
    errors = scored(errors)
    _, best = choose(errors[None], False)
    excess, folds = errors - errors[best], errors.shape[1]
    margin = np.zeros(len(errors))
    if folds > 1:
        margin += errors[best].std(ddof=1) / np.sqrt(folds)
        if not one_standard_error:  # the folds differ far more than two models do on one fold
            margin = WITHIN_NOISE * np.minimum(margin, excess.std(axis=1, ddof=1) / np.sqrt(folds))
            margin = np.minimum(margin, MOST_CONCEDED * abs(errors[best].mean()))
    excess = excess.mean(axis=1)
    return int(np.lexsort((excess, np.where(excess <= margin, sizes, np.inf)))[0])


def warn_if_still_falling(alphas: Vector, errors: Vector, trivial: float, listed: bool) -> None:
    """`errors` are the winning family's means. `listed` says whether the user gave the alphas."""
    alphas, places = np.unique(alphas, return_index=True)
    if alphas.size < 2 or errors[places].argmin() or errors[places[0]] == errors[places[1]]:
        return
    falls, least = np.diff(errors[places]) / np.diff(np.log10(alphas)), errors[places[0]]
    # With a target in large units, a curve falls by very little for decades, but ever faster.
    quickening = falls.size > 1 and falls[0] > max(falls[1:].max(), FLAT * trivial)
    if least > WORTHWHILE * trivial and (quickening or falls[0] > WORTHWHILE * trivial):
        cure = "Add smaller alphas" if listed else f"Pass eps={alphas[0] / alphas[-1] / 1000:.0e}"
        warn(
            f"The smallest alpha, {alphas[0]:.3g}, did best, and the test error was still falling "
            f"there, so a smaller one may do better. {cure} to look further."
        )
