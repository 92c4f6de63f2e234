//! `sys/init`, `sys/unseal`, `sys/seal` and `sys/seal-status`.

use serde::{Deserialize, Serialize};
use strongroom_common::health::VAULT_VERSION;
use tokio::task::spawn_blocking;
use zeroize::Zeroizing;

use crate::backend::{Error, NoInput, Reply, Result, Task};
use crate::ceremony::{Dealt, Recipient};
use crate::seal::{SHAMIR, SealConfig, Share, Shares};

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Init {
    secret_shares: u8,
    secret_threshold: u8,
    pgp_keys: Vec<String>,
    root_token_pgp_key: String,
    /// Clients send it, and Vault has long set it by itself.
    #[serde(rename = "stored_shares")]
    _stored_shares: u8,
    recovery_shares: u8,
    recovery_threshold: u8,
    recovery_pgp_keys: Vec<String>,
    emergency_unseal: bool,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Unseal {
    key: Zeroizing<String>,
    reset: bool,
    migrate: bool,
}

#[derive(Serialize)]
struct Status<'s> {
    #[serde(rename = "type")]
    kind: &'s str,
    initialized: bool,
    sealed: bool,
    t: u8,
    n: u8,
    progress: usize,
    nonce: &'s str,
    version: &'s str,
    build_date: &'s str,
    migration: bool,
    recovery_seal: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    recovery_seal_type: Option<&'s str>,
    storage_type: &'s str,
    #[serde(skip_serializing_if = "Option::is_none")]
    cluster_name: Option<&'s str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cluster_id: Option<&'s str>,
    /// Tells which set of shares this node wants. Absent before the first rekey.
    #[serde(skip_serializing_if = "Option::is_none")]
    rekeys: Option<u32>,
    /// The KMS's key, or its version, that this node's copy of the seal key is under.
    #[serde(skip_serializing_if = "Option::is_none")]
    seal_key_id: Option<&'s str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    emergency_unseal: Option<bool>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    warnings: Vec<String>,
}

impl Init {
    /// The shares that this kind of seal has, and the field with their holders' keys.
    fn shares(&self, kind: &str) -> Result<(SealConfig, &'static str, &[String])> {
        let unseal = (SealConfig { shares: self.secret_shares, threshold: self.secret_threshold }, &self.pgp_keys);
        let recovery =
            (SealConfig { shares: self.recovery_shares, threshold: self.recovery_threshold }, &self.recovery_pgp_keys);
        let is_given = |(config, keys): (SealConfig, &Vec<String>)| config != SealConfig::default() || !keys.is_empty();
        if kind == SHAMIR {
            Error::refuse_if([
                (
                    is_given(recovery),
                    "recovery_shares, recovery_threshold and recovery_pgp_keys do not apply to a Shamir seal",
                ),
                (self.emergency_unseal, "emergency_unseal does not apply to a Shamir seal"),
            ])?;
            return Ok((unseal.0.check()?, "pgp_keys", unseal.1));
        }
        if is_given(unseal) {
            return Err(Error::Invalid(format!(
                "parameters secret_shares, secret_threshold and pgp_keys not applicable to seal type {kind}"
            )));
        }
        let named = |cause| Error::Invalid(format!("recovery_shares and recovery_threshold: {cause}"));
        Ok((recovery.0.check().map_err(named)?, "recovery_pgp_keys", recovery.1))
    }
}

pub(super) async fn init_status(task: Task, _: NoInput) -> Result<Reply> {
    #[derive(Serialize)]
    struct InitStatus {
        initialized: bool,
    }
    Reply::bare(&InitStatus { initialized: task.core.seal_lock()?.is_some() })
}

pub(super) async fn init(task: Task, init: Init) -> Result<Reply> {
    #[derive(Serialize)]
    struct Made {
        #[serde(flatten)]
        shares: Dealt,
        #[serde(skip_serializing_if = "Vec::is_empty")]
        recovery_keys: Vec<Zeroizing<String>>,
        #[serde(skip_serializing_if = "Vec::is_empty")]
        recovery_keys_base64: Vec<Zeroizing<String>>,
        root_token: Zeroizing<String>,
    }
    task.core.must_be_uninitialised()?;
    let (config, field, pgp_keys) = init.shares(task.core.seals.kind())?;
    let (pgp_keys, is_auto, emergency) = (pgp_keys.to_vec(), task.core.seals.enabled.is_some(), init.emergency_unseal);
    let read_keys = move || {
        let of_root = Recipient::optional("root_token_pgp_key", &init.root_token_pgp_key)?;
        Ok::<_, Error>((Recipient::of_shares(field, &pgp_keys, config)?, of_root))
    };
    let (holders, of_root) = spawn_blocking(read_keys).await.map_err(Error::internal)??;
    let made = task.core.initialise(config, emergency).await?;
    let deal = move || {
        let encrypted = of_root.map(|recipient| recipient.encrypt_to_base64(&made.root_token)).transpose()?;
        let root_token = encrypted.map_or(made.root_token, Zeroizing::new);
        let dealt = Dealt::new(&made.shares, &holders)?;
        let (shares, recovery) = if is_auto { (Dealt::default(), dealt) } else { (dealt, Dealt::default()) };
        Reply::bare(&Made {
            shares,
            recovery_keys: recovery.keys,
            recovery_keys_base64: recovery.keys_base64,
            root_token,
        })
    };
    spawn_blocking(deal).await.map_err(Error::internal)?
}

pub(super) async fn unseal(task: Task, unseal: Unseal) -> Result<Reply> {
    match (unseal.reset, unseal.key.is_empty()) {
        (true, _) => *task.core.shares.lock() = Shares::default(),
        (false, true) => {
            return Err(Error::invalid("'key' must be specified in request body as JSON, or 'reset' set to true"));
        }
        (false, false) => task.core.add_share(Share::parse(&unseal.key)?, unseal.migrate).await?,
    }
    status(task, NoInput {}).await
}

pub(super) async fn seal(task: Task, _: NoInput) -> Result<Reply> {
    task.core.seal_by_request().await;
    Ok(Reply::empty())
}

pub(super) async fn status(Task { core, .. }: Task, _: NoInput) -> Result<Reply> {
    let stored = core.durable_seal().await?.map(|record| record.lock());
    let rekeys = stored.as_ref().map(|lock| lock.rekeys).filter(|rekeys| *rekeys > 0);
    let (lock, node) = (stored.or(core.seal_lock()?), core.unsealed.load_full());
    let (config, auto) = (lock.as_ref().map(|lock| lock.config), lock.as_ref().and_then(|lock| lock.auto.as_ref()));
    let outlook = lock.as_ref().map(|lock| core.outlook(lock)).unwrap_or_default();
    let kind = lock.as_ref().filter(|_| !outlook.is_migrating).map_or(core.seals.kind(), |lock| lock.kind());
    let shares = core.shares.lock();
    Reply::bare(&Status {
        kind,
        initialized: config.is_some(),
        sealed: node.is_none(),
        t: config.map_or(0, |config| config.threshold),
        n: config.map_or(0, |config| config.shares),
        progress: shares.progress(),
        nonce: shares.nonce(),
        version: VAULT_VERSION,
        build_date: "",
        migration: outlook.is_migrating,
        recovery_seal: kind != SHAMIR,
        recovery_seal_type: (kind != SHAMIR).then_some(SHAMIR),
        storage_type: if core.settings.uses_raft() { "raft" } else { "inmem" },
        cluster_name: node.as_ref().map(|node| &*node.cluster.name),
        cluster_id: node.as_ref().map(|node| &*node.seal.cluster_id),
        rekeys,
        seal_key_id: auto.map(|auto| &*auto.blob.key_id),
        emergency_unseal: auto.map(|auto| auto.has_emergency_unseal()),
        warnings: outlook.warnings,
    })
}
