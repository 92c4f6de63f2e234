//! Joining, as the cluster sees it.
//!
//! The challenge is the join key, encrypted under the seal. A node that can open it sends its application encrypted
//! under that key, and gets the cluster's credentials back the same way. So each side proves that it holds the seal,
//! nothing is readable on the way even without TLS, and strangers can make the cluster remember nothing. A replayed
//! application admits no one new: the ID in it is a member already, or has been removed for good.
//! The challenge is stored, so under an auto seal it costs the cluster no call to the KMS.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use strongroom_store::{Member, NodeId};

use super::Cluster;
use crate::backend::{NoInput, Reply, Task};
use crate::barrier::Key;
use crate::error::{Error, Result};
use crate::seal::{AutoLock, Lock, SealConfig, SealRecord};

pub(super) const APPLICATION: &str = "join application 1";

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Challenge {
    pub cluster_id: String,
    pub seal_config: SealConfig,
    pub challenge: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    auto_seal: Option<AutoLock>,
    #[serde(default)]
    rekeys: u32,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Application {
    pub id: NodeId,
    pub member: Member,
    /// It comes from a member that has missed a change of the seal, and wants only the record.
    #[serde(default)]
    pub is_member: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Welcome {
    pub seal: SealRecord,
    pub cluster: Cluster,
}

/// An application or a welcome on its way.
#[derive(Serialize, Deserialize)]
pub(crate) struct Envelope {
    sealed: String,
}

impl Envelope {
    pub(super) fn close(key: &Key, purpose: &str, contents: &impl Serialize) -> Result<Self> {
        Ok(Self { sealed: STANDARD.encode(key.wrap(purpose, contents)?) })
    }

    pub(super) fn open<T: DeserializeOwned>(&self, key: &Key, purpose: &str) -> Option<T> {
        key.unwrap(purpose, &STANDARD.decode(&self.sealed).ok()?)
    }
}

impl Challenge {
    pub fn lock(&self) -> Lock {
        Lock { config: self.seal_config, auto: self.auto_seal.clone(), rekeys: self.rekeys }
    }

    pub fn join_key(&self, seal_key: &Key) -> Option<Key> {
        seal_key.unwrap(SealRecord::JOIN_KEY, &STANDARD.decode(&self.challenge).ok()?)
    }
}

/// Names the applicant, so that one node's welcome cannot be played to another.
pub(super) fn welcome_for(id: NodeId) -> String {
    format!("join welcome 1 for {id}")
}

pub(crate) async fn challenge(task: Task, _: NoInput) -> Result<Reply> {
    task.core.settings.raft_folder()?;
    let seal = &task.core.unsealed()?.seal.keys().record;
    let challenge = STANDARD.encode(&seal.join_key);
    let Lock { config: seal_config, auto: auto_seal, rekeys } = seal.lock();
    Reply::bare(&Challenge { cluster_id: seal.cluster_id.clone(), seal_config, challenge, auto_seal, rekeys })
}

pub(crate) async fn answer(task: Task, envelope: Envelope) -> Result<Reply> {
    task.core.settings.raft_folder()?;
    let node = task.core.unsealed()?;
    // Taken before the admission, so that the state which the node is sent is no older than they are.
    let keys = node.seal.keys();
    let key = &keys.join_key(&node.cluster)?;
    let Application { id, member, is_member } = envelope.open(key, APPLICATION).ok_or(Error::PermissionDenied)?;
    // A node that is catching up may not yet know of a rekey, which has made this key worthless.
    if !node.replica.has_caught_up() || node.seal.keys().record.rekeys != keys.record.rekeys {
        return Err(strongroom_store::Error::NoLeader.into());
    }
    if !is_member {
        node.replica.admit(id, member).await?;
    }
    let welcome = Welcome { seal: keys.record.clone(), cluster: node.cluster.clone() };
    Reply::bare(&Envelope::close(key, &welcome_for(id), &welcome)?)
}
