//! The part of a request that runs inside its transaction: route, token, policy, handler.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use serde::Serialize;

use super::Job;
use super::replay::Ticket;
use crate::backend::{Access, Call, Endpoint, Handler, Operation, Placement, Reply, Routes, Task};
use crate::error::{Error, Result};
use crate::mount::{self, Mount};
use crate::policy::Action;
use crate::storage::Transaction;
use crate::storage::keys::ROOT_NAMESPACE;
use crate::time::Time;
use crate::token::{self, Caller};

pub(super) enum Outcome {
    /// A refusal is an outcome too: it rests on what the transaction read, and may have cost a token one use.
    Reply(Result<Reply>),
    Replay {
        reply: Reply,
        index_key: String,
    },
    /// To be run once the transaction that authorised it has been confirmed.
    Task(BoxFuture<'static, Result<Reply>>),
}

/// Runs to its end even if the client goes away, so that no ceremony is left half done.
pub(super) async fn run_task(task: BoxFuture<'static, Result<Reply>>) -> Result<Reply> {
    tokio::spawn(task).await.map_err(|_| Error::internal("a handler failed"))?
}

/// What a path leads to.
struct Routed<'r> {
    mount: Arc<Mount>,
    routes: &'r Routes,
    /// The path within the mount.
    rest: &'r str,
}

impl Job<'_> {
    /// From a state that may be stale, so only a guess: a wrong one costs a hop.
    pub(super) fn likely_placement(&self) -> Placement {
        if self.target.operation.only_reads() && !self.target.path.starts_with("sys/") {
            return Placement::AnyFreshNode;
        }
        let view = self.node.replica.view();
        let routed = self.route(&self.node.read(&view));
        match routed.and_then(|routed| routed.routes.find(routed.rest, self.target.operation)) {
            Ok(endpoint) => endpoint.placement,
            Err(_) if self.target.operation.only_reads() => Placement::AnyFreshNode,
            Err(_) => Placement::Leader,
        }
    }

    /// With a ticket, the request runs only if it has not run before. On an error nothing may be committed.
    pub(super) fn execute(&self, txn: &mut Transaction<'_>, ticket: Option<Ticket>) -> Result<Outcome> {
        if let Some(ticket) = &ticket
            && let Some(reply) = ticket.look_up(self.node, txn)?
        {
            return Ok(Outcome::Replay { reply, index_key: ticket.index_key() });
        }
        let now = Time::now();
        let caller =
            self.credential.as_ref().map(|credential| Caller::load(txn, credential, now)).transpose()?.flatten();
        let routed = self.route(txn);
        let endpoint = routed.as_ref().map_err(Clone::clone);
        let endpoint = endpoint.and_then(|routed| routed.routes.find(routed.rest, self.target.operation));
        let is = |test: fn(&Endpoint<'_, '_>) -> bool| endpoint.as_ref().is_ok_and(test);
        let (runs_once, is_public) = (is(|it| it.runs_once), is(|it| it.access == Access::Public));
        let spender = caller.as_ref().filter(|caller| caller.found.token.uses_left > 0 && !is_public);
        if !txn.is_writable() && (spender.is_some() || is(|it| it.placement == Placement::Leader)) {
            return Err(Error::NeedsLeader);
        }

        let handled = match (&routed, endpoint) {
            (Ok(routed), _) if self.target.wants_help => self.help(routed, caller.as_ref()),
            (Ok(routed), Ok(endpoint)) => self.call(txn, &routed.mount, &endpoint, caller.as_ref(), now),
            // Only those who could use a path learn that nothing is there.
            (_, Err(missing)) => self.authorise(caller.as_ref(), true).and(Err(missing)),
            (Err(missing), _) => Err(missing.clone()),
        };
        let outcome = match handled {
            Err(unsettled @ (Error::NeedsLeader | Error::Unavailable(..))) => return Err(unsettled),
            Err(refusal) => {
                txn.take_changes();
                Outcome::Reply(Err(refusal))
            }
            Ok(outcome) => outcome,
        };
        if let Some(spender) = spender {
            token::spend_use(txn, &spender.found)?;
        }
        if let Some(ticket) = ticket.filter(|_| txn.is_writable()) {
            match &outcome {
                // Strangers leave no record. Without a token, an earlier attempt cannot succeed later either.
                Outcome::Reply(reply) if txn.has_written() || ticket.is_resent() && caller.is_some() => {
                    ticket.record(txn, reply)?;
                }
                Outcome::Task(_) if runs_once => ticket.record(txn, &Ok(Reply::empty()))?,
                _ => {}
            }
        }
        Ok(outcome)
    }

    fn route(&self, txn: &Transaction<'_>) -> Result<Routed<'_>> {
        let path = &*self.target.path;
        let no_mount = || Error::NoRoute(format!("no handler for route \"{path}\". route entry not found."));
        let mount = mount::serving(txn, ROOT_NAMESPACE, path)?.ok_or_else(no_mount)?;
        Ok(Routed {
            routes: self.core.backends.routes(&mount)?,
            rest: path.get(mount.path.len()..).unwrap_or_default(),
            mount,
        })
    }

    fn call(
        &self,
        txn: &mut Transaction<'_>,
        mount: &Mount,
        endpoint: &Endpoint<'_, '_>,
        caller: Option<&Caller>,
        now: Time,
    ) -> Result<Outcome> {
        let (node, backends, params, input) = (self.node, &*self.core.backends, &endpoint.params, self.input);
        let mut call = Call { node, backends, txn, mount, caller, sudo: false, params, input, now };
        if endpoint.access != Access::Public {
            let is_write = self.target.operation == Operation::Write && caller.is_some();
            let exists = endpoint.exists.filter(|_| is_write).map_or(Ok(true), |exists| exists(&mut call));
            call.sudo = self.authorise(caller, exists != Ok(false))?;
            if endpoint.access == Access::Sudo && !call.sudo {
                return Err(Error::PermissionDenied);
            }
            exists?;
        }
        Ok(match endpoint.handler {
            Handler::Transaction(run) => {
                let mut reply = run(&mut call)?;
                reply.mount_type.clone_from(&mount.kind);
                Outcome::Reply(Ok(reply))
            }
            Handler::Task(start) => {
                Outcome::Task(start(Task { core: self.core.clone(), request: self.request.clone() }, input)?)
            }
        })
    }

    /// Returns whether the caller also has `sudo` on the path.
    fn authorise(&self, caller: Option<&Caller>, exists: bool) -> Result<bool> {
        let action = match self.target.operation {
            Operation::Read => Action::Read,
            Operation::List => Action::List,
            Operation::Scan => Action::Scan,
            Operation::Write if exists => Action::Update,
            Operation::Write => Action::Create,
            Operation::Patch => Action::Patch,
            Operation::Delete => Action::Delete,
        };
        let decision = self.known(caller)?.acl.decide(&self.target.path, action, self.input);
        if decision.allowed { Ok(decision.sudo) } else { Err(Error::PermissionDenied) }
    }

    fn known<'c>(&self, caller: Option<&'c Caller>) -> Result<&'c Caller> {
        caller.ok_or(if self.request.token.is_some() { Error::InvalidToken } else { Error::PermissionDenied })
    }

    fn help(&self, routed: &Routed<'_>, caller: Option<&Caller>) -> Result<Outcome> {
        #[derive(Serialize)]
        struct Help {
            help: String,
        }
        if !self.known(caller)?.acl.allows_anything_under(&routed.mount.path) {
            return Err(Error::PermissionDenied);
        }
        Ok(Outcome::Reply(Reply::bare(&Help { help: routed.routes.help(routed.rest) })))
    }
}
