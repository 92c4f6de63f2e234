"""Input past the stated limits of the gateway and of a node, while their memory is capped.

Limits on size have their defaults. Those on time and on crowds are lowered, so that they are soon reached.
"""

import asyncio
import json
import resource
import signal
import time
from collections.abc import Iterable, Iterator
from contextlib import AsyncExitStack, contextmanager
from dataclasses import dataclass
from itertools import chain, repeat
from typing import NamedTuple

from rig.bench import Bench
from rig.client import Address
from rig.cluster import Cluster
from rig.configs import Setup
from rig.wire import MIB, Wire, head, post
from rig.wrk import ReplyKind

ALLOWANCE_MIB = 256
AT_ONCE_SECONDS = 1
PATH = "secret/data/limits"
CROWD = 8
TIMEOUT_SECONDS = 1


@dataclass
class Case:
    name: str
    pieces: Iterable[bytes]
    status: int
    """Zero if the connection is closed without a reply."""
    names: str = ""
    """What the error must mention."""
    is_slow: bool = False


async def check(bench: Bench, door: str, address: Address, case: Case) -> None:
    allowed = AT_ONCE_SECONDS + (TIMEOUT_SECONDS if case.is_slow else 0)
    async with Wire(address) as wire:
        started = time.monotonic()
        try:
            got = await asyncio.wait_for(wire.exchange(case.pieces, pause=0.3 if case.is_slow else 0), allowed + 5)
        except TimeoutError:
            got = ReplyKind(-1, False, "")
        took = time.monotonic() - started
    is_right = got.status == case.status and case.names in got.error and (got.status != 503 or got.has_retry_after)
    said = {-1: "no reply", 0: "closed"}
    figure = f"{said.get(got.status, got.status)} in {took * 1e3:.0f} ms" + ("" if is_right else f" {got.error!r}")
    wanted = f"{said.get(case.status, case.status)} within {allowed} s"
    bench.goal(f"{door}, {case.name}", figure, wanted, met=is_right and took <= allowed)


@contextmanager
def capped(bench: Bench, what: str, setup: Setup) -> Iterator[Cluster]:
    """An allocator may have mapped much that it has yet to touch, so the growth of what is resident is judged too."""
    with Cluster(setup) as cluster:
        before = {process: process.resident_mib() for process in cluster.processes().values()}
        for process in before:
            cap = int((process.mapped_mib() + ALLOWANCE_MIB) * MIB)
            resource.prlimit(process.pid, resource.RLIMIT_DATA, (cap, cap))
        yield cluster
        growth = max(process.peak_mib() - resident for process, resident in before.items())
        bench.at_most(f"growth of memory, {what}", growth, ALLOWANCE_MIB, " MiB")


def doors(cluster: Cluster) -> dict[str, Address]:
    return {"gateway": cluster.door, "node": cluster.leader().address}


def size_cases(door: str, token: str) -> Iterator[Case]:
    def nested(depth: int) -> bytes:
        return post(PATH, token, b'{"data":{"a":' + b"[" * (depth - 2) + b"]" * (depth - 2) + b"}}")

    def json_post(path: str, body: object) -> list[bytes]:
        return [post(path, token, json.dumps(body).encode())]

    for name, length in {"32 MiB and a byte": 32 * MIB + 1, "1 TiB": MIB * MIB}.items():
        declared = head("POST", PATH, token, f"Content-Length: {length}")
        yield Case(f"a declared length of {name}", [declared], 413, "max_request_size")
    chunks = repeat(b"%x\r\n%b\r\n" % (MIB, b" " * MIB), 1024)
    chunked = head("POST", PATH, token, "Transfer-Encoding: chunked")
    yield Case("1 GiB in chunks", chain([chunked], chunks), 413, "max_request_size")
    yield Case("JSON 301 deep", [nested(301)], 400, "300")
    yield Case("JSON 15,000,000 deep", [nested(15_000_000)], 400, "300")
    yield Case("10,001 fields", json_post(PATH, dict.fromkeys(range(10_001), 0)), 400, "10000")
    yield Case("10,000,000 elements", json_post(PATH, {"data": {"a": [0] * 10_000_000}}), 400, "1000000")
    yield Case(
        "128 KiB to a public route", json_post("sys/wrapping/lookup", {"token": "t" * (128 << 10)}), 413, "131072"
    )
    yield Case("a policy over 1 MiB", json_post("sys/policies/acl/large", {"policy": "#" * (MIB + 1)}), 413, str(MIB))
    yield Case("a token over 8 KiB", [head("GET", PATH, "t" * 8193)], 400, "max_token_header_size")
    kib = 64 if door == "gateway" else 256
    yield Case(f"headers over {kib} KiB", [head("GET", PATH, token, "X-Long: " + "a" * (kib << 10))], 431)
    endless = chain([b"GET /v1/"], repeat(b"a" * MIB, 1024))
    yield Case("a path of 1 GiB", endless, 431)


def time_cases(door: str, token: str) -> Iterator[Case]:
    is_gateway = door == "gateway"
    slow_head = chain([b"GET /v1/"], repeat(b"a"))
    yield Case("http_read_header_timeout", slow_head, 408 if is_gateway else 0, is_slow=True)
    yield Case("a connection that stays silent", [], 0, is_slow=True)
    setting = "max_request_duration" if is_gateway else "http_read_timeout"
    slow_body = chain([head("POST", PATH, token, "Content-Length: 1000")], repeat(b" "))
    yield Case(setting, slow_body, 408, setting, is_slow=True)


class Crowd(NamedTuple):
    """A limit that `CROWD` requests use up, each of which sends that much of its body and stalls, or else all of it."""

    door: str
    setting: str
    value: int
    stalls_after: int | None
    nodes_frozen: bool = False

    def setup(self) -> Setup:
        line, small_requests = f"{self.setting} = {self.value}", f"max_request_size = {MIB}"
        if self.door == "node":
            return Setup(nodes=1, node_listener=f"{line}\n{small_requests}")
        return Setup(nodes=1, gateway=f"limits {{ {line} }}", gateway_listener=small_requests)


CROWDS = [
    Crowd("gateway", "max_connections", CROWD, stalls_after=0),
    Crowd("gateway", "max_buffered_bytes", CROWD * (MIB - 1), stalls_after=MIB - 1),
    Crowd("gateway", "max_requests_in_flight", CROWD, stalls_after=None, nodes_frozen=True),
    Crowd("gateway", "max_held_requests", CROWD, stalls_after=None, nodes_frozen=True),
    Crowd("node", "max_requests_in_flight", CROWD, stalls_after=0),
    Crowd("node", "max_request_bytes_in_flight", CROWD * (MIB - 1), stalls_after=MIB - 1),
]


async def check_crowd(bench: Bench, cluster: Cluster, crowd: Crowd) -> None:
    address, whole = doors(cluster)[crowd.door], post(PATH, cluster.root, b'{"data":{}}'.ljust(MIB))
    sent = whole if crowd.stalls_after is None else whole[: crowd.stalls_after - MIB]
    if crowd.nodes_frozen:
        cluster.leader().process.signal(signal.SIGSTOP)
        await asyncio.sleep(1)  # for the gateway to notice
    async with AsyncExitStack() as stack:
        for _ in range(CROWD):
            await (await stack.enter_async_context(Wire(address))).send([sent])
        await asyncio.sleep(0.3)  # for the server to take in what the kernel has accepted
        await check(bench, crowd.door, address, Case(crowd.setting, [whole], 503, crowd.setting))


def run(bench: Bench) -> None:
    with capped(bench, "sizes", Setup()) as cluster:
        for door, address in doors(cluster).items():
            for case in size_cases(door, cluster.root):
                asyncio.run(check(bench, door, address, case))
        cluster.admin().must("POST", PATH, {"data": {"text": "x" * MIB}})

    def timeouts(*settings: str) -> str:
        return "\n".join(f"{setting} = {TIMEOUT_SECONDS}" for setting in ("http_read_header_timeout", *settings))

    hasty = Setup(1, node_listener=timeouts("http_read_timeout"), gateway_listener=timeouts("max_request_duration"))
    with capped(bench, "times", hasty) as cluster:
        for door, address in doors(cluster).items():
            for case in time_cases(door, cluster.root):
                asyncio.run(check(bench, door, address, case))

    for crowd in CROWDS:
        with capped(bench, f"{crowd.door}'s {crowd.setting}", crowd.setup()) as cluster:
            asyncio.run(check_crowd(bench, cluster, crowd))
