import shutil

import numpy as np
import pytest


@pytest.fixture
def expected(archive, tmp_path, monkeypatch):
    """What the release computed. Its files are in the working directory."""
    shutil.unpack_archive(archive, tmp_path)
    monkeypatch.chdir(tmp_path)
    with np.load("expected.npz") as saved:
        return dict(saved)
