//! `sys/internal/specs/openapi` and `?help=1`, both from the declarations of the routes.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use serde::Serialize;

use crate::backend::describe::{Field, Kind};
use crate::backend::{Access, Call, Declared, NoInput, Operation, Reply, Result, Route, Routes};
use crate::mount::{self, Mount};
use crate::storage::keys::ROOT_NAMESPACE;

/// Each adds tens of kilobytes.
const MOST_MOUNTS: usize = 1000;

pub(crate) fn routes() -> Vec<Route> {
    let summary = "Describes, as an OpenAPI document, the mounts that the caller can use.";
    vec![Route::new("internal/specs/openapi", summary).on(Operation::Read, read).access(Access::Public)]
}

fn read(call: &mut Call<'_, '_>, _: NoInput) -> Result<Reply> {
    let mut usable = Vec::new();
    if let Some((caller, below)) = call.caller.and_then(|caller| Some((caller, caller.below(call.namespace)?))) {
        usable = mount::all(call.txn, &call.namespace.id)?;
        usable.retain(|mount| caller.acl.allows_anything_under(below, &mount.path));
        usable.sort_by(|one, other| one.path.cmp(&other.path));
    }
    let mut document = Document::new();
    for mount in usable.iter().take(MOST_MOUNTS) {
        offered(mount, call.backends.routes(mount)?).iter().for_each(|route| document.add(mount, &mount.path, route));
    }
    let warning = (usable.len() > MOST_MOUNTS).then(|| format!("only the first {MOST_MOUNTS} mounts are described"));
    Ok(Reply::bare(&document)?.warn_if(warning))
}

/// Describes the routes that match `path`, which is within the mount, or lists them all if none does.
pub(crate) fn help(mount: &Mount, routes: &Routes, path: &str) -> Result<Reply> {
    #[derive(Serialize)]
    struct Help {
        help: String,
        openapi: Document,
    }
    let mut shown = offered(mount, routes);
    let is_specific = !path.is_empty() && shown.iter().any(|route| route.matches(path));
    shown.retain(|route| !is_specific || route.matches(path));
    let (mut help, mut openapi) = (String::new(), Document::new());
    for operations in shown.chunk_by(|one, other| one.pattern == other.pattern && one.summary == other.summary) {
        operations.iter().for_each(|route| openapi.add(mount, "", route));
        write_help(&mut help, operations, is_specific).map_err(crate::error::Error::internal)?;
    }
    Reply::bare(&Help { help, openapi })
}

fn offered<'r>(mount: &Mount, routes: &'r Routes) -> Vec<Declared<'r>> {
    let mut all: Vec<_> = routes.declared().collect();
    all.retain(|route| !route.is_root_only || mount.namespace == ROOT_NAMESPACE);
    // Beside other routes, one that takes any path only answers mistakes.
    let takes_any = |route: &Declared<'_>| route.pattern.starts_with('{') && route.pattern.ends_with("*}");
    if !all.iter().all(|route| route.pattern.starts_with('{')) {
        all.retain(|route| !takes_any(route) || route.pattern.contains('/'));
    }
    all
}

fn write_help(out: &mut String, operations: &[Declared<'_>], with_fields: bool) -> std::fmt::Result {
    let Some(route) = operations.first() else { return Ok(()) };
    let names: Vec<_> = operations.iter().map(|route| route.operation.as_str()).collect();
    let access = match route.access {
        Access::Public => "; needs no token",
        Access::Policy => "",
        Access::Sudo | Access::Ceremony(_) => "; needs sudo",
    };
    writeln!(out, "{} ({}{access})\n    {}", route.pattern, names.join(", "), route.summary)?;
    for route in operations.iter().filter(|_| with_fields) {
        for (place, field) in (route.fields)().iter().enumerate() {
            if place == 0 {
                writeln!(out, "\n    Parameters of {}:", route.operation.as_str())?;
            }
            let schema = Schema::of(&field.kind);
            let kind = schema.choices.map_or_else(|| schema.kind.unwrap_or("any").into(), |all| all.join(" | "));
            writeln!(out, "        {} ({kind}{})", field.name, if field.is_required { ", required" } else { "" })?;
        }
    }
    writeln!(out)
}

#[derive(Serialize)]
struct Document {
    openapi: &'static str,
    info: Info,
    paths: BTreeMap<String, PathItem>,
    #[serde(skip)]
    operation_ids: BTreeSet<String>,
}

#[derive(Serialize)]
struct Info {
    title: &'static str,
    description: &'static str,
    version: &'static str,
}

#[derive(Serialize)]
struct PathItem {
    description: &'static str,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    parameters: Vec<Parameter>,
    /// Those that all its operations have.
    #[serde(flatten)]
    marks: Marks,
    #[serde(flatten)]
    methods: BTreeMap<&'static str, Method>,
}

#[derive(Clone, Copy, Serialize)]
struct Marks {
    #[serde(rename = "x-vault-sudo", skip_serializing_if = "std::ops::Not::not")]
    needs_sudo: bool,
    #[serde(rename = "x-vault-unauthenticated", skip_serializing_if = "std::ops::Not::not")]
    is_public: bool,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Method {
    summary: &'static str,
    operation_id: String,
    tags: [&'static str; 1],
    #[serde(flatten)]
    marks: Marks,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    parameters: Vec<Parameter>,
    #[serde(skip_serializing_if = "Option::is_none")]
    request_body: Option<Body>,
    responses: BTreeMap<&'static str, Response>,
}

#[derive(Serialize)]
struct Parameter {
    name: &'static str,
    #[serde(rename = "in")]
    place: &'static str,
    required: bool,
    schema: Schema,
}

#[derive(Serialize)]
struct Body {
    content: BTreeMap<&'static str, Content>,
}

#[derive(Serialize)]
struct Content {
    schema: Schema,
}

#[derive(Serialize)]
struct Response {
    description: &'static str,
}

#[derive(Default, Serialize)]
struct Schema {
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    kind: Option<&'static str>,
    #[serde(rename = "enum", skip_serializing_if = "Option::is_none")]
    choices: Option<&'static [&'static str]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    items: Option<Box<Schema>>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    properties: BTreeMap<&'static str, Schema>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    required: Vec<&'static str>,
}

impl Document {
    fn new() -> Self {
        let description = "Every path is below `/v1`.";
        let info = Info { title: "Strongroom API", description, version: env!("CARGO_PKG_VERSION") };
        Self { openapi: "3.0.2", info, paths: BTreeMap::new(), operation_ids: BTreeSet::new() }
    }

    fn add(&mut self, mount: &Mount, prefix: &str, route: &Declared<'_>) {
        if !route.operation.is_listing() {
            return self.add_at(mount, prefix, route.pattern, route);
        }
        if let Some((top, _)) = route.pattern.rsplit_once('{').filter(|_| route.pattern.ends_with("*}")) {
            self.add_at(mount, prefix, top, route);
        }
        self.add_at(mount, prefix, route.pattern, route);
    }

    /// A listing has a path of its own, with a final slash, since it shares its method with a read.
    fn add_at(&mut self, mount: &Mount, prefix: &str, pattern: &'static str, route: &Declared<'_>) {
        let mut path = format!("/{prefix}{}", pattern.replace(['*', '+'], ""));
        if route.operation.is_listing() && !path.ends_with('/') {
            path.push('/');
        }
        let (verb, mut method) = Method::of(mount, route);
        method.operation_id = self.operation_id(route.operation, &path);
        let names = pattern.split('/').filter_map(|segment| segment.strip_prefix('{'));
        let in_path =
            |name: &'static str| Parameter::new(name.trim_end_matches(['*', '+', '}']), "path", &Kind::Text, true);
        let item = self.paths.entry(path).or_insert_with(|| PathItem {
            description: route.summary,
            parameters: names.map(in_path).collect(),
            marks: method.marks,
            methods: BTreeMap::new(),
        });
        item.marks.needs_sudo &= method.marks.needs_sudo;
        item.marks.is_public &= method.marks.is_public;
        match item.methods.get_mut(verb) {
            Some(earlier) => earlier.absorb(method),
            None => drop(item.methods.insert(verb, method)),
        }
    }

    fn operation_id(&mut self, operation: Operation, path: &str) -> String {
        let words: Vec<_> =
            path.split(|letter: char| !letter.is_alphanumeric()).filter(|word| !word.is_empty()).collect();
        let mut id = format!("{}-{}", operation.as_str(), words.join("-"));
        while !self.operation_ids.insert(id.clone()) {
            id.push('_');
        }
        id
    }
}

impl Method {
    fn of(mount: &Mount, route: &Declared<'_>) -> (&'static str, Self) {
        let tag = match mount.path.as_str() {
            "sys/" => "system",
            "identity/" => "identity",
            _ if mount.is_auth() => "auth",
            _ => "secrets",
        };
        let (verb, media_type) = match route.operation {
            Operation::Read | Operation::List | Operation::Scan => ("get", None),
            Operation::Delete => ("delete", None),
            Operation::Write => ("post", Some("application/json")),
            Operation::Patch => ("patch", Some("application/merge-patch+json")),
        };
        let mut fields = (route.fields)();
        if route.operation.is_listing() {
            fields.push(Field { name: route.operation.as_str(), kind: Kind::OneOf(&["true"]), is_required: true });
        }
        let in_query = fields.iter().filter(|_| media_type.is_none());
        let body = |media_type| Body { content: [(media_type, Content { schema: Schema::object(&fields) })].into() };
        let method = Self {
            summary: route.summary,
            operation_id: String::new(),
            tags: [tag],
            marks: Marks {
                needs_sudo: matches!(route.access, Access::Sudo | Access::Ceremony(_)),
                is_public: route.access == Access::Public,
            },
            parameters: in_query
                .map(|field| Parameter::new(field.name, "query", &field.kind, field.is_required))
                .collect(),
            request_body: media_type.map(body),
            responses: [("2XX", Response { description: "Success" })].into(),
        };
        (verb, method)
    }

    /// A list and a scan are one GET, so neither's flag is required.
    fn absorb(&mut self, other: Self) {
        let is_new = |new: &Parameter| self.parameters.iter().all(|own| own.name != new.name);
        let new: Vec<_> = other.parameters.into_iter().filter(is_new).collect();
        if !new.is_empty() {
            self.parameters.extend(new);
            self.parameters.iter_mut().for_each(|parameter| parameter.required = false);
        }
    }
}

impl Parameter {
    fn new(name: &'static str, place: &'static str, kind: &Kind, required: bool) -> Self {
        Self { name, place, required, schema: Schema::of(kind) }
    }
}

impl Schema {
    fn of(kind: &Kind) -> Self {
        let plain = |kind| Self { kind: Some(kind), ..Self::default() };
        match kind {
            Kind::Boolean => plain("boolean"),
            Kind::Integer => plain("integer"),
            Kind::Number => plain("number"),
            Kind::Text => plain("string"),
            Kind::OneOf(choices) => Self { choices: Some(choices), ..plain("string") },
            Kind::List(item) => Self { items: Some(Self::of(item).into()), ..plain("array") },
            Kind::Map => plain("object"),
            Kind::Any => Self::default(),
        }
    }

    fn object(fields: &[Field]) -> Self {
        Self {
            properties: fields.iter().map(|field| (field.name, Self::of(&field.kind))).collect(),
            required: fields.iter().filter(|field| field.is_required).map(|field| field.name).collect(),
            ..Self::of(&Kind::Map)
        }
    }
}
