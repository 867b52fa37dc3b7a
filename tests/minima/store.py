"""Solutions that cvxpy found earlier, by a digest of their problem.

Only the point is stored. A test evaluates the objective there itself, so what it takes for the
minimum is never below the true one. A problem that is not stored is solved on the spot.
"""

import functools
import hashlib
import json
from pathlib import Path

import numpy as np

FILE = Path(__file__).with_name("solutions.json")
#: Of each number's 53, so 11 digits. More would tell apart the roundings of two machines' BLAS,
#: and fewer would confuse problems that a test has made nearly equal.
SIGNIFICANT_BITS = 36


def digest(name, arguments):
    """Each argument is a string, a number or an array."""
    summed = hashlib.sha256(name.encode())
    for argument in arguments:
        if isinstance(argument, str):
            summed.update(repr(argument).encode())
        else:
            fraction, exponent = np.frexp(np.asarray(argument, dtype=np.float64))
            leading = np.round(np.ldexp(fraction, SIGNIFICANT_BITS))
            rounded = np.ldexp(leading, exponent - SIGNIFICANT_BITS) + 0.0  # which makes -0.0 0.0
            summed.update(repr(rounded.shape).encode() + rounded.astype("<f8").tobytes())
    return summed.hexdigest()[:24]


class Store:
    def __init__(self, file):
        self.file = file
        self.solutions = json.loads(file.read_text()) if file.exists() else {}
        #: Whether this run will save what it solves.
        self.is_recording = False
        self._misses = 0

    def remembering(self, solve):
        """Wraps a function that returns an array, and depends on nothing but its arguments."""

        @functools.wraps(solve)
        def look_up(*arguments):
            key = digest(solve.__name__, arguments)
            if key not in self.solutions:
                self.solutions[key] = solve(*arguments).tolist()
                self._misses += 1
            return np.array(self.solutions[key])

        return look_up

    def take_misses(self):
        """How many problems were solved since this was last asked."""
        misses, self._misses = self._misses, 0
        return misses

    def save(self):
        lines = [f'"{key}": {json.dumps(self.solutions[key])}' for key in sorted(self.solutions)]
        self.file.write_text("{\n" + ",\n".join(lines) + "\n}\n")


STORE = Store(FILE)
