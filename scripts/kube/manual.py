"""A user at a shell, with a copy of deploy/, who types the manual's commands."""

import json
import os
import re
import shutil
import subprocess
import time
from pathlib import Path
from typing import Any

from kube.control_plane import PATIENCE
from kube.image import ROOT


def commands(page: str) -> dict[str, list[str]]:
    """The blocks of shell under each heading."""
    _, *parts = re.split(r"(?m)^#+ (.*)", (ROOT / "docs" / page).read_text())
    pairs = zip(parts[::2], parts[1::2], strict=True)
    return {heading: re.findall(r"(?s)```sh\n(.*?)```", text) for heading, text in pairs}


class Manual:
    def __init__(self, folder: Path, config: Path) -> None:
        shutil.copytree(ROOT / "deploy", folder / "deploy")
        self.folder, self._env = folder, os.environ | {"KUBECONFIG": str(config)}
        self._unrun, self._start = commands("kubernetes.md"), time.monotonic()

    def shell(self, text: str, given: str = "") -> str:
        options: dict[str, Any] = {"cwd": self.folder, "env": self._env, "timeout": PATIENCE}
        line = ["bash", "-e", "-c", text]
        done = subprocess.run(line, input=given, capture_output=True, text=True, **options)
        if done.returncode or "Warning:" in done.stderr:
            raise RuntimeError(f"{text}\n{done.stdout}{done.stderr}")
        return done.stdout

    def say(self, text: str) -> None:
        print(f"[{time.monotonic() - self._start:4.0f} s] {text}")

    def follow(self, heading: str) -> str:
        """Run the next block under this heading. Returns what it printed."""
        block = self._unrun[heading].pop(0)
        self.say(block.strip().replace("\n", "\n" + " " * 9))
        return self.shell(block)

    def check_all_were_run(self) -> None:
        if left := [name for name, blocks in self._unrun.items() if blocks]:
            raise AssertionError(f"The commands under {left} were not run.")

    def kubectl(self, line: str, given: str = "") -> str:
        return self.shell(f"kubectl --namespace ol2 {line}", given)

    def objects(self, line: str) -> list[Any]:
        return list(json.loads(self.kubectl(f"get {line} --output json"))["items"])

    def edit(self, name: str, old: str, new: str) -> None:
        text = (file := self.folder / "deploy" / name).read_text()
        if old not in text:
            raise AssertionError(f"{name} has no {old!r}.")
        file.write_text(text.replace(old, new))
