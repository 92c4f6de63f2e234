//! A request's way through a node: parse, quota, wait until fresh, authorise, audit, handle, commit, audit, reply.
//!
//! A request that may only read is tried where it lands. One that is declared for the leader, or turns out to write,
//! runs on the leader: here if this node leads, and otherwise forwarded, until it has run exactly once.

mod execute;
mod forward;
mod freshness;
mod hold;
mod lingering;
mod recheck;
mod replay;
mod scene;
mod target;
mod trail;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use execute::Outcome;
pub(crate) use forward::answer_forwarded;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use hold::Hold;
use lingering::Lingering;
pub(crate) use recheck::must_still_have_sudo;
pub(crate) use replay::Forgetting;
use strongroom_common::headers::Unavailable;
use strongroom_common::request_id::RequestId;
use strongroom_store::Condition;
use target::Target;
pub(crate) use target::{ignores_final_slash, locate, normalise};
use trail::Trail;

use crate::backend::{Access, Endpoint, Errands, Handler, Input, Placement, Reply, Task};
use crate::error::{Error, Result};
use crate::http::{Request, Response};
use crate::metrics::{self, Served};
use crate::token::{self, Credential};
use crate::unsealed::Unsealed;
use crate::{Core, namespace, quota, sys};

/// One request on an unsealed node.
struct Job<'r> {
    core: &'r Arc<Core>,
    node: &'r Arc<Unsealed>,
    request: &'r Request,
    target: &'r Target<'r>,
    input: &'r Input<'r>,
    credential: Option<Credential>,
    id: Option<RequestId>,
    /// Another node passed it on. That node does any waiting and resending, and it goes no further than here.
    is_forwarded: bool,
    errands: Errands,
    trail: &'r Trail<'r>,
}

impl Core {
    /// Safe to drop at any point: a write then takes effect as a whole, or not at all.
    pub async fn handle(self: &Arc<Self>, request: Request) -> Response {
        self.serve_to_the_end(request, false).await
    }

    /// A request that has an audit entry gets one for its reply too, even if nobody waits for that any more.
    fn serve_to_the_end(self: &Arc<Self>, request: Request, is_forwarded: bool) -> Lingering {
        let core = self.clone();
        Lingering::new(async move |is_logged| core.serve(&request, is_forwarded, &is_logged).await)
    }

    async fn serve(self: &Arc<Self>, request: &Request, is_forwarded: bool, is_logged: &AtomicBool) -> Response {
        let target = Target::parse(request);
        if let Ok(target) = &target
            && let Some(answer) = self.answer_without_state(request, target)
        {
            return answer.await.unwrap_or_else(Response::from);
        }
        let node = match self.unsealed() {
            Ok(node) => node,
            Err(sealed) => return target.err().unwrap_or(sealed).into(),
        };
        let trail = Trail::new(self, &node, request, is_logged);
        let run = async {
            let target = target.and_then(|target| target.in_namespace(request));
            if !is_forwarded && let Some(refused) = self.over_quota(&node, request, target.as_ref().ok())? {
                return Ok(trail.refuse(refused).await);
            }
            let target = &target?;
            let input = &target.input(request, self.settings.max_json_depth)?;
            target::refuse_unsupported(request, &self.settings.consistency)?;
            let id = request.headers.request_id.as_deref().map(|header| {
                RequestId::parse(header).ok_or_else(|| Error::invalid("X-Strongroom-Request-Id is malformed"))
            });
            let credential = request.token.as_ref().and_then(|token| Credential::verify(&node, token));
            let (id, errands) = (id.transpose()?, Errands::default());
            Job {
                core: self,
                node: &node,
                request,
                target,
                input,
                credential,
                id,
                is_forwarded,
                errands,
                trail: &trail,
            }
            .run()
            .await
        };
        trail.end(run.await, is_forwarded).await
    }

    /// In recovery mode that is every request.
    fn answer_without_state<'r>(
        self: &'r Arc<Self>,
        request: &'r Request,
        target: &'r Target<'_>,
    ) -> Option<BoxFuture<'r, Result<Response>>> {
        let open = self.open_endpoint(request, target);
        (open.is_some() || self.settings.recovery_mode).then(|| {
            let answer = async move {
                let input = target.input(request, self.settings.max_json_depth)?;
                let Some(Endpoint { handler: Handler::Task(start), .. }) =
                    open.filter(|_| !self.settings.recovery_mode)
                else {
                    return self.serve_in_recovery(request, &target.path, target.operation, &input).await;
                };
                let task = start(Task { core: self.clone(), request: request.clone() }, &input)?;
                let mut response = execute::run_task(task).await?.render()?;
                response.index = self.unsealed.load().as_ref().map(|node| node.index_header(node.applied()));
                Ok(response)
            };
            answer.boxed()
        })
    }

    /// Asked before the body is parsed, and so of a state that may be a moment old. A request whose path
    /// makes no sense counts against the global quota.
    fn over_quota(
        &self,
        node: &Unsealed,
        request: &Request,
        target: Option<&Target<'_>>,
    ) -> Result<Option<quota::Refused>> {
        let view = node.view()?;
        let txn = node.read(&view);
        if !quota::limits_rates(&txn)? {
            return Ok(None);
        }
        let (namespace, path) = match target {
            Some(target) => locate(&txn, namespace::root(), &target.path, target.operation.is_listing())?,
            None => (namespace::root(), ""),
        };
        Ok(quota::admit(self, &txn, &namespace, path, request.client_addr).err())
    }

    /// A route that needs no token and no stored state, and so is answered even while sealed.
    fn open_endpoint<'t>(&self, request: &Request, target: &'t Target<'_>) -> Option<Endpoint<'_, 't>> {
        let path = target.path.strip_prefix("sys/").filter(|_| !target.wants_help)?;
        let endpoint = self.backends.system().find(path, target.operation).ok()?;
        let is_public = endpoint.access == Access::Public || path == sys::METRICS && request.headers.open_metrics;
        let is_task = matches!(endpoint.handler, Handler::Task(_));
        (is_public && is_task && endpoint.placement == Placement::ThisNode).then_some(endpoint)
    }
}

impl Job<'_> {
    async fn run(&self) -> Result<Response> {
        let mut hold = Hold::new(self.node, self.is_forwarded);
        let placement = self.likely_placement();
        let is_sent_on = self.request.headers.forward.is_some() && !self.is_leader();
        if placement == Placement::ThisNode {
            self.wait_fresh_if_possible(&mut hold).await?;
        } else if placement == Placement::ThisFreshNode {
            self.wait_for_leaders_position(&mut hold).await?;
        } else if placement == Placement::Leader || is_sent_on || !self.wait_fresh(&mut hold).await? {
            return self.run_on_leader(hold).await;
        }
        let ticket = self.id.filter(|id| id.resent).map(|id| self.ticket(id));
        loop {
            let view = self.node.view()?;
            let outcome = match self.execute(&mut self.node.read(&view), ticket.as_ref()) {
                Err(Error::NeedsLeader) if placement.stays_here() && !self.is_leader() => {
                    return Err(Error::invalid(
                        "on a standby, this route cannot be used with a token whose uses are limited",
                    ));
                }
                Err(Error::NeedsLeader) => break,
                outcome => outcome?,
            };
            // Nothing has come of it yet, and only now is it known that this node serves it.
            self.audit_request(&view).await?;
            if let Some(response) = self.respond(outcome, view.index()).await? {
                metrics::count(Served::Read);
                return Ok(response);
            }
        }
        self.run_on_leader(hold).await
    }

    async fn run_on_leader(&self, mut hold: Hold<'_>) -> Result<Response> {
        hold.until_serving().await?;
        let fresh_id = || {
            // A standby that is far behind would otherwise name an index whose replies have been dropped.
            let since = self.node.position(self.node.replica.view().index().max(self.node.replica.committed_index()));
            RequestId { since, random: rand::random(), resent: false }
        };
        let (mut id, mut may_have_run) = (self.id.unwrap_or_else(fresh_id), false);
        loop {
            let attempt = match self.is_leader() || self.is_forwarded {
                true => self.commit(id).await,
                // Boxed, so that the usual request does not carry its state around.
                false => Box::pin(self.forward(id)).await,
            };
            let failure = match attempt {
                Err(Error::Unavailable(reason, cause)) if reason != Unavailable::Overloaded => {
                    may_have_run |= reason == Unavailable::OutcomeUnknown;
                    id.resent |= may_have_run;
                    // A node that has a quorum was turned away for another reason, such as blocked audit devices.
                    let has_quorum = || reason == Unavailable::NotServing && self.node.is_serving();
                    hold.pause()
                        .await
                        .err()
                        .map(|waited| if has_quorum() { Error::Unavailable(reason, cause) } else { waited })
                }
                Err(overloaded @ Error::Unavailable(..)) => Some(overloaded),
                settled => return settled,
            };
            match failure {
                Some(_) if may_have_run => return Err(strongroom_store::Error::OutcomeUnknown.into()),
                Some(failure) => return Err(failure),
                None => {}
            }
        }
    }

    async fn commit(&self, id: RequestId) -> Result<Response> {
        // Made before the turn, since it hashes the whole body.
        let ticket = self.ticket(id);
        self.audit_request(&*self.node.view()?).await?;
        loop {
            let (outcome, commit) = self.node.write(|txn| self.execute(txn, Some(&ticket)))?;
            self.trail.note_effect();
            let index = self.node.replica.confirm(commit).await?;
            if let Some(response) = self.respond(outcome, index).await? {
                metrics::count(Served::Write);
                return Ok(response);
            }
        }
    }

    /// `None` if the request has to run again.
    async fn respond(&self, outcome: Outcome, mut index: u64) -> Result<Option<Response>> {
        let mut stored_at = index;
        let mut reply = match outcome {
            Outcome::Reply(reply) => reply,
            Outcome::Replay { reply, index_key } => {
                stored_at = self.node.replica.view().index_at(&index_key)?.unwrap_or(index);
                Ok(reply)
            }
            Outcome::Task(task) => self.run_task(task, &mut index).await?,
            Outcome::Suspended => return self.errands.run().await.map(|()| None),
        };
        if let Some(work) = reply.as_mut().ok().and_then(|reply| reply.unfinished.take()) {
            let node = self.node.clone();
            // What led to it has been committed, so it is not true that nothing was done.
            let task = async move { work.perform(&node).await.map(|()| Reply::empty()) }.boxed();
            let done = self.run_task(task, &mut index).await;
            reply = done.map_err(|_| strongroom_store::Error::OutcomeUnknown)?.and(reply);
        }
        let rendered = reply.and_then(|mut reply| {
            reply.put_in_envelope(|id| token::envelope(self.node, id, stored_at));
            self.trail.id().into_iter().fold(reply, Reply::with_id).render()
        });
        Ok(Some(Response {
            index: Some(self.node.index_header(self.node.position(index))),
            ..rendered.unwrap_or_else(Response::from)
        }))
    }

    /// Raises `index` past whatever the task has committed, so that the client's next read sees that too.
    /// The outer error is one after which another node may be tried.
    async fn run_task(&self, task: BoxFuture<'static, Result<Reply>>, index: &mut u64) -> Result<Result<Reply>> {
        self.trail.note_effect();
        let outcome = execute::run_task(task).await;
        *index = self.node.replica.view().index().max(*index);
        match outcome {
            Err(unavailable @ Error::Unavailable(..)) => Err(unavailable),
            reply => Ok(reply),
        }
    }

    fn is_leader(&self) -> bool {
        self.node.replica.condition() == Condition::Leading
    }
}
