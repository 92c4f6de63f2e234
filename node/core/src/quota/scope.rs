//! What a quota applies to: a namespace, a mount, or paths in a mount.

use std::cmp::Reverse;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::backend::{Error, Result};
use crate::mount::{self, Mount};
use crate::namespace::{self, Namespace};
use crate::storage::Transaction;

const LONGEST_PATH: usize = 512;

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Scope {
    /// Its path.
    pub namespace: String,
    /// Empty for a whole namespace.
    mount: String,
    within: Within,
    /// It also applies in the namespaces below its own.
    pub is_inheritable: bool,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
enum Within {
    Everything,
    Starting(String),
    /// Without a final slash.
    Exactly(String),
}

/// The fields that both kinds of quota take.
#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct ScopeInput {
    path: String,
    inheritable: Option<bool>,
    role: String,
    // Some clients repeat these from the path.
    #[serde(rename = "name")]
    _name: String,
    #[serde(rename = "type")]
    pub kind: String,
}

pub(super) fn namespace_of(txn: &Transaction<'_>, mount: &Mount) -> Result<Arc<Namespace>> {
    namespace::by_id(txn, &mount.namespace)?.ok_or_else(|| Error::internal("a mount's namespace is missing"))
}

impl Scope {
    pub fn resolve(txn: &Transaction<'_>, input: &ScopeInput) -> Result<Self> {
        if !input.role.is_empty() {
            return Err(Error::invalid("\"role\" is not supported on quotas"));
        }
        if input.path.len() > LONGEST_PATH {
            return Err(Error::Invalid(format!("a quota's path cannot be longer than {LONGEST_PATH} bytes")));
        }
        let given = input.path.trim().trim_matches('/');
        let (body, is_glob) = given.strip_suffix('*').map_or((given, false), |body| (body, true));
        if body.contains('*') || body.contains("//") || body.split('/').any(|segment| segment == "+") {
            return Err(Error::invalid("a quota's path can have no empty segment, and no wildcard but a final '*'"));
        }
        let path = if is_glob || body.is_empty() { body.into() } else { [body, "/"].concat() };
        let (namespace, rest) = namespace::resolve(txn, namespace::root(), &path)?;
        if rest.is_empty() && !is_glob {
            let is_inheritable = input.inheritable.unwrap_or(namespace.is_root());
            let (namespace, mount) = (namespace.path.clone(), String::new());
            return Ok(Self { namespace, mount, within: Within::Everything, is_inheritable });
        }
        if input.inheritable == Some(true) {
            return Err(Error::invalid("only a quota on a namespace can be inheritable"));
        }
        let mount = mount::serving(txn, &namespace.id, rest)?.filter(|mount| rest.starts_with(&mount.path));
        let mount = mount.ok_or_else(|| Error::Invalid(format!("invalid mount path {given:?}")))?;
        let within = match &rest[mount.path.len()..] {
            start if is_glob => Within::Starting(start.into()),
            "" => Within::Everything,
            path => Within::Exactly(path.trim_end_matches('/').into()),
        };
        Ok(Self { namespace: namespace.path.clone(), mount: mount.path.clone(), within, is_inheritable: false })
    }

    /// Orders the scopes of one namespace, narrowest first.
    pub fn breadth(&self) -> impl Ord + use<> {
        match &self.within {
            Within::Exactly(_) => (0, Reverse(0)),
            Within::Starting(start) => (1, Reverse(start.len())),
            Within::Everything => (2, Reverse(self.mount.len())),
        }
    }

    /// `path` is within a namespace that it reaches.
    pub fn covers(&self, path: &str) -> bool {
        match path.strip_prefix(&self.mount) {
            Some(rest) => self.covers_within(rest),
            None => self.mount.strip_suffix('/') == Some(path) && self.covers_within(""),
        }
    }

    /// `rest` is within a mount that it reaches.
    pub fn covers_within(&self, rest: &str) -> bool {
        match (&self.within, self.ignores_case()) {
            (Within::Everything, _) => true,
            (Within::Starting(start), false) => rest.starts_with(start),
            (Within::Starting(start), true) => rest.to_lowercase().starts_with(&start.to_lowercase()),
            (Within::Exactly(path), false) => rest.trim_end_matches('/') == path,
            (Within::Exactly(path), true) => rest.trim_end_matches('/').to_lowercase() == path.to_lowercase(),
        }
    }

    /// Whether it reaches a mount of a namespace that it reaches.
    pub fn reaches(&self, mount: &Mount) -> bool {
        self.mount.is_empty() || self.mount == mount.path
    }

    /// What all the paths that it covers in a mount begin with.
    pub fn common_start(&self) -> &str {
        match &self.within {
            Within::Starting(start) | Within::Exactly(start) if !self.ignores_case() => start,
            _ => "",
        }
    }

    pub fn is_in(&self, namespace: &Namespace, mount: &Mount) -> bool {
        self.namespace == namespace.path && self.mount == mount.path
    }

    pub fn moved(&self, namespace: &Namespace, mount: &Mount) -> Self {
        Self { namespace: namespace.path.clone(), mount: mount.path.clone(), ..self.clone() }
    }

    /// These mounts have names that mean the same in any case, and another spelling must not evade a quota.
    fn ignores_case(&self) -> bool {
        self.mount.starts_with("auth/") || self.mount == "identity/" || self.mount == "sys/"
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.namespace, self.mount)?;
        match &self.within {
            Within::Everything => Ok(()),
            Within::Starting(start) => write!(f, "{start}*"),
            Within::Exactly(path) => f.write_str(path),
        }
    }
}
