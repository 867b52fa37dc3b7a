"""A stand-in for a node: it runs the pods bound to it, and serves their logs and `exec`."""

import asyncio
import json
import os
import socket
import ssl
import subprocess
import threading
import time
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import aiohttp
from aiohttp import web
from faults.network import Host, Network

from kube.api import Api
from kube.control_plane import Plane
from kube.pods import Pod
from kube.services import Services

NAME, PORT = "stand-in", 10250
#: The first byte of each message of `exec`. One that starts with the last closes a stream.
STDIN, STDOUT, STDERR, STATUS, CLOSE = 0, 1, 2, 3, 255


class Node:
    def __init__(
        self, plane: Plane, network: Network, host: Host, folder: Path, shared: Sequence[Path]
    ) -> None:
        self._plane, self._network, self._host = plane, network, host
        self._folder, self._shared = folder, shared
        self._pods: dict[str, Pod] = {}
        # One hosts file stands for DNS, here and in every pod. The mount is this trial's alone.
        folder.mkdir()
        self._hosts = folder / "hosts"
        self._hosts.touch()
        self._write_hosts({})
        subprocess.run(["mount", "--bind", self._hosts, "/etc/hosts"], check=True)

    def _write_hosts(self, services: dict[str, str]) -> None:
        names = {"127.0.0.1": f"localhost {socket.gethostname()}"} | services
        names |= {pod.host.address: pod.meta["name"][:63] for pod in self._pods.values()}
        text = "".join(f"{address} {name}\n" for address, name in names.items())
        if text != self._hosts.read_text():
            with self._hosts.open("r+") as file:  # in place, and never empty
                file.write(text)
                file.truncate()

    def _named(self, request: web.Request) -> Pod:
        return [p for p in self._pods.values() if p.meta["name"] == request.match_info["pod"]][-1]

    async def _logs(self, request: web.Request) -> web.Response:
        return web.Response(body=self._named(request).log.read_bytes())

    async def _exec(self, request: web.Request) -> web.WebSocketResponse:
        channel = web.WebSocketResponse(protocols=["v5.channel.k8s.io"])
        await channel.prepare(request)
        line = self._named(request).entering(request.query.getall("command"))
        pipes: Any = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        process: Any = await asyncio.create_subprocess_exec(*line, **pipes)

        async def feed() -> None:
            async for message in channel:
                if message.data[0] == STDIN:
                    process.stdin.write(message.data[1:])
                    await process.stdin.drain()
                elif message.data[0] == CLOSE:
                    process.stdin.close()

        async def pass_on(stream: Any, number: int) -> None:
            while data := await stream.read(2**15):
                await channel.send_bytes(bytes([number]) + data)

        feeding = asyncio.create_task(feed())
        await asyncio.gather(pass_on(process.stdout, STDOUT), pass_on(process.stderr, STDERR))
        status = {"status": "Success"}
        if code := await process.wait():
            status = {"status": "Failure", "message": f"exit code {code}"}
        await channel.send_bytes(bytes([STATUS]) + json.dumps(status).encode())
        feeding.cancel()
        await channel.close()
        return channel

    async def _join(self, api: Api) -> None:
        application = web.Application()
        application.router.add_get("/containerLogs/{space}/{pod}/{container}", self._logs)
        application.router.add_get("/exec/{space}/{pod}/{container}", self._exec)
        await (runner := web.AppRunner(application)).setup()
        tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        tls.load_cert_chain(*self._plane.certificate)
        await web.TCPSite(runner, self._host.address, PORT, ssl_context=tls).start()
        status = {
            "capacity": {"cpu": "100", "memory": "1Ti", "pods": "100"},
            "conditions": [{"type": "Ready", "status": "True"}],
            "addresses": [{"type": "InternalIP", "address": self._host.address}],
            "daemonEndpoints": {"kubeletEndpoint": {"Port": PORT}},
        }
        await api.send("POST", "nodes", {"metadata": {"name": NAME}, "status": status})
        await api.send("PATCH", f"nodes/{NAME}", {"spec": {"taints": None}})

    async def _serve(self) -> None:
        trust = ssl.create_default_context(cafile=self._plane.certificate[0])
        headers = {"Authorization": f"Bearer {self._plane.token}"}
        session = aiohttp.ClientSession(connector=aiohttp.TCPConnector(ssl=trust), headers=headers)
        async with session, asyncio.TaskGroup() as tasks:
            await self._join(api := Api(session))
            services = Services(api, self._host)
            while True:
                found = await api.every(f"pods?fieldSelector=spec.nodeName={NAME}")
                graces = dict.fromkeys(self._pods, 0)  # for one that has gone already
                for each in found:
                    meta = each["metadata"]
                    if meta["uid"] not in self._pods:
                        folder = self._folder / f"{len(self._pods):03}-{meta['name']}"
                        pod = Pod(api, each, self._network.add_host(), folder, self._shared)
                        self._pods[meta["uid"]] = pod
                        tasks.create_task(pod.live())
                    graces[meta["uid"]] = meta.get("deletionGracePeriodSeconds")
                for uid, grace in graces.items():
                    if grace is not None and self._pods[uid].deadline is None:
                        self._pods[uid].deadline = time.monotonic() + grace
                await services.renew()
                self._write_hosts(services.names)
                await asyncio.sleep(0.5)

    @contextmanager
    def running(self) -> Iterator[None]:
        def serve() -> None:
            try:
                asyncio.run(self._serve())
            except Exception:
                traceback.print_exc()
                os._exit(1)  # or the trial would wait for pods that nothing runs

        threading.Thread(target=serve, daemon=True).start()
        yield
