//! Raft's timeouts.
//!
//! openraft uses its heartbeat interval as each heartbeat's deadline too, so on a slow link no heartbeat would ever
//! count. Its timers are therefore set long, as a fallback, and the monitor sends heartbeats and calls elections.
//! None of this bears on safety: no read relies on a lease.

use std::time::Duration;

use openraft::{Config, SnapshotPolicy};

use crate::error::{Error, Result};

#[derive(Clone, Copy)]
pub(super) struct Timing {
    pub heartbeat: Duration,
    /// A follower that has heard nothing for this long calls an election. Heartbeats to a follower go one at a time,
    /// so this is also the longest round trip that a link may have.
    pub leader_silence: Duration,
    /// How long an election may take before another is called.
    pub election: Duration,
    /// A leader without a quorum for this long takes no more writes and fails its health check.
    pub leader_cut_off: Duration,
    /// Any node without a quorum for this long serves nothing.
    pub cut_off: Duration,
}

impl Timing {
    pub fn new(multiplier: u32) -> Self {
        let stretched = |millis| Duration::from_millis(millis) * multiplier.max(1);
        let leader_cut_off = stretched(1500);
        Self {
            heartbeat: stretched(100),
            leader_silence: stretched(750),
            election: stretched(600),
            leader_cut_off,
            cut_off: Duration::from_secs(5).max(leader_cut_off),
        }
    }

    pub fn raft_config(&self, snapshot_threshold: u64, trailing_logs: u64) -> Result<Config> {
        let unit = self.heartbeat.as_millis() as u64;
        let config = Config {
            heartbeat_interval: 15 * unit,
            election_timeout_min: 16 * unit,
            election_timeout_max: 20 * unit,
            quorum_loss_probe_interval: Some(40 * unit),
            enable_pre_vote: Some(true),
            enable_leader_restore: Some(false),
            snapshot_policy: SnapshotPolicy::LogsSinceLast(snapshot_threshold.max(1)),
            max_in_snapshot_log_to_keep: trailing_logs,
            backoff: "20ms 40ms ...200ms".into(),
            ..Config::default()
        };
        config.validate().map_err(|cause| Error::Refused(cause.to_string()))
    }
}
