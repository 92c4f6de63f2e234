//! ACL policies: their language, their storage and the decisions they lead to.

mod acl;
mod advice;
mod capability;
mod document;
mod explanation;
mod governing;
mod inquiry;
mod parameters;
mod pattern;
mod routes;
mod store;
mod template;
#[cfg(test)]
mod tests;
pub(crate) mod upload;

pub(crate) use acl::{Acl, Question};
pub(crate) use capability::Action;
pub(crate) use document::{GARBLED, is_garbled, refuse_unknown_keys};
pub(crate) use store::{exists, install_default};

use crate::backend::Route;

/// Allows everything. It is never stored, so it cannot be changed.
pub(crate) const ROOT: &str = "root";

/// Given to tokens that do not decline it. It can be changed but not deleted.
pub(crate) const DEFAULT: &str = "default";

/// The only policy of a wrapping token. It is never stored, so it cannot be changed.
pub(crate) const RESPONSE_WRAPPING: &str = "response-wrapping";

/// Whatever holds these is read on each of its requests, and written into each audit entry.
pub(crate) fn check_names(names: &[String]) -> crate::error::Result<()> {
    let bytes: usize = names.iter().map(String::len).sum();
    crate::error::Error::refuse_if([(bytes > 64 << 10, "the names of the policies take more than 64 KiB together")])
}

/// The one spelling under which a policy is stored, attached and compared.
pub(crate) fn canonical_name(name: &str) -> String {
    name.trim().to_lowercase()
}

pub(crate) fn routes() -> Vec<Route> {
    routes::routes().into_iter().chain(inquiry::routes()).collect()
}
