//! What a request comes to in one state: its namespace, its mount, its caller, and what that caller may do.

use std::sync::Arc;

use super::Job;
use super::target::locate;
use crate::backend::{Access, Call, Endpoint, Operation, Placement, Routes};
use crate::error::{Error, Result};
use crate::mount::{self, Mount};
use crate::namespace::{self, Namespace};
use crate::policy::{Action, Question};
use crate::storage::Transaction;
use crate::time::Time;
use crate::token::Caller;
use crate::wrapping;

/// These concern the caller's token, and so are served in its namespace, whichever the request names.
const ABOUT_THE_CALLER: [&str; 5] = [
    "auth/token/lookup-self",
    "auth/token/renew-self",
    "auth/token/revoke-self",
    wrapping::UNWRAP,
    "cubbyhole/response",
];

pub(super) struct Scene<'j> {
    pub namespace: Arc<Namespace>,
    /// Within the namespace.
    pub path: &'j str,
    pub caller: Option<Caller>,
    pub routed: Result<Routed<'j>>,
    pub now: Time,
}

/// What a path leads to.
pub(super) struct Routed<'j> {
    pub mount: Arc<Mount>,
    pub routes: &'j Routes,
    /// The path within the mount.
    pub rest: &'j str,
}

/// What policies made of a request.
pub(super) struct Verdict {
    pub action: Action,
    /// If it is allowed, whether with `sudo`.
    pub sudo: Result<bool>,
}

impl<'j> Job<'j> {
    /// From a state that may be stale, so only a guess: a wrong one costs a hop.
    pub(super) fn likely_placement(&self) -> Placement {
        let usual = if self.target.operation.only_reads() { Placement::AnyFreshNode } else { Placement::Leader };
        let declared = if usual == Placement::AnyFreshNode && !self.target.path.contains("sys/") {
            usual
        } else {
            let view = self.node.replica.view();
            let scene = self.scene_for(&self.node.read(&view), None, Time::default());
            scene.and_then(|scene| Ok(self.endpoint(&scene)?.placement)).unwrap_or(usual)
        };
        match declared {
            Placement::UsuallyLeader if self.is_leader() => Placement::Leader,
            _ if self.target.wrap_ttl.is_some() && !declared.stays_here() => Placement::Leader,
            _ => declared,
        }
    }

    pub(super) fn scene(&self, txn: &Transaction<'_>) -> Result<Scene<'j>> {
        let now = Time::now();
        let load = |credential| Caller::load(self.node, txn, credential, self.request.client_addr, now);
        self.scene_for(txn, self.credential.as_ref().map_or(Ok(None), load)?, now)
    }

    fn scene_for(&self, txn: &Transaction<'_>, caller: Option<Caller>, now: Time) -> Result<Scene<'j>> {
        let target = self.target;
        let (mut namespace, path) = locate(txn, namespace::root(), &target.path, target.operation.is_listing())?;
        // Leases that cannot be revoked hold a deletion up, so an operator must still be able to force them.
        if namespace.path.len() < target.namespace_length || namespace.is_closing && !path.starts_with("sys/leases") {
            return Ok(Scene {
                namespace,
                path,
                caller,
                routed: Err(Error::NoRoute("namespace not found".into())),
                now,
            });
        }
        if let Some(caller) =
            caller.as_ref().filter(|it| it.namespace.id != namespace.id && ABOUT_THE_CALLER.contains(&path))
        {
            namespace = caller.namespace.clone();
        }
        let no_mount = || Error::NoRoute(format!("no handler for route \"{path}\". route entry not found."));
        let routed = mount::serving(txn, &namespace.id, path)?.ok_or_else(no_mount).and_then(|mount| {
            Ok(Routed {
                routes: self.core.backends.routes(&mount)?,
                rest: path.get(mount.path.len()..).unwrap_or_default(),
                mount,
            })
        });
        Ok(Scene { namespace, path, caller, routed, now })
    }

    pub(super) fn endpoint(&self, scene: &Scene<'j>) -> Result<Endpoint<'j, 'j>> {
        let routed = scene.routed.as_ref().map_err(Clone::clone)?;
        let endpoint = routed.routes.find(routed.rest, self.target.operation)?;
        if endpoint.is_root_only && !scene.namespace.is_root() {
            return Err(Error::NoRoute("unsupported path: only the root namespace has it".into()));
        }
        Ok(Endpoint { access: endpoint.access.given(&self.request.headers), ..endpoint })
    }

    /// Not yet authorised.
    pub(super) fn call<'c, 't>(
        &'c self,
        txn: &'c mut Transaction<'t>,
        scene: &'c Scene<'j>,
        routed: &'c Routed<'j>,
        endpoint: &'c Endpoint<'_, '_>,
    ) -> Call<'c, 't> {
        Call {
            node: self.node,
            backends: &self.core.backends,
            txn,
            errands: &self.errands,
            namespace: &scene.namespace,
            mount: &routed.mount,
            request: Some(self.request),
            caller: scene.caller.as_ref(),
            sudo: false,
            logs_in: endpoint.logs_in,
            path: routed.rest,
            params: &endpoint.params,
            input: self.input,
            wrap_ttl: self.target.wrap_ttl,
            now: scene.now,
        }
    }

    /// Only those who could use a path learn that nothing is there, so this is asked even without an endpoint.
    pub(super) fn judge(
        &self,
        txn: &mut Transaction<'_>,
        scene: &Scene<'j>,
        endpoint: Option<&Endpoint<'_, '_>>,
    ) -> Verdict {
        let (access, found) =
            (endpoint.map_or(Access::Policy, |it| it.access), scene.routed.as_ref().ok().zip(endpoint));
        let is_checked =
            self.target.operation == Operation::Write && scene.caller.is_some() && access != Access::Public;
        let check = found
            .filter(|_| is_checked)
            .and_then(|(routed, endpoint)| Some(endpoint.exists?(&mut self.call(txn, scene, routed, endpoint))));
        let action = match self.target.operation {
            Operation::Read => Action::Read,
            Operation::List => Action::List,
            Operation::Scan => Action::Scan,
            Operation::Write if check == Some(Ok(false)) => Action::Create,
            Operation::Write => Action::Update,
            Operation::Patch => Action::Patch,
            Operation::Delete => Action::Delete,
        };
        let decide = || {
            let caller = self.known(scene)?;
            let decision = caller.acl.decide(&Question {
                below: caller.below(&scene.namespace).ok_or(Error::PermissionDenied)?,
                path: scene.path,
                caseless_from: found
                    .and_then(|(routed, endpoint)| Some(routed.mount.path.len() + endpoint.caseless_from?)),
                action,
                input: self.input,
                wrap_ttl: self.target.wrap_ttl,
            });
            if !decision.allowed || access == Access::Sudo && !decision.sudo {
                return Err(Error::PermissionDenied);
            }
            check.transpose().map(|_| decision.sudo)
        };
        Verdict { action, sudo: if access == Access::Public { Ok(false) } else { decide() } }
    }

    pub(super) fn known<'s>(&self, scene: &'s Scene<'_>) -> Result<&'s Caller> {
        scene.caller.as_ref().ok_or_else(|| match self.request.token {
            Some(_) if scene.path == wrapping::UNWRAP && self.input.get("token").is_none() => wrapping::unknown_token(),
            Some(_) => Error::InvalidToken,
            None => Error::PermissionDenied,
        })
    }
}
