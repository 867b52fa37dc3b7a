"""SeaweedFS's S3 server on loopback, behind a proxy that counts bytes and can delay requests."""

import asyncio
import multiprocessing
import os
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import s3fs

HOST, BUCKET = "127.0.0.1", "lake"
PATIENCE = 120
METHODS = (b"GET /", b"HEAD /", b"PUT /", b"POST /", b"DELETE /")


def _free_ports(count: int) -> list[int]:
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server((HOST, 0))) for _ in range(count)]
        return [probe.getsockname()[1] for probe in probes]


@contextmanager
def seaweed(folder: Path, host: str = HOST, bucket: str = BUCKET) -> Iterator[dict[str, Any]]:
    """A server with one bucket. It gives the storage options. `weed` must be on the PATH."""
    key, secret = "trial", os.urandom(8).hex()
    names = [
        f"{part}.port{kind}"
        for part in ("s3", "master", "volume", "filer")
        for kind in ("", ".grpc")
    ]
    ports = dict(zip(names, _free_ports(len(names)), strict=True))
    command = ["weed", "server", "-s3", f"-ip={host}", f"-ip.bind={host}", f"-dir={folder}"]
    command += ["-master.telemetry=false", "-master.volumeSizeLimitMB=1024", "-volume.max=64"]
    command += ["-s3.port.iceberg=0"]
    command += [f"-{name}={port}" for name, port in ports.items()]
    options = {"key": key, "secret": secret, "endpoint_url": f"http://{host}:{ports['s3.port']}"}
    env = {"PATH": os.environ["PATH"], "AWS_ACCESS_KEY_ID": key, "AWS_SECRET_ACCESS_KEY": secret}
    folder.mkdir(parents=True)
    with (
        open(folder / "log", "w") as log,
        subprocess.Popen(command, cwd=folder, env=env, stdout=log, stderr=log) as server,
    ):
        try:
            files, deadline = s3fs.S3FileSystem(**options), time.monotonic() + PATIENCE
            while True:
                with suppress(Exception):  # its parts start one by one, and each fails its own way
                    socket.create_connection((host, ports["s3.port"])).close()
                    files.makedirs(bucket, exist_ok=True)
                    files.pipe(f"{bucket}/ready", os.urandom(2**12))
                    files.rm(f"{bucket}/ready")
                    break
                if server.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"weed did not start:\n{Path(log.name).read_text()[-2000:]}")
                time.sleep(0.3)
            yield options
        finally:
            server.kill()


@dataclass(frozen=True)
class Proxy:
    #: Shared with its process: the seconds added to a request, the requests, the bytes answered.
    delay: Any
    requests: Any
    sent: Any

    def reset(self, delay: float) -> None:
        self.delay.value, self.requests.value, self.sent.value = delay, 0, 0

    async def _relay(self, reader: Any, writer: Any, is_answer: bool) -> None:
        with suppress(ConnectionError):
            while data := await reader.read(2**20):
                if is_answer:
                    self.sent.value += len(data)
                elif data.startswith(METHODS):
                    self.requests.value += 1
                    await asyncio.sleep(self.delay.value)
                writer.write(data)
                await writer.drain()
        writer.close()

    async def _serve(self, listener: socket.socket, port: int) -> None:
        async def join(reader: Any, writer: Any) -> None:
            answers, requests = await asyncio.open_connection(HOST, port, limit=2**20)
            await asyncio.gather(
                self._relay(reader, requests, False), self._relay(answers, writer, True)
            )

        await (await asyncio.start_server(join, sock=listener, limit=2**20)).serve_forever()

    def run(self, listener: socket.socket, port: int) -> None:
        asyncio.run(self._serve(listener, port))


@contextmanager
def proxied(options: dict[str, Any]) -> Iterator[tuple[Proxy, dict[str, Any]]]:
    """A proxy in a process of its own, and the storage options that go through it."""
    context = multiprocessing.get_context("spawn")
    proxy = Proxy(*(context.RawValue(kind) for kind in "dqq"))
    with socket.create_server((HOST, 0), backlog=256) as listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        port = int(options["endpoint_url"].rpartition(":")[2])
        process = context.Process(target=proxy.run, args=(listener, port), daemon=True)
        process.start()
        try:
            yield proxy, options | {"endpoint_url": f"http://{HOST}:{listener.getsockname()[1]}"}
        finally:
            process.kill()
