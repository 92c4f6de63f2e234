//! Series that are read from the node's state at the moment of the scrape, so that none outlives what it describes.

use std::collections::BTreeMap;

use prometheus::proto::{Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType};
use strongroom_common::health::State;

use crate::error::Result;
use crate::unsealed::Unsealed;
use crate::{Core, autopilot, lease, snapshot, sys};

#[derive(Default)]
struct Scrape(BTreeMap<&'static str, MetricFamily>);

impl Scrape {
    /// A name that ends in `_total` is a counter's.
    fn add(&mut self, name: &'static str, help: &str, labels: &[(&str, &str)], value: f64) {
        let pair = |(name, value): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name((*name).into());
            pair.set_value((*value).into());
            pair
        };
        let (family, mut metric) =
            (self.0.entry(name).or_default(), Metric::from_label(labels.iter().map(pair).collect()));
        family.set_name(name.into());
        family.set_help(help.into());
        if name.ends_with("_total") {
            let mut counter = Counter::default();
            counter.set_value(value);
            metric.set_counter(counter);
            family.set_field_type(MetricType::COUNTER);
        } else {
            let mut gauge = Gauge::default();
            gauge.set_value(value);
            metric.set_gauge(gauge);
            family.set_field_type(MetricType::GAUGE);
        }
        family.mut_metric().push(metric);
    }
}

pub(super) fn gather(core: &Core) -> Result<impl Iterator<Item = MetricFamily>> {
    let (mut scrape, node) = (Scrape::default(), core.unsealed.load_full());
    let (state, _) = sys::state(core, node.as_deref())?;
    let cluster = [("cluster", node.as_ref().map_or("", |node| &node.cluster.name))];
    for (name, help, is_set) in [
        ("vault_core_unsealed", "Whether this node is unsealed.", node.is_some()),
        ("vault_core_active", "Whether this node leads.", state == State::Active),
        (
            "vault_core_performance_standby",
            "Whether this node is a standby that serves reads.",
            state == State::Standby,
        ),
        (
            "strongroom_storage_failed",
            "Whether this node has stepped aside after a storage failure.",
            state == State::Failed,
        ),
    ] {
        scrape.add(name, help, &cluster, is_set.into());
    }
    add_process(&mut scrape, core);
    let (log, stored) = core.store.bytes();
    for (part, bytes) in [("log", log), ("state", stored)] {
        scrape.add(
            "strongroom_storage_bytes",
            "Size of the Raft log and of the state.",
            &[("part", part)],
            bytes as f64,
        );
    }
    if let Some(node) = &node {
        add_unsealed(&mut scrape, node, &[cluster[0], ("peer_id", &core.member.name)]);
        if state == State::Active {
            add_leaders(&mut scrape, node)?;
        }
    }
    Ok(scrape.0.into_values())
}

fn add_process(scrape: &mut Scrape, core: &Core) {
    scrape.add("strongroom_build_info", "The release that runs.", &[("version", env!("CARGO_PKG_VERSION"))], 1.0);
    scrape.add("process_start_time_seconds", "When the node started.", &[], core.started.unix_seconds() as f64);
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let resident: Option<f64> =
        status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB")?.trim().parse().ok());
    if let Some(kibibytes) = resident {
        scrape.add("process_resident_memory_bytes", "Memory in use.", &[], kibibytes * 1024.0);
    }
}

fn add_unsealed(scrape: &mut Scrape, node: &Unsealed, peer: &[(&str, &str)]) {
    let (status, applied, committed) = (node.replica.status(), node.applied().index, node.replica.committed_index());
    for (name, help, value) in [
        ("vault_raft_storage_stats_term", "The Raft term.", status.term),
        ("vault_raft_storage_stats_commit_index", "The last entry known to be committed.", committed),
        ("vault_raft_storage_stats_applied_index", "The last entry applied.", applied),
        (
            "vault_raft_storage_stats_fsm_pending",
            "Entries committed but not yet applied.",
            committed.saturating_sub(applied),
        ),
    ] {
        scrape.add(name, help, peer, value as f64);
    }
    scrape.add("vault_raft_peers", "Members of the cluster.", &[], status.seats.len() as f64);
    if let Some(age) = node.replica.quorum_age() {
        scrape.add(
            "strongroom_raft_quorum_age_seconds",
            "Time since a quorum was last heard from.",
            &[],
            age.as_secs_f64(),
        );
    }
    let audit = node.settings.audit.census();
    for (state, count) in [("working", audit.working), ("blocked", audit.blocked)] {
        scrape.add("strongroom_audit_devices", "Audit devices, by how they are.", &[("state", state)], count as f64);
    }
    scrape.add("strongroom_audit_queued_bytes", "Audit entries not yet written.", &[], audit.queued_bytes as f64);
    scrape.add("strongroom_cache_bytes", "Size of the cache.", &[], node.cache.bytes() as f64);
    for (result, count) in ["hit", "miss"].into_iter().zip(node.cache.lookups()) {
        scrape.add("strongroom_cache_lookups_total", "Look-ups in the cache.", &[("result", result)], count as f64);
    }
}

fn add_leaders(scrape: &mut Scrape, node: &Unsealed) -> Result<()> {
    let assessment = autopilot::assess(node)?;
    scrape.add("vault_autopilot_healthy", "Whether every member is healthy.", &[], assessment.is_healthy().into());
    let tolerance = assessment.failure_tolerance() as f64;
    scrape.add("vault_autopilot_failure_tolerance", "How many more voters can fail.", &[], tolerance);
    for member in &assessment.members {
        for (name, help, value) in [
            ("vault_autopilot_node_healthy", "Whether a member is healthy.", member.healthy.into()),
            ("strongroom_raft_lag_entries", "How many entries a member lacks.", member.entries_behind as f64),
            ("strongroom_raft_last_contact_seconds", "Time since a member answered.", member.silent_for.as_secs_f64()),
        ] {
            scrape.add(name, help, &[("node_id", &member.peer.seat.member.name)], value);
        }
    }
    let failing = lease::count_failing(&node.read(&*node.view()?))? as f64;
    scrape.add("vault_expire_num_irrevocable_leases", "Leases whose last revocation failed.", &[], failing);
    for (schedule, run) in snapshot::last_runs(node)? {
        let succeeded = run.last_success.unwrap_or_default().unix_seconds();
        for (name, help, value) in [
            ("strongroom_snapshot_auto_consecutive_errors", "Failures since the last success.", run.consecutive_errors),
            ("strongroom_snapshot_auto_last_success_timestamp_seconds", "When one last succeeded, or 0.", succeeded),
        ] {
            scrape.add(name, help, &[("config", &schedule)], value as f64);
        }
    }
    Ok(())
}
