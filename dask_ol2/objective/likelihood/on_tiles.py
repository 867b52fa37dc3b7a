"""Newton models whose Hessian is a Gram matrix in tiles, so that solving one reads no data.

To sum it costs as much as many passes, so one serves all the fits that run side by side, for as
long as its weights stay near their own. Gradients are exact, so that changes only the steps taken.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from dask_ol2.arrays import Indices, Matrix, Vector
from dask_ol2.data import blocks
from dask_ol2.design.base import Design
from dask_ol2.design.covariates import Projection
from dask_ol2.design.free_space import FreeSpace
from dask_ol2.design.passes.lockstep import SharedCall
from dask_ol2.design.passes.tiles import Layout, TiledGram
from dask_ol2.design.resampling import training_set
from dask_ol2.design.study import Study
from dask_ol2.objective.least_squares.matrix_free import RANK, nystrom_sketch, steep_part
from dask_ol2.objective.least_squares.products import ProductQuadratic
from dask_ol2.objective.least_squares.quadratic import ELEMENT_COST
from dask_ol2.objective.likelihood.case import Case
from dask_ol2.objective.likelihood.certificate import Gradient
from dask_ol2.objective.likelihood.coordinates import Coordinates
from dask_ol2.objective.likelihood.curvature import free_square
from dask_ol2.objective.likelihood.models import Model
from dask_ol2.objective.likelihood.on_client import ClientOracle
from dask_ol2.objective.likelihood.oracle import ModelRequest

#: It is summed again once the middle fit's weights are this far from its own, as `_distance` has
#: it, if that would leave no more than this share of the distance.
STALE, WORTH = 0.4, 0.7


@dataclass(frozen=True)
class _Request:
    """For a product with `vector`, or else for a Hessian near this fit's `curvature`."""

    fold: int
    vector: Vector | None = None
    curvature: Vector | None = None


def _distance(own: Vector, other: Vector) -> float:
    """The relative difference of two weightings, in root mean square, at equal totals."""
    own, other = own / (own.sum() or 1.0), other / (other.sum() or 1.0)
    mean = (own + other) / 2
    return float(np.sqrt(((own - other) ** 2)[mean > 0] @ (1 / mean[mean > 0])))


class TiledHessian:
    """[A − shift, Z]ᵀH[A − shift, Z] of each fold, for one score a row.

    `free` is Zᵀ, `weights` has a row for each fold, and `scale` is that of all the rows.
    """

    def __init__(
        self,
        study: Study,
        layout: Layout,
        weights: Matrix,
        free: Matrix,
        shift: Vector | None,
        scale: Vector,
    ) -> None:
        self._study, self._layout, self._weights = study, layout, weights
        self.free, self._shift, self._scale = free, shift, scale
        self._gram: TiledGram | None = None
        #: H over the rows' weights.
        self._variances = np.ones(weights.shape[1])
        #: By fold: AᵀHZ, and the inverse of ZᵀHZ.
        self._borders: list[tuple[Matrix, Matrix]] = []
        #: Of all the rows, for scaled columns and a curvature that totals 1.
        self.sketch = np.empty((0, scale.size))

    def release(self) -> None:
        self._gram = None

    def total(self, fold: int) -> float:
        """Of its curvature, over a fold's rows."""
        return float(self._weights[fold] @ self._variances)

    def explained(self, fold: int, coefs: Vector) -> Vector:
        """The scores, among those that Z has, that are nearest to those of these coefficients."""
        cross, inverse = self._borders[fold]
        return np.asarray(inverse @ (cross @ coefs) @ self.free)

    def serve(self, requests: Sequence[_Request]) -> list[Vector | bool]:
        """Each product, and whether each Hessian is ready. It never changes under a solver."""
        products = [each for each in requests if each.vector is not None]
        askers = [each for each in requests if each.vector is None]
        wanted = self._better(askers) if askers else None
        if wanted is not None and not products:
            self._sum(wanted)
        vectors = np.array([each.vector for each in products])
        found = iter(self._times([each.fold for each in products], vectors) if products else ())
        is_ready = wanted is None or not products
        return [is_ready if each.vector is None else next(found) for each in requests]

    def _better(self, askers: Sequence[_Request]) -> Vector | None:
        """The askers' mean variances, if those are worth a new sum."""
        weights = self._weights[[each.fold for each in askers]]
        own = np.array([each.curvature for each in askers])
        own *= (weights.sum(axis=1) / own.sum(axis=1))[:, None]
        counted = weights.sum(axis=0)
        mean = np.divide(own.sum(axis=0), counted, out=np.ones(counted.size), where=counted > 0)
        if self._gram is None:
            return mean
        now, then = (
            np.median(list(map(_distance, own, weights * each))) for each in (self._variances, mean)
        )
        return mean if now > STALE and then < WORTH * now else None

    def _sum(self, variances: Vector) -> None:
        self._gram, self._variances = None, variances  # the old tiles make room first
        k, p = len(self.free), self._scale.size
        sides = np.vstack([self.free, np.ones(variances.size)]).T
        weights = self._weights[0] * variances
        self._gram = gram = TiledGram(self._study, self._layout, self._shift, sides, weights)
        self._borders = []
        for fold in range(len(self._weights)):
            border = np.eye(k, gram.side, p)
            border = gram.times([training_set(fold)] * k, border) if k else border
            root = FreeSpace.of(border[:, p : p + k], 1).basis
            self._borders.append((border[:, :p], root @ root.T))

        def times(vectors: Matrix) -> Matrix:
            return self._times([0] * len(vectors), vectors / self._scale) / self._scale

        self.sketch = nystrom_sketch(times, min(RANK, p), p) / np.sqrt(self.total(0))

    def _times(self, folds: Sequence[int], coefs: Matrix) -> Matrix:
        """With Z projected out."""
        assert self._gram is not None
        vectors, p = np.zeros((len(coefs), self._gram.side)), coefs.shape[1]
        for vector, fold, own in zip(vectors, folds, coefs, strict=True):
            cross, inverse = self._borders[fold]
            vector[:p], vector[p:-1] = own, -inverse @ (cross @ own)
        return self._gram.times(list(map(training_set, folds)), vectors)[:, :p]


class TiledOracle(ClientOracle):
    def __init__(
        self,
        case: Case,
        design: Design,
        coordinates: Coordinates,
        hessian: TiledHessian,
        fold: int,
        shared: SharedCall,
    ) -> None:
        super().__init__(case, design, coordinates, 0)
        self._hessian, self._fold, self._shared = hessian, fold, shared

    def _ask(self, request: _Request) -> Vector | bool:
        return self._shared(self._hessian.serve, np.array([request]))[0]

    def _coefs(self, which: Indices, move: Vector) -> Vector:
        x = np.zeros(self.coordinates.size)
        x[which] = move
        return self.coordinates.coefs(x)[0]

    def _times(self, which: Indices, share: float, move: Vector) -> Vector:
        image = np.asarray(self._ask(_Request(self._fold, self._coefs(which, move))))
        return share * self.coordinates.correlation(image)[which]

    def model(self, gradient: Gradient, request: ModelRequest) -> Model:
        """An exact one, as after a step that gained nothing, takes products with the matrix."""
        hessian, which, total = self._hessian, request.entries, gradient.totals.curvature
        if not (request.slack and total > 0) or self.case.limited:
            return super().model(gradient, request)
        while not self._ask(_Request(self._fold, curvature=gradient.curvature.diagonal[0])):
            pass
        times = partial(self._times, which, total / hessian.total(self._fold))
        diagonal, size = self.coordinates.diagonal(which, total), self.coordinates.size
        quadratic = ProductQuadratic(times, diagonal, ELEMENT_COST * size**2)
        quadratic.steep = steep_part(np.sqrt(total) * hessian.sketch[:, which], diagonal)
        free = blocks.dense(self.case.free)
        root = self.case.space.root(free_square(free, gradient.curvature))[0]
        projection = Projection(free, gradient.curvature.times, root)

        def follow(move: Vector) -> Vector:
            scores = hessian.explained(self._fold, self._coefs(which, move))
            return projection.fitted(scores[None]).ravel()

        return Model(which, quadratic, follow, is_borrowed=True)
