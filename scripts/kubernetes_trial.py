"""Runs the commands of docs/kubernetes.md on a real control plane, and deletes pods in mid-fit.

It needs root. All that it starts lives in namespaces of its own, with no route out.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from faults.network import Network
from kube import control_plane, image
from kube.manual import Manual
from kube.node import Node
from kube.steps import STEPS, Trial

PROGRAMS = ("python", "etcd", "kube-apiserver", "kubectl", "helm", "weed")


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tools", type=Path, required=True, help="the conda environment")
    parser.add_argument("--folder", type=Path, help="keep the image and the logs here")
    parser.add_argument("--skip", nargs="*", default=[], choices=STEPS, help="steps to leave out")
    arguments = parser.parse_args()
    if os.geteuid():
        parser.error("it makes namespaces, and so needs root")
    if lacking := [name for name in PROGRAMS if not (arguments.tools / "bin" / name).exists()]:
        parser.error(f"{arguments.tools}/bin lacks {', '.join(lacking)}")
    return arguments


def outside(arguments: argparse.Namespace) -> int:
    """Build the image, which takes a package index, and then start again within the namespaces."""
    with tempfile.TemporaryDirectory(prefix="dask-ol2-trial-") as scratch:
        folder, tools = (arguments.folder or Path(scratch)).resolve(), arguments.tools.resolve()
        image.build(tools / "bin" / "python", folder / "image")
        # The kernel ends every process in a PID namespace when its first one ends.
        apart = ["unshare", "--net", "--pid", "--mount-proc", "--uts", "--fork", "--kill-child"]
        line = [sys.executable, "-u", __file__, f"--tools={tools}", f"--folder={folder}", "--skip"]
        path = f"{os.environ['PATH']}:/usr/sbin:{tools}/bin"
        env = {"PATH": path, "HOME": f"{folder}/run", "AWS_EC2_METADATA_DISABLED": "true"}
        return subprocess.run([*apart, *line, *arguments.skip], env=env).returncode


def inside(arguments: argparse.Namespace) -> None:
    if Path("/proc/net/route").read_text().splitlines()[1:]:
        sys.exit("The trial's own network must have no route.")
    shutil.rmtree(folder := arguments.folder / "run", ignore_errors=True)
    folder.mkdir()
    network = Network()
    (host := network.add_host()).enter()
    with ExitStack() as stack:
        plane = stack.enter_context(control_plane.running(folder / "plane", host.address))
        shared = [arguments.tools, arguments.folder / "image"]
        node = Node(plane, network, host, folder / "node", shared)
        stack.enter_context(node.running())
        trial = Trial(Manual(folder / "user", plane.config), folder, host.address, stack)
        for name, step in STEPS.items():
            if name not in arguments.skip:
                print(f"\n== {name}")
                step(trial)
        if not arguments.skip:
            trial.manual.check_all_were_run()
        print("\nThe trial passed." if not arguments.skip else "\nThe chosen steps passed.")


if __name__ == "__main__":
    sys.exit(inside(parse()) if os.getpid() == 1 else outside(parse()))
