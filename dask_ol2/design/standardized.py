"""A design as each fold's solver sees it: centred, scaled, and with the free columns projected out.

That matrix is never stored. Every product takes k vectors, as rows, each with its own fold.
"""

from collections.abc import Sequence

import numpy as np

from dask_ol2.arrays import Indices, Matrix, Vector
from dask_ol2.data import blocks
from dask_ol2.design.base import Design, Residuals
from dask_ol2.design.covariates import Covariates
from dask_ol2.design.summary import Summary


class Standardized:
    """Centring needs only the columns' means, so `covariates` are given only with free columns."""

    def __init__(self, design: Design, summary: Summary, covariates: Covariates | None) -> None:
        self.design, self.summary, self.covariates = design, summary, covariates
        self.shape = design.shape
        self._offsets = [summary.offsets(fold) for fold in range(len(summary.scalings))]

    def _coefficients(self, folds: Sequence[int], xs: Matrix) -> tuple[Matrix, Matrix]:
        """For the stored columns, and what centring takes from their product."""
        scalings, coefs = [self.summary.scalings[fold] for fold in folds], xs
        if any(scaling.rescaled for scaling in scalings):
            coefs = np.empty(xs.shape)
            for x, scaling, coef in zip(xs, scalings, coefs, strict=True):
                np.divide(x, scaling.scale, out=coef)
        means = [self._offsets[fold] @ coef for fold, coef in zip(folds, coefs, strict=True)]
        return coefs, np.array(means)[:, None]

    def _standardized(self, folds: Sequence[int], products: Matrix, totals: Vector) -> Matrix:
        """From Aᵀu and Σu for the stored columns. It may write over `products`."""
        products = np.require(products, requirements="W")
        for fold, row, total in zip(folds, products, totals, strict=True):
            row -= total * self._offsets[fold]
            if (scaling := self.summary.scalings[fold]).rescaled:
                row /= scaling.scale
        return products

    def projected(self, fold: int, values: Matrix) -> Matrix:
        """Centred vectors, less what the free columns explain of them on the fold's rows."""
        if self.covariates is None:
            return values
        return self.covariates.projection(fold).rest(values[..., None, :])[..., 0, :]

    def orthogonal(self, folds: Sequence[int], us: Matrix) -> Matrix:
        """Weighted vectors, less their parts along the free columns: `projected`, transposed."""
        if (covariates := self.covariates) is None:
            return us
        pairs = zip(folds, us[:, None], strict=True)
        return np.vstack([covariates.projection(fold).rest_of_weighted(u) for fold, u in pairs])

    def scores(self, folds: Sequence[int], xs: Matrix) -> Matrix:
        """(A − centre)·(x / scale), with nothing else projected out. Shape (k, n)."""
        coefs, means = self._coefficients(folds, xs)
        return self.design.forward(coefs) - means

    def forward(self, folds: Sequence[int], xs: Matrix) -> Matrix:
        """Without the weights. Shape (k, n)."""
        scores = self.scores(folds, xs)
        if self.covariates is None:
            return scores
        return np.array([self.projected(*each) for each in zip(folds, scores, strict=True)])

    def backward(self, folds: Sequence[int], us: Matrix) -> Matrix:
        """The transpose of `forward`. Shape (k, p)."""
        us = self.orthogonal(folds, us)
        return self._standardized(folds, self.design.backward(us), us.sum(axis=1))

    def residuals(
        self, folds: Sequence[int], xs: Matrix, targets: Matrix, weights: Matrix | None
    ) -> Residuals:
        """As `Design.residuals`, for targets that are projected already."""
        if self.covariates is not None:  # the projection needs all of Ax before Aᵀr can begin
            r = targets - self.forward(folds, xs)
            weighted = r if weights is None else r * weights
            squares = np.einsum("ij,ij->i", weighted, r)
            return Residuals(self.backward(folds, weighted), weighted.sum(axis=1), squares)
        coefs, means = self._coefficients(folds, xs)
        products, totals, squares = self.design.residuals(coefs, targets + means, weights)
        return Residuals(self._standardized(folds, products, totals), totals, squares)

    def standardized(self, fold: int, columns: Indices, stored: Matrix) -> Matrix:
        """These columns as dense rows, from what `Design.take` gave."""
        scaling = self.summary.scalings[fold]
        stored = stored if isinstance(stored, np.ndarray) else blocks.dense(stored)
        values = np.subtract(stored, scaling.centre[columns, None], dtype=np.float64, order="C")
        if scaling.rescaled:
            values /= scaling.scale[columns, None]
        return self.projected(fold, values)
