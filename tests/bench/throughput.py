"""Three nodes through their front door, beside OpenBao behind HAProxy.

OpenBao is credited with the better of two set-ups in each round: every node, or the active node alone.
"""

from collections.abc import Callable
from typing import NamedTuple

from rig.bench import Bench
from rig.cluster import Cluster
from rig.measure import Series, SeriesTable, rate, take_turns
from rig.workload import Workload
from rig.wrk import Load


class Case(NamedTuple):
    load: Callable[[Workload], Load]
    # Requests that are under way at the end do not count, so the slower OpenBao is, the longer a round must be.
    seconds: int
    least: int
    aim: int


CASES = {
    "read": Case(Workload.reads, seconds=2, least=7, aim=10),
    "encrypt": Case(Workload.encrypts, seconds=2, least=5, aim=8),
    "mixed": Case(Workload.mixed, seconds=2, least=8, aim=12),
    "write": Case(Workload.writes, seconds=3, least=10, aim=20),
    "login": Case(Workload.logins, seconds=4, least=15, aim=25),
    "read-1": Case(lambda workload: workload.reads(1), seconds=1, least=2, aim=3),
    "write-1": Case(lambda workload: workload.writes(1), seconds=1, least=4, aim=8),
}


def run(bench: Bench) -> None:
    ratios, errors = {}, 0
    with Cluster() as ours, Cluster(product="openbao") as peer:
        workloads = [Workload(bench, ours), Workload(bench, peer)]
        table = SeriesTable("load   ", "product   ")
        for name, case in CASES.items():
            sides = [Series(workload.cluster, case.load(workload)) for workload in workloads]
            versions = [workload.stored_versions() for workload in workloads] if name == "write" else []
            take_turns(sides, bench.scaled(3), bench.scaled(case.seconds))
            for side, workload, before in zip(sides, workloads, versions, strict=False):
                # A write that was acknowledged and is not stored is an error.
                side.errors += max(0, side.successes - (workload.stored_versions() - before))
            for side in sides:
                table.row(side, name, side.cluster.product)
            ratios[name] = sides[0].over(sides[1], rate)
            errors += sides[0].errors
    for name, case in CASES.items():
        bench.at_least(f"{name}, as a multiple of OpenBao (aim: {case.aim})", ratios[name], case.least)
    bench.none("Strongroom's errors", errors)
