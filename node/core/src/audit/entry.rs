//! An entry in Vault's JSON, written straight into its line. What is empty is left out, as in Vault.

use std::borrow::Cow;
use std::io::{self, Write};

use serde::Serialize;
use strongroom_common::duration;

use super::Subject;
use super::conceal::{self, Veil, write};
use super::content::{Answer, Data, IssuedToken, WrapInfo, class_of_error};
use super::device::{Options, Target};
use super::output::Output;
use super::table::Table;
use crate::backend::Input;
use crate::error::{Error, Result};
use crate::http::{Method, Request, Response};
use crate::time::Time;
use crate::token::Caller;

/// Hashes are longer than what they stand for, so a client without a token could otherwise fill the disk cheaply.
const STRANGERS_ROOM: usize = 4096;
/// A hash is twenty times as long as the shortest string, so a stranger's small body could otherwise fill a disk.
const LONGEST_DATA: usize = 1 << 20;

pub(super) struct Entry<'e> {
    pub subject: &'e Subject,
    pub request: &'e Request,
    pub response: Option<&'e Response>,
    pub shared: Option<&'e Table>,
}

/// An entry as one device gets it.
struct Draft<'d> {
    entry: &'d Entry<'d>,
    output: &'d Output,
    time: Time,
    asked: Option<&'d Data<'d>>,
    answer: Option<&'d Answer<'d>>,
}

/// A JSON object whose members are being written.
struct Object<'o> {
    out: &'o mut Vec<u8>,
    is_empty: bool,
}

impl Entry<'_> {
    pub fn render<'o>(
        &self,
        outputs: impl Iterator<Item = &'o Output>,
        mut take: impl FnMut(&Output, Vec<u8>),
    ) -> Result<()> {
        let Request { method, query, body, .. } = self.request;
        let pairs = query.split('&').filter(|pair| !pair.is_empty());
        let pairs = pairs.map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        let pairs = pairs.filter(|(name, _)| !["list", "scan"].contains(name));
        let pairs: Vec<_> = pairs.map(|(name, value)| [name, value].map(conceal::from_query)).collect();
        // Whichever of the two a handler is given.
        let asked = match method {
            Method::Post | Method::Put | Method::Patch => Data::of_body(body),
            _ => Data::of_fields(query.as_bytes(), Input::from_query(pairs.iter().map(|[a, b]| (&**a, &**b)))),
        };
        let (answer, time) = (self.response.map(Answer::of), Time::now());
        for output in outputs {
            let draft = Draft { entry: self, output, time, asked: asked.as_ref(), answer: answer.as_ref() };
            take(output, draft.line().map_err(Error::internal)?);
        }
        Ok(())
    }
}

/// What a new device is tried with.
pub(super) fn trial(options: &Options) -> io::Result<Vec<u8>> {
    line(options, Time::now(), "request", |entry| {
        entry.object("request", |request| {
            request.put("id", &crate::random::uuid().to_string()).put("operation", "update");
            request.object("namespace", |namespace| _ = namespace.put("id", "root")).put("path", "sys/audit/test");
        });
    })
}

fn line(options: &Options, time: Time, kind: &str, fill: impl FnOnce(&mut Object<'_>)) -> io::Result<Vec<u8>> {
    let mut line = Vec::with_capacity(2048);
    if let Target::Syslog { priority, tag, .. } = &options.target {
        let time = jiff::Timestamp::from_nanosecond(time.unix_nanos().into()).map_err(io::Error::other)?;
        write!(line, "<{priority}>{} {tag}[{}]: ", time.strftime("%b %e %H:%M:%S"), std::process::id())?;
    }
    line.extend_from_slice(options.prefix.as_bytes());
    Object::write(&mut line, |entry| fill(entry.put("time", &time).put("type", kind)));
    line.push(b'\n');
    Ok(line)
}

impl Draft<'_> {
    fn line(&self) -> io::Result<Vec<u8>> {
        let Entry { subject, request, response, .. } = *self.entry;
        let kind = if response.is_some() { "response" } else { "request" };
        line(&self.output.options, self.time, kind, |entry| {
            match (&subject.caller, self.answer.and_then(|answer| answer.auth.as_ref())) {
                (Some(caller), _) => entry.object("auth", |auth| self.caller(caller, auth)),
                // A login is put down to whoever it has shown the client to be.
                (None, Some(issued)) => entry.object("auth", |auth| self.issued(issued, auth)),
                (None, None) => entry.object("auth", |auth| _ = auth.put("token_type", "default")),
            };
            entry.object("request", |object| self.request(object));
            if let Some(answer) = self.answer {
                entry.object("response", |object| self.response(answer, object));
            }
            let refusal = match response.zip(self.answer) {
                Some((response, answer)) => answer.error.clone().map(|message| (response.status, message)),
                None => subject.refusal.as_ref().map(|refusal| (refusal.status(), refusal.to_string())),
            };
            if let Some((status, message)) = refusal.filter(|(_, message)| !message.is_empty()) {
                let is_raw = self.output.options.log_raw;
                entry.put("error", if is_raw { message.as_str() } else { class_of_error(status, &message) });
            }
            if let Some(standby) = &request.forwarded_from {
                let address = standby.split_once("://").map_or(standby.as_str(), |(_, address)| address);
                entry.put("forwarded", &true).put("forwarded_from", address);
            }
        })
    }

    fn caller(&self, caller: &Caller, auth: &mut Object<'_>) {
        let token = &caller.found.token;
        let of_identity = caller.identity.as_ref().map_or(&[][..], |identity| identity.policies());
        let mut policies: Vec<_> = token.policies.iter().chain(of_identity).collect();
        policies.sort_unstable();
        policies.dedup();
        auth.hide("client_token", self.presented_token(), self.veil(&[]))
            .hide("accessor", &token.accessor, self.accessor_veil())
            .put("display_name", &token.display_name)
            .put("policies", &policies)
            .put("token_policies", &token.policies)
            .put("identity_policies", of_identity)
            .put("metadata", &token.meta)
            .put("remaining_uses", &token.uses_left)
            .put("entity_id", caller.entity_id())
            .put("token_type", token.kind())
            .put("token_ttl", &token.lifetime.creation_ttl.as_secs())
            .put("token_issue_time", &token.lifetime.issued);
        // Any other refusal came before a policy was asked.
        let status = self.entry.subject.refusal.as_ref().map(|refusal| refusal.status());
        if status.is_none_or(|status| status == 403) {
            auth.object("policy_results", |results| _ = results.put("allowed", &status.is_none()));
        }
    }

    fn issued(&self, token: &IssuedToken<'_>, auth: &mut Object<'_>) {
        auth.hide("client_token", &token.client_token, self.veil(&[]))
            .hide("accessor", &token.accessor, self.accessor_veil())
            .put("policies", &token.policies)
            .put("token_policies", &token.token_policies)
            .put("identity_policies", &token.identity_policies)
            .put("metadata", &token.metadata)
            .put("num_uses", &token.num_uses)
            .put("entity_id", &token.entity_id)
            .put("token_type", &token.token_type)
            .put("token_ttl", &token.lease_duration);
    }

    fn request(&self, object: &mut Object<'_>) {
        let Entry { subject, request, .. } = *self.entry;
        let accessor = subject.caller.as_ref().map_or("", |caller| &caller.found.token.accessor);
        object.put("id", &*subject.id.hyphenated().encode_lower(&mut [0; 36])).put("operation", subject.operation);
        self.mount(object)
            .hide("client_token", self.presented_token(), self.veil(&[]))
            .hide("client_token_accessor", accessor, self.accessor_veil())
            .object("namespace", |it| _ = it.put("id", &subject.namespace.id).put("path", &subject.namespace.path))
            .put("path", &self.path());
        if let Some(data) = self.asked {
            let exempt = subject.mount.as_ref().map_or(&[][..], |mount| &mount.tuning.audit_non_hmac_request_keys);
            let room = if subject.caller.is_some() { self.room() } else { self.room().min(STRANGERS_ROOM) };
            data.write(self.veil(exempt), room, object.name("data"));
        }
        let wrap_ttl = request.headers.wrap_ttl.as_deref().and_then(|ttl| duration::parse(ttl).ok());
        object
            .put("remote_address", &request.client_addr)
            .put("remote_port", &request.client_port)
            .put("wrap_ttl", &wrap_ttl.map(|ttl| ttl.as_secs()))
            .object("headers", |headers| self.headers(headers));
    }

    /// Vault once took tokens and accessors in the path. No route here does, but an old client may still send one.
    fn path(&self) -> Cow<'_, str> {
        let path = &self.entry.subject.path;
        let (route, rest) = path.strip_prefix("auth/token/").and_then(|rest| rest.split_once('/')).unwrap_or_default();
        let takes_one = ["lookup", "renew", "revoke"].iter().any(|start| route.starts_with(start));
        match self.veil(&[]).salt.filter(|_| takes_one && !rest.is_empty()) {
            Some(salt) => format!("auth/token/{route}/{}", salt.hash(rest.as_bytes())).into(),
            None => path.into(),
        }
    }

    fn headers(&self, headers: &mut Object<'_>) {
        for (name, rule) in self.entry.shared.iter().flat_map(|table| &table.headers) {
            let mut values = self.entry.request.headers.all.values(name);
            let Some(first) = values.next() else { continue };
            let (veil, out) = (self.veil_if(rule.hmac), headers.name(name));
            out.push(b'[');
            veil.text(first, out);
            for value in values {
                out.push(b',');
                veil.text(value, out);
            }
            out.push(b']');
        }
    }

    fn response(&self, answer: &Answer<'_>, object: &mut Object<'_>) {
        let Subject { mount, operation, .. } = self.entry.subject;
        let veil = self.veil(mount.as_ref().map_or(&[][..], |mount| &mount.tuning.audit_non_hmac_response_keys));
        if let Some(issued) = &answer.auth {
            object.object("auth", |auth| self.issued(issued, auth));
        }
        self.mount(object).object("secret", |secret| _ = secret.put("lease_id", &answer.lease_id));
        if let Some(data) = &answer.data {
            let is_elided = self.output.options.elide_list_responses && matches!(*operation, "list" | "scan");
            let out = object.name("data");
            if !(is_elided && data.write_counts(out)) {
                data.write(veil, self.room(), out);
            }
        }
        if let Some(message) = &answer.error {
            object.object("data", |data| _ = data.hide("error", message, veil.under("error")));
        }
        if let Some(warnings) = answer.warnings {
            // They may repeat what the client sent, as errors may.
            let mut shown = Vec::new();
            if veil.under("warnings").json(warnings.get(), false, self.room(), &mut shown).is_ok() {
                object.name("warnings").extend_from_slice(&shown);
            }
        }
        if let Some(wrapping) = &answer.wrap_info {
            object.object("wrap_info", |info| self.wrapping(wrapping, info));
        }
    }

    fn wrapping(&self, wrapping: &WrapInfo<'_>, info: &mut Object<'_>) {
        info.put("ttl", &wrapping.ttl)
            .hide("token", &wrapping.token, self.veil(&[]))
            .hide("accessor", &wrapping.accessor, self.accessor_veil())
            .put("creation_time", &wrapping.creation_time)
            .put("creation_path", &wrapping.creation_path)
            .hide("wrapped_accessor", &wrapping.wrapped_accessor, self.accessor_veil());
    }

    fn mount<'o, 'b>(&self, object: &'o mut Object<'b>) -> &'o mut Object<'b> {
        let Subject { mount: Some(mount), namespace, .. } = self.entry.subject else { return object };
        object
            .put("mount_point", &[&*namespace.path, &mount.path].concat())
            .put("mount_type", &mount.kind)
            .put("mount_accessor", &mount.accessor)
            .put("mount_class", if mount.is_auth() { "auth" } else { "secret" })
    }

    fn presented_token(&self) -> &str {
        self.entry.request.token.as_ref().map_or("", |token| token)
    }

    fn veil<'v>(&'v self, exempt: &'v [String]) -> Veil<'v> {
        Veil { exempt, ..self.veil_if(true) }
    }

    fn accessor_veil(&self) -> Veil<'_> {
        self.veil_if(self.output.options.hmac_accessor)
    }

    fn veil_if(&self, is_hashed: bool) -> Veil<'_> {
        Veil { salt: (is_hashed && !self.output.options.log_raw).then_some(&self.output.salt), exempt: &[] }
    }

    /// For each of the request's data, the response's and its warnings.
    fn room(&self) -> usize {
        let Options { log_raw, target, .. } = &self.output.options;
        (target.longest_line() / 4).min(if *log_raw { usize::MAX } else { LONGEST_DATA })
    }
}

impl Object<'_> {
    /// Returns whether it has any member.
    fn write(out: &mut Vec<u8>, fill: impl FnOnce(&mut Object<'_>)) -> bool {
        out.push(b'{');
        let mut object = Object { out, is_empty: true };
        fill(&mut object);
        object.out.push(b'}');
        !object.is_empty
    }

    /// `name` needs no escaping. The caller writes the value.
    fn name(&mut self, name: &str) -> &mut Vec<u8> {
        let start: &[u8] = if std::mem::take(&mut self.is_empty) { b"\"" } else { b",\"" };
        [start, name.as_bytes(), b"\":"].iter().for_each(|part| self.out.extend_from_slice(part));
        self.out
    }

    /// Takes the member back unless `value` says that it has written something worth keeping.
    fn member(&mut self, name: &str, value: impl FnOnce(&mut Vec<u8>) -> bool) -> &mut Self {
        let (start, was_empty) = (self.out.len(), self.is_empty);
        if !value(self.name(name)) {
            self.out.truncate(start);
            self.is_empty = was_empty;
        }
        self
    }

    fn put(&mut self, name: &str, value: &(impl Serialize + ?Sized)) -> &mut Self {
        self.member(name, |out| {
            let start = out.len();
            write(value, out);
            !matches!(&out[start..], b"null" | b"\"\"" | b"0" | b"[]" | b"{}")
        })
    }

    fn hide(&mut self, name: &str, text: &str, veil: Veil<'_>) -> &mut Self {
        if !text.is_empty() {
            veil.text(text.as_bytes(), self.name(name));
        }
        self
    }

    fn object(&mut self, name: &str, fill: impl FnOnce(&mut Object<'_>)) -> &mut Self {
        self.member(name, |out| Object::write(out, fill))
    }
}
