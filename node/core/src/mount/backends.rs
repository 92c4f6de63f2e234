//! The backends that this build has.

use super::{Mount, SYSTEM, TOKEN};
use crate::backend::{Engine, Routes};
use crate::error::{Error, Result};

pub(crate) struct Backends {
    system: Routes,
    token: Routes,
    engines: Vec<Box<dyn Engine>>,
}

impl Backends {
    pub fn new(engines: Vec<Box<dyn Engine>>) -> Self {
        Self { system: crate::sys::routes(), token: crate::token::routes(), engines }
    }

    pub fn system(&self) -> &Routes {
        &self.system
    }

    pub fn routes(&self, mount: &Mount) -> Result<&Routes> {
        match mount.kind.as_str() {
            SYSTEM => Ok(&self.system),
            TOKEN => Ok(&self.token),
            kind => Ok(self.engine(kind)?.routes(&mount.options)),
        }
    }

    pub(super) fn engine(&self, kind: &str) -> Result<&dyn Engine> {
        let mut engines = self.engines.iter().map(AsRef::as_ref);
        engines.find(|engine| engine.kind() == kind || engine.aliases().contains(&kind)).ok_or_else(|| {
            let known: Vec<_> = self.engines.iter().map(|engine| engine.kind()).collect();
            Error::Invalid(format!("plugin not found in the catalog: {kind}; this release has {}", known.join(", ")))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::Access;

    #[test]
    fn exactly_these_routes_need_no_token() {
        let backends = Backends::new(Vec::new());
        let declared = backends.system.declared().chain(backends.token.declared());
        let public = declared.filter(|(_, _, access)| *access == Access::Public);
        let mut public: Vec<_> =
            public.map(|(pattern, operation, _)| format!("{} {pattern}", operation.as_str())).collect();
        public.sort();
        let expected = [
            "read health",
            "read init",
            "read internal/ui/mounts",
            "read internal/ui/mounts/{path+}",
            "read leader",
            "read seal-status",
            "write init",
            "write storage/raft/bootstrap/answer",
            "write storage/raft/bootstrap/challenge",
            "write storage/raft/join",
            "write unseal",
        ];
        assert_eq!(public, expected);
    }
}
