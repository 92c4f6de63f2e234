//! Joining, as the new node sees it: find a cluster, open its seal, then apply.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::select_ok;
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use strongroom_store::Member;

use super::Cluster;
use super::admission::{APPLICATION, Application, Challenge, Envelope, Welcome, welcome_for};
use crate::Core;
use crate::barrier::Key;
use crate::config::JoinTarget;
use crate::error::{Error, Result};
use crate::seal::{Lock, SealRecord};

const RETRY_EVERY: Duration = Duration::from_millis(500);
const CALL_TIME: Duration = Duration::from_secs(5);
/// Long enough for an election, or for a wiped node's former self to be seen to be dead.
const APPLYING_TIME: Duration = Duration::from_secs(10);
const LARGEST_REPLY: usize = 1 << 20;
const MOST_TARGETS: usize = 64;

#[derive(Default)]
pub(crate) struct Joiner(Mutex<Search>);

#[derive(Default)]
struct Search {
    retried: Vec<Arc<JoinTarget>>,
    non_voter: bool,
    found: Option<(Arc<JoinTarget>, Challenge)>,
}

impl Joiner {
    pub fn new(targets: Vec<JoinTarget>, non_voter: bool) -> Self {
        Self(Mutex::new(Search { retried: targets.into_iter().map(Arc::new).collect(), non_voter, found: None }))
    }

    pub fn cluster_id(&self) -> Option<String> {
        self.0.lock().found.as_ref().map(|(_, challenge)| challenge.cluster_id.clone())
    }

    pub fn seal_lock(&self) -> Option<Lock> {
        self.0.lock().found.as_ref().map(|(_, challenge)| challenge.lock())
    }

    /// The running cluster's lock, if that has changed since this node stored its own.
    pub async fn newer_lock(&self, stored: &SealRecord) -> Option<Lock> {
        let (_, challenge) = find(&self.retried()).await.ok()?;
        let is_newer =
            |lock: &Lock| lock.rekeys > stored.rekeys || lock.rekeys == stored.rekeys && lock.auto != stored.auto;
        Some(challenge.lock()).filter(|lock| challenge.cluster_id == stored.cluster_id && is_newer(lock))
    }

    fn retried(&self) -> Vec<Arc<JoinTarget>> {
        self.0.lock().retried.clone()
    }

    /// A rekey may have changed the threshold since the cluster was found.
    pub async fn refresh_challenge(&self) {
        let target = self.0.lock().found.as_ref().map(|(target, _)| target.clone());
        self.ask(target.as_slice()).await;
    }

    /// For when the seal that was found does not open: it may be out of date, or another cluster's.
    pub async fn search_again(&self) {
        self.ask(&self.retried()).await;
    }

    async fn ask(&self, targets: &[Arc<JoinTarget>]) {
        if let Ok(found) = find(targets).await {
            self.0.lock().found = Some(found);
        }
    }
}

impl Core {
    /// Runs until the node has a cluster's data on disk.
    pub(crate) async fn retry_join(self: Arc<Self>) {
        if self.settings.recovery_mode {
            return self.announce_recovery_mode();
        }
        let mut last_failure = None;
        while self.settings.uses_raft() && matches!(self.stored_seal(), Ok(None)) {
            let targets = self.joiner.retried();
            if !targets.is_empty() && matches!(self.seal_lock(), Ok(None)) {
                match find(&targets).await {
                    Ok((target, challenge)) => self.accept_challenge(target, challenge).await,
                    Err(cause) if last_failure.as_ref() != Some(&cause) => {
                        tracing::warn!(%cause, "found no cluster to join; still trying");
                        last_failure = Some(cause);
                    }
                    Err(_) => {}
                }
            }
            tokio::time::sleep(RETRY_EVERY).await;
        }
    }

    /// With `retry`, a cluster that does not answer now is looked for in the background.
    pub(crate) async fn join(&self, target: JoinTarget, retry: bool, non_voter: bool) -> Result<()> {
        self.settings.raft_folder()?;
        // Anyone may ask, so a node that has a cluster calls no one.
        if self.stored_seal()?.is_some() {
            let is_target =
                |member: &Member| member.api_addr.trim_end_matches('/') == target.api_addr.trim_end_matches('/');
            let has_joined = self.store.members()?.iter().any(is_target) && !self.store.is_removed()?;
            let refusal = "this node is initialised already; empty its data folder to join another cluster";
            return if has_joined { Ok(()) } else { Err(Error::invalid(refusal)) };
        }
        let target = Arc::new(target);
        let challenge = call::<Challenge>(&target, "challenge", &serde_json::Map::new()).await;
        if challenge.is_ok() || retry {
            let mut search = self.joiner.0.lock();
            search.non_voter |= non_voter;
            search.retried.retain(|known| !retry || known.api_addr != target.api_addr);
            if retry && search.retried.len() < MOST_TARGETS {
                search.retried.push(target.clone());
            }
        }
        match challenge {
            Ok(challenge) => self.accept_challenge(target, challenge).await,
            Err(_) if retry => {}
            Err(cause) => return Err(cause),
        }
        Ok(())
    }

    async fn accept_challenge(&self, target: Arc<JoinTarget>, challenge: Challenge) {
        let _transition = self.transition.lock().await;
        if matches!(self.stored_seal(), Ok(None)) {
            match challenge.lock().auto {
                Some(_) => tracing::info!(through = target.api_addr, "found the cluster, which has an auto seal"),
                None => tracing::info!(through = target.api_addr, "found the cluster; unseal this node to join it"),
            }
            self.joiner.0.lock().found = Some((target, challenge));
        }
    }

    pub(crate) async fn complete_join(&self, seal_key: &Key) -> Result<(SealRecord, Cluster)> {
        let (targets, non_voter) = {
            let search = self.joiner.0.lock();
            let found = search.found.iter().map(|(target, _)| target);
            (found.chain(&search.retried).cloned().collect::<Vec<_>>(), search.non_voter)
        };
        let store = self.store.clone();
        let id = tokio::task::spawn_blocking(move || store.start_over()).await.map_err(Error::internal)??;
        let member = Member { wants_vote: !non_voter, ..self.member.clone() };
        self.keep_applying(&targets, seal_key, &Application { id, member, is_member: false }).await
    }

    /// The running cluster's seal record, for a member that can open it but not its own.
    pub(crate) async fn fetch_seal(&self, seal_key: &Key) -> Result<SealRecord> {
        let application = Application { id: self.store.node_id()?, member: self.member.clone(), is_member: true };
        Ok(self.keep_applying(&self.joiner.retried(), seal_key, &application).await?.0)
    }

    async fn keep_applying(
        &self,
        targets: &[Arc<JoinTarget>],
        seal_key: &Key,
        application: &Application,
    ) -> Result<(SealRecord, Cluster)> {
        let deadline = Instant::now() + APPLYING_TIME;
        loop {
            match self.apply(targets, seal_key, application).await {
                Ok(Some(welcome)) => return Ok((welcome.seal, welcome.cluster)),
                Ok(None) => return Err(Error::wrong_shares()),
                Err(cause) if Instant::now() > deadline => return Err(cause),
                Err(_) => tokio::time::sleep(RETRY_EVERY / 2).await,
            }
        }
    }

    /// `None` if the key is not this cluster's. The challenge is fetched again, since shares may take days to come.
    async fn apply(
        &self,
        targets: &[Arc<JoinTarget>],
        seal_key: &Key,
        application: &Application,
    ) -> Result<Option<Welcome>> {
        let (target, challenge) = find(targets).await?;
        let join_key = challenge.join_key(seal_key);
        self.joiner.0.lock().found = Some((target.clone(), challenge));
        let Some(join_key) = join_key else { return Ok(None) };
        let answer: Envelope = call(&target, "answer", &Envelope::close(&join_key, APPLICATION, application)?).await?;
        let welcome = answer.open(&join_key, &welcome_for(application.id));
        welcome.map(Some).ok_or_else(|| failure(&target, "its answer is not from the cluster"))
    }
}

/// Takes the first target to answer.
async fn find(targets: &[Arc<JoinTarget>]) -> Result<(Arc<JoinTarget>, Challenge)> {
    let failures = Mutex::new(Vec::new());
    let ask = |target: Arc<JoinTarget>| async {
        match call(&target, "challenge", &serde_json::Map::new()).await {
            Ok(challenge) => Ok((target, challenge)),
            Err(cause) => {
                failures.lock().push(cause.to_string());
                Err(())
            }
        }
    };
    let asking: Vec<_> = targets.iter().map(|target| ask(target.clone()).boxed()).collect();
    let found = if asking.is_empty() { None } else { select_ok(asking).await.ok().map(|(found, _)| found) };
    found.ok_or_else(|| {
        let mut failures = failures.lock();
        failures.sort();
        failures.dedup();
        Error::Invalid(failures.join("; "))
    })
}

async fn call<T: DeserializeOwned>(target: &JoinTarget, step: &str, body: &impl Serialize) -> Result<T> {
    #[derive(Deserialize)]
    struct Refusal {
        errors: Vec<String>,
    }
    let failed = |error: reqwest::Error| {
        let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
        failure(target, &causes.last().map(ToString::to_string).unwrap_or_default())
    };
    let client = (target.tls)().and_then(|tls| tls.http_client().map_err(|error| error.to_string()));
    let url = format!("{}/v1/sys/storage/raft/bootstrap/{step}", target.api_addr.trim_end_matches('/'));
    let request = client.map_err(|cause| failure(target, &cause))?.post(url).json(body).timeout(CALL_TIME);
    let (mut response, mut reply) = (request.send().await.map_err(failed)?, Vec::new());
    while let Some(chunk) = response.chunk().await.map_err(failed)?.filter(|_| reply.len() < LARGEST_REPLY) {
        reply.extend_from_slice(&chunk);
    }
    serde_json::from_slice(&reply).map_err(|_| match serde_json::from_slice::<Refusal>(&reply) {
        Ok(refusal) => failure(target, &refusal.errors.join("; ")),
        Err(_) => failure(target, &format!("it answers {}, and not as a Strongroom node does", response.status())),
    })
}

fn failure(target: &JoinTarget, cause: &str) -> Error {
    Error::Invalid(format!("cannot join through {}: {cause}", target.api_addr))
}
