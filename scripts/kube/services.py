"""The work of kube-proxy: each service's address leads to a pod that is ready."""

import asyncio
from contextlib import suppress
from functools import partial
from typing import Any

from faults.network import Host

from kube.api import Api

#: An address and a port.
Socket = tuple[str, int]


async def _relay(reader: Any, writer: Any) -> None:
    with suppress(OSError):
        while data := await reader.read(2**18):
            writer.write(data)
            await writer.drain()
    writer.close()


async def _join(target: Socket, reader: Any, writer: Any) -> None:
    try:
        answers, requests = await asyncio.open_connection(*target)
    except OSError:
        writer.close()
        return
    await asyncio.gather(_relay(reader, requests), _relay(answers, writer))


class Services:
    def __init__(self, api: Api, host: Host) -> None:
        self._api, self._host = api, host
        self._servers: dict[tuple[Socket, Socket], asyncio.Server] = {}
        self._addresses: set[str] = set()
        #: Each address, with the names that DNS would give it.
        self.names: dict[str, str] = {}

    async def renew(self) -> None:
        """A service with no ready pod has no server, and so refuses connections."""
        ready: dict[tuple[str, str, str], Socket] = {}
        for part in await self._api.every("/apis/discovery.k8s.io/v1/endpointslices"):
            meta = part["metadata"]
            owner = meta["namespace"], meta["labels"]["kubernetes.io/service-name"]
            for end in (end for end in part["endpoints"] or () if end["conditions"]["ready"]):
                for port in part["ports"] or ():
                    ready[*owner, port["name"]] = end["addresses"][0], port["port"]
        wanted, self.names = set(), {}
        for service in await self._api.every("services?labelSelector=dask.org/component"):
            space, name = service["metadata"]["namespace"], service["metadata"]["name"]
            address = service["spec"]["clusterIP"]
            self.names[address] = f"{name} {name}.{space} {name}.{space}.svc.cluster.local"
            if address not in self._addresses:
                self._host.ip(f"address add {address}/32 dev eth0")
                self._addresses.add(address)
            for port in service["spec"]["ports"]:
                if target := ready.get((space, name, port["name"])):
                    wanted.add(((address, port["port"]), target))
        for route in self._servers.keys() - wanted:
            self._servers.pop(route).close()
        for route in wanted - self._servers.keys():
            self._servers[route] = await asyncio.start_server(partial(_join, route[1]), *route[0])
