//! What a handler is given.

use std::time::Duration;

use super::{Input, Params, Storage, Time};
use crate::mount::{Backends, Mount};
use crate::storage::Transaction;
use crate::token::Caller;
use crate::unsealed::Unsealed;

/// Only the pipeline makes one, and only once the request has been authorised.
pub struct Call<'a, 't> {
    pub(crate) node: &'a Unsealed,
    pub(crate) backends: &'a Backends,
    pub(crate) txn: &'a mut Transaction<'t>,
    pub(crate) mount: &'a Mount,
    /// On a public route, present only if the request has a valid token.
    pub(crate) caller: Option<&'a Caller>,
    /// Whether the caller has `sudo` on this path.
    pub(crate) sudo: bool,
    pub(crate) params: &'a Params<'a>,
    pub(crate) input: &'a Input<'a>,
    pub(crate) now: Time,
}

impl<'a, 't> Call<'a, 't> {
    /// The mount's own storage.
    pub fn storage(&mut self) -> Storage<'_, 't> {
        Storage::new(self.txn, self.mount.storage_prefix())
    }

    /// What `{name}` matched in the route's pattern.
    pub fn param(&self, name: &str) -> &'a str {
        self.params.get(name)
    }

    /// The fields as sent, for a handler that takes any, or must tell `null` from absent.
    pub fn input(&self) -> &'a Input<'a> {
        self.input
    }

    /// One instant for the whole request.
    pub fn now(&self) -> Time {
        self.now
    }

    /// The mount's default lease TTL, or else the node's.
    pub fn default_lease_ttl(&self) -> Duration {
        self.mount.lease_ttls(&self.node.settings).default
    }

    pub(crate) fn caller(&self) -> super::Result<&'a Caller> {
        self.caller.ok_or(super::Error::PermissionDenied)
    }
}
