//! When a request and its reply are audited.
//!
//! The node that serves a request logs it before it has any effect, and logs the reply before that leaves. A node that
//! only passes a request on logs nothing.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use sha2::{Digest, Sha256};
use strongroom_common::headers::Unavailable;
use strongroom_common::request_id::RequestId;
use strongroom_store::View;
use uuid::Uuid;

use super::Job;
use crate::audit::{Devices, Subject};
use crate::error::{Error, Result};
use crate::http::{Method, Request, Response};
use crate::policy::Action;
use crate::storage::Transaction;
use crate::time::Time;
use crate::token::{Caller, Credential};
use crate::unsealed::Unsealed;
use crate::{Core, namespace, quota};

pub(super) struct Trail<'r> {
    core: &'r Arc<Core>,
    node: &'r Unsealed,
    request: &'r Request,
    /// Set once the request has been logged, or has been found to need no entry.
    begun: OnceLock<Option<Box<(Devices, Subject)>>>,
    may_have_acted: AtomicBool,
    is_logged: &'r AtomicBool,
}

impl<'r> Trail<'r> {
    pub fn new(core: &'r Arc<Core>, node: &'r Unsealed, request: &'r Request, is_logged: &'r AtomicBool) -> Self {
        Self { core, node, request, begun: OnceLock::new(), may_have_acted: AtomicBool::new(false), is_logged }
    }

    /// The ID in its entries, which the reply must have too.
    pub fn id(&self) -> Option<Uuid> {
        self.begun.get()?.as_ref().map(|begun| begun.1.id)
    }

    pub fn note_effect(&self) {
        self.may_have_acted.store(true, Ordering::Relaxed);
    }

    /// A flood that a quota turns away must not fill the audit log, unless the operator wants that.
    pub async fn refuse(&self, quota::Refused { error, retry_after, is_audited }: quota::Refused) -> Response {
        // The first attempt may have taken effect, which a 429 would deny.
        let error = match self.request_id().is_some_and(|id| id.resent) {
            true => Error::Unavailable(Unavailable::OutcomeUnknown, error.to_string()),
            false => error,
        };
        if is_audited && let Err(unlogged) = Box::pin(self.begin_refused(&error)).await {
            return unlogged.into();
        }
        Response { retry_after, ..error.into() }
    }

    async fn begin(
        &self,
        view: &View,
        describe: impl FnOnce(&mut Transaction<'_>, Uuid) -> Result<Subject>,
    ) -> Result<()> {
        if self.begun.get().is_some() {
            return Ok(());
        }
        let begun = {
            let mut txn = self.node.read(view);
            let devices = Devices::load(self.core, self.node, &txn)?;
            devices
                .map(|devices| describe(&mut txn, self.new_id()).map(|subject| Box::new((devices, subject))))
                .transpose()?
        };
        if let Some((devices, subject)) = begun.as_deref() {
            self.is_logged.store(true, Ordering::Relaxed);
            // Boxed, so that a request without audit does not carry its state around.
            Box::pin(devices.log_request(subject, self.request)).await?;
        }
        drop(self.begun.set(begun));
        Ok(())
    }

    /// Logs the reply, and before it the request if that was refused before it came to be run.
    pub async fn end(&self, outcome: Result<Response>, is_forwarded: bool) -> Response {
        let response = match outcome {
            Ok(response) => response,
            // The node that it came from tries again, and logs it if it gives up.
            Err(unavailable @ Error::Unavailable(..)) if is_forwarded => unavailable.into(),
            Err(refusal) => match Box::pin(self.begin_refused(&refusal)).await {
                Err(unlogged) if !matches!(refusal, Error::Unavailable(..)) => unlogged.into(),
                _ => refusal.into(),
            },
        };
        let Some(Some(begun)) = self.begun.get() else { return response };
        match Box::pin(begun.0.log_response(&begun.1, self.request, &response)).await {
            Ok(()) => response,
            Err(cause) if self.may_have_acted.load(Ordering::Relaxed) => {
                Error::Unavailable(Unavailable::OutcomeUnknown, cause.to_string()).into()
            }
            Err(cause) => cause.into(),
        }
    }

    async fn begin_refused(&self, refusal: &Error) -> Result<()> {
        let (node, request) = (self.node, self.request);
        let describe = |txn: &mut Transaction<'_>, id| {
            let credential = request.token.as_ref().and_then(|token| Credential::verify(node, token));
            let load = |credential| Caller::load(node, txn, &credential, request.client_addr, Time::now());
            let operation = match request.method {
                Method::Get | Method::Head => "read",
                Method::List => "list",
                Method::Scan => "scan",
                Method::Post | Method::Put => "update",
                Method::Patch => "patch",
                Method::Delete => "delete",
            };
            let named = format!("{}/", request.headers.namespace.as_deref().unwrap_or_default().trim_matches('/'));
            let (named, _) = namespace::resolve(txn, namespace::root(), &named)?;
            let (namespace, path) =
                namespace::resolve(txn, named, request.path.strip_prefix("/v1/").unwrap_or(&request.path))?;
            let (caller, refusal) = (credential.map_or(Ok(None), load)?, Some(refusal.clone()));
            Ok(Subject { id, operation, path: path.into(), namespace, mount: None, caller, refusal })
        };
        self.begin(&*node.view()?, describe).await
    }

    fn request_id(&self) -> Option<RequestId> {
        self.request.headers.request_id.as_deref().and_then(RequestId::parse)
    }

    /// Every attempt at one request has the same, from which its request ID cannot be told.
    fn new_id(&self) -> Uuid {
        let bytes = self.request_id().and_then(|id| Sha256::digest(id.random).first_chunk().copied());
        uuid::Builder::from_random_bytes(bytes.unwrap_or_else(rand::random)).into_uuid()
    }
}

impl Job<'_> {
    pub(super) async fn audit_request(&self, view: &View) -> Result<()> {
        let describe = |txn: &mut Transaction<'_>, id| {
            let scene = self.scene(txn)?;
            let verdict = self.judge(txn, &scene, self.endpoint(&scene).ok().as_ref());
            let operation = match verdict.action {
                _ if self.target.wants_help => "help",
                Action::Create => "create",
                Action::Update => "update",
                _ => self.target.operation.as_str(),
            };
            let (mount, refusal) = (scene.routed.ok().map(|routed| routed.mount), verdict.sudo.err());
            Ok(Subject {
                id,
                operation,
                path: scene.path.into(),
                namespace: scene.namespace,
                mount,
                caller: scene.caller,
                refusal,
            })
        };
        self.trail.begin(view, describe).await
    }
}
