"""Safeguarded Anderson acceleration of a fixed-point map v ↦ T(v)."""

import numpy as np
from scipy.linalg.lapack import dposv

from dask_ol2.arrays import Vector

#: Added to the normalised least-squares problem. More is steadier, and extrapolates less far.
REGULARISATION = 1e-9


class Anderson:
    def __init__(self, memory: int, size: int) -> None:
        self._memory = memory
        self._step_changes = np.empty((memory, size))
        self._image_changes = np.empty((memory, size))
        self._products = np.empty((memory, memory))
        self.reset()

    def reset(self) -> None:
        """Forget the past, as when the map changes."""
        self._count = 0
        self._last: tuple[Vector, Vector, float] | None = None

    def next(self, v: Vector, image: Vector) -> Vector:
        """The point to visit after v, whose image is T(v)."""
        if not self._memory:
            return image
        step = image - v
        length = float(step @ step)
        last, self._last = self._last, (step, image, length)
        if last is None:
            return image
        last_step, last_image, last_length = last
        if self._count and not length <= last_length:
            # The extrapolation did harm: take the plain step that it replaced.
            self.reset()
            return last_image
        change = step - last_step
        norm = float(change @ change) ** 0.5
        if not norm > 1e-12 * length**0.5:
            self.reset()
            return image
        slot = self._count % self._memory
        self._count += 1
        used = min(self._count, self._memory)
        changes = self._step_changes[:used]
        np.divide(change, norm, out=changes[slot])
        np.divide(image - last_image, norm, out=self._image_changes[slot])
        products = self._products[:used, :used]
        products[slot] = products[:, slot] = changes @ changes[slot]
        products[slot, slot] += REGULARISATION
        _, mix, failed = dposv(products, changes @ step)
        if failed:
            self.reset()
            return image
        return image - mix @ self._image_changes[:used]
