//! `sys/policy`, `sys/policies/acl` and `sys/capabilities*`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::document::Document;
use super::{Acl, DEFAULT, ROOT, canonical_name, store, upload};
use crate::backend::Operation::{Delete, List, Read, Write};
use crate::backend::{Call, Error, NoInput, Page, Reply, Result, Route, Span};
use crate::token;

/// Reserved for wrapping tokens, which must not pick up a policy that someone wrote under this name.
const RESPONSE_WRAPPING: &str = "response-wrapping";

/// Every node compiles a policy again whenever it enters the cache. Vault's storage has the same limit.
const MOST_BYTES: usize = 1 << 20;

pub(crate) fn routes() -> Vec<Route> {
    vec![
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
        Route::new("capabilities", "Tells what a token may do on some paths.").on(Write, of_token).computes(),
        Route::new("capabilities-self", "Tells what the caller may do on some paths.").on(Write, of_caller).computes(),
        Route::new("capabilities-accessor", "Tells what the token with an accessor may do on some paths.")
            .on(Write, of_accessor)
            .computes(),
    ]
}

fn name(call: &Call<'_, '_>) -> String {
    canonical_name(call.param("name"))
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
}

fn write(call: &mut Call<'_, '_>, input: NewPolicy) -> Result<Reply> {
    let name = name(call);
    if name == ROOT || name == RESPONSE_WRAPPING {
        return Err(Error::Invalid(format!("cannot update \"{name}\" policy")));
    }
    if name.is_empty() || name.ends_with('/') {
        return Err(Error::invalid("a policy's name cannot be blank or end in '/'"));
    }
    let restrictions = [
        ("cas", input.cas.is_some()),
        ("cas_required", input.cas_required),
        ("expiration", !input.expiration.is_empty()),
        ("ttl", !input.ttl.0.is_zero()),
    ];
    if let Some((field, _)) = restrictions.iter().find(|(_, is_set)| *is_set) {
        return Err(Error::Invalid(format!("\"{field}\" is not supported on policies")));
    }
    let uses_rules = input.policy.is_empty();
    let sent = if uses_rules { input.rules } else { input.policy };
    let text = match sent.len() {
        0 => return Err(Error::invalid("'policy' parameter not supplied or empty")),
        1..=MOST_BYTES => upload::decode(sent).map_err(unparsable)?,
        _ => return Err(Error::TooLarge(format!("the policy is longer than the limit of {MOST_BYTES} bytes"))),
    };
    let document = Document::parse(&text).map_err(unparsable)?;
    store::put(call.txn, &call.mount.namespace, &name, text)?;
    let deprecation = uses_rules.then(|| "'rules' is deprecated, please use 'policy' instead".into());
    Ok(Reply::empty().warn_if(deprecation).warn_if(document.warnings))
}

fn unparsable(cause: impl std::fmt::Display) -> Error {
    Error::Invalid(format!("failed to parse policy: {cause}"))
}

fn delete(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    match name(call).as_str() {
        DEFAULT => Err(Error::invalid("cannot delete default policy")),
        name @ (ROOT | RESPONSE_WRAPPING) => Err(Error::Invalid(format!("cannot delete \"{name}\" policy"))),
        name => store::delete(call.txn, &call.mount.namespace, name).map(|()| Reply::empty()),
    }
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Question {
    paths: Vec<String>,
    path: Vec<String>,
    /// Vault's own client sends it to `capabilities-self` too.
    token: Zeroizing<String>,
    accessor: String,
}

fn of_caller(call: &mut Call<'_, '_>, question: Question) -> Result<Reply> {
    answer(&call.caller()?.acl, &question)
}

fn of_token(call: &mut Call<'_, '_>, question: Question) -> Result<Reply> {
    if question.token.is_empty() {
        return Err(Error::invalid("missing token"));
    }
    let found = token::find(call.node, call.txn, &question.token, call.now)?;
    answer_for(call, &found.ok_or_else(|| Error::invalid("invalid token"))?, &question)
}

fn of_accessor(call: &mut Call<'_, '_>, question: Question) -> Result<Reply> {
    if question.accessor.is_empty() {
        return Err(Error::invalid("missing accessor"));
    }
    let found = token::find_by_accessor(call.node, call.txn, &question.accessor, call.now)?;
    answer_for(call, &found.ok_or_else(|| Error::invalid("invalid accessor"))?, &question)
}

fn answer_for(call: &Call<'_, '_>, found: &token::Found, question: &Question) -> Result<Reply> {
    answer(&Acl::load(call.txn, &found.token.namespace, &found.token.policies)?, question)
}

fn answer(acl: &Acl, question: &Question) -> Result<Reply> {
    let paths = if question.paths.is_empty() { &question.path } else { &question.paths };
    if paths.is_empty() || paths.iter().any(String::is_empty) {
        return Err(Error::invalid("paths must be supplied"));
    }
    let on = |path: &str| acl.capability_names(path.strip_prefix('/').unwrap_or(path));
    let mut answers: BTreeMap<_, _> = paths.iter().map(|path| (path.as_str(), on(path))).collect();
    if let [only] = paths.as_slice() {
        answers.insert("capabilities", on(only));
    }
    Reply::data_and_top_level(&answers)
}
