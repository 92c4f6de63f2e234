//! The nested objects of a JSON text, with every other value left as it was written.
//!
//! `serde_json::Value` would round numbers, stop at 128 levels and leave copies of secrets behind. This borrows from
//! the text, reads it once and never recurses.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::collections::btree_map::Range;

use serde::Deserialize;
use serde_json::value::RawValue;
use strongroom_core::backend::{Error, Result, Value};

/// Bounds the memory that one request can take. A secret of 1 MiB cannot hold as many.
const MOST_KEYS: usize = 250_000;

const ROOT: ObjectId = 0;

type ObjectId = usize;

/// The object that a member is in, and its name with escapes resolved.
type Place<'j> = (ObjectId, Cow<'j, str>);

pub struct Tree<'j> {
    members: BTreeMap<Place<'j>, Member<'j>>,
    last_object: ObjectId,
}

#[derive(Clone, Copy)]
struct Member<'j> {
    quoted_name: &'j str,
    value: Node<'j>,
}

#[derive(Clone, Copy)]
enum Node<'j> {
    Object(ObjectId),
    Other(&'j str),
}

impl<'j> Tree<'j> {
    /// `json` is an object whose syntax has been checked. Of a repeated name the last value counts.
    pub fn parse(json: &'j str) -> Result<Self> {
        let mut tree = Self { members: BTreeMap::new(), last_object: ROOT };
        let mut rest = json.strip_prefix('{').ok_or_else(|| Error::internal("a secret is not a JSON object"))?;
        let mut open = vec![ROOT];
        while let Some(&object) = open.last() {
            if take_mark(&mut rest, '}') {
                open.pop();
                continue;
            }
            if tree.members.len() == MOST_KEYS {
                return Err(Error::TooLarge(format!("the data has more keys than the limit of {MOST_KEYS}")));
            }
            take_mark(&mut rest, ',');
            let name = take_value(&mut rest)?;
            take_mark(&mut rest, ':');
            let value = if take_mark(&mut rest, '{') {
                open.push(tree.new_object());
                Node::Object(tree.last_object)
            } else {
                Node::Other(take_value(&mut rest)?.get())
            };
            // A name with half a surrogate pair has no other form than the one it came in.
            let plain_name = Value::Json(name).text().unwrap_or(name.get().into());
            tree.members.insert((object, plain_name), Member { quoted_name: name.get(), value });
        }
        Ok(tree)
    }

    pub fn merge(&mut self, patch: &Self) {
        let mut pending = vec![(ROOT, ROOT)];
        while let Some((target, source)) = pending.pop() {
            for ((_, name), member) in patch.members_of(source) {
                let place = (target, name.clone());
                let old = self.members.remove(&place).map(|member| member.value);
                let value = match member.value {
                    Node::Other("null") => continue,
                    Node::Other(_) => member.value,
                    Node::Object(source) => {
                        let target = if let Some(Node::Object(old)) = old { old } else { self.new_object() };
                        pending.push((target, source));
                        Node::Object(target)
                    }
                };
                self.members.insert(place, Member { value, ..*member });
            }
        }
    }

    pub fn write(&self, out: &mut String) {
        self.write_with(out, |node, _| node);
    }

    pub fn write_keys(&self, out: &mut String, most_levels: usize) {
        self.write_with(out, |node, level| match node {
            Node::Object(object) if level < most_levels && self.members_of(object).next().is_some() => node,
            _ => Node::Other("null"),
        });
    }

    fn write_with(&self, out: &mut String, shown: impl Fn(Node<'j>, usize) -> Node<'j>) {
        out.push('{');
        let mut open = vec![self.members_of(ROOT)];
        while let Some(members) = open.last_mut() {
            let Some((_, member)) = members.next() else {
                out.push('}');
                open.pop();
                continue;
            };
            if !out.ends_with('{') {
                out.push(',');
            }
            out.extend([member.quoted_name, ":"]);
            match shown(member.value, open.len()) {
                Node::Other(json) => out.push_str(json),
                Node::Object(object) => {
                    out.push('{');
                    open.push(self.members_of(object));
                }
            }
        }
    }

    fn members_of(&self, object: ObjectId) -> Range<'_, Place<'j>, Member<'j>> {
        self.members.range((object, Cow::Borrowed(""))..(object + 1, Cow::Borrowed("")))
    }

    fn new_object(&mut self) -> ObjectId {
        self.last_object += 1;
        self.last_object
    }
}

/// Skips white space, then `mark` if it is next.
fn take_mark(rest: &mut &str, mark: char) -> bool {
    *rest = rest.trim_ascii_start();
    rest.strip_prefix(mark).map(|after| *rest = after.trim_ascii_start()).is_some()
}

fn take_value<'j>(rest: &mut &'j str) -> Result<&'j RawValue> {
    let value = <&RawValue>::deserialize(&mut serde_json::Deserializer::from_str(rest)).map_err(Error::internal)?;
    *rest = &rest[value.get().len()..];
    Ok(value)
}
