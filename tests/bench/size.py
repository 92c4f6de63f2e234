"""A cluster with 100,000 secrets and as many tokens, in turns with one that has 1,000,000 of each."""

import signal
import time
from collections.abc import Callable
from statistics import median

from rig import wrk
from rig.bench import Bench, Table, percent_over
from rig.client import Client, wait_for
from rig.cluster import Cluster
from rig.measure import Series, SeriesTable, cpu, rate, take_turns
from rig.workload import Workload, create_token, read, write
from rig.wrk import Load

MOST_GROWTH = 25
TIMES = ("failover", "start", "unseal")


class Side:
    def __init__(self, bench: Bench, cluster: Cluster, size: int) -> None:
        self.cluster, self.size, self.label = cluster, size, f"{size:,}"
        self.workload, self._tokens = Workload(bench, cluster, size), cluster.home / "tokens"
        tokens = wrk.fill(cluster.door, cluster.root, create_token("24h"), size, issued=self._tokens)
        print(f"Stored {size:,} secrets at {self.workload.filling.rate:,.0f} a second, tokens at {tokens.rate:,.0f}")
        self.times_ms: dict[str, list[float]] = {}
        self.peak_mib = 0.0

    def any_write(self) -> Load:
        return Load(self.workload.token, [write("<n>")], keys=self.size)

    def any_read(self) -> Load:
        return Load(self.workload.token, [read("<n>")], keys=self.size)

    def any_read_and_token(self) -> Load:
        return Load("", [read("<n>")], keys=self.size, tokens=self._tokens)

    def cache_misses(self) -> float:
        counter = 'strongroom_cache_lookups_total{result="miss"}'
        return sum(self.cluster.admin(node).metrics()[counter] for node in self.cluster.nodes)

    def note_memory(self) -> None:
        self.peak_mib = max(self.peak_mib, *(node.process.peak_mib() for node in self.cluster.nodes))

    def lose_the_leader(self) -> None:
        """Failover ends with the next write's reply, and unsealing when the node serves a fresh read."""
        cluster, client = self.cluster, Client(self.cluster.door, self.workload.token)
        client.must(*write(0))
        leader = cluster.leader()
        moments = [time.monotonic()]
        leader.process.signal(signal.SIGKILL)
        client.must(*write(0))
        moments.append(time.monotonic())
        leader.process.kill()
        cluster.launch(leader)
        moments.append(time.monotonic())
        cluster.unseal(leader)
        wait_for("a fresh read", lambda: cluster.admin(leader).call(*read(0)).status == 200, pause=0.005)
        moments.append(time.monotonic())
        for name, began, ended in zip(TIMES, moments, moments[1:], strict=False):
            self.times_ms[name].append((ended - began) * 1e3)
        cluster.wait_until_whole()
        cluster.wait_until_calm()
        self.note_memory()


HOT_LOADS: dict[str, Callable[[Side], Load]] = {
    "hot read": lambda side: side.workload.reads(),
    "hot write": lambda side: side.workload.writes(),
}
COLD_LOADS: dict[str, Callable[[Side], Load]] = {
    "any read": Side.any_read,
    "any read, any token": Side.any_read_and_token,
    "any write": Side.any_write,
}


def compare_loads(bench: Bench, sides: list[Side]) -> None:
    table, measured, misses = SeriesTable("load               ", "secrets  "), {}, {}
    for name, load in (HOT_LOADS | COLD_LOADS).items():
        pair = measured[name] = [Series(side.cluster, load(side)) for side in sides]
        for series in pair:
            series.warm_up()
        before = [side.cache_misses() for side in sides]
        take_turns(pair, bench.scaled(6 if name in HOT_LOADS else 2), bench.scaled(2))
        for side, series, earlier in zip(sides, pair, before, strict=True):
            table.row(series, name, side.label)
            misses[name, side] = (side.cache_misses() - earlier) / series.successes
    changes = Table("load               ", "req/s, % more", "CPU/req, % more", "cache misses/req: small", "large")
    for name, (small, large) in measured.items():
        growth = (percent_over(large.over(small, figure)) for figure in (rate, cpu))
        changes.row(name, *growth, *(misses[name, side] for side in sides))
    for name in HOT_LOADS:
        small, large = measured[name]
        bench.at_most(f"{name}s, fall in rate", -percent_over(large.over(small, rate)), MOST_GROWTH, "%")
    bench.none("errors", sum(series.errors for pair in measured.values() for series in pair))


def time_failovers(sides: list[Side], state: str, trials: int) -> None:
    for side in sides:
        side.times_ms = {name: [] for name in TIMES}
    for _ in range(trials):
        for side in sides:
            side.lose_the_leader()
    table = Table(f"SIGKILL, {state}", "secrets  ", "median ms", "least ms", "most ms")
    for name in TIMES:
        for side in sides:
            table.row(name, side.label, *(pick(side.times_ms[name]) for pick in (median, min, max)))


def compare_failovers(bench: Bench, sides: list[Side]) -> None:
    """Unsealing applies the log since the state was last flushed, whose length is a matter of chance.

    So that case is only shown, and the sizes are compared after a flush, which rotating the key causes.
    """
    time_failovers(sides, "log to apply ", bench.scaled(3))
    for side in sides:
        side.cluster.admin().must("POST", "sys/rotate")
        side.cluster.wait_until_calm(10)
    time_failovers(sides, "state flushed", bench.scaled(11, least=2))
    for name in ("failover", "unseal"):
        small, large = (median(side.times_ms[name]) for side in sides)
        bench.at_most(f"{name} time, growth with the state flushed", percent_over(large / small), MOST_GROWTH, "%")


def run(bench: Bench) -> None:
    with Cluster() as small, Cluster() as large:
        # The small one is filled last, so that the large one compacts meanwhile.
        sides = [Side(bench, large, bench.scaled(1_000_000, least=1000))]
        sides.insert(0, Side(bench, small, bench.scaled(100_000, least=100)))
        for side in sides:
            side.cluster.wait_until_calm(bench.scaled(60))
        compare_loads(bench, sides)
        table = Table("secrets  ", "largest node after the loads, MiB", "at its peak")
        for side in sides:
            side.note_memory()
            table.row(side.label, max(node.process.resident_mib() for node in side.cluster.nodes), side.peak_mib)
        compare_failovers(bench, sides)
        bench.at_most("a node's peak memory", max(side.peak_mib for side in sides), 400, " MiB")
