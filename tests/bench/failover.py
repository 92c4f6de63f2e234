"""What clients see when the leader is taken from a loaded cluster.

They use the gateway, never retry and send no consistency header. Each writer counts up in a secret of its own, and
reads the value back at once on another connection. One more client only reads.
"""

import signal
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

from rig.bench import Bench, Table
from rig.client import BROKEN, Client, Reply
from rig.cluster import Cluster

WRITERS = 4
SIGNALS = {"kill": signal.SIGKILL, "freeze": signal.SIGSTOP, "stop": signal.SIGTERM}
FAULTS = [*SIGNALS, "step-down", "none"]
FLAWS = ("failed", "stale", "lost", "twice")


class User:
    def __init__(self, cluster: Cluster, path: str) -> None:
        self._writer, self._reader, self._path = cluster.admin(), cluster.admin(), path
        self._writer.must("POST", path, {"data": {"n": 0}})
        self._successes: list[float] = []
        self.seen = Counter[str]()

    def write_until(self, end: float) -> None:
        self._successes.append(time.monotonic())
        while time.monotonic() < end:
            self.seen["sent"] += 1
            if self._attempt(self._writer, "POST", {"data": {"n": self.seen["sent"]}}):
                self._successes.append(time.monotonic())
                self.seen["acknowledged"] += 1
                if back := self._attempt(self._reader, "GET"):
                    self.seen["stale"] += back.json["data"]["data"]["n"] < self.seen["sent"]
            time.sleep(0.002)

    def read_until(self, end: float) -> None:
        self._successes.append(time.monotonic())
        while time.monotonic() < end:
            if self._attempt(self._reader, "GET"):
                self._successes.append(time.monotonic())
            time.sleep(0.002)

    def count_stored(self, judge: Client) -> None:
        applied = judge.must("GET", self._path)["data"]["metadata"]["version"] - 1
        self.seen["lost"] = max(0, self.seen["acknowledged"] - applied)
        self.seen["twice"] = max(0, applied - self.seen["sent"])

    def longest_wait_ms(self, end: float) -> float:
        return max(later - earlier for earlier, later in pairwise([*self._successes, end])) * 1e3

    def _attempt(self, client: Client, method: str, body: object = None) -> Reply | None:
        self.seen["requests"] += 1
        try:
            if (reply := client.call(method, self._path, body)).status == 200:
                return reply
        except BROKEN:
            pass
        self.seen["failed"] += 1
        time.sleep(0.02)
        return None


def trial(cluster: Cluster, fault: str, seconds: int, table: Table) -> Counter[str]:
    leader = cluster.leader()
    reader, *writers = users = [User(cluster, f"secret/data/{fault}/{n}") for n in range(WRITERS + 1)]
    end = time.monotonic() + 1 + seconds
    with ThreadPoolExecutor(len(users)) as pool:
        jobs = [pool.submit(reader.read_until, end), *(pool.submit(writer.write_until, end) for writer in writers)]
        time.sleep(1)
        if fault in SIGNALS:
            leader.process.signal(SIGNALS[fault])
        elif fault == "step-down":
            cluster.admin(leader).must("PUT", "sys/step-down")
        for job in jobs:
            job.result()
    if fault in SIGNALS:
        leader.process.kill()
        cluster.launch(leader)
        cluster.unseal(leader)
    cluster.wait_until_whole()

    for writer in writers:
        writer.count_stored(cluster.admin(cluster.leader()))
    seen = sum((user.seen for user in users), Counter[str]())
    waits = max(writer.longest_wait_ms(end) for writer in writers), reader.longest_wait_ms(end)
    table.row(fault, seen["requests"], *(seen[flaw] for flaw in FLAWS), *waits)
    return seen


def run(bench: Bench) -> None:
    with Cluster() as cluster:
        table = Table("fault    ", "requests", *FLAWS, "longest wait, ms: write", " read")
        seen = sum((trial(cluster, fault, bench.scaled(6, least=2), table) for fault in FAULTS), Counter[str]())
    bench.none("requests that failed, or were stale, lost or applied twice", sum(seen[flaw] for flaw in FLAWS))
