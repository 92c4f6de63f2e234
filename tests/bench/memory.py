"""Resident memory when fresh and idle, and through ten minutes of mixed load with 50 step-downs.

Caches, write buffers and recorded replies fill up at first, and then rise and fall. So memory counts as flat if its
mean over the last third is at most 10% above that of the middle third.
"""

import time
from statistics import mean

from rig.bench import Bench, Table, percent_over
from rig.client import wait_for
from rig.cluster import Cluster
from rig.workload import Workload
from rig.wrk import Wrk

SAMPLES_A_STEP_DOWN = 12


def resident(cluster: Cluster) -> dict[str, float]:
    return {name: process.resident_mib() for name, process in cluster.processes().items()}


def step_down(cluster: Cluster) -> None:
    old = cluster.leader()
    cluster.admin().must("PUT", "sys/step-down")
    wait_for("another leader", lambda: cluster.leader() is not old, seconds=10)


def soak(cluster: Cluster, seconds: int, step_downs: int) -> list[dict[str, float]]:
    samples, started, count = [], time.monotonic(), step_downs * SAMPLES_A_STEP_DOWN
    for number in range(count):
        time.sleep(max(0, started + seconds * (number + 1) / count - time.monotonic()))
        samples.append(resident(cluster))
        if number % SAMPLES_A_STEP_DOWN == SAMPLES_A_STEP_DOWN // 2:
            step_down(cluster)
    return samples


def means(samples: list[dict[str, float]], part: int, parts: int) -> dict[str, float]:
    chosen = samples[len(samples) * part // parts : len(samples) * (part + 1) // parts]
    return {name: mean(sample[name] for sample in chosen) for name in samples[0]}


def run(bench: Bench) -> None:
    seconds, step_downs = bench.scaled(600, least=3), bench.scaled(50, least=2)
    with Cluster() as cluster:
        time.sleep(bench.scaled(3))
        idle = resident(cluster)
        bench.at_most("a fresh node, idle", max(idle[node.name] for node in cluster.nodes), 50, " MiB")
        bench.at_most("the gateway, idle", idle["gateway"], 25, " MiB")
        with Wrk(cluster.door, Workload(bench, cluster).mixed()) as running:
            samples = soak(cluster, seconds, step_downs)
            load = running.stop()
        peaks = [process.peak_mib() for process in cluster.processes().values()]

    print(f"{load.rate:,.0f} requests a second for {load.seconds:.0f} s, with {step_downs} step-downs")
    table = Table("mean MiB  ", *idle)
    for tenth in range(10):
        table.row(f"to {seconds * (tenth + 1) / 10:g} s", *means(samples, tenth, 10).values())
    table.row("peak", *peaks)
    middle, last = means(samples, 1, 3), means(samples, 2, 3)
    for name in idle:
        bench.at_most(f"{name}, last third over middle third", percent_over(last[name] / middle[name]), 10, "%")
    bench.none("errors", load.errors)
