"""A pod of one container, as processes in namespaces of their own. No limit is enforced."""

import asyncio
import base64
import os
import re
import shlex
import signal
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import aiohttp
import psutil
from faults.network import Host
from kubernetes.utils import parse_quantity

from kube.api import Api

#: A root with the machine's programs, and nothing else of it.
ROOT = """
mount -t tmpfs -o mode=755 none root; cd root
mkdir usr etc dev dev/shm proc; ln -s usr/bin usr/lib usr/lib64 .
mount --bind -o ro /usr usr; mount -t proc none proc; mount -t tmpfs none dev/shm
for f in /dev/null /dev/zero /dev/urandom /etc/hosts; do touch .$f; mount --bind $f .$f; done
echo dask:x:10001:10001::/tmp:/bin/sh > etc/passwd; echo hosts: files > etc/nsswitch.conf
"""
POLL_SECONDS = 0.25


def _expanded(text: str, variables: dict[str, str]) -> str:
    return re.sub(r"\$\((\w+)\)", lambda found: variables.get(found[1], found[0]), text)


class Pod:
    def __init__(
        self, api: Api, found: Any, host: Host, folder: Path, shared: Sequence[Path]
    ) -> None:
        """`shared` are the folders that stand for the image. The last has its programs."""
        self._api, self.host, self._folder, self._shared = api, host, folder, shared
        self.meta, self._spec = found["metadata"], found["spec"]
        (self._container,) = self._spec["containers"]
        self._space = f"namespaces/{self.meta['namespace']}"
        self._path = f"{self._space}/pods/{self.meta['name']}"
        self.log, self._restarts = folder / "log", 0
        self._process: Any = None
        self._variables: dict[str, str] = {}
        #: Once it has been deleted, the time at which it is to be killed.
        self.deadline: float | None = None
        (folder / "root").mkdir(parents=True)
        self.log.touch()

    async def _data(self, kind: str, reference: Any) -> dict[str, str]:
        found = await self._api.send("GET", f"{self._space}/{kind}/{reference['name']}")
        if found is None and not reference.get("optional"):
            raise LookupError(f"{self.meta['name']} needs {kind}/{reference['name']}.")
        data: dict[str, str] = (found or {}).get("data", {})
        if kind == "secrets":
            return {key: base64.b64decode(value).decode() for key, value in data.items()}
        return data

    async def _environment(self) -> dict[str, str]:
        found = {"PATH": f"{self._shared[-1]}/bin:/usr/bin", "HOME": "/tmp", "LANG": "C.UTF-8"}
        found |= {"PYTHONUNBUFFERED": "1", "AWS_EC2_METADATA_DISABLED": "true"}
        for source in self._container.get("envFrom", ()):
            ((kind, reference),) = source.items()
            found |= await self._data("secrets" if kind == "secretRef" else "configmaps", reference)
        for entry in self._container.get("env", ()):
            match entry.get("valueFrom"):
                case None:
                    value = _expanded(entry["value"], found)
                case {"configMapKeyRef": reference}:
                    value = (await self._data("configmaps", reference))[reference["key"]]
                case {"fieldRef": {"fieldPath": "status.podIP"}}:
                    value = self.host.address
                case {"resourceFieldRef": {"resource": "limits.memory"}}:
                    value = str(parse_quantity(self._container["resources"]["limits"]["memory"]))
                case _:
                    raise NotImplementedError(entry)
            found[entry["name"]] = value
        return found

    async def _volume(self, name: str) -> Path:
        (volume,) = (each for each in self._spec["volumes"] if each["name"] == name)
        folder = self._folder / name
        if claim := volume.get("persistentVolumeClaim"):
            path = f"{self._space}/persistentvolumeclaims/{claim['claimName']}"
            bound = (await self._api.send("GET", path))["spec"]["volumeName"]
            found = await self._api.send("GET", f"persistentvolumes/{bound}")
            folder = Path(found["spec"]["hostPath"]["path"])
        folder.mkdir(exist_ok=True)
        os.chown(folder, 0, self._spec["securityContext"]["fsGroup"])
        folder.chmod(0o2775)
        if secret := volume.get("secret"):
            reference = secret | {"name": secret["secretName"]}
            for key, text in (await self._data("secrets", reference)).items():
                (folder / key).write_text(text)
        return folder

    def _as_its_user(self, words: Sequence[str]) -> list[str]:
        rights = self._spec["securityContext"]
        user = [f"--reuid={rights['runAsUser']}", f"--regid={rights['runAsGroup']}"]
        user += ["--clear-groups", "--no-new-privs", "--bounding-set=-all"]
        variables = [f"{name}={value}" for name, value in self._variables.items()]
        return ["setpriv", *user, "env", "-i", "--chdir=/tmp", *variables, *words]

    def _first_process(self) -> int:
        return int(psutil.Process(self._process.pid).children()[0].pid)

    def entering(self, words: Sequence[str]) -> list[str]:
        """The command that runs another one in the container."""
        target = f"--target={self._first_process()}"
        return ["nsenter", target, "--net", "--mount", "--pid", "--root", *self._as_its_user(words)]

    async def _start(self) -> None:
        self._variables = await self._environment()
        mounts = [
            (await self._volume(each["name"]), each["mountPath"], each.get("readOnly"))
            for each in self._container["volumeMounts"]
        ]
        lines = [ROOT, f"hostname {self.meta['name'][:63]}"]
        for source, place, is_fixed in [*mounts, *((path, path, True) for path in self._shared)]:
            pair = [str(source), f".{place}"]
            lines.append(shlex.join(["mount", "--mkdir", "-Bo", "ro" if is_fixed else "rw", *pair]))
        lines += ["mount -o remount,ro .", 'exec chroot . "$@"']
        words = self._container["command"] + self._container.get("args", [])
        command = self._as_its_user([_expanded(word, self._variables) for word in words])
        apart = ["nsenter", f"--net={self.host.namespace}", "unshare", "--mount", "--uts", "--pid"]
        apart += ["--kill-child", "sh", "-ec", "\n".join(lines), "sh"]
        with self.log.open("a") as log:
            self._process = await asyncio.create_subprocess_exec(
                *apart,
                *command,
                cwd=self._folder,
                stdin=asyncio.subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    async def _report(self, phase: str, state: dict[str, Any], is_ready: bool = False) -> None:
        container = {key: self._container[key] for key in ("name", "image")}
        container |= {"imageID": "", "ready": is_ready, "restartCount": self._restarts}
        container["state"] = dict.fromkeys(("running", "waiting", "terminated")) | state
        status = {"phase": phase, "podIP": self.host.address, "containerStatuses": [container]}
        status["conditions"] = [{"type": "Ready", "status": str(is_ready)}]
        body = {"metadata": {"uid": self.meta["uid"]}, "status": status}
        await self._api.send("PATCH", f"{self._path}/status", body)

    async def _is_ready(self) -> bool:
        if not (probe := self._container.get("readinessProbe", {}).get("httpGet")):
            with suppress(IndexError, psutil.Error):
                return bool(psutil.Process(self._first_process()).uids().real)
            return False
        ports = {port["name"]: port["containerPort"] for port in self._container["ports"]}
        url = f"http://{self.host.address}:{ports[probe['port']]}{probe['path']}"
        with suppress(aiohttp.ClientError, TimeoutError):
            async with asyncio.timeout(5), aiohttp.request("GET", url) as answer:
                return answer.ok
        return False

    async def _watch(self) -> int:
        """Until the container ends. Returns its exit code."""
        is_ready = was_told = False
        await self._report("Running", {"running": {}})
        while self._process.returncode is None:
            if self.deadline is None:
                if not is_ready and (is_ready := await self._is_ready()):
                    await self._report("Running", {"running": {}}, True)
            elif (is_late := time.monotonic() > self.deadline) or not was_told:
                with suppress(IndexError, psutil.Error, ProcessLookupError):
                    os.kill(self._first_process(), signal.SIGKILL if is_late else signal.SIGTERM)
                    was_told = True
            await asyncio.sleep(POLL_SECONDS)
        code: int = self._process.returncode
        return code if code >= 0 else 128 - code

    async def live(self) -> None:
        code, policy = 1, self._spec["restartPolicy"]
        while self.deadline is None:
            try:
                await self._start()
            except LookupError as error:
                print(error)
                await asyncio.sleep(2)
                continue
            code = await self._watch()
            if policy == "Never" or (policy == "OnFailure" and not code):
                break
            await self._report("Running", {"waiting": {}})
            await asyncio.sleep(min(10, 2**self._restarts - 1))
            self._restarts += 1
        await self._report("Failed" if code else "Succeeded", {"terminated": {"exitCode": code}})
        while self.deadline is None:
            await asyncio.sleep(POLL_SECONDS)
        final = {"gracePeriodSeconds": 0, "preconditions": {"uid": self.meta["uid"]}}
        await self._api.send("DELETE", self._path, final)
