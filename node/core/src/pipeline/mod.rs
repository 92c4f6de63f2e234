//! A request's way through a node: parse, wait until fresh, authorise, handle, commit, reply.
//!
//! A request that may only read is tried where it lands. One that is declared for the leader, or turns out to write,
//! runs on the leader: here if this node leads, and otherwise forwarded, until it has run exactly once.

mod execute;
mod forward;
mod freshness;
mod hold;
mod recheck;
mod replay;
mod target;

use std::sync::Arc;

use execute::Outcome;
pub(crate) use forward::answer_forwarded;
use hold::Hold;
pub(crate) use recheck::must_still_have_sudo;
pub(crate) use replay::Forgetting;
use strongroom_common::headers::Unavailable;
use strongroom_common::request_id::RequestId;
use strongroom_store::Condition;
use target::Target;
pub(crate) use target::ignores_final_slash;

use crate::backend::{Access, Endpoint, Handler, Input, Placement, Task};
use crate::error::{Error, Result};
use crate::http::{Request, Response};
use crate::metrics::{self, Served};
use crate::token::{self, Credential};
use crate::unsealed::Unsealed;
use crate::{Core, sys};

/// One request on an unsealed node.
struct Job<'r> {
    core: &'r Arc<Core>,
    node: &'r Unsealed,
    request: &'r Request,
    target: &'r Target<'r>,
    input: &'r Input<'r>,
    credential: Option<Credential>,
    id: Option<RequestId>,
    /// Another node passed it on. That node does any waiting and resending, and it goes no further than here.
    is_forwarded: bool,
}

impl Core {
    /// Safe to drop at any point: a write then takes effect as a whole, or not at all.
    pub async fn handle(self: &Arc<Self>, request: Request) -> Response {
        self.serve(&request, false).await.unwrap_or_else(Response::from)
    }

    async fn serve(self: &Arc<Self>, request: &Request, is_forwarded: bool) -> Result<Response> {
        let target = Target::parse(request)?;
        let input = target.input(request, self.settings.max_json_depth)?;
        if let Some(Endpoint { handler: Handler::Task(start), .. }) = self.open_endpoint(request, &target) {
            let task = start(Task { core: self.clone(), request: request.clone() }, &input)?;
            let mut response = execute::run_task(task).await?.render()?;
            response.index = self.unsealed.load().as_ref().map(|node| node.index_header(node.applied()));
            return Ok(response);
        }
        target::refuse_unsupported(request, &self.settings.consistency)?;
        let node = &*self.unsealed()?;
        let id = request.headers.request_id.as_deref().map(|header| {
            RequestId::parse(header).ok_or_else(|| Error::invalid("X-Strongroom-Request-Id is malformed"))
        });
        let credential = request.token.as_ref().and_then(|token| Credential::verify(node, token));
        let job = Job {
            core: self,
            node,
            request,
            target: &target,
            input: &input,
            credential,
            id: id.transpose()?,
            is_forwarded,
        };
        job.run().await
    }

    /// A route that needs no token and no stored state, and so is answered even while sealed.
    fn open_endpoint<'t>(&self, request: &Request, target: &'t Target<'_>) -> Option<Endpoint<'_, 't>> {
        let path = target.path.strip_prefix("sys/").filter(|_| !target.wants_help)?;
        let endpoint = self.backends.system().find(path, target.operation).ok()?;
        let is_public = endpoint.access == Access::Public || path == sys::METRICS && request.headers.open_metrics;
        (is_public && endpoint.placement == Placement::ThisNode).then_some(endpoint)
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
        let view = self.node.view()?;
        match self.execute(&mut self.node.read(&view), self.id.filter(|id| id.resent).map(|id| self.ticket(id))) {
            Err(Error::NeedsLeader) if placement.stays_here() && !self.is_leader() => {
                Err(Error::invalid("on a standby, this route cannot be used with a token whose uses are limited"))
            }
            Err(Error::NeedsLeader) => self.run_on_leader(hold).await,
            outcome => {
                metrics::count(Served::Read);
                self.respond(outcome?, view.index()).await
            }
        }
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
                Err(Error::Unavailable(reason, _)) if reason != Unavailable::Overloaded => {
                    may_have_run |= reason == Unavailable::OutcomeUnknown;
                    id.resent |= may_have_run;
                    hold.pause().await.err()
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
        let (outcome, commit) = self.node.write(|txn| self.execute(txn, Some(ticket)))?;
        let index = self.node.replica.confirm(commit).await?;
        metrics::count(Served::Write);
        self.respond(outcome, index).await
    }

    async fn respond(&self, outcome: Outcome, index: u64) -> Result<Response> {
        let mut stored_at = index;
        let reply = match outcome {
            Outcome::Reply(reply) => reply,
            Outcome::Replay { reply, index_key } => {
                stored_at = self.node.replica.view().index_at(&index_key)?.unwrap_or(index);
                Ok(reply)
            }
            Outcome::Task(task) => match execute::run_task(task).await {
                Err(unavailable @ Error::Unavailable(..)) => return Err(unavailable),
                reply => reply,
            },
        };
        let rendered = reply.and_then(|mut reply| {
            if let Some(auth) = reply.auth.as_mut().filter(|auth| auth.needs_envelope) {
                auth.client_token = token::envelope(self.node, &auth.client_token, stored_at);
            }
            reply.render()
        });
        Ok(Response {
            index: Some(self.node.index_header(self.node.position(index))),
            ..rendered.unwrap_or_else(Response::from)
        })
    }

    fn is_leader(&self) -> bool {
        self.node.replica.condition() == Condition::Leading
    }
}
