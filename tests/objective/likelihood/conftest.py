import pytest

from dask_ol2 import solve
from tests.reference import to_zarr


@pytest.fixture(params=["memory", "rows", "columns"])
def fit(request, tmp_path_factory):
    """`solve`, with an intercept, for a matrix that is held in each of three ways."""

    def fitted(A, b, penalty, loss, **options):
        (n, p), folder = A.shape, tmp_path_factory.mktemp("A")
        if request.param == "rows":
            A = to_zarr(folder, A, (n // 4, p))
        elif request.param == "columns":
            A = to_zarr(folder, A, (n, 2))
            options |= {"strategy": "kernel"}
        return solve(A, b, penalty, loss=loss, **{"fit_intercept": True, **options})

    return fitted
