"""Reads on clusters with one to four standbys, measured in turns."""

from contextlib import ExitStack

from rig.bench import Bench, Table, percent_over
from rig.cluster import Cluster
from rig.configs import Setup
from rig.measure import Sample, Series, SeriesTable, cpu, take_turns
from rig.workload import Workload


def reads_served(cluster: Cluster) -> dict[str, float]:
    counter = 'strongroom_requests_total{served="read"}'
    return {node.name: cluster.admin(node).metrics().get(counter, 0) for node in cluster.nodes}


def leaders_share(sample: Sample) -> float:
    return 100 * sample.leader_us / (sample.leader_us + sample.standbys_us)


def run(bench: Bench) -> None:
    with ExitStack() as stack:
        clusters = [stack.enter_context(Cluster(Setup(nodes=standbys + 1))) for standbys in range(1, 5)]
        all_series = [Series(cluster, Workload(bench, cluster).reads()) for cluster in clusters]
        for series in all_series:
            series.warm_up()
        before = [reads_served(cluster) for cluster in clusters]
        take_turns(all_series, bench.scaled(6), bench.scaled(2))

        costs = SeriesTable("standbys")
        for standbys, series in enumerate(all_series, 1):
            costs.row(series, str(standbys))
        table = Table("standbys", "CPU/read, % over 1", "leader, % of CPU", "% of reads", "each standby, % of reads")
        unevenness, growth = [], []
        for cluster, series, earlier in zip(clusters, all_series, before, strict=True):
            served = {name: count - earlier[name] for name, count in reads_served(cluster).items()}
            shares = {name: 100 * count / sum(served.values()) for name, count in served.items()}
            on_leader = shares.pop(cluster.leader().name)
            unevenness += [abs(percent_over(share * len(shares) / 100)) for share in shares.values()]
            growth.append(percent_over(series.over(all_series[0], cpu)))
            spread = " ".join(f"{share:.1f}" for share in shares.values())
            table.row(str(len(shares)), growth[-1], series.median(leaders_share), on_leader, spread)

    gateway_us = all_series[-1].median(lambda sample: sample.gateway_us)
    standby_us = all_series[-1].median(lambda sample: sample.standbys_us)
    print(
        f"At these costs a core serves {1e6 / standby_us:,.0f} reads a second in a standby, and passes on "
        f"{1e6 / gateway_us:,.0f} in the gateway: each of its cores feeds {standby_us / gateway_us:.2f} of theirs."
    )
    bench.at_most("a standby's distance from an even share", max(unevenness), 20, "%")
    bench.at_most("change in CPU a read, gateway included", max(map(abs, growth)), 15, "%")
    bench.at_most("the leader's share of the nodes' CPU", max(s.median(leaders_share) for s in all_series), 5, "%")
    bench.none("errors", sum(series.errors for series in all_series))
