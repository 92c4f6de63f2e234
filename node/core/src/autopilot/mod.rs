//! The leader's care of the membership: it gives votes to nodes that have proved stable, and removes dead ones.

mod judge;
mod routes;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use judge::{Assessment, Observations};
use judge::{Config, Step};
pub(crate) use routes::routes;
use strongroom_store::Condition;

use crate::error::Result;
use crate::storage::Transaction;
use crate::storage::keys::AUTOPILOT;
use crate::time::Time;
use crate::unsealed::Unsealed;

const EVERY: Duration = Duration::from_millis(200);

pub(crate) async fn run(node: Arc<Unsealed>) {
    while node.settings.uses_raft() {
        tokio::time::sleep(EVERY).await;
        if node.replica.condition() != Condition::Leading {
            node.health_of_peers.forget();
        } else if let Err(error) = tend(&node).await {
            tracing::debug!(%error, "autopilot could not act");
        }
    }
}

/// Only meaningful on the leader.
pub(crate) fn assess(node: &Unsealed) -> Result<Assessment> {
    let view = node.view()?;
    let config = config(&node.read(&view))?;
    Ok(node.health_of_peers.assess(config, node.replica.peers()?, view.index(), Time::now()))
}

async fn tend(node: &Unsealed) -> Result<()> {
    let steps: Vec<_> = assess(node)?.steps().collect();
    for step in steps {
        let taken = match step {
            Step::SetVote(name, votes) => node.replica.set_vote(&name, votes).await,
            Step::Remove(name) => {
                let removed = node.replica.remove(&name).await;
                removed.inspect(|()| tracing::warn!(node = name, "autopilot has removed a dead node"))
            }
        };
        match taken {
            // A step that the cluster cannot afford yet must not hold up those that would make it possible.
            Err(strongroom_store::Error::Refused(cause)) => tracing::debug!(cause, "autopilot leaves a step for later"),
            taken => return Ok(taken?),
        }
    }
    Ok(())
}

fn config(txn: &Transaction<'_>) -> Result<Config> {
    Ok(txn.get(AUTOPILOT)?.as_deref().copied().unwrap_or_default())
}
