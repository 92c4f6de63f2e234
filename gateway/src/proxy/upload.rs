//! Passes a snapshot from a client to a node piece by piece, once. Only a standstill limits its time.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use pingora_core::protocols::http::ServerSession;
use strongroom_common::route_class::RouteClass;
use tokio::time::{Instant, timeout};

use super::forward::Journey;
use super::request::{self, Request};
use super::{Client, INDEX, Memory, Refusal, Reply};
use crate::cluster::{Broken, Cluster, Exchange, Node};
use crate::config::Config;
use crate::state::Gateway;

pub async fn answer(
    gateway: &'static Gateway,
    config: &Config,
    patience: Duration,
    client: &Client,
    session: &mut ServerSession,
    memory: &mut Memory,
) -> Result<Reply, Refusal> {
    let cluster = gateway.cluster;
    let _place = super::take_place(gateway, config)?;
    let request = Request::new(session.req_header(), RouteClass::Snapshot, Bytes::new(), client);
    let (node, connection) = Journey::new(gateway, config, &request, Instant::now(), patience).connect().await?;
    let _load = node.in_flight.count();
    let head = request.head_for_upload(node.address.authority()).map_err(|_| Refusal::Malformed)?;

    // The node checks the token before it asks for the body, so most refusals come before a byte of that has moved.
    let mut exchange = timeout(patience, connection.begin(head)).await.map_err(|_| Refusal::TimedOut(patience))??;
    let wanted = !exchange.is_answered();
    let outcome = async {
        if wanted {
            pass_body(session, &mut exchange, patience).await?;
            // Verifying and restoring take time in proportion to the snapshot.
            tokio::select! {
                biased;
                answered = exchange.answered() => answered?,
                () = lose_hope(cluster, &node, patience) => return Err(Refusal::NoAnswer),
                _ = session.read_body_or_idle(true) => return Err(Refusal::NoAnswer),
            }
        }
        if let Some(index) = exchange.session.get_header(INDEX) {
            cluster.stamp.observe(index);
        }
        let reply = timeout(patience, Reply::from_node(exchange, &node, true, memory)).await;
        let mut reply = reply.map_err(|_| Refusal::NoAnswer)??;
        reply.hide_node_address(&cluster.view());
        Ok(reply)
    };
    let outcome = outcome.await;
    if wanted {
        // A restore that seals its node answers without an index, and the client's next request may be to unseal.
        cluster.stamp.doubt();
        cluster.refresh().await;
    }
    outcome
}

/// Stops early if the node answers, or stops listening. A body that breaks off is never ended towards the node.
async fn pass_body(session: &mut ServerSession, exchange: &mut Exchange, patience: Duration) -> Result<(), Refusal> {
    request::invite_body(session).await?;
    loop {
        let piece = tokio::select! {
            biased;
            answered = exchange.answered() => return Ok(answered?),
            piece = timeout(patience, session.read_request_body()) => piece,
        };
        let piece = piece.map_err(|_| Refusal::SlowClient("max_request_duration"))?.map_err(|_| Refusal::Malformed)?;
        match timeout(patience, exchange.send_piece(piece.as_deref())).await.map_err(|_| Refusal::NoAnswer)? {
            Ok(()) if piece.is_some() => {}
            // A node that has closed the connection may have said why.
            Ok(()) | Err(Broken) => return Ok(()),
        }
    }
}

/// A connection to a machine that has gone would stay silent for ever.
async fn lose_hope(cluster: &Cluster, node: &Arc<Node>, patience: Duration) {
    let mut last_served = Instant::now();
    while last_served.elapsed() < patience {
        cluster.changed().await;
        if cluster.view().condition(node).is_serving() {
            last_served = Instant::now();
        }
    }
}

impl From<Broken> for Refusal {
    fn from(_: Broken) -> Self {
        Self::NoAnswer
    }
}
