//! The contract that engines implement.
//!
//! A handler is a plain function that runs inside its request's transaction. It never waits, knows nothing of
//! standbys, and may be run again on the leader, so it has no effect other than through [`Storage`].

mod call;
mod coerce;
mod input;
mod reply;
mod route;

use std::collections::BTreeMap;

pub use call::Call;
pub use coerce::Span;
pub use input::{AnyInput, Input, NoInput, Page, Value};
pub use reply::Reply;
pub(crate) use reply::{Auth, Body};
pub(crate) use route::{Access, Endpoint, Handler, Params, Placement, Task};
pub use route::{Operation, Route, Routes};

pub use crate::error::{Error, Result};
pub use crate::storage::{Record, Storage};
pub use crate::time::Time;

/// A mount's `options`.
pub type Options = BTreeMap<String, String>;

pub trait Engine: Send + Sync {
    /// The type that its mounts are listed with.
    fn kind(&self) -> &'static str;

    /// Other types under which it can be mounted.
    fn aliases(&self) -> &'static [&'static str] {
        &[]
    }

    /// Checks the options of a new mount, and adds those that the type asked for implies.
    fn configure(&self, requested_kind: &str, options: &mut Options) -> Result<()>;

    /// Checks a change of options and adapts what is stored, in the transaction that makes the change.
    fn reconfigure(&self, storage: &mut Storage<'_, '_>, from: &Options, to: &Options) -> Result<()>;

    fn routes(&self, options: &Options) -> &Routes;
}
