"""Reads with TLS on both hops, and with a file audit device, beside OpenBao."""

from rig.bench import Bench
from rig.cluster import Cluster
from rig.configs import Setup
from rig.measure import Series, SeriesTable, rate, take_turns
from rig.workload import Workload

# The path is relative, so each node has a file of its own.
AUDIT = 'audit "file" "to-disk" {\n  options { file_path = "audit.log" }\n}'
SETUPS = {"TLS": Setup(tls=True), "audit": Setup(node=AUDIT)}


def audit_entries(cluster: Cluster) -> int:
    entries = 0
    for node in cluster.nodes:
        with open(node.folder / "audit.log", "rb") as log:
            entries += sum(1 for _ in log)
    return entries


def run(bench: Bench) -> None:
    for name, setup in SETUPS.items():
        with Cluster(setup) as ours, Cluster(setup, "openbao") as peer:
            sides = [Series(cluster, Workload(bench, cluster).reads()) for cluster in (ours, peer)]
            entries = [audit_entries(side.cluster) for side in sides] if name == "audit" else []
            # wrk spends the start of each round on its handshakes.
            take_turns(sides, bench.scaled(3), bench.scaled(5, least=3) if setup.tls else bench.scaled(2))
            table = SeriesTable("with ", "product   ")
            for side in sides:
                table.row(side, name, side.cluster.product)
            bench.at_least(f"reads with {name}, as a multiple of OpenBao", sides[0].over(sides[1], rate), 5)
            bench.none(f"Strongroom's errors with {name}", sides[0].errors)
            for side, before in zip(sides, entries, strict=False):
                missing = 2 * side.successes - (audit_entries(side.cluster) - before)
                bench.none(f"audit entries that {side.cluster.product} lacks", max(0, missing))
