"""Throughput with its cost in CPU. A shared machine's speed drifts, so what is compared is measured in turns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import median

from . import wrk
from .bench import Table
from .client import Address
from .cluster import Cluster
from .wrk import Load, Run


@dataclass
class Sample:
    """CPU is in microseconds a request. That of the standbys is their sum."""

    run: Run
    gateway_us: float
    leader_us: float
    standbys_us: float

    @property
    def total_us(self) -> float:
        return self.gateway_us + self.leader_us + self.standbys_us


def sample(cluster: Cluster, door: Address, load: Load, seconds: int) -> Sample:
    leader = cluster.leader().name
    with wrk.Wrk(door, load, seconds) as running:
        before = cluster.cpu_seconds()
        run = running.result()
    if not run.replies:
        raise RuntimeError(f"{cluster.product} gave no reply in {seconds} s")
    used = {name: (now - before[name]) / run.replies * 1e6 for name, now in cluster.cpu_seconds().items()}
    cluster.wait_until_calm()
    return Sample(run, used.pop("gateway"), used.pop(leader), sum(used.values()))


class Series:
    """One load on one cluster. A round counts with the better of the cluster's doors, but errors count from all."""

    def __init__(self, cluster: Cluster, load: Load) -> None:
        self.cluster, self.load = cluster, load
        self.rounds: list[Sample] = []
        self.errors = self.successes = 0

    def add_round(self, seconds: int) -> None:
        samples = [sample(self.cluster, door, self.load, seconds) for door in self.cluster.doors]
        self.rounds.append(max(samples, key=rate))
        self.errors += sum(sample.run.errors for sample in samples)
        self.successes += sum(sample.run.replies - sample.run.refused for sample in samples)

    def warm_up(self) -> None:
        self.errors += wrk.send(self.cluster.door, self.load, 1).errors

    def median(self, figure: Callable[[Sample], float]) -> float:
        return median(map(figure, self.rounds))

    def over(self, other: "Series", figure: Callable[[Sample], float]) -> float:
        """The median of the ratios of each round."""
        return median(figure(own) / figure(theirs) for own, theirs in zip(self.rounds, other.rounds, strict=True))


def rate(sample: Sample) -> float:
    return sample.run.rate


def cpu(sample: Sample) -> float:
    return sample.total_us


def take_turns(all_series: Sequence[Series], rounds: int, seconds: int) -> None:
    """Every other round runs backwards, so that a steady drift favours nobody."""
    for number in range(rounds):
        for series in reversed(all_series) if number % 2 else all_series:
            series.add_round(seconds)


class SeriesTable:
    def __init__(self, *labels: str) -> None:
        cost = ("CPU us/req", "gateway", "leader", "standbys")
        self._table = Table(*labels, "  req/s", "p50 ms", "p99 ms", *cost, "errors")

    def row(self, series: Series, *labels: str) -> None:
        figures: list[Callable[[Sample], float]] = [
            rate,
            lambda sample: sample.run.p50_ms,
            lambda sample: sample.run.p99_ms,
            cpu,
            lambda sample: sample.gateway_us,
            lambda sample: sample.leader_us,
            lambda sample: sample.standbys_us,
        ]
        self._table.row(*labels, *map(series.median, figures), series.errors)
