//! New shares and a new root key, for a threshold of the current shares. Under an auto seal they are recovery keys.

mod backup;

use std::collections::BTreeMap;
use std::time::Duration;

pub(super) use backup::{delete_backup, read_backup};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::{Dealt, Quorum, Recipient, Submission, Tally, current_keys, may_see_nonce, wrong_shares};
use crate::backend::{Call, Ceremony, Error, NoInput, Reply, Result};
use crate::barrier::Key;
use crate::seal::{self, Backup, Lock, SealConfig};
use crate::storage::keys::{GENERATE_ROOT, REKEY};

const PROOF: &str = "rekey verification";
/// A member that has been silent for this long will probably miss the rekey.
const SILENCE: Duration = Duration::from_secs(1);

/// Both replace the root key, so only one attempt runs at a time.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
enum Target {
    /// Unseal keys or recovery keys, whichever the cluster has.
    #[default]
    Shares,
    /// What a rekey of the unseal keys comes to under an auto seal. The recovery keys stay.
    RootKey,
}

#[derive(Serialize, Deserialize)]
struct Rekey {
    #[serde(default)]
    target: Target,
    config: SealConfig,
    holders: Vec<Recipient>,
    wants_backup: bool,
    wants_verification: bool,
    #[serde(default)]
    wants_emergency_unseal: bool,
    quorum: Quorum,
    /// From when the new shares have been given out until a threshold of them has come back.
    verification: Option<Verification>,
}

#[derive(Serialize, Deserialize)]
struct Verification {
    quorum: Quorum,
    /// Nothing, under the new shares' key, which is thus recognised without being stored.
    proof: ByteBuf,
    backup: Option<Backup>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Start {
    secret_shares: u8,
    secret_threshold: u8,
    pgp_keys: Vec<String>,
    backup: bool,
    require_verification: bool,
    /// If absent it stays as it is, since command lines cannot give it.
    emergency_unseal: Option<bool>,
    /// Clients send it, and Vault has long set it by itself.
    #[serde(rename = "stored_shares")]
    _stored_shares: u8,
}

#[derive(Default, Serialize)]
struct Progress<'r> {
    nonce: &'r str,
    started: bool,
    t: u8,
    n: u8,
    progress: usize,
}

#[derive(Default, Serialize)]
struct Terms<'r> {
    pgp_fingerprints: Option<Vec<&'r str>>,
    backup: bool,
    verification_required: bool,
    #[serde(skip_serializing_if = "str::is_empty")]
    verification_nonce: &'r str,
    /// So that holders see what they agree to.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    emergency_unseal: bool,
}

#[derive(Serialize)]
struct Complete<'r> {
    nonce: &'r str,
    complete: bool,
    #[serde(flatten)]
    shares: Option<&'r Dealt>,
    #[serde(flatten)]
    terms: Option<Terms<'r>>,
}

impl Rekey {
    /// The attempt, if it is for this route's target.
    fn find(call: &Call<'_, '_>) -> Result<Option<Self>> {
        let target = Target::of(call)?;
        Ok(call.txn.get_once::<Self>(REKEY)?.filter(|rekey| rekey.target == target))
    }

    fn load(call: &Call<'_, '_>) -> Result<Self> {
        Self::find(call)?.ok_or_else(|| Error::invalid("no rekey in progress"))
    }

    fn progress<'r>(&self, quorum: Option<&'r Quorum>, shows_nonce: bool) -> Progress<'r> {
        Progress {
            nonce: quorum.filter(|_| shows_nonce).map_or("", |quorum| &quorum.nonce),
            started: quorum.is_some(),
            t: self.config.threshold,
            n: self.config.shares,
            progress: quorum.map_or(0, Quorum::progress),
        }
    }

    fn terms(&self, shows_nonce: bool) -> Terms<'_> {
        let fingerprints: Vec<_> = self.holders.iter().map(|holder| &*holder.fingerprint).collect();
        Terms {
            pgp_fingerprints: Some(fingerprints).filter(|all| !all.is_empty()),
            backup: self.wants_backup,
            verification_required: self.wants_verification,
            emergency_unseal: self.wants_emergency_unseal,
            verification_nonce: self.verification.as_ref().filter(|_| shows_nonce).map_or("", |it| &it.quorum.nonce),
        }
    }

    fn verification_reply(&self, shows_nonce: bool) -> Result<Reply> {
        Reply::data_and_top_level(&self.progress(self.verification.as_ref().map(|it| &it.quorum), shows_nonce))
    }

    fn completion(&self, dealt: &Dealt) -> Result<Reply> {
        let (nonce, terms) = (&self.quorum.nonce, Some(self.terms(true)));
        Reply::data_and_top_level(&Complete { nonce, complete: true, shares: Some(dealt), terms })
    }

    fn backup_of(&self, dealt: &Dealt) -> Backup {
        let mut shares = BTreeMap::<_, Vec<_>>::new();
        for (holder, message) in self.holders.iter().zip(&dealt.messages) {
            shares.entry(holder.fingerprint.clone()).or_default().push(message.clone());
        }
        Backup { nonce: self.quorum.nonce.clone(), shares }
    }
}

impl Target {
    fn of(call: &Call<'_, '_>) -> Result<Self> {
        match (call.path.contains("recovery"), current_keys(call)?.record.auto.is_some()) {
            (true, false) => Err(Error::invalid("recovery rekeying not supported: a Shamir seal has no recovery keys")),
            (false, true) => Ok(Self::RootKey),
            _ => Ok(Self::Shares),
        }
    }
}

impl Start {
    fn check(&self, target: Target, lock: &Lock) -> Result<SealConfig> {
        if target == Target::RootKey {
            let is_about_shares = !self.pgp_keys.is_empty()
                || self.backup
                || self.require_verification
                || self.emergency_unseal.is_some();
            let refusal = "pgp_keys, backup, require_verification and emergency_unseal need new shares, \
                 which an auto seal gives only in a rekey of the recovery keys (-target=recovery)";
            return if is_about_shares { Err(Error::invalid(refusal)) } else { Ok(lock.config) };
        }
        let config = SealConfig { shares: self.secret_shares, threshold: self.secret_threshold }.check()?;
        Error::refuse_if([
            (self.backup && self.pgp_keys.is_empty(), "backup needs pgp_keys: shares are never kept unencrypted"),
            (
                lock.auto.is_none() && self.emergency_unseal == Some(true),
                "emergency_unseal does not apply to a Shamir seal",
            ),
        ])?;
        Ok(config)
    }
}

fn status_reply(call: &Call<'_, '_>, rekey: Option<&Rekey>, shows_nonce: bool) -> Result<Reply> {
    #[derive(Serialize)]
    struct Status<'r> {
        #[serde(flatten)]
        progress: Progress<'r>,
        required: u8,
        #[serde(flatten)]
        terms: Terms<'r>,
    }
    Reply::data_and_top_level(&Status {
        progress: rekey.map(|rekey| rekey.progress(Some(&rekey.quorum), shows_nonce)).unwrap_or_default(),
        required: current_keys(call)?.record.config.threshold,
        terms: rekey.map(|rekey| rekey.terms(shows_nonce)).unwrap_or_default(),
    })
}

pub(super) fn status(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    status_reply(call, Rekey::find(call)?.as_ref(), may_see_nonce(call, Ceremony::Rekey))
}

pub(super) fn start(call: &mut Call<'_, '_>, start: Start) -> Result<Reply> {
    let target = Target::of(call)?;
    if let Some(running) = call.txn.get_once::<Rekey>(REKEY)? {
        let whose = if running.target == target { "" } else { ", for the other -target" };
        return Err(Error::Invalid(format!("rekey already in progress{whose}")));
    }
    let lock = current_keys(call)?.record.lock();
    let config = start.check(target, &lock)?;
    let rekey = Rekey {
        target,
        config,
        holders: call.compute("holders", move || Recipient::of_shares("pgp_keys", &start.pgp_keys, config))?.to_vec(),
        wants_backup: start.backup,
        wants_verification: start.require_verification,
        wants_emergency_unseal: start.emergency_unseal.unwrap_or(lock.has_emergency_unseal()),
        quorum: Quorum::new(),
        verification: None,
    };
    call.txn.put(REKEY, &rekey)?;
    status_reply(call, Some(&rekey), true)
}

pub(super) fn cancel(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    if Rekey::find(call)?.is_some() {
        call.txn.delete(REKEY)?;
    }
    Ok(Reply::empty())
}

pub(super) fn update(call: &mut Call<'_, '_>, given: Submission) -> Result<Reply> {
    let (mut rekey, seal) = (Rekey::load(call)?, &current_keys(call)?.record);
    if rekey.verification.is_some() {
        return Err(Error::invalid("rekey operation already finished; verification must be performed"));
    }
    let tally = rekey.quorum.add(&given, seal.config, |key| seal.recognises(key))?;
    call.txn.put(REKEY, &rekey)?;
    match tally {
        Tally::Waiting => status_reply(call, Some(&rekey), true),
        Tally::Wrong => Ok(Reply::refusal(&wrong_shares())),
        Tally::Reached(_) if rekey.target == Target::Shares => deal(call, rekey),
        Tally::Reached(recovery_key) => {
            let warning = take_effect(call, &rekey, &recovery_key, None)?;
            Ok(rekey.completion(&Dealt::default())?.warn_if(warning))
        }
    }
}

fn deal(call: &mut Call<'_, '_>, mut rekey: Rekey) -> Result<Reply> {
    let (config, holders) = (rekey.config, rekey.holders.clone());
    let made = call.compute(&rekey.quorum.nonce, move || {
        let shares_key = Key::generate()?;
        Ok((Dealt::new(&seal::split(&shares_key, config)?, &holders)?, shares_key))
    })?;
    let (dealt, shares_key) = &*made;
    let backup = rekey.wants_backup.then(|| rekey.backup_of(dealt));
    let warning = if rekey.wants_verification {
        let proof = shares_key.wrap(PROOF, &())?.into();
        rekey.verification = Some(Verification { quorum: Quorum::new(), proof, backup });
        call.txn.put(REKEY, &rekey).map(|()| None)?
    } else {
        take_effect(call, &rekey, shares_key, backup)?
    };
    Ok(rekey.completion(dealt)?.warn_if(warning))
}

/// Returns a warning that names the members which will miss it.
fn take_effect(
    call: &mut Call<'_, '_>,
    rekey: &Rekey,
    shares_key: &Key,
    backup: Option<Backup>,
) -> Result<Option<String>> {
    let keys = current_keys(call)?;
    let (seals, lock, key) = (call.node.seals.clone(), keys.record.lock(), shares_key.clone());
    let (config, emergency) = (rekey.config, rekey.wants_emergency_unseal);
    let relocking = async move { seals.relock(&lock, config, &key, emergency).await };
    let mut record = keys.rekeyed(&*call.wait_for(&format!("lock for {}", rekey.quorum.nonce), relocking)?)?;
    record.backup = backup.or(record.backup.take());
    record.store(call.txn)?;
    call.txn.delete(REKEY)?;
    // It was begun under the old shares, and may hold some.
    call.txn.delete(GENERATE_ROOT)?;

    let absent = call.node.replica.peers()?.into_iter().filter(|peer| peer.last_heard.is_none_or(|age| age > SILENCE));
    let absent = absent.map(|peer| peer.seat.member.name).collect::<Vec<_>>().join(", ");
    let warning = match record.auto {
        Some(_) => {
            format!("The old root key leads to the new one until these nodes have caught up or are removed: {absent}")
        }
        None => format!("Keep the old shares until these nodes have been unsealed with them and caught up: {absent}"),
    };
    Ok((!absent.is_empty()).then_some(warning))
}

pub(super) fn verification_status(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    Rekey::load(call)?.verification_reply(may_see_nonce(call, Ceremony::Rekey))
}

pub(super) fn restart_verification(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    let mut rekey = Rekey::load(call)?;
    if let Some(verification) = &mut rekey.verification {
        verification.quorum = Quorum::new();
        call.txn.put(REKEY, &rekey)?;
    }
    rekey.verification_reply(true)
}

pub(super) fn verify(call: &mut Call<'_, '_>, given: Submission) -> Result<Reply> {
    let mut rekey = Rekey::load(call)?;
    let Some(Verification { quorum, proof, backup }) = &mut rekey.verification else {
        return Err(Error::invalid("no rekey verification in progress: the new shares have not been given out"));
    };
    let tally = quorum.add(&given, rekey.config, |key| key.unwrap::<()>(PROOF, proof).is_some())?;
    if let Tally::Reached(shares_key) = &tally {
        let (nonce, backup) = (quorum.nonce.clone(), backup.take());
        let warning = take_effect(call, &rekey, shares_key, backup)?;
        let complete = Complete { nonce: &nonce, complete: true, shares: None, terms: None };
        return Ok(Reply::data_and_top_level(&complete)?.warn_if(warning));
    }
    call.txn.put(REKEY, &rekey)?;
    if matches!(tally, Tally::Wrong) { Ok(Reply::refusal(&wrong_shares())) } else { rekey.verification_reply(true) }
}
