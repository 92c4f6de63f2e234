//! Looks after a node's devices between requests: starts and stops them, reports their trouble, and has a leader that
//! cannot audit make way for a node that can.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use strongroom_store::Condition;

use super::output::Output;
use super::{Outputs, Tables};
use crate::Core;
use crate::error::Result;
use crate::unsealed::Unsealed;

const EVERY: Duration = Duration::from_millis(200);
const LOSS_REPORTED_EVERY: Duration = Duration::from_secs(10);
const FIRST_WAIT: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(64);

/// Runs until the node is sealed.
pub(crate) async fn run(_: Weak<Core>, node: Arc<Unsealed>) {
    let (outputs, mut told, mut restraint) = (StopsAll(&node.settings.audit), HashMap::new(), Restraint::default());
    while !node.settings.recovery_mode && !node.sealing.is_cancelled() {
        match wanted(&node) {
            Ok(wanted) => {
                outputs.0.keep_only(&wanted);
                told.retain(|serial, _| wanted.iter().any(|output| output.serial == *serial));
                wanted.iter().for_each(|output| tell(output, told.entry(output.serial).or_default()));
            }
            Err(error) => tracing::debug!(%error, "cannot read the audit devices"),
        }
        let is_blocked = outputs.0.are_all_blocked();
        // So the lead passes only to a node that is well, and stays where it is if none is.
        node.replica.decline_leadership(is_blocked);
        let leads = node.replica.condition() == Condition::Leading;
        if is_blocked && leads && restraint.allows(Instant::now()) && node.replica.hand_over().await {
            tracing::warn!("no audit device of this node takes entries, so another node leads now");
            restraint.record(Instant::now());
        }
        tokio::time::sleep(EVERY).await;
    }
}

fn wanted(node: &Unsealed) -> Result<Vec<Arc<Output>>> {
    let view = node.view()?;
    let txn = node.read(&view);
    node.settings.audit.of(&Tables::load(&txn)?, &txn)
}

/// A sealed node keeps no salt.
struct StopsAll<'o>(&'o Outputs);

impl Drop for StopsAll<'_> {
    fn drop(&mut self) {
        self.0.close();
    }
}

/// What the log last said of a device.
#[derive(Default)]
struct Told {
    is_blocked: bool,
    lost: u64,
    lost_at: Option<Instant>,
}

fn tell(output: &Output, told: &mut Told) {
    let (report, device) = (output.report(), &output.path);
    let cause = report.problem.as_deref().unwrap_or("it does not keep up");
    match (std::mem::replace(&mut told.is_blocked, report.is_blocked), report.is_blocked) {
        (false, true) => tracing::error!(device, cause, "an audit device is blocked"),
        (true, false) => tracing::warn!(device, "an audit device takes entries again"),
        _ => {}
    }
    if report.lost > told.lost && told.lost_at.is_none_or(|at| at.elapsed() > LOSS_REPORTED_EVERY) {
        let lost = report.lost - std::mem::replace(&mut told.lost, report.lost);
        tracing::error!(device, lost, "an audit device has lost entries: its queue is full, or they are too large");
        told.lost_at = Some(Instant::now());
    }
}

/// A device that is too slow for a leader's load recovers as soon as its node stops leading, and the lead would go
/// round for ever. So each hand-over lengthens the wait for the next, until there has been none for a long time.
#[derive(Default)]
struct Restraint(Option<(Instant, Duration)>);

impl Restraint {
    fn allows(&self, now: Instant) -> bool {
        self.0.is_none_or(|(last, wait)| now - last >= wait)
    }

    fn record(&mut self, now: Instant) {
        let recent = self.0.filter(|(last, _)| now - *last < 10 * LONGEST_WAIT);
        self.0 = Some((now, recent.map_or(FIRST_WAIT, |(_, wait)| LONGEST_WAIT.min(4 * wait))));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hand_overs_grow_rare_and_a_long_calm_forgives_them() {
        let (mut restraint, start) = (Restraint::default(), Instant::now());
        let mut hands_over = |second: &u64| {
            let now = start + Duration::from_secs(*second);
            restraint.allows(now).then(|| restraint.record(now)).is_some()
        };
        let seconds: Vec<_> = (0..200).chain(1000..1003).filter(&mut hands_over).collect();
        assert_eq!(seconds, [0, 1, 5, 21, 85, 149, 1000, 1001]);
    }
}
