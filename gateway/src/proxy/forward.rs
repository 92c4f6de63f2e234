//! Takes a request to the cluster: attempts, resends, and the holds between them.
//!
//! Every attempt carries the same request ID, so the cluster applies the request at most once. What is safe to send
//! only once is tried again only if no connection was made.

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderValue, StatusCode};
use strongroom_common::headers::Unavailable;
use strongroom_common::request_id::RequestId;
use strongroom_common::route_class::NodeRoute;
use tokio::time::{Instant, timeout_at};
use tracing::debug;

use super::refusal::Refusal;
use super::request::Request;
use super::route::{self, Need, Route};
use super::{INDEX, Memory, Reply, UNAVAILABLE};
use crate::cluster::{Condition, Connection, Node};
use crate::config::{Config, ReadConsistency};
use crate::metrics::{Reason, RetryCause};
use crate::quota::Share;
use crate::state::Gateway;

/// Half the time for which the cluster is sure to remember a request ID.
const RESEND_WINDOW: Duration = Duration::from_secs(60);
const FIRST_PAUSE: Duration = Duration::from_millis(5);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);
/// An `X-Vault-Index` that no cluster made. A node that gets one asks the leader how fresh it must be.
const ASK_THE_LEADER: HeaderValue = HeaderValue::from_static("leader");

pub struct Journey<'j> {
    gateway: &'static Gateway,
    config: &'j Config,
    request: &'j Request<'j>,
    time_allowed: Duration,
    deadline: Instant,
    need: Need,
    /// Set by the first attempt that is sent, with the time.
    sent: Option<(RequestId, Instant)>,
    /// A node may have taken the request in without saying what came of it.
    uncertain: bool,
    setbacks: u32,
    last_setback: Option<Setback>,
    /// When the request first lacked a node that could serve it. The hold timeout runs from here.
    trouble_since: Option<Instant>,
    hold: Option<(Share<'static>, Instant)>,
}

/// How an attempt failed to settle its request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Setback {
    Connect,
    Broken,
    Unavailable(Unavailable),
    Stale,
    Redirected,
    /// The gateway stopped waiting, for a better node or for lack of hope.
    Abandoned,
}

impl<'j> Journey<'j> {
    pub fn new(
        gateway: &'static Gateway,
        config: &'j Config,
        request: &'j Request<'j>,
        started: Instant,
        time_allowed: Duration,
    ) -> Self {
        Self {
            gateway,
            config,
            request,
            time_allowed,
            deadline: started + time_allowed,
            need: request.need,
            sent: None,
            uncertain: false,
            setbacks: 0,
            last_setback: None,
            trouble_since: None,
            hold: None,
        }
    }

    pub async fn run(mut self, memory: &mut Memory) -> Result<Reply, Refusal> {
        let outcome = self.attempt_until_settled(memory).await;
        self.end_hold();
        if self.is_sent_once() {
            // The client's next request is to be routed by what this one changed.
            self.gateway.cluster.refresh().await;
        }
        outcome.map_err(|refusal| match refusal {
            _ if self.uncertain && self.is_sent_once() => Refusal::NoAnswer,
            _ if self.may_have_changed() => Refusal::OutcomeUnknown(Box::new(refusal)),
            _ => refusal,
        })
    }

    /// Goes only as far as a new connection, for a request that the caller sends itself, once.
    pub async fn connect(mut self) -> Result<(Arc<Node>, Connection), Refusal> {
        let outcome = self.dial_until_connected().await;
        self.end_hold();
        outcome
    }

    async fn dial_until_connected(&mut self) -> Result<(Arc<Node>, Connection), Refusal> {
        let cluster = self.gateway.cluster;
        let mut refreshed = false;
        loop {
            let changed = cluster.changed();
            let route = route::choose(&cluster.view(), self.need, None);
            match route {
                Route::To(node, reason) => {
                    let began = Instant::now();
                    node.counters.count_request(reason);
                    let connection = tokio::select! {
                        connection = node.connect(&self.config.cluster) => connection.ok(),
                        _ = self.lose_patience(&node, reason) => None,
                    };
                    if let Some(connection) = connection {
                        return Ok((node, connection));
                    }
                    self.suffer(Setback::Connect, &node, began)?;
                    self.hold(std::future::pending(), Some(self.pause())).await?;
                }
                Route::Refuse(obstacle) if std::mem::replace(&mut refreshed, true) => {
                    return Err(Refusal::Obstacle(obstacle));
                }
                Route::Refuse(_) => cluster.refresh().await,
                Route::Wait => self.hold(changed, None).await?,
            }
        }
    }

    async fn attempt_until_settled(&mut self, memory: &mut Memory) -> Result<Reply, Refusal> {
        let cluster = self.gateway.cluster;
        let mut refreshed = matches!(self.need, Need::Node(route) if route != NodeRoute::Status);
        if refreshed {
            cluster.refresh().await;
        }
        let mut avoid = None;
        loop {
            let changed = cluster.changed();
            let began = Instant::now();
            let route = route::choose_at(began, &cluster.view(), self.need, avoid.as_ref());
            match route {
                Route::To(node, reason) => {
                    match self.attempt(&node, reason, began, memory).await {
                        // Without an index it is a listener's refusal, made in ignorance of the earlier attempt.
                        Ok(reply)
                            if self.may_have_changed()
                                && reply.status.is_client_error()
                                && !reply.headers.contains_key(INDEX) =>
                        {
                            return Err(Refusal::ResendRefused(reply.status));
                        }
                        Ok(reply) => return Ok(reply),
                        Err(setback) => self.suffer(setback, &node, began)?,
                    }
                    // One more node is tried at once. After that, a pause keeps a failing cluster from a flood.
                    if self.setbacks > 1 {
                        self.hold(std::future::pending(), Some(self.pause())).await?;
                    }
                    avoid = (self.last_setback != Some(Setback::Stale)).then_some(node);
                }
                Route::Refuse(obstacle) if refreshed => return Err(Refusal::Obstacle(obstacle)),
                Route::Refuse(_) => {
                    cluster.refresh().await;
                    refreshed = true;
                }
                Route::Wait => self.hold(changed, avoid.take().map(|_| self.pause())).await?,
            }
        }
    }

    async fn attempt(
        &mut self,
        node: &Arc<Node>,
        reason: Reason,
        began: Instant,
        memory: &mut Memory,
    ) -> Result<Reply, Setback> {
        node.counters.count_request(reason);
        let _load = node.in_flight.count();
        let since = self.gateway.cluster.stamp.position().max(node.applied());
        let id = match self.sent {
            Some((id, _)) => RequestId { resent: true, ..id },
            None => RequestId { since, random: rand::random(), resent: false },
        };
        let mut connected = false;
        let outcome = tokio::select! {
            biased;
            outcome = self.exchange(node, id, began, &mut connected, memory) => outcome,
            unreachable_since = self.lose_patience(node, reason) => {
                self.trouble_since = self.trouble_since.or(unreachable_since);
                Err(Setback::Abandoned)
            }
        };
        if connected {
            self.sent.get_or_insert((id, began));
            self.uncertain |= matches!(
                outcome,
                Err(Setback::Broken | Setback::Abandoned | Setback::Unavailable(Unavailable::OutcomeUnknown))
            );
        }
        outcome
    }

    async fn exchange(
        &self,
        node: &Arc<Node>,
        id: RequestId,
        began: Instant,
        connected: &mut bool,
        memory: &mut Memory,
    ) -> Result<Reply, Setback> {
        let (cluster, request) = (self.gateway.cluster, self.request);
        // A kept connection may be closing, and then nobody knows whether the request arrived.
        let connection = match if self.is_sent_once() { None } else { node.take_idle() } {
            Some(connection) => connection,
            None => Box::pin(node.connect(&self.config.cluster)).await.map_err(|_| Setback::Connect)?,
        };
        *connected = true;

        let is_stamped = matches!(self.need, Need::Fresh(_) | Need::Leader(Reason::Requested | Reason::StaleStandby))
            && self.config.cluster.read_consistency == ReadConsistency::Stamped;
        // A 412 may have been the stamp's own doing.
        let stamp = if is_stamped && self.need == request.need { cluster.stamp.header(began) } else { None };
        let is_bound = matches!(self.need, Need::Node(_));
        let may_be_stale = !is_bound && (stamp.is_some() || !cluster.view().is_leader(node));
        // A node that is given only the client's index would wait for that alone.
        let index = stamp.or_else(|| (is_stamped || request.has_own_index()).then_some(ASK_THE_LEADER));
        let head = request.head_for(node.address.authority(), (!self.is_sent_once()).then_some(id), index);
        let exchange = connection.send(head, &request.body).await.map_err(|_| Setback::Broken)?;
        if let Some(position) = exchange.session.get_header(INDEX).and_then(|index| cluster.stamp.observe(index)) {
            node.raise_applied(position);
        }

        let mut reply =
            Reply::from_node(exchange, node, request.wants_body(), memory).await.map_err(|_| Setback::Broken)?;
        match reply.status {
            StatusCode::SERVICE_UNAVAILABLE if !is_bound => match reply.headers.get(UNAVAILABLE) {
                // A reason from a newer node promises nothing.
                Some(why) => {
                    Err(Setback::Unavailable(Unavailable::parse(why.as_bytes()).unwrap_or(Unavailable::OutcomeUnknown)))
                }
                None => Ok(reply),
            },
            StatusCode::PRECONDITION_FAILED if may_be_stale => Err(Setback::Stale),
            // A standby's way to say "ask the leader".
            StatusCode::TEMPORARY_REDIRECT if !is_bound => Err(Setback::Redirected),
            status => {
                if status.is_redirection() {
                    reply.hide_node_address(&cluster.view());
                }
                Ok(reply)
            }
        }
    }

    /// Completes when the attempt at `node` is no longer worth waiting for. Tells since when it was unreachable.
    async fn lose_patience(&self, node: &Arc<Node>, reason: Reason) -> Option<Instant> {
        let cluster = self.gateway.cluster;
        let chosen_as_leader = !matches!(reason, Reason::Read | Reason::NoLeader | Reason::NodeBound);
        let mut unreachable_since = None;
        loop {
            cluster.changed().await;
            let (now, view) = (Instant::now(), cluster.view());
            let condition = view.condition(node);
            unreachable_since = condition.is_unreachable().then(|| unreachable_since.unwrap_or(now));
            let hopeless = unreachable_since.is_some_and(|since| now - since >= self.config.cluster.hold_timeout);
            let doubtful = condition.is_unreachable()
                || (reason == Reason::Read && condition == Condition::Lagging)
                || (chosen_as_leader && view.leader.is_some() && !view.is_leader(node));
            let replaceable = || {
                let in_window = self.deadline - self.time_allowed + RESEND_WINDOW > now;
                in_window
                    && !self.is_sent_once()
                    && matches!(route::choose(&view, self.need, Some(node)), Route::To(..))
            };
            if now >= self.deadline || hopeless || (doubtful && replaceable()) {
                return unreachable_since;
            }
        }
    }

    /// Takes stock after a setback, and fails if no attempt may follow.
    fn suffer(&mut self, setback: Setback, node: &Node, began: Instant) -> Result<(), Refusal> {
        debug!(node = %node.address, ?setback, "an attempt did not settle its request");
        node.counters.count_retry(setback.cause());
        node.poll_now.notify_one();
        let now = Instant::now();
        // A standby that reports no quorum has already held the request itself.
        self.trouble_since.get_or_insert(if setback == Setback::Unavailable(Unavailable::NoQuorum) {
            began
        } else {
            now
        });
        self.setbacks += 1;
        self.last_setback = Some(setback);
        if matches!(setback, Setback::Stale | Setback::Redirected) {
            self.need = Need::Leader(Reason::StaleStandby);
        }
        let spent = |(_, first): (RequestId, Instant)| self.is_sent_once() || now - first >= RESEND_WINDOW;
        if now >= self.deadline || self.sent.is_some_and(spent) { Err(self.give_up(now)) } else { Ok(()) }
    }

    /// Waits for `event`, or for `longest`, within the bounds on held requests.
    async fn hold(&mut self, event: impl Future<Output = ()>, longest: Option<Duration>) -> Result<(), Refusal> {
        let (cluster, now) = (self.gateway.cluster, Instant::now());
        let limit = self.deadline.min(*self.trouble_since.get_or_insert(now) + self.config.cluster.hold_timeout);
        if now >= limit {
            return Err(self.give_up(now));
        }
        if self.hold.is_none() {
            let place = cluster.held.take(self.config.limits.max_held_requests);
            self.hold = Some((place.ok_or(Refusal::Overloaded("max_held_requests"))?, now));
            self.gateway.metrics.holds.inc();
            cluster.poll_now();
        }
        let _ = timeout_at(longest.map_or(limit, |longest| limit.min(now + longest)), event).await;
        Ok(())
    }

    fn end_hold(&mut self) {
        if let Some((_, since)) = self.hold.take() {
            self.gateway.metrics.hold_duration.observe(since.elapsed().as_secs_f64());
        }
    }

    fn pause(&self) -> Duration {
        LONGEST_PAUSE.min(FIRST_PAUSE.saturating_mul(2_u32.saturating_pow(self.setbacks.saturating_sub(1))))
    }

    fn give_up(&self, now: Instant) -> Refusal {
        match self.last_setback {
            _ if now >= self.deadline => Refusal::TimedOut(self.time_allowed),
            Some(Setback::Unavailable(Unavailable::Overloaded)) => Refusal::NodesOverloaded,
            _ => Refusal::NoQuorum { census: self.gateway.cluster.view().census() },
        }
    }

    fn may_have_changed(&self) -> bool {
        self.uncertain && (self.request.is_change() || self.request.need == Need::Leader(Reason::Write))
    }

    fn is_sent_once(&self) -> bool {
        matches!(self.need, Need::Node(route) if route.changes_the_node())
    }
}

impl Setback {
    fn cause(self) -> RetryCause {
        match self {
            Self::Connect => RetryCause::Connect,
            Self::Broken => RetryCause::Broken,
            Self::Unavailable(_) => RetryCause::Unavailable,
            Self::Stale => RetryCause::Stale,
            Self::Redirected => RetryCause::Redirected,
            Self::Abandoned => RetryCause::Abandoned,
        }
    }
}
