//! The gateway's own `sys/health`: 200 while it can serve, and otherwise the reason.

use std::time::{SystemTime, UNIX_EPOCH};

use http::{HeaderValue, Method, StatusCode};
use percent_encoding::percent_decode_str;
use pingora_http::RequestHeader;
use strongroom_common::health::{Health, State, VAULT_VERSION};

use super::{GATEWAY_MARK, Reply};
use crate::state::{Gateway, Phase};

pub async fn answer(gateway: &Gateway, head: &RequestHeader) -> Reply {
    if !matches!(head.method, Method::GET | Method::HEAD) {
        return Reply::error(StatusCode::METHOD_NOT_ALLOWED, "sys/health takes GET and HEAD");
    }
    let cluster = gateway.cluster;
    if cluster.view().state() != State::Active {
        cluster.refresh().await;
    }
    let view = cluster.view();
    let state = if gateway.phase() == Phase::Stopping { State::Draining } else { view.state() };

    let decode = |text| percent_decode_str(text).decode_utf8_lossy();
    let pairs = head.uri.query().unwrap_or_default().split('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    let query: Vec<_> = pairs.map(|(name, value)| (decode(name), decode(value))).collect();
    let status = match state.status(query.iter().map(|(name, value)| (&**name, &**value))) {
        Ok(status) => StatusCode::from_u16(status).unwrap_or(StatusCode::SERVICE_UNAVAILABLE),
        Err(error) => return Reply::error(StatusCode::BAD_REQUEST, &error.to_string()),
    };

    let position = cluster.stamp.position();
    let health = Health {
        initialized: state != State::Uninitialized,
        sealed: matches!(state, State::Sealed | State::Uninitialized),
        standby: state != State::Active,
        replication_performance_mode: "disabled".into(),
        replication_dr_mode: "disabled".into(),
        server_time_utc: SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs() as i64,
        version: VAULT_VERSION.into(),
        cluster_name: view.cluster_name.clone(),
        cluster_id: view.cluster_id.clone(),
        strongroom_version: env!("CARGO_PKG_VERSION").into(),
        state,
        reason: match state {
            State::Active => None,
            State::Draining => Some("the gateway is stopping".into()),
            _ => Some(format!("no node serves with a quorum (nodes: {})", view.census())),
        },
        index_epoch: position.epoch,
        applied_index: position.index,
        ..Health::default()
    };
    let mut reply = Reply::json(status, &health);
    reply.headers.insert(GATEWAY_MARK, HeaderValue::from_static("true"));
    reply
}
