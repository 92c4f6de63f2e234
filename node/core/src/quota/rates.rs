//! `sys/quotas/rate-limit`, and the admission of requests.

use std::fmt;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use serde::de::{self, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

use super::config::Config;
use super::scope::ScopeInput;
use super::{Limit, Table};
use crate::Core;
use crate::backend::Operation::{Delete, List, Read, Write};
use crate::backend::{Call, Error, NoInput, Reply, Result, Route, Span};
use crate::namespace::Namespace;
use crate::storage::Transaction;
use crate::storage::keys::RATE_QUOTAS;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Rate {
    /// In each `interval`.
    pub requests: f64,
    pub interval: Duration,
    pub block_interval: Duration,
    /// All clients share one allowance.
    pub is_shared: bool,
}

impl Limit for Rate {
    const KIND: &str = "rate-limit";
    const KEY: &str = RATE_QUOTAS;
}

pub(crate) struct Refused {
    pub error: Error,
    /// Seconds, for `Retry-After`.
    pub retry_after: Option<u64>,
    pub is_audited: bool,
}

impl From<Error> for Refused {
    fn from(error: Error) -> Self {
        Self { error, retry_after: None, is_audited: false }
    }
}

pub(crate) fn limits_rates(txn: &Transaction<'_>) -> Result<bool> {
    Ok(Table::<Rate>::load(txn)?.is_some())
}

/// Counts a request against the most specific quota on its path, which is within the namespace.
pub(crate) fn admit(
    core: &Core,
    txn: &Transaction<'_>,
    namespace: &Namespace,
    path: &str,
    client: Option<IpAddr>,
) -> Result<(), Refused> {
    let Some(table) = Table::<Rate>::load(txn)? else { return Ok(()) };
    let Some(quota) = table.reaching(&namespace.path).find(|quota| quota.scope.covers(path)) else { return Ok(()) };
    let config = Config::load(txn)?;
    if config.exempts(&namespace.path, path) {
        return Ok(());
    }
    core.limiter.take(quota.id, client, &quota.limit, Instant::now()).map_err(|wait| Refused {
        error: Error::TooManyRequests(format!("request path \"{}{path}\": rate limit quota exceeded", namespace.path)),
        retry_after: config.enable_rate_limit_response_headers.then(|| wait.as_secs_f64().ceil() as u64),
        is_audited: config.enable_rate_limit_audit_logging,
    })
}

pub(super) fn routes() -> [Route; 2] {
    [
        Route::new("quotas/rate-limit", "Lists the rate limits.").on(List, Table::<Rate>::list),
        Route::new("quotas/rate-limit/{name}", "Reads, writes or deletes a rate limit.")
            .on(Read, read)
            .on(Write, write)
            .on(Delete, Table::<Rate>::delete),
    ]
}

fn read(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    #[derive(Serialize)]
    struct Shown {
        rate: f64,
        interval: u64,
        block_interval: u64,
        group_by: &'static str,
    }
    let quota = Table::<Rate>::named(call)?.ok_or(Error::NotFound)?;
    let Rate { requests, interval, block_interval, is_shared } = quota.limit;
    let group_by = if is_shared { "none" } else { "ip" };
    quota.show(Shown {
        rate: requests,
        interval: interval.as_secs(),
        block_interval: block_interval.as_secs(),
        group_by,
    })
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct RateInput {
    rate: Number,
    interval: Span,
    block_interval: Span,
    group_by: String,
    secondary_rate: Number,
}

fn write(call: &mut Call<'_, '_>, (scope, input): (ScopeInput, RateInput)) -> Result<Reply> {
    if !input.rate.0.is_normal() || input.rate.0 < 0.0 {
        return Err(Error::invalid("'rate' must be a positive number"));
    }
    if !["", "ip", "none"].contains(&input.group_by.as_str()) || input.secondary_rate.0 != 0.0 {
        return Err(Error::invalid("\"group_by\" can only be ip or none, and \"secondary_rate\" is not supported"));
    }
    let (Span(interval), Span(block_interval)) = (input.interval, input.block_interval);
    if interval.subsec_nanos() != 0 || block_interval.subsec_nanos() != 0 {
        return Err(Error::invalid("'interval' and 'block_interval' must be whole seconds"));
    }
    let interval = interval.max(Duration::from_secs(1));
    let rate = Rate { requests: input.rate.0, interval, block_interval, is_shared: input.group_by == "none" };
    Table::put(call, &scope, rate, |old, new| old.scope == new.scope && old.limit == new.limit)?;
    Ok(Reply::empty())
}

/// Input gives every number as its text.
#[derive(Default)]
struct Number(f64);

impl<'de> Deserialize<'de> for Number {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_f64(Self::default())
    }
}

impl Visitor<'_> for Number {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a number")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self, E> {
        text.trim().parse().map(Self).map_err(|_| E::custom("expected a number"))
    }
}
