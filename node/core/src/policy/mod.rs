//! ACL policies: their language, their storage and the decisions they lead to.

mod acl;
mod capability;
mod document;
mod parameters;
mod pattern;
mod routes;
mod store;
mod upload;

pub(crate) use acl::Acl;
pub(crate) use capability::Action;
pub(crate) use routes::routes;
pub(crate) use store::{exists, install_default};

/// Allows everything. It is never stored, so it cannot be changed.
pub(crate) const ROOT: &str = "root";

/// Given to tokens that do not decline it. It can be changed but not deleted.
pub(crate) const DEFAULT: &str = "default";

/// The one spelling under which a policy is stored, attached and compared.
pub(crate) fn canonical_name(name: &str) -> String {
    name.trim().to_lowercase()
}

/// For a path that names a policy, the same path with the name in its canonical spelling.
fn canonical_path(path: &str) -> Option<String> {
    let respell = |route| Some(format!("{route}{}", canonical_name(path.strip_prefix(route)?)));
    ["sys/policy/", "sys/policies/acl/"].into_iter().find_map(respell)
}
