import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.cluster.rig import own_cluster

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def client():
    """Two worker processes. It is not the current client, so tests that pass none use threads."""
    with own_cluster(2, memory_limit="2GiB") as client:
        yield client


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("DASK_OL2_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("DASK_OL2_DATA does not name the folder of public data")
    return Path(folder)
