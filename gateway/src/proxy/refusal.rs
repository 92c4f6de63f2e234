//! The errors that the gateway itself answers with, in Vault's format.

use std::time::Duration;

use http::{HeaderValue, StatusCode, header};
use strongroom_common::duration;
use strongroom_common::headers::Unavailable;

use super::route::Obstacle;
use super::{Reply, UNAVAILABLE};
use crate::metrics::Metrics;

const MAY_APPLY: &str = "the outcome is unknown: the request may yet be applied";

#[derive(Debug, PartialEq, Eq)]
pub enum Refusal {
    Malformed,
    /// HTTP/1.0 cannot tell the end of a download from a broken connection.
    NeedsFraming,
    HeadTooLarge(usize),
    TooLarge(usize),
    /// The client was too slow for the named limit.
    SlowClient(&'static str),
    /// The named limit is reached.
    Overloaded(&'static str),
    Obstacle(Obstacle),
    /// `census` tells what state the nodes are in.
    NoQuorum {
        census: String,
    },
    /// Nodes turned the request away for as long as it could wait.
    NodesOverloaded,
    TimedOut(Duration),
    /// The request failed for the inner reason, after a node may have taken it in.
    OutcomeUnknown(Box<Refusal>),
    /// The request is not safe to send again, and its one attempt got no answer.
    NoAnswer,
    /// A node turned a resend away without looking for the first attempt's record.
    ResendRefused(StatusCode),
}

impl Refusal {
    pub fn into_reply(self, metrics: &Metrics) -> Reply {
        self.count(metrics);
        let (status, _, unavailable) = self.kind();
        let mut reply = Reply::error(status, &self.message());
        if let Some(unavailable) = unavailable {
            reply.headers.insert(UNAVAILABLE, HeaderValue::from_static(unavailable.as_str()));
            reply.headers.insert(header::RETRY_AFTER, HeaderValue::from_static("1"));
        }
        reply
    }

    pub fn count(&self, metrics: &Metrics) {
        metrics.refusals.with_label_values(&[self.kind().1]).inc();
    }

    fn kind(&self) -> (StatusCode, &'static str, Option<Unavailable>) {
        let unavailable = |cause, why| (StatusCode::SERVICE_UNAVAILABLE, cause, Some(why));
        match self {
            Self::Malformed => (StatusCode::BAD_REQUEST, "malformed", None),
            Self::NeedsFraming => (StatusCode::HTTP_VERSION_NOT_SUPPORTED, "malformed", None),
            Self::HeadTooLarge(_) => (StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, "too_large", None),
            Self::TooLarge(_) => (StatusCode::PAYLOAD_TOO_LARGE, "too_large", None),
            Self::SlowClient(_) => (StatusCode::REQUEST_TIMEOUT, "slow_client", None),
            Self::Overloaded(_) | Self::NodesOverloaded => unavailable("overloaded", Unavailable::Overloaded),
            Self::Obstacle(Obstacle::Sealed) => unavailable("sealed", Unavailable::NotServing),
            Self::Obstacle(Obstacle::AlreadyInitialized) => (StatusCode::BAD_REQUEST, "init", None),
            Self::Obstacle(Obstacle::MaybeInitialized) => unavailable("init", Unavailable::NotServing),
            Self::NoQuorum { .. } => unavailable("no_quorum", Unavailable::NoQuorum),
            Self::TimedOut(_) => unavailable("timeout", Unavailable::Overloaded),
            Self::OutcomeUnknown(_) | Self::NoAnswer | Self::ResendRefused(_) => {
                unavailable("outcome_unknown", Unavailable::OutcomeUnknown)
            }
        }
    }

    fn message(&self) -> String {
        match self {
            Self::Malformed => "the request is not well-formed HTTP".into(),
            Self::NeedsFraming => "a snapshot needs HTTP/1.1 or later, to show that it arrived whole".into(),
            Self::HeadTooLarge(limit) => format!("the request's headers are larger than the limit of {limit} bytes"),
            Self::TooLarge(limit) => format!("the request is larger than max_request_size, {limit} bytes"),
            Self::SlowClient(limit) => format!("the request did not arrive within {limit}"),
            Self::Overloaded(limit) => format!("the gateway is overloaded: it has reached {limit}"),
            // Clients look for these two texts.
            Self::Obstacle(Obstacle::Sealed) => "Vault is sealed".into(),
            Self::Obstacle(Obstacle::AlreadyInitialized) => "Vault is already initialized".into(),
            Self::Obstacle(Obstacle::MaybeInitialized) => {
                "a node that does not answer may be initialized already: start it, or initialize a node directly".into()
            }
            Self::NoQuorum { census } => format!("no leader with a quorum can be reached (nodes: {census})"),
            Self::NodesOverloaded => "the cluster is overloaded".into(),
            Self::TimedOut(limit) => format!("no answer within max_request_duration, {}", duration::format(*limit)),
            Self::OutcomeUnknown(inner) => format!("{}; {MAY_APPLY}", inner.message()),
            Self::ResendRefused(status) => format!("a node refused to take the request again, with {status}"),
            Self::NoAnswer => format!("the node did not answer; {MAY_APPLY}"),
        }
    }
}
