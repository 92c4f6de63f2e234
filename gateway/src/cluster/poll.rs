//! Asks one node for its health, over and over, by the same means that requests take.

use std::io;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::select_ok;
use http::{HeaderValue, header};
use pingora_http::RequestHeader;
use strongroom_common::headers;
use strongroom_common::health::{Health, MEMBERS_QUERY};
use tokio::net::{TcpStream, lookup_host};
use tokio::time::{Instant, sleep, timeout};
use tracing::warn;

use super::node::Connection;
use super::roster::Report;
use super::{Cluster, Node};
use crate::proxy::GATEWAY_MARK;

/// However often a poll is asked for, a node gets this long between two.
const SHORTEST_PAUSE: Duration = Duration::from_millis(5);
/// An answer is overdue after this, plus twice what answers have been taking.
const OVERDUE_AFTER: Duration = Duration::from_millis(300);
/// Then the connection is given up for a new one.
const TIMEOUT: Duration = Duration::from_secs(3);
const LARGEST_REPLY: usize = 256 * 1024;

struct Poller {
    cluster: &'static Cluster,
    node: Arc<Node>,
    /// With the gateway's own address on it.
    connection: Option<(Connection, IpAddr)>,
}

pub async fn watch(cluster: &'static Cluster, node: Arc<Node>) {
    let mut poller = Poller { cluster, node: node.clone(), connection: None };
    let mut usual_wait = Duration::ZERO;
    let mut last_problem = String::new();
    loop {
        let asked = Instant::now();
        let mut question = pin!(timeout(TIMEOUT, poller.ask()));
        let answer = match timeout(OVERDUE_AFTER + 2 * usual_wait, &mut question).await {
            Ok(answer) => answer,
            Err(_) => {
                cluster.record(&node, Report::Silent, None, asked);
                question.await
            }
        };
        match answer {
            Ok(Ok((health, index))) => {
                usual_wait = (usual_wait * 3 + asked.elapsed()) / 4;
                let problem = health.reason.clone().unwrap_or_default();
                warn_once(&node, &mut last_problem, problem);
                cluster.record(&node, Report::Health(Box::new(health)), index, asked);
            }
            Ok(Err(error)) => {
                warn_once(&node, &mut last_problem, error.to_string());
                node.disconnect();
                cluster.record(&node, Report::Down, None, asked);
            }
            Err(_) => {
                warn_once(&node, &mut last_problem, format!("no answer in {TIMEOUT:?}"));
                node.disconnect();
                cluster.record(&node, Report::Silent, None, asked);
            }
        }
        sleep(SHORTEST_PAUSE).await;
        let _ = timeout(cluster.poll_interval() - SHORTEST_PAUSE, node.poll_now.notified()).await;
    }
}

fn warn_once(node: &Node, last_problem: &mut String, problem: String) {
    if !problem.is_empty() && problem != *last_problem {
        warn!(node = %node.address, problem, "a node cannot serve");
    }
    *last_problem = problem;
}

type Answer = (Health, Option<HeaderValue>);

impl Poller {
    async fn ask(&mut self) -> io::Result<Answer> {
        // A kept connection may just have been closed, which says nothing of the node.
        if let Some((connection, own_ip)) = self.connection.take()
            && let Some(connection) = self.node.if_usable(connection)
            && let Ok(answer) = self.ask_on(connection, own_ip).await
        {
            return Ok(answer);
        }
        let socket = self.dial().await?;
        let own_ip = socket.local_addr()?.ip();
        self.node.set_resolved(socket.peer_addr()?);
        let connection = self.node.establish(socket, &self.cluster.config.load_full()).await?;
        self.ask_on(connection, own_ip).await
    }

    /// Tries all of a name's addresses at once, so that one that swallows packets hides no other.
    async fn dial(&self) -> io::Result<TcpStream> {
        let address = &self.node.address;
        let resolved: Vec<_> = match lookup_host((address.host.as_str(), address.port)).await {
            Ok(resolved) => resolved.collect(),
            // A name server's failure is no reason to lose a node.
            Err(error) => vec![self.node.resolved().ok_or(error)?],
        };
        let attempts: Vec<_> = resolved.into_iter().map(|address| Box::pin(TcpStream::connect(address))).collect();
        if attempts.is_empty() {
            return Err(io::Error::other("the name has no address"));
        }
        Ok(select_ok(attempts).await?.0)
    }

    async fn ask_on(&mut self, connection: Connection, own_ip: IpAddr) -> io::Result<Answer> {
        let head = self.request(own_ip).map_err(io::Error::other)?;
        let mut exchange = connection.send(head, &[]).await.map_err(io::Error::other)?;
        let body = exchange.read_body(LARGEST_REPLY).await.map_err(io::Error::other)?;
        if exchange.session.get_header(GATEWAY_MARK).is_some() {
            return Err(io::Error::other("this is the address of a gateway, not of a node"));
        }
        let health =
            serde_json::from_slice::<Health>(&body).ok().filter(|health| !health.strongroom_version.is_empty());
        let Some(health) = health else {
            let status = exchange.session.get_status().unwrap_or_default();
            return Err(io::Error::other(format!("sys/health answered {status}, without a Strongroom node's health")));
        };
        let index = exchange.session.get_header(headers::INDEX).cloned();
        self.connection = exchange.finish().map(|connection| (connection, own_ip));
        Ok((health, index))
    }

    fn request(&self, own_ip: IpAddr) -> pingora_core::Result<RequestHeader> {
        let target = format!("/v1/sys/health?{MEMBERS_QUERY}=true");
        let mut head = RequestHeader::build_no_case("GET", target.as_bytes(), None)?;
        head.insert_header(header::HOST, self.node.address.authority())?;
        // A listener that trusts this header refuses requests without it.
        head.insert_header(headers::FORWARDED_FOR, own_ip.to_string())?;
        Ok(head)
    }
}
