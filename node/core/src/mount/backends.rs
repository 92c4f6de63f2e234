//! The backends that this build has.

use super::{CUBBYHOLE, IDENTITY, Mount, SYSTEM, TOKEN};
use crate::backend::{AuthMethod, Call, Engine, Routes};
use crate::error::{Error, Result};
use crate::{cubbyhole, identity, lockout, sys, token};

pub(crate) struct Backends {
    system: Routes,
    token: Routes,
    cubbyhole: Routes,
    identity: Routes,
    engines: Vec<Box<dyn Engine>>,
    methods: Vec<Box<dyn AuthMethod>>,
}

impl Backends {
    pub fn new(engines: Vec<Box<dyn Engine>>, methods: Vec<Box<dyn AuthMethod>>) -> Self {
        let (system, token, cubbyhole, identity) =
            (sys::routes(), token::routes(), cubbyhole::routes(), identity::routes());
        Self { system, token, cubbyhole, identity, engines, methods }
    }

    pub fn system(&self) -> &Routes {
        &self.system
    }

    pub fn routes(&self, mount: &Mount) -> Result<&Routes> {
        match mount.kind.as_str() {
            SYSTEM => Ok(&self.system),
            TOKEN => Ok(&self.token),
            CUBBYHOLE => Ok(&self.cubbyhole),
            IDENTITY => Ok(&self.identity),
            kind if mount.is_auth() => Ok(self.method(kind)?.routes()),
            kind => Ok(self.engine(kind)?.routes(&mount.options)),
        }
    }

    pub fn on_due(&self, call: &mut Call<'_, '_>, name: &str) -> Result<()> {
        match call.mount.kind.as_str() {
            IDENTITY => identity::on_due(call, name),
            _ if call.mount.is_auth() && name.starts_with("lockout/") => lockout::on_due(call, name),
            kind if call.mount.is_auth() => self.method(kind)?.on_due(call, name),
            kind => self.engine(kind)?.on_due(call, name),
        }
    }

    pub fn engine(&self, kind: &str) -> Result<&dyn Engine> {
        let engines = || self.engines.iter().map(AsRef::as_ref);
        let found = engines().find(|engine| engine.kind() == kind || engine.aliases().contains(&kind));
        found.ok_or_else(|| not_in_catalog(kind, engines().map(Engine::kind)))
    }

    pub fn method(&self, kind: &str) -> Result<&dyn AuthMethod> {
        let methods = || self.methods.iter().map(AsRef::as_ref);
        methods()
            .find(|method| method.kind() == kind)
            .ok_or_else(|| not_in_catalog(kind, methods().map(AuthMethod::kind)))
    }
}

fn not_in_catalog(kind: &str, known: impl Iterator<Item = &'static str>) -> Error {
    let known = known.collect::<Vec<_>>().join(", ");
    Error::Invalid(format!("plugin not found in the catalog: {kind}; this release has {known}"))
}
