"""Expected values from outside the package, and the data that tests share."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
import zarr
from sklearn.datasets import load_svmlight_file
from zarr.storage import LocalStore, WrapperStore

from tests.minima.problems import least_squares


def dense(A):
    return np.asarray(A.toarray() if sp.issparse(A) else A, dtype=np.float64)


def penalty_value(x, l1, l2, ordered=True):
    magnitudes = np.sort(np.abs(x))[::-1] if ordered else np.abs(x)
    return l1 @ magnitudes + 0.5 * l2 @ magnitudes**2


class Reference:
    """The problem written out with explicit centring and scaling, in the plainest way."""

    def __init__(self, A, b, penalty, fit_intercept=False, standardize=False, sample_weight=None):
        self.A, self.b = dense(A), dense(b)
        self.w = np.ones(len(self.b)) if sample_weight is None else dense(sample_weight)
        self.weights = (penalty.l1, penalty.l2, type(penalty).__name__ == "OrderedPenalty")
        mean = np.average(self.A, axis=0, weights=self.w)
        std = np.sqrt(np.average((self.A - mean) ** 2, axis=0, weights=self.w))
        varies = np.ptp(self.A[self.w > 0], axis=0) > 0
        self.scale = np.where(varies & standardize, std, 1.0)
        self.mean = mean * fit_intercept
        self.b_mean = np.average(self.b, weights=self.w) * fit_intercept

    def objective(self, coef, intercept):
        r = self.b - self.A @ coef - intercept
        return 0.5 * self.w @ r**2 + penalty_value(coef * self.scale, *self.weights)

    def solve(self):
        """cvxpy's coefficients, intercept and objective."""
        scaling = self.mean, self.b_mean, self.scale
        coef = least_squares(self.A, self.b, self.w, *scaling, *self.weights) / self.scale
        intercept = self.b_mean - self.mean @ coef
        return coef, intercept, self.objective(coef, intercept)

    @cached_property
    def minimum(self):
        return self.solve()[2]

    def check(self, fit, tol=1e-6):
        """The fit is certified, its objective is true, and its gap covers its distance to cvxpy."""
        actual, minimum = self.objective(fit.coef, fit.intercept), self.minimum
        assert fit.converged
        assert fit.gap <= tol
        np.testing.assert_allclose(fit.objective, actual, rtol=1e-7, atol=1e-20)
        assert actual - minimum <= (fit.gap + 1e-10) * actual + 1e-20


def regression(n, p, seed=0, density=None, active=5):
    """Correlated columns with non-zero means, a few true features and unit noise."""
    rng = np.random.default_rng(seed)
    A = 0.5 + rng.standard_normal((n, p)) + 0.6 * rng.standard_normal((n, 1))
    if density is not None:
        A *= rng.random((n, p)) < density
    coef = np.zeros(p)
    coef[rng.choice(p, min(active, p), replace=False)] = rng.choice([-2.0, 1.5], min(active, p))
    b = A @ coef + 3 + rng.standard_normal(n)
    return (A if density is None else sp.csr_array(A)), b


def to_zarr(path, values, chunks, **options):
    """A store as other software would write it."""
    zarr.create_array(path, data=np.asarray(values), chunks=chunks, overwrite=True, **options)
    return str(path)


def sparse_to_zarr(path, matrix, chunk=64):
    """A CSR or CSC matrix in AnnData's layout."""
    attributes = {"encoding-type": f"{matrix.format}_matrix", "shape": list(matrix.shape)}
    group = zarr.create_group(path, attributes=attributes, overwrite=True)
    for name in ("data", "indices", "indptr"):
        array = getattr(matrix, name)
        group.create_array(name, data=array, chunks=(chunk,), config={"write_empty_chunks": True})
    return str(path)


class CountingStore(WrapperStore):
    """Logs every chunk that is fetched to a file, so that reads in any process are counted."""

    def __init__(self, path, log):
        super().__init__(LocalStore(path, read_only=True))
        self.log = log
        log.touch()

    async def get(self, key, prototype, byte_range=None):
        if "c/" in key:
            with open(self.log, "a") as file:
                file.write(key + "\n")
        return await self._store.get(key, prototype, byte_range)

    def keys_read(self):
        return self.log.read_text().split()


def leukemia(folder, name="leu.bz2"):
    """AML is +1, as in the paper."""
    X, y = load_svmlight_file(str(folder / "leukemia" / name), n_features=7129)
    return X.toarray(), -y


def eye(folder):
    path = folder / "eyedata" / "eyedata.csv"
    target = path.read_text().partition("\n")[0].split(",").index("trim32")
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    return np.delete(table, target, axis=1), table[:, target]


def adult(folder):
    return load_svmlight_file(str(folder / "adult" / "a1a.t.gz"), n_features=123)
