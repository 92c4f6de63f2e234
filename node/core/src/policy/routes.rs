//! `sys/policy` and `sys/policies/acl`.

use serde::{Deserialize, Serialize};

use super::document::Document;
use super::{DEFAULT, RESPONSE_WRAPPING, ROOT, advice, store, upload};
use crate::backend::Operation::{Delete, List, Read, Write};
use crate::backend::{Call, Error, NoInput, Page, Reply, Result, Route, Span};

/// Every node compiles a policy again whenever it enters the cache. Vault's storage has the same limit.
const MOST_BYTES: usize = 1 << 20;

pub(super) fn routes() -> [Route; 4] {
    let routes = [
        Route::new("policies/acl/{name+}", "Reads, writes or deletes an ACL policy.")
            .on(Read, read)
            .on(Write, write)
            .on(Delete, delete),
        Route::new("policies/acl/{name*}", "Lists the ACL policies.").on(List, list),
        Route::new("policy/{name+}", "The older form of policies/acl/{name}.")
            .on(Read, read_old_form)
            .on(Write, write)
            .on(Delete, delete),
        Route::new("policy/{name*}", "The older form of policies/acl.").on(Read, list_old_form).on(List, list_old_form),
    ];
    routes.map(Route::ignoring_case)
}

/// Not trimmed, since rules on this path would not see through that.
fn name(call: &Call<'_, '_>) -> String {
    call.param("name").to_lowercase()
}

fn names(call: &Call<'_, '_>, page: &Page) -> Result<Vec<String>> {
    let prefix = name(call);
    let stored = store::names(call.txn, &call.mount.namespace, &prefix)?;
    let mut names: Vec<_> = stored.iter().map(|rest| format!("{prefix}{rest}")).collect();
    if prefix.is_empty() {
        names.push(ROOT.into());
    }
    // Vault lists `root` last, but paging needs one order.
    if page.after().is_some() || page.limit() < usize::MAX {
        names.sort();
    }
    Ok(names.into_iter().filter(|name| Some(name.as_str()) > page.after()).take(page.limit()).collect())
}

fn list(call: &mut Call<'_, '_>, page: Page) -> Result<Reply> {
    Reply::keys(&names(call, &page)?)
}

fn list_old_form(call: &mut Call<'_, '_>, page: Page) -> Result<Reply> {
    #[derive(Serialize)]
    struct Listing<'a> {
        keys: &'a [String],
        policies: &'a [String],
    }
    let names = names(call, &page)?;
    Reply::data_and_top_level(&Listing { keys: &names, policies: &names })
}

fn text(call: &Call<'_, '_>) -> Result<String> {
    match name(call).as_str() {
        ROOT => Ok(String::new()),
        name => Ok(store::get(call.txn, &call.mount.namespace, name)?.ok_or(Error::NotFound)?.text().into()),
    }
}

fn read(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    #[derive(Serialize)]
    struct Shown {
        name: String,
        policy: String,
    }
    Reply::data(&Shown { name: name(call), policy: text(call)? })
}

fn read_old_form(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    #[derive(Serialize)]
    struct Shown {
        name: String,
        rules: String,
    }
    Reply::data_and_top_level(&Shown { name: name(call), rules: text(call)? })
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct NewPolicy {
    policy: String,
    rules: String,
    /// Some clients repeat it from the path.
    #[serde(rename = "name")]
    _name: String,
    // OpenBao's ways to restrict a policy, declared only to be refused.
    cas: Option<i64>,
    cas_required: bool,
    expiration: String,
    ttl: Span,
    // And its ways to weaken templates.
    allow_slashes_in_identity_templates: bool,
    allow_wildcards_in_identity_templates: bool,
}

fn write(call: &mut Call<'_, '_>, input: NewPolicy) -> Result<Reply> {
    let name = name(call);
    if name == ROOT || name == RESPONSE_WRAPPING {
        return Err(Error::Invalid(format!("cannot update \"{name}\" policy")));
    }
    if name.trim() != name || name.ends_with('/') {
        return Err(Error::invalid("a policy's name cannot begin or end with a space, or end in '/'"));
    }
    let unsupported = [
        ("cas", input.cas.is_some()),
        ("cas_required", input.cas_required),
        ("expiration", !input.expiration.is_empty()),
        ("ttl", !input.ttl.0.is_zero()),
        ("allow_slashes_in_identity_templates", input.allow_slashes_in_identity_templates),
        ("allow_wildcards_in_identity_templates", input.allow_wildcards_in_identity_templates),
    ];
    if let Some((field, _)) = unsupported.iter().find(|(_, is_set)| *is_set) {
        return Err(Error::Invalid(format!("\"{field}\" is not supported on policies")));
    }
    let uses_rules = input.policy.is_empty();
    let text = upload::text(if uses_rules { input.rules } else { input.policy }, MOST_BYTES)?;
    let document = Document::parse(&text).map_err(upload::unparsable)?;
    store::put(call.txn, &call.mount.namespace, &name, text)?;
    let deprecation = uses_rules.then(|| "'rules' is deprecated, please use 'policy' instead".into());
    Ok(Reply::empty().warn_if(deprecation).warn_if(advice::on(call, &document)?))
}

fn delete(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    match name(call).as_str() {
        DEFAULT => Err(Error::invalid("cannot delete default policy")),
        name @ (ROOT | RESPONSE_WRAPPING) => Err(Error::Invalid(format!("cannot delete \"{name}\" policy"))),
        name => store::delete(call.txn, &call.mount.namespace, name).map(|()| Reply::empty()),
    }
}
