//! A client's request, held whole so that it can be sent again, and the head that each attempt carries.

use std::fmt::Write;

use bytes::{Bytes, BytesMut};
use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use http::{Method, Uri};
use percent_encoding::percent_decode_str;
use pingora_core::protocols::http::ServerSession;
use pingora_core::protocols::http::v1::common::is_expect_continue_req;
use pingora_http::RequestHeader;
use strongroom_common::request_id::RequestId;
use strongroom_common::route_class::{self, RouteClass};
use strongroom_common::{headers, token};

use super::refusal::Refusal;
use super::route::Need;
use super::{Client, INDEX, Memory, is_hop_by_hop};
use crate::metrics::Reason;

const FORWARDED_FOR: HeaderName = HeaderName::from_static(headers::FORWARDED_FOR);
const CLIENT_CERTIFICATE: HeaderName = HeaderName::from_static("x-forwarded-tls-client-cert");
const REQUEST_ID: HeaderName = HeaderName::from_static(headers::REQUEST_ID);
const TOKEN: HeaderName = HeaderName::from_static(headers::TOKEN);
/// Room for the headers that an attempt adds.
const ADDED_HEADERS: usize = 6;

pub struct Request<'r> {
    head: &'r RequestHeader,
    pub body: Bytes,
    client: &'r Client,
    pub need: Need,
}

pub fn classify(head: &RequestHeader) -> RouteClass {
    match route_class::classify(head.method.as_str(), &percent_decode_str(head.uri.path()).decode_utf8_lossy()) {
        RouteClass::Snapshot if !route_class::is_snapshot_path(head.uri.path()) => RouteClass::Write,
        class => class,
    }
}

pub async fn read_body(session: &mut ServerSession, limit: usize, memory: &mut Memory) -> Result<Bytes, Refusal> {
    if session.is_body_done() {
        return Ok(Bytes::new());
    }
    if super::content_length(&session.req_header().headers).is_some_and(|length| length > limit) {
        return Err(Refusal::TooLarge(limit));
    }
    invite_body(session).await?;
    let mut body = BytesMut::new();
    while let Some(chunk) = session.read_request_body().await.map_err(|_| Refusal::Malformed)? {
        let length = body.len() + chunk.len();
        if length > limit {
            return Err(Refusal::TooLarge(limit));
        }
        // Counted as it arrives, so that a length that is merely declared crowds out nobody.
        if !memory.grow_to(length) {
            return Err(Refusal::Overloaded("max_buffered_bytes"));
        }
        if body.is_empty() && session.is_body_done() {
            return Ok(chunk);
        }
        body.extend_from_slice(&chunk);
    }
    Ok(body.freeze())
}

pub async fn invite_body(session: &mut ServerSession) -> Result<(), Refusal> {
    if is_expect_continue_req(session.req_header()) {
        session.write_continue_response().await.map_err(|_| Refusal::Malformed)?;
    }
    Ok(())
}

impl<'r> Request<'r> {
    pub fn new(head: &'r RequestHeader, class: RouteClass, body: Bytes, client: &'r Client) -> Self {
        Self { head, body, client, need: need(&head.headers, class) }
    }

    /// Whether the client would care to know that a failed request may yet take effect.
    pub fn is_change(&self) -> bool {
        !route_class::is_read_method(self.head.method.as_str())
    }

    pub fn has_own_index(&self) -> bool {
        self.head.headers.contains_key(INDEX)
    }

    pub fn wants_body(&self) -> bool {
        self.head.method != Method::HEAD
    }

    /// `authority` stands in if the client named no host.
    pub fn head_for(&self, authority: &str, id: Option<RequestId>, index: Option<HeaderValue>) -> RequestHeader {
        let mut headers = HeaderMap::with_capacity(self.head.headers.len() + ADDED_HEADERS);
        let options = self.head.headers.get_all(header::CONNECTION);
        for (name, value) in &self.head.headers {
            if is_passed_on(name) && !options.iter().any(|options| lists(options, name)) {
                headers.append(name, value.clone());
            }
        }
        if !headers.contains_key(header::HOST) {
            let authority = self.head.uri.authority().map_or(authority, |named| named.as_str());
            headers.extend(HeaderValue::from_str(authority).map(|host| (header::HOST, host)));
        }
        if !self.body.is_empty() || self.is_change() {
            headers.insert(header::CONTENT_LENGTH, self.body.len().into());
        }
        headers.insert(FORWARDED_FOR, self.client.address.clone());
        if let Some(certificate) = &self.client.certificate {
            headers.insert(CLIENT_CERTIFICATE, certificate.clone());
        }
        if let Some(id) = id.and_then(id_header) {
            headers.insert(REQUEST_ID, id);
        }
        if let Some(index) = index {
            headers.append(INDEX, index);
        }

        let (mut parts, ()) = http::Request::new(()).into_parts();
        parts.method = self.head.method.clone();
        parts.uri = self.head.uri.path_and_query().cloned().map(Uri::from).unwrap_or_default();
        parts.headers = headers;
        parts.into()
    }

    /// For a body that follows in pieces, once the node asks for it.
    pub fn head_for_upload(&self, authority: &str) -> pingora_core::Result<RequestHeader> {
        let mut head = self.head_for(authority, None, None);
        head.remove_header(&header::CONTENT_LENGTH);
        head.insert_header(header::TRANSFER_ENCODING, "chunked")?;
        head.insert_header(header::EXPECT, "100-continue")?;
        Ok(head)
    }
}

fn need(headers: &HeaderMap, class: RouteClass) -> Need {
    match class {
        RouteClass::Node(route) => return Need::Node(route),
        RouteClass::Write | RouteClass::Snapshot | RouteClass::Health => return Need::Leader(Reason::Write),
        RouteClass::Read => {}
    }
    // A request has few headers, so one pass over them is quicker than looking names up.
    for (name, value) in headers {
        match name.as_str() {
            // Wrapping stores the reply.
            headers::WRAP_TTL if !value.is_empty() => return Need::Leader(Reason::Write),
            headers::FORWARD if value == "active-node" => return Need::Leader(Reason::Requested),
            _ => {}
        }
    }
    let authorizations = headers.get_all(header::AUTHORIZATION).into_iter().map(HeaderValue::as_bytes);
    let token = token::from_headers(headers.get(TOKEN).map(HeaderValue::as_bytes), authorizations);
    let envelope = token.and_then(|token| token::open(std::str::from_utf8(token).ok()?));
    Need::Fresh(envelope.map(|envelope| envelope.position).unwrap_or_default())
}

fn is_passed_on(name: &HeaderName) -> bool {
    let name = name.as_str();
    let framing = is_hop_by_hop(name) || matches!(name, "content-length" | "expect");
    // Nodes believe the gateway about these, so no client may speak under their names.
    let vouched_for = name.starts_with("x-forwarded-")
        || name.starts_with("x-strongroom-")
        || matches!(name, "forwarded" | "x-real-ip")
        || name.contains("-cert");
    // With this one a node would redirect the client to another node.
    !(framing || vouched_for || name == headers::NO_FORWARDING)
}

fn lists(options: &HeaderValue, name: &HeaderName) -> bool {
    options.as_bytes().split(|byte| *byte == b',').any(|option| option.trim_ascii().eq_ignore_ascii_case(name.as_ref()))
}

fn id_header(id: RequestId) -> Option<HeaderValue> {
    let mut text = BytesMut::with_capacity(64);
    write!(text, "{id}").ok()?;
    HeaderValue::from_maybe_shared(text.freeze()).ok()
}

#[cfg(test)]
mod tests {
    use strongroom_common::index::Position;
    use strongroom_common::route_class::NodeRoute;

    use super::*;

    fn head(method: &str, target: &str, headers: &[(&'static str, &str)]) -> RequestHeader {
        let mut head = RequestHeader::build(method, target.as_bytes(), None).unwrap();
        for (name, value) in headers {
            head.append_header(*name, *value).unwrap();
        }
        head
    }

    fn need_of(head: &RequestHeader) -> Need {
        need(&head.headers, classify(head))
    }

    #[test]
    fn only_the_spelling_that_a_node_streams_is_streamed() {
        let class = |path: &str| classify(&RequestHeader::build("POST", path.as_bytes(), None).unwrap());
        assert_eq!(class("/v1/sys/storage/raft/snapshot"), RouteClass::Snapshot);
        assert_eq!(class("/v1/sys/storage/raft/snapsho%74"), RouteClass::Write);
        assert_eq!(class("/v1/sys//storage/raft/snapshot"), RouteClass::Write);
    }

    #[test]
    fn a_read_needs_its_tokens_position_from_either_header() {
        let position = Position { epoch: 1, index: 77 };
        let token = token::wrap("hvs.aaaaaaaaaaaaaaaaaaaaaaaa", position, |_| [0; 32]);
        let read = |name, value: &str| need_of(&head("GET", "/v1/secret/a", &[(name, value)]));
        assert_eq!(read("X-Vault-Token", &token), Need::Fresh(position));
        assert_eq!(read("Authorization", &format!("Bearer {}", *token)), Need::Fresh(position));
        assert_eq!(read("X-Vault-Token", &token[..60]), Need::Fresh(Position::default()));
        assert_eq!(read("X-Vault-Wrap-TTL", "5m"), Need::Leader(Reason::Write));
        assert_eq!(read("X-Vault-Forward", "active-node"), Need::Leader(Reason::Requested));
    }

    #[test]
    fn the_path_is_classified_as_a_node_decodes_it() {
        assert_eq!(need_of(&head("PUT", "/v1/sys/step%2Ddown?x=1", &[])), Need::Node(NodeRoute::StepDown));
    }

    #[test]
    fn a_node_hears_only_the_gateway_under_the_names_that_it_trusts() {
        let sent = [
            ("Host", "vault.test"),
            ("X-Vault-Index", "own"),
            ("X-Forwarded-For", "10.9.9.9"),
            ("X-Forwarded-Tls-Client-Cert", "forged"),
            ("X-SSL-Cert", "forged"),
            ("Forwarded", "for=10.9.9.9"),
            ("X-Strongroom-Request-Id", "forged"),
            ("X-Vault-No-Request-Forwarding", "1"),
            ("Connection", "x-private, X-Forwarded-For"),
            ("X-Private", "1"),
            ("Transfer-Encoding", "chunked"),
        ];
        let head = head("POST", "/v1/transit/encrypt/a?b=%2F", &sent);
        let client = Client { address: HeaderValue::from_static("192.0.2.1"), certificate: None };
        let request = Request::new(&head, classify(&head), Bytes::from_static(b"{}"), &client);
        let id = RequestId { since: Position::default(), random: [0; 16], resent: true };
        let outgoing = request.head_for("node:8200", Some(id), Some(HeaderValue::from_static("stamp")));

        let line = |(name, value): (&HeaderName, &HeaderValue)| format!("{name}: {}", value.to_str().unwrap());
        let mut lines: Vec<_> = outgoing.headers.iter().map(line).collect();
        lines.sort();
        let expected = [
            "content-length: 2",
            "host: vault.test",
            "x-forwarded-for: 192.0.2.1",
            &format!("x-strongroom-request-id: {id}"),
            "x-vault-index: own",
            "x-vault-index: stamp",
        ];
        assert_eq!(lines, expected);
        assert_eq!(outgoing.raw_path(), b"/v1/transit/encrypt/a?b=%2F");
    }
}
