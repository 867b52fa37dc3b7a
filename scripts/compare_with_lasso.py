"""Measures where ordering beats the plain lasso, for docs/performance.md.

python scripts/compare_with_lasso.py [--seeds 30]
"""

import argparse
from typing import NamedTuple

import numpy as np

from dask_ol2 import OrderedAutoRegressor, OrderedElasticNetCV, OrderedLassoCV, OrderedSelector

ROWS, FEATURES, GROUP = 100, 200, 10
# The variance of the signal is four times that of the noise, in every design.
SIGNAL_TO_NOISE = 4.0


class Design(NamedTuple):
    correlation: float  # Within each group of ten columns. Groups are independent.
    true: range


DESIGNS = {
    "3 whole groups matter": Design(0.9, range(30)),
    "1 feature in each of 3 groups": Design(0.9, range(0, 30, GROUP)),
    "3 independent features": Design(0.0, range(3)),
}
MODELS = {
    "lasso": OrderedLassoCV(sequence="constant", alphas=30),
    "ordered lasso": OrderedLassoCV(alphas=30),
    "elastic net": OrderedElasticNetCV(sequence="constant", alphas=30),
    "ordered elastic net": OrderedElasticNetCV(alphas=30),
    "automatic": OrderedAutoRegressor(),
    "selector": OrderedSelector(),
}


def trial(design: Design, seed: int) -> list[tuple[float, int, int]]:
    """Each model's error, and its counts of true and false features, on one draw of the data."""
    rng = np.random.default_rng(seed)
    group = np.arange(FEATURES) // GROUP
    covariance = design.correlation * (group[:, None] == group)
    np.fill_diagonal(covariance, 1.0)
    truth = np.zeros(FEATURES)
    truth[design.true] = 1.0
    noise_variance = truth @ covariance @ truth / SIGNAL_TO_NOISE
    X = rng.standard_normal((ROWS, FEATURES)) @ np.linalg.cholesky(covariance).T
    y = X @ truth + np.sqrt(noise_variance) * rng.standard_normal(ROWS)

    scores = []
    for model in MODELS.values():
        model.fit(X, y)
        if isinstance(model, OrderedSelector):  # it predicts nothing, and lists whole groups
            listed = [column for found in model.discoveries_ for column in found.members]
            scores.append((np.nan, np.count_nonzero(truth[listed]), np.sum(truth[listed] == 0)))
            continue
        miss, kept = model.coef_ - truth, model.coef_ != 0
        # The covariance is known, so the expected error on new rows needs no test set.
        error = (miss @ covariance @ miss + model.intercept_**2) / noise_variance
        scores.append((error, kept[truth != 0].sum(), kept[truth == 0].sum()))
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=30, help="draws of each design")
    seeds = parser.parse_args().seeds
    if seeds < 2:
        parser.error("a spread needs at least 2 seeds")

    print("| truth | model | error | seeds where it beats the lasso | true kept | false kept |")
    print("|---|---|---|---|---|---|")
    for title, design in DESIGNS.items():
        scores = np.array([trial(design, seed) for seed in range(seeds)])
        for place, name in enumerate(MODELS):
            mean, spread = scores[:, place].mean(axis=0), scores[:, place].std(axis=0, ddof=1)
            wins = f"{(scores[:, place, 0] < scores[:, 0, 0]).sum()} of {seeds}" if place else ""
            error = " | " if np.isnan(mean[0]) else f"{mean[0]:.2f} ± {spread[0]:.2f} | {wins}"
            print(
                f"| {'' if place else title} | {name} | {error} "
                f"| {mean[1]:.1f} ± {spread[1]:.1f} | {mean[2]:.0f} ± {spread[2]:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
