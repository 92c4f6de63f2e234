"""A plain client of Vault's API on loopback, for setting up and checking. Load comes from wrk."""

import http.client
import json
import os
import socket
import ssl
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

HOST = "127.0.0.1"
BROKEN = (OSError, http.client.HTTPException)
T = TypeVar("T")

# Below the ephemeral range, so that no outgoing connection takes a port first.
_ports = iter(range(20000 + os.getpid() % 100 * 100, 32000))


def free_port() -> int:
    for port in _ports:
        with socket.socket() as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            try:
                probe.bind((HOST, port))
            except OSError:
                continue
            return port
    raise RuntimeError("no port is free")


def wait_for(what: str, check: Callable[[], T | None], seconds: float = 60, pause: float = 0.02) -> T:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        try:
            if found := check():
                return found
        except BROKEN:
            pass
        time.sleep(pause)
    raise TimeoutError(f"gave up after {seconds} s of waiting for {what}")


@dataclass(frozen=True)
class Address:
    port: int
    ca_file: Path | None = None

    @property
    def url(self) -> str:
        return f"{'https' if self.ca_file else 'http'}://{HOST}:{self.port}"


@dataclass
class Reply:
    status: int
    body: bytes

    @property
    def json(self) -> Any:
        return json.loads(self.body) if self.body else None


class Client:
    """One keep-alive connection that never retries and follows no redirect."""

    def __init__(self, address: Address, token: str = "", timeout: float = 60) -> None:
        self._headers = {"X-Vault-Token": token} if token else {}
        self._connection = http.client.HTTPConnection(HOST, address.port, timeout=timeout)
        if address.ca_file:
            trust = ssl.create_default_context(cafile=address.ca_file)
            self._connection = http.client.HTTPSConnection(HOST, address.port, timeout=timeout, context=trust)

    def call(self, method: str, path: str, body: object = None) -> Reply:
        """`path` is below /v1/, unless it starts with a slash."""
        target = path if path.startswith("/") else f"/v1/{path}"
        try:
            self._connection.request(method, target, None if body is None else json.dumps(body), self._headers)
            response = self._connection.getresponse()
            return Reply(response.status, response.read())
        except BaseException:
            self._connection.close()
            raise

    def must(self, method: str, path: str, body: object = None) -> Any:
        return self._succeed(method, path, body).json

    def metrics(self, path: str = "sys/metrics?format=prometheus") -> dict[str, float]:
        """By name and labels, as they are written."""
        lines = self._succeed("GET", path, None).body.decode().splitlines()
        samples = (line.rsplit(" ", 1) for line in lines if line and not line.startswith("#"))
        return {name: float(value) for name, value in samples}

    def _succeed(self, method: str, path: str, body: object) -> Reply:
        reply = self.call(method, path, body)
        if reply.status not in (200, 204):
            raise RuntimeError(f"{method} {path}: {reply.status} {reply.body[:200]!r}")
        return reply
