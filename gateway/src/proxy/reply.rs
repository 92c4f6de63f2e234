//! A reply on its way to a client, be it a node's or the gateway's own.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{self, HeaderMap, HeaderValue};
use http::{StatusCode, Version};
use pingora_core::protocols::http::ServerSession;
use pingora_http::ResponseHeader;
use serde::Serialize;
use tokio::time::{Instant, timeout};

use super::{Memory, content_length, is_hop_by_hop};
use crate::cluster::{Broken, Exchange, Node, NodeAddress, View};

/// A reply up to this size is read whole before any of it is passed on, so that it can be asked for again.
const LARGEST_BUFFERED: usize = 4 << 20;

pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    body: Body,
}

enum Body {
    Whole(Bytes),
    Streamed(Box<Exchange>),
}

impl Reply {
    pub fn new(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Self {
        let body = body.into();
        let headers = HeaderMap::from_iter([
            (header::CONTENT_TYPE, HeaderValue::from_static(content_type)),
            (header::CACHE_CONTROL, HeaderValue::from_static("no-store")),
            (header::CONTENT_LENGTH, body.len().into()),
        ]);
        Self { status, headers, body: Body::Whole(body) }
    }

    pub fn json(status: StatusCode, value: &impl Serialize) -> Self {
        let mut body = serde_json::to_vec(value).unwrap_or_default();
        body.push(b'\n');
        Self::new(status, "application/json", body)
    }

    pub fn error(status: StatusCode, message: &str) -> Self {
        Self::json(status, &serde_json::json!({ "errors": [message] }))
    }

    /// `memory` pays for the body while it is held.
    pub async fn from_node(
        mut exchange: Exchange,
        node: &Arc<Node>,
        wants_body: bool,
        memory: &mut Memory,
    ) -> Result<Self, Broken> {
        let head = exchange.session.resp_header().ok_or(Broken)?;
        let (status, mut headers) = (head.status, head.headers.clone());
        for name in head.headers.keys().filter(|name| is_hop_by_hop(name.as_str())) {
            headers.remove(name);
        }
        let length = if !wants_body || exchange.session.is_body_done() { Some(0) } else { content_length(&headers) };
        if !length.is_some_and(|length| length <= LARGEST_BUFFERED && memory.grow_to(length)) {
            return Ok(Self { status, headers, body: Body::Streamed(Box::new(exchange)) });
        }
        let body = exchange.read_body(LARGEST_BUFFERED).await?;
        if let Some(connection) = exchange.finish() {
            node.keep_idle(connection, Instant::now());
        }
        Ok(Self { status, headers, body: Body::Whole(body.into()) })
    }

    /// Makes a redirect to a node relative, so that the client follows it through the gateway.
    pub fn hide_node_address(&mut self, view: &View) {
        let location = self.headers.get(header::LOCATION).and_then(|location| location.to_str().ok());
        let Some((address, target)) = location.and_then(NodeAddress::split_url) else { return };
        if view.members.iter().any(|member| member.node.address == address) {
            // With two slashes in front, the path would name a host.
            let relative = HeaderValue::try_from(format!("/{}", target.trim_start_matches(['/', '\\'])));
            self.headers.insert(header::LOCATION, relative.unwrap_or(HeaderValue::from_static("/")));
        }
    }

    /// Returns `None` if the reply was cut short. Each step of the transfer may take `patience`.
    pub async fn send(self, session: &mut ServerSession, wants_body: bool, patience: Duration) -> Option<()> {
        let (mut parts, ()) = http::Response::new(()).into_parts();
        (parts.status, parts.headers) = (self.status, self.headers);
        let of_unknown_length = matches!(self.body, Body::Streamed(_)) && content_length(&parts.headers).is_none();
        if of_unknown_length && session.req_header().version == Version::HTTP_11 {
            parts.headers.insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        }
        let head = Box::new(ResponseHeader::from(parts));
        match self.body {
            Body::Whole(body) => {
                let write = async {
                    session.write_response_header(head).await?;
                    session.write_response_body(if wants_body { body } else { Bytes::new() }, true).await
                };
                timeout(patience, write).await.ok()?.ok()
            }
            Body::Streamed(mut exchange) => {
                timeout(patience, session.write_response_header(head)).await.ok()?.ok()?;
                loop {
                    let chunk = timeout(patience, exchange.next_chunk()).await.ok()?.ok()?;
                    let (chunk, last) = (Bytes::copy_from_slice(chunk.unwrap_or_default()), chunk.is_none());
                    timeout(patience, session.write_response_body(chunk, last)).await.ok()?.ok()?;
                    if last {
                        return Some(());
                    }
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use strongroom_common::health::State;

    use super::*;
    use crate::cluster::Condition;
    use crate::testing::view;

    #[test]
    fn only_redirects_to_nodes_are_made_relative() {
        let view = view(&[Condition::Reports(State::Active)]);
        let followed = |location: &'static str| {
            let mut reply = Reply::error(StatusCode::MOVED_PERMANENTLY, "");
            reply.headers.insert(header::LOCATION, HeaderValue::from_static(location));
            reply.hide_node_address(&view);
            reply.headers[header::LOCATION].clone()
        };
        assert_eq!(followed("https://n0:8200/v1/secret/a?b"), "/v1/secret/a?b");
        assert_eq!(followed("https://n0:8200//elsewhere.test/"), "/elsewhere.test/");
        assert_eq!(followed("https://login.test/callback"), "https://login.test/callback");
    }
}
