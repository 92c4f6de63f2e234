//! `sys/init`, `sys/unseal`, `sys/seal` and `sys/seal-status`.

use serde::{Deserialize, Serialize};
use strongroom_common::health::VAULT_VERSION;
use tokio::task::spawn_blocking;
use zeroize::Zeroizing;

use crate::backend::{Error, NoInput, Reply, Result, Task};
use crate::ceremony::{Dealt, Recipient};
use crate::seal::{SealConfig, Share, Shares};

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
    storage_type: &'s str,
    #[serde(skip_serializing_if = "Option::is_none")]
    cluster_name: Option<&'s str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cluster_id: Option<&'s str>,
    /// Tells which set of shares this node wants. Absent before the first rekey.
    #[serde(skip_serializing_if = "Option::is_none")]
    rekeys: Option<u32>,
}

pub(super) async fn init_status(task: Task, _: NoInput) -> Result<Reply> {
    #[derive(Serialize)]
    struct InitStatus {
        initialized: bool,
    }
    Reply::bare(&InitStatus { initialized: task.core.seal_config()?.is_some() })
}

pub(super) async fn init(task: Task, init: Init) -> Result<Reply> {
    #[derive(Serialize)]
    struct Made {
        #[serde(flatten)]
        shares: Dealt,
        root_token: Zeroizing<String>,
    }
    task.core.must_be_uninitialised()?;
    if init.recovery_shares > 0 || init.recovery_threshold > 0 || !init.recovery_pgp_keys.is_empty() {
        return Err(Error::invalid(
            "recovery_shares, recovery_threshold and recovery_pgp_keys do not apply to a Shamir seal",
        ));
    }
    let config = SealConfig { shares: init.secret_shares, threshold: init.secret_threshold }.check()?;
    let read_keys = move || {
        let of_root = Recipient::optional("root_token_pgp_key", &init.root_token_pgp_key)?;
        Ok::<_, Error>((Recipient::of_shares(&init.pgp_keys, config)?, of_root))
    };
    let (holders, of_root) = spawn_blocking(read_keys).await.map_err(Error::internal)??;
    let made = task.core.initialise(config).await?;
    let deal = move || {
        let encrypted = of_root.map(|recipient| recipient.encrypt_to_base64(&made.root_token)).transpose()?;
        let root_token = encrypted.map_or(made.root_token, Zeroizing::new);
        Reply::bare(&Made { shares: Dealt::new(&made.shares, &holders)?, root_token })
    };
    spawn_blocking(deal).await.map_err(Error::internal)?
}

pub(super) async fn unseal(task: Task, unseal: Unseal) -> Result<Reply> {
    if unseal.migrate {
        return Err(Error::invalid("migrate is not supported: there is no other seal to migrate from or to"));
    }
    match (unseal.reset, unseal.key.is_empty()) {
        (true, _) => *task.core.shares.lock() = Shares::default(),
        (false, true) => {
            return Err(Error::invalid("'key' must be specified in request body as JSON, or 'reset' set to true"));
        }
        (false, false) => task.core.add_share(Share::parse(&unseal.key)?).await?,
    }
    status(task, NoInput {}).await
}

pub(super) async fn seal(task: Task, _: NoInput) -> Result<Reply> {
    task.core.seal().await;
    Ok(Reply::empty())
}

pub(super) async fn status(Task { core, .. }: Task, _: NoInput) -> Result<Reply> {
    let (config, node) = (core.seal_config()?, core.unsealed.load_full());
    let rekeys = core.stored_seal()?.map(|seal| seal.rekeys).filter(|rekeys| *rekeys > 0);
    let shares = core.shares.lock();
    Reply::bare(&Status {
        kind: "shamir",
        initialized: config.is_some(),
        sealed: node.is_none(),
        t: config.map_or(0, |config| config.threshold),
        n: config.map_or(0, |config| config.shares),
        progress: shares.progress(),
        nonce: shares.nonce(),
        version: VAULT_VERSION,
        build_date: "",
        migration: false,
        recovery_seal: false,
        storage_type: if core.settings.uses_raft() { "raft" } else { "inmem" },
        cluster_name: node.as_ref().map(|node| &*node.cluster.name),
        cluster_id: node.as_ref().map(|node| &*node.seal.cluster_id),
        rekeys,
    })
}
