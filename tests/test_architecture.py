import re
from pathlib import Path

import dask_ol2

PACKAGE = Path(dask_ol2.__file__).parent
ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs" / "architecture.md").read_text()
NAMED = set(re.findall(r"`([\w/]+(?:/|\.pyi?|\.c))`", PAGE))


def test_every_file_and_folder_that_the_page_names_exists():
    absent = {
        name
        for name in NAMED
        if not ((ROOT / name).exists() or any(PACKAGE.rglob(name.rstrip("/"))))
    }
    assert absent == set()


def test_the_page_names_every_part_of_the_package():
    parts = {path.name + "/" * path.is_dir() for path in PACKAGE.iterdir()}
    assert {part for part in parts if not part.startswith(("_", "py.typed"))} <= NAMED
