"""The limits of this process's control groups, version 1 or 2.

Dask reads only the top of the hierarchy, which is right in a container. Slurm and systemd put a
process some levels down, and set the limit on any level above it.
"""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

PROCESS = Path("/proc/self")
#: A process above `memory.high` is throttled almost to a stop, so that counts as a limit.
#: `memory.low` and the soft limit are not enforced, and do not count.
MEMORY_FILES = ("memory.max", "memory.high", "memory.limit_in_bytes")


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _folders(process: Path, controller: str) -> Iterator[Path]:
    """The process's group and those above it, in each hierarchy that may hold the controller."""
    groups = {}
    for controllers, group in re.findall(r"(?m)^\d+:([^:\n]*):(.*)$", _text(process / "cgroup")):
        if not controllers or controller in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    mounts = r"(?m)^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$"
    for root, mount, kind, options in re.findall(mounts, _text(process / "mountinfo")):
        if kind in groups and (kind == "cgroup2" or controller in options.split(",")):
            # A container is often shown only its own part of the hierarchy.
            with suppress(ValueError):
                inner = groups[kind].relative_to(_unescaped(root))
                if ".." not in inner.parts:
                    yield from (Path(_unescaped(mount), part) for part in (inner, *inner.parents))


def memory_limit(process: Path = PROCESS) -> float:
    """The lowest memory limit of the process's groups, in bytes. Infinite if there is none."""
    limits = [math.inf]
    for folder in _folders(process, "memory"):
        for name in MEMORY_FILES:
            with suppress(ValueError):  # "max", or no such file
                limits.append(int(_text(folder / name)))
    return min(limits)


def core_limit(process: Path = PROCESS) -> float:
    """The quota of processor time, rounded up to whole cores. Infinite if there is none."""
    limits = [math.inf]
    for folder in _folders(process, "cpu"):
        older = (_text(folder / f"cpu.cfs_{name}_us") for name in ("quota", "period"))
        with suppress(ValueError):
            quota, period = map(int, (_text(folder / "cpu.max") or " ".join(older)).split())
            if quota > 0:
                limits.append(math.ceil(quota / period))
    return min(limits)
