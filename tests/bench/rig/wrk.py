"""Load, from one thread of wrk."""

import json
import os
import random
import select
import signal
import subprocess
import tempfile
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self

from .client import Address
from .process import TIED, installed

UNTIL_STOPPED = 3600
MOST_FILLING_CONNECTIONS = 256
LONGEST_SILENCE = 60


class Request(NamedTuple):
    method: str
    path: str
    body: object = None


@dataclass(frozen=True)
class Load:
    """Picks among `requests` at random.

    With `keys` there is one request, in which <n> stands for a random number below that. Its token is then a random
    line of the file `tokens`, if there is one.
    """

    token: str
    requests: list[Request]
    connections: int = 64
    keys: int | None = None
    tokens: Path | None = None


class ReplyKind(NamedTuple):
    status: int
    has_retry_after: bool
    error: str


@dataclass
class Run:
    replies: int
    refused: int
    """Replies with a status from 400 on."""
    broken: int
    """Connections that failed, and replies that took over 10 s."""
    seconds: float
    p50_ms: float
    p99_ms: float
    kinds: Counter[ReplyKind] = field(default_factory=Counter)
    """Only with `tally`."""

    @property
    def errors(self) -> int:
        return self.refused + self.broken

    @property
    def rate(self) -> float:
        """Successes a second."""
        return max(0, self.replies - self.errors) / self.seconds


def _lua(value: object) -> str:
    if isinstance(value, dict):
        return "{" + ",".join(f"{name}={_lua(item)}" for name, item in value.items()) + "}"
    if isinstance(value, list):
        return "{" + ",\n".join(map(_lua, value)) + "}"
    return "nil" if value is None else json.dumps(str(value) if isinstance(value, Path) else value)


class Wrk:
    """Is sending on entry. `options` go to wrk.lua."""

    def __init__(self, address: Address, load: Load, seconds: int = UNTIL_STOPPED, **options: object) -> None:
        requests = [[method, path, None if body is None else json.dumps(body)] for method, path, body in load.requests]
        plan = {"token": load.token, "requests": requests, "keys": load.keys, "tokens": load.tokens, **options}
        plan["seed"] = random.getrandbits(31)
        self._script = f"local plan = {_lua(plan)}\n{Path(__file__).with_suffix('.lua').read_text()}"
        self._arguments = ["-t1", f"-c{load.connections}", f"-d{seconds}s", "--timeout=10s", address.url]

    def __enter__(self) -> Self:
        with tempfile.NamedTemporaryFile("w", suffix=".lua") as script:
            script.write(self._script)
            script.flush()
            command = [*TIED, installed("wrk"), "-s", script.name, *self._arguments]
            self._child = subprocess.Popen(command, stdout=subprocess.PIPE, bufsize=0)
            self.wait_for_line("started")
        return self

    def __exit__(self, *_: object) -> None:
        self._child.kill()
        self._child.wait()

    def wait_for_line(self, wanted: str) -> None:
        output = self._child.stdout
        while output and select.select([output], [], [], LONGEST_SILENCE)[0] and (line := output.readline()):
            if line.decode().strip() == wanted:
                return
            if line.startswith(b"refused"):
                raise RuntimeError(f"a request was {line.decode().strip()}")
        raise RuntimeError(f"wrk ended or stalled before it printed {wanted!r}")

    def stop(self) -> Run:
        # wrk ignores the signal for a moment after it has begun to send.
        while True:
            os.kill(self._child.pid, signal.SIGINT)
            try:
                return self.result(patience=0.2)
            except subprocess.TimeoutExpired:
                continue

    def result(self, patience: float | None = None) -> Run:
        rows = [line.split("\t") for line in self._child.communicate(timeout=patience)[0].decode().splitlines()]
        if self._child.returncode != 0:
            raise RuntimeError(f"wrk ended with status {self._child.returncode}")
        replies, refused, broken, microseconds, p50, p99 = map(int, rows[-1][1:])
        run = Run(replies, refused, broken, microseconds / 1e6, p50 / 1e3, p99 / 1e3)
        for _, count, status, retry, error in (row for row in rows if row[0] == "replies"):
            run.kinds[ReplyKind(int(status), retry == "yes", error)] = int(count)
        return run


def send(address: Address, load: Load, seconds: int) -> Run:
    with Wrk(address, load, seconds) as wrk:
        return wrk.result()


def fill(
    address: Address, token: str, request: Request, count: int, issued: Path | None = None, deadline: int | None = None
) -> Run:
    """Sends `request` exactly `count` times at full speed, and raises unless each succeeds.

    <n> counts up from 0, and <left> stands for the seconds until the Unix time `deadline`. The tokens in the replies
    are appended to `issued`.
    """
    load = Load(token, [request], min(MOST_FILLING_CONNECTIONS, 16 + count // 200))
    with Wrk(address, load, count=count, issued=issued, deadline=deadline) as wrk:
        wrk.wait_for_line(str(count))
        run = wrk.stop()
    if run.errors or run.replies != count:
        raise RuntimeError(f"filling with {request.path}: {run.errors} errors, and {run.replies} of {count} replies")
    return run
