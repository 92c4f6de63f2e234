//! Key ceremonies: rekeying, generating a root token, and rotating the key that values are encrypted under.
//!
//! An attempt is a stored record and each step a transaction, so any node takes a step, and none is lost to a failover.

mod generate_root;
mod pgp;
mod quorum;
mod rekey;
mod rotate;
mod token_attempt;

use std::sync::Arc;

use quorum::Quorum;
pub(crate) use quorum::{Submission, Tally, wrong_shares};
pub(crate) use token_attempt::{CoverChoice, TokenAttempt, TokenStatus};

pub(crate) use self::pgp::{Dealt, Recipient};
use crate::backend::Operation::{Delete, Read, Write};
use crate::backend::{Access, Call, Ceremony, Result, Route};
use crate::policy::{Action, Question};
use crate::seal::Keys;
use crate::token::Caller;

pub(crate) fn routes() -> Vec<Route> {
    let (for_rekey, for_root) = (Access::Ceremony(Ceremony::Rekey), Access::Ceremony(Ceremony::GenerateRoot));
    let mut routes = vec![
        Route::new("key-status", "Tells the term of the storage key, and how much it has encrypted.")
            .on(Read, rotate::key_status),
        Route::new("decode-token", "Takes the one-time pad off a generated token.")
            .on(Write, generate_root::decode)
            .access(Access::Public)
            .computes(),
    ];
    for (path, config) in [("rotate", "rotate/config"), ("rotate/keyring", "rotate/keyring/config")] {
        routes.extend([
            Route::new(path, "Begins a new term, with a new storage key.")
                .on(Write, rotate::rotate)
                .access(Access::Sudo),
            Route::new(config, "Says when the storage key is rotated without being asked.")
                .on(Read, rotate::read_config)
                .on(Write, rotate::write_config),
        ]);
    }
    // On Vault's paths a holder of a share needs no token. On OpenBao's, everyone does.
    for ([init, update, verify, backup], holders) in [
        (["rekey/init", "rekey/update", "rekey/verify", "rekey/backup"], Access::Public),
        (["rotate/root/init", "rotate/root/update", "rotate/root/verify", "rotate/root/backup"], for_rekey),
        (
            [
                "rekey-recovery-key/init",
                "rekey-recovery-key/update",
                "rekey-recovery-key/verify",
                "rekey/recovery-key-backup",
            ],
            Access::Public,
        ),
        (
            ["rotate/recovery/init", "rotate/recovery/update", "rotate/recovery/verify", "rotate/recovery/backup"],
            for_rekey,
        ),
    ] {
        routes.extend([
            Route::new(init, "Tells how far a rekey has come.").on(Read, rekey::status).access(holders),
            Route::new(init, "Begins or cancels a rekey.")
                .on(Write, rekey::start)
                .on(Delete, rekey::cancel)
                .access(for_rekey),
            Route::new(update, "Takes one of the current shares for a rekey.").on(Write, rekey::update).access(holders),
            Route::new(verify, "Takes one of a rekey's new shares, or tells how many have come.")
                .on(Read, rekey::verification_status)
                .on(Write, rekey::verify)
                .access(holders),
            Route::new(verify, "Begins a rekey's verification again.")
                .on(Delete, rekey::restart_verification)
                .access(for_rekey),
            backup_route(backup),
        ]);
    }
    routes.push(backup_route("rekey-recovery-key/backup"));
    for ([attempt, update], holders) in [
        (["generate-root/attempt", "generate-root/update"], Access::Public),
        (["generate-root-token/attempt", "generate-root-token/update"], for_root),
    ] {
        routes.extend([
            Route::new(attempt, "Tells how far the generation of a root token has come.")
                .on(Read, generate_root::status)
                .access(holders),
            Route::new(attempt, "Begins or cancels the generation of a root token.")
                .on(Write, generate_root::start)
                .on(Delete, generate_root::cancel)
                .access(for_root),
            Route::new(update, "Takes one share for a root token.").on(Write, generate_root::update).access(holders),
        ]);
    }
    routes
}

fn backup_route(path: &'static str) -> Route {
    Route::new(path, "Reads or deletes the PGP-encrypted shares that a rekey kept.")
        .on(Read, rekey::read_backup)
        .on(Delete, rekey::delete_backup)
        .access(Access::Sudo)
}

fn current_keys(call: &Call<'_, '_>) -> Result<Arc<Keys>> {
    call.node.seal.keys_in(call.txn)
}

/// With the nonce anyone can spoil an attempt, so only a caller whose policy lets it read the path is told it.
fn may_see_nonce(call: &Call<'_, '_>, ceremony: Ceremony) -> bool {
    let is_open = call.request.is_some_and(|it| Access::Ceremony(ceremony).given(&it.headers) == Access::Public);
    let may_read = |caller: &Caller| {
        let (path, action) = (&[&call.mount.path, call.path].concat(), Action::Read);
        let question = |below| Question { below, path, caseless_from: None, action, input: call.input, wrap_ttl: None };
        caller.below(call.namespace).is_some_and(|below| caller.acl.decide(&question(below)).allowed)
    };
    is_open || call.caller.is_some_and(may_read)
}
