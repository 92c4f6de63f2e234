"""The p99 of a mixed load while 100,000 leases that ended within one second are revoked.

Tokens and an engine's leases are revoked by different code, so each has a turn. The p99 is compared with the mean of
one from before and one from after.
"""

import math
import time

from rig import wrk
from rig.bench import Bench, Table
from rig.client import wait_for
from rig.cluster import Cluster
from rig.workload import Workload, create_token
from rig.wrk import Request, Run

# Few enough that the p99 is not mostly the load's own queue, which would hide a stall.
CONNECTIONS = 16
LONGEST_TTL = 900
# Its counter is the one place that tells how many leases are yet to be revoked.
QUOTA = "sys/quotas/lease-count/all"
KINDS = {"tokens": create_token("<left>"), "engine's leases": Request("GET", "leased/<left>")}


def mount_leased_secrets(cluster: Cluster) -> None:
    """Reading leased/N then makes a lease of N seconds."""
    cluster.admin().must("POST", "sys/mounts/leased", {"type": "kv", "options": {"leased_passthrough": "true"}})
    wrk.fill(cluster.door, cluster.root, Request("POST", "leased/<n>", {"ttl": "<n>"}), LONGEST_TTL + 1)


def expire(bench: Bench, workload: Workload, issue: Request, count: int) -> list[Run]:
    """Returns the load's figures from before, during and after."""
    cluster, load, seconds = workload.cluster, workload.mixed(CONNECTIONS), bench.scaled(5)
    admin = cluster.admin(cluster.leader())

    def leases() -> int:
        return int(admin.must("GET", QUOTA)["data"]["counter"])

    # These outlive the benchmark, and only tell how long the rest will take to make.
    trial = wrk.fill(cluster.door, cluster.root, issue, max(1, count // 10), deadline=int(time.time()) + LONGEST_TTL)
    lasting, deadline = leases(), math.ceil(time.time() + 1.6 * count / trial.rate + seconds + 3)
    wrk.fill(cluster.door, cluster.root, issue, count, deadline=deadline)
    cluster.wait_until_calm(1)
    if (spare := int(deadline - time.time() - 0.5)) < 1 or leases() != lasting + count:
        raise RuntimeError("leases began to expire before they were all made: is the machine busy?")
    before = wrk.send(cluster.door, load, spare)
    time.sleep(max(0, deadline - time.time()))
    with wrk.Wrk(cluster.door, load) as running:
        wait_for("the leases to be revoked", lambda: leases() <= lasting, seconds=300, pause=0.1)
        during = running.stop()
    return [before, during, wrk.send(cluster.door, load, seconds)]


def run(bench: Bench) -> None:
    count = bench.scaled(100_000)
    for kind, issue in KINDS.items():
        with Cluster() as cluster:
            workload = Workload(bench, cluster)
            mount_leased_secrets(cluster)
            cluster.admin().must("POST", QUOTA, {"max_leases": 10 * count + 100})
            before, during, after = runs = expire(bench, workload, issue, count)
        table = Table(f"{count:,} {kind}", "seconds", "  req/s", "p50 ms", "p99 ms", "errors")
        for name, phase in zip(("before", "during", "after"), runs, strict=True):
            table.row(name, phase.seconds, phase.rate, phase.p50_ms, phase.p99_ms, phase.errors)
        usual = (before.p99_ms + after.p99_ms) / 2
        bench.at_most(f"p99 while {kind} expire, as a multiple", during.p99_ms / usual, 2)
        bench.none(f"errors around the {kind}", sum(phase.errors for phase in runs))
