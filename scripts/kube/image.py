"""The image's Python environment, made as the Dockerfile makes it, but with no Docker."""

import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]


def build(python: Path, folder: Path) -> None:
    """Follow the first stage's COPY and RUN lines, with `folder` for /opt/dask-ol2."""
    stage = (ROOT / "deploy/Dockerfile").read_text().replace("\\\n", "").split("\nFROM ")[1]
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    env |= {"PATH": f"{python.parent}:{env['PATH']}", "PIP_QUIET": "2"}
    print("Installing the image's packages", flush=True)
    with tempfile.TemporaryDirectory() as source:
        stage = stage.replace("/opt/dask-ol2", str(folder)).replace("/source", source)
        for verb, rest in re.findall(r"(?m)^(COPY|RUN) (.*)", stage):
            if verb == "RUN":
                subprocess.run(rest, shell=True, check=True, env=env, cwd=source)
                continue
            *names, place = rest.split()
            for path in (ROOT / name for name in names):
                if path.is_dir():
                    left_out = shutil.ignore_patterns("__pycache__", "*.so")
                    shutil.copytree(path, place, ignore=left_out)
                else:
                    shutil.copy(path, place)
