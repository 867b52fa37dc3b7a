"""Requests to the API server, for the stand-in node."""

import json
from typing import Any

import aiohttp

from kube.control_plane import API


class Api:
    def __init__(self, session: aiohttp.ClientSession) -> None:
        self.session = session

    async def send(self, method: str, path: str, body: Any = None) -> Any:
        """The answer, or None if its object has gone."""
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        url, data = API + (path if path[0] == "/" else f"/api/v1/{path}"), body and json.dumps(body)
        async with self.session.request(
            method, url, data=data, headers={"Content-Type": kind}
        ) as answer:
            if answer.status in (404, 409):
                return None
            if not answer.ok:
                raise RuntimeError(f"{method} {path}: {await answer.text()}")
            return await answer.json()

    async def every(self, path: str) -> list[Any]:
        return list((await self.send("GET", path))["items"])
