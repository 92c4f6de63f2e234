//! Asking what a token may do: `sys/capabilities*`, `sys/policies/explain*` and `sys/internal/ui/resultant-acl`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use zeroize::Zeroizing;

use super::capability::Capabilities;
use super::explanation::{Explanation, Reason};
use super::governing::Place;
use super::{Action, Question};
use crate::backend::Operation::{Read, Write};
use crate::backend::{Access, Call, Error, Input, NoInput, Reply, Result, Route, Routes, Span, Value};
use crate::namespace::Namespace;
use crate::token::{self, Caller};
use crate::{mount, pipeline};

/// Any token may ask, and each path costs look-ups.
const MOST_PATHS: usize = 1000;

pub(super) fn routes() -> [Route; 6] {
    let routes = [
        Route::new("capabilities", "Tells what a token may do on some paths.")
            .on(Write, |call, (whom, paths): (Whom, _)| capabilities(call, whom.by_token(call)?.as_ref(), &paths)),
        Route::new("capabilities-accessor", "Tells what the token with an accessor may do on some paths.")
            .on(Write, |call, (whom, paths): (Whom, _)| capabilities(call, whom.by_accessor(call)?.as_ref(), &paths)),
        // Vault's own client sends its token here too.
        Route::new("capabilities-self", "Tells what the caller may do on some paths.")
            .on(Write, |call, (_, paths): (Whom, _)| capabilities(call, Some(call.caller()?), &paths)),
        Route::new("policies/explain", "Tells why a token's request would be allowed or denied.")
            .on(Write, |call, (whom, request): (Whom, _)| explain(call, whom.by_either(call)?.as_ref(), &request)),
        Route::new("policies/explain-self", "Tells why a request of the caller's would be allowed or denied.")
            .on(Write, |call, request| explain(call, Some(call.caller()?), &request)),
        Route::new("internal/ui/resultant-acl", "Sums up the caller's policies.").on(Read, resultant_acl),
    ];
    routes.map(Route::computes)
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Whom {
    token: Zeroizing<String>,
    accessor: String,
}

impl Whom {
    fn by_token(&self, call: &Call<'_, '_>) -> Result<Option<Caller>> {
        holder(call, "token", &self.token, |token| token::find(call.node, call.txn, call.namespace, token, call.now))
    }

    fn by_accessor(&self, call: &Call<'_, '_>) -> Result<Option<Caller>> {
        let find = |accessor: &str| token::find_by_accessor(call.node, call.txn, call.namespace, accessor, call.now);
        holder(call, "accessor", &self.accessor, find)
    }

    fn by_either(&self, call: &Call<'_, '_>) -> Result<Option<Caller>> {
        match (self.token.is_empty(), self.accessor.is_empty()) {
            (false, true) => self.by_token(call),
            (true, false) => self.by_accessor(call),
            _ => Err(Error::invalid("give either 'token' or 'accessor'")),
        }
    }
}

/// `None` if the token exists, but its entity is disabled or gone.
fn holder(
    call: &Call<'_, '_>,
    field: &str,
    given: &str,
    find: impl FnOnce(&str) -> Result<Option<token::Found>>,
) -> Result<Option<Caller>> {
    if given.is_empty() {
        return Err(Error::Invalid(format!("missing {field}")));
    }
    Caller::of(call.txn, find(given)?.ok_or_else(|| Error::Invalid(format!("invalid {field}")))?)
}

/// The routes of the mount that serves a path, and where in the path they begin.
fn routes_at<'a>(call: &Call<'a, '_>, namespace: &Namespace, path: &str) -> Result<Option<(&'a Routes, usize)>> {
    let Some(mount) = mount::serving(call.txn, &namespace.id, path)? else { return Ok(None) };
    Ok(Some((call.backends.routes(&mount)?, mount.path.len().min(path.len()))))
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Paths {
    paths: Vec<String>,
    path: Vec<String>,
}

fn capabilities(call: &Call<'_, '_>, holder: Option<&Caller>, asked: &Paths) -> Result<Reply> {
    let paths = if asked.paths.is_empty() { &asked.path } else { &asked.paths };
    if paths.is_empty() || paths.iter().any(String::is_empty) {
        return Err(Error::invalid("paths must be supplied"));
    }
    if paths.len() > MOST_PATHS {
        return Err(Error::Invalid(format!("at most {MOST_PATHS} paths can be asked about at once")));
    }
    let on = |path: &str| -> Result<_> {
        let (path, is_folder) = (path.strip_prefix('/').unwrap_or(path), path.ends_with('/'));
        let (namespace, path) = pipeline::locate(call.txn, call.namespace.clone().into(), path, is_folder)?;
        let Some((holder, below)) = holder.and_then(|holder| Some((holder, holder.below(&namespace)?))) else {
            return Ok(Capabilities::NONE.shown());
        };
        let routes = routes_at(call, &namespace, path)?;
        let caseless_from = routes.and_then(|(routes, start)| Some(start + routes.caseless_from(&path[start..])?));
        Ok(holder.acl.capability_names(&Place::new(below, path, caseless_from, is_folder)))
    };
    let mut answers = paths.iter().map(|path| Ok((path.as_str(), on(path)?))).collect::<Result<BTreeMap<_, _>>>()?;
    if let [only] = paths.as_slice() {
        answers.insert("capabilities", answers[only.as_str()].clone());
    }
    Reply::data_and_top_level(&answers)
}

/// A request that is only asked about.
#[derive(Deserialize)]
struct Supposed {
    path: String,
    operation: Action,
    parameters: Option<Box<RawValue>>,
    #[serde(default)]
    wrap_ttl: Span,
}

fn explain(call: &Call<'_, '_>, holder: Option<&Caller>, request: &Supposed) -> Result<Reply> {
    #[derive(Serialize)]
    struct Shown<'a> {
        namespace: &'a str,
        path: &'a str,
        operation: Action,
        #[serde(flatten)]
        explanation: Explanation<'a>,
    }
    let (action, operation) = (request.operation, request.operation.operation());
    let path = pipeline::normalise(&request.path, operation.is_listing())?;
    let (namespace, path) = pipeline::locate(call.txn, call.namespace.clone().into(), &path, operation.is_listing())?;
    let endpoint = routes_at(call, &namespace, path)?
        .and_then(|(routes, start)| Some((routes.find(&path[start..], operation).ok()?, start)))
        .filter(|(endpoint, _)| !endpoint.is_root_only || namespace.is_root());
    let caseless_from = endpoint.as_ref().and_then(|(endpoint, start)| Some(start + endpoint.caseless_from?));
    let access = endpoint.map_or(Access::Policy, |(endpoint, _)| endpoint.access);
    let access = call.request.map_or(access, |request| access.given(&request.headers));

    // The command line can only send pairs, as `name=value`.
    let pairs: BTreeMap<String, String>;
    let input = &match request.parameters.as_deref() {
        None => Input::default(),
        Some(object) if object.get().starts_with('{') => Input::from_json(object.get().as_bytes(), usize::MAX)?,
        Some(other) => {
            let parsed = BTreeMap::deserialize(Value::Json(other));
            pairs = parsed.map_err(|_| Error::invalid("'parameters' must be a map, or pairs such as name=value"))?;
            Input::from_query(pairs.iter().map(|(name, value)| (name.as_str(), value.as_str())))
        }
    };
    let wrap_ttl = Some(request.wrap_ttl.0).filter(|ttl| !ttl.is_zero());
    let settled = Explanation::without_rules;
    let explanation = match holder.map(|holder| (holder, holder.below(&namespace))) {
        _ if access == Access::Public => settled(true, Reason::PublicRoute, "the route needs no token"),
        None => settled(false, Reason::DisabledEntity, "the token's entity is disabled or has been deleted"),
        Some((_, None)) => settled(false, Reason::OtherNamespace, "the path is outside the token's namespace"),
        Some((holder, Some(below))) => {
            let question = Question { below, path, caseless_from, action, input, wrap_ttl };
            Explanation::of(&holder.acl, &question, access != Access::Policy)
        }
    };
    Reply::data(&Shown { namespace: &namespace.path, path, operation: action, explanation })
}

fn resultant_acl(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    #[derive(Default, Serialize)]
    struct Shown {
        root: bool,
        #[serde(skip_serializing_if = "BTreeMap::is_empty")]
        exact_paths: BTreeMap<String, Granted>,
        #[serde(skip_serializing_if = "BTreeMap::is_empty")]
        glob_paths: BTreeMap<String, Granted>,
    }
    #[derive(Serialize)]
    struct Granted {
        capabilities: Vec<&'static str>,
    }
    let caller = call.caller()?;
    let mut by_pattern = BTreeMap::<_, Vec<_>>::new();
    for (pattern, rules) in caller.acl.patterns() {
        by_pattern.entry(pattern).or_default().extend(rules.iter().map(|rule| rule.capabilities));
    }
    let mut shown = Shown { root: caller.acl.is_root(), ..Shown::default() };
    for (pattern, capabilities) in by_pattern {
        let text = format!("{}{pattern}", caller.namespace.path);
        let paths = if pattern.literal().is_some() { &mut shown.exact_paths } else { &mut shown.glob_paths };
        // As in Vault, a plain prefix is shown without its star.
        let text = text.strip_suffix('*').filter(|_| !text.contains('+')).unwrap_or(&text);
        paths.insert(text.into(), Granted { capabilities: Capabilities::granted_by(capabilities).shown() });
    }
    Reply::data(&shown)
}
