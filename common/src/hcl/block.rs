//! Typed reading of a document, which remembers the keys that were asked for.

use std::collections::HashMap;
use std::fmt::Display;

use super::{Document, Entry, Error, FromValue, Position, Usage, Value};

/// The body of a block, or the whole document. Keys match in any case, as in HCL1, and a JSON `null` is absent.
#[derive(Clone)]
pub struct Block<'d> {
    document: &'d Document,
    position: Option<Position>,
    entries: Vec<&'d Entry>,
}

/// A key and its value, for what [`Block::get`] cannot express.
#[derive(Clone, Copy)]
pub struct Attribute<'d> {
    document: &'d Document,
    entry: &'d Entry,
}

impl<'d> Block<'d> {
    pub(super) fn root(document: &'d Document) -> Self {
        Self { document, position: None, entries: document.entries.iter().collect() }
    }

    /// Reads a `String`, `PathBuf`, `bool`, integer, `Duration` or `Vec` of them. See [`FromValue`].
    pub fn get<T: FromValue>(&self, key: &str) -> Result<Option<T>, Error> {
        self.attribute(key)?.map(|attribute| attribute.get()).transpose()
    }

    pub fn require<T: FromValue>(&self, key: &str) -> Result<T, Error> {
        self.get(key)?.ok_or_else(|| self.error(format!("{key:?} is required")))
    }

    /// Reads a `T` and converts it. A refusal reads `"key" <message>`, at the key's position.
    pub fn get_with<T: FromValue, U, E: Display>(
        &self,
        key: &str,
        convert: impl FnOnce(T) -> Result<U, E>,
    ) -> Result<Option<U>, Error> {
        self.get(key)?.map(|value| convert(value).map_err(|message| self.key_error(key, message))).transpose()
    }

    pub fn attribute(&self, key: &str) -> Result<Option<Attribute<'d>>, Error> {
        match self.take(key, Usage::Read).as_slice() {
            [] => Ok(None),
            [entry] => Ok(Some(Attribute { document: self.document, entry })),
            [first, second, ..] => Err(self.repeated(second, first.position)),
        }
    }

    /// Every key with its value, for a block whose keys are the user's own.
    pub fn attributes(&self) -> Result<Vec<Attribute<'d>>, Error> {
        let mut seen = HashMap::new();
        let attribute = |&entry: &&'d Entry| {
            entry.usage.set(Usage::Read);
            match seen.insert(&entry.key, entry.position) {
                None => Ok(Attribute { document: self.document, entry }),
                Some(first) => Err(self.repeated(entry, first)),
            }
        };
        self.entries.iter().map(attribute).collect()
    }

    /// `key {…}`. If it is written in several parts they are joined, and none may repeat another's attribute.
    pub fn block(&self, key: &str) -> Result<Option<Self>, Error> {
        Ok(self.blocks(key)?.into_iter().reduce(|mut whole, part| {
            whole.entries.extend(part.entries);
            whole
        }))
    }

    /// Each `key {…}`.
    pub fn blocks(&self, key: &str) -> Result<Vec<Self>, Error> {
        let mut blocks = Vec::new();
        for entry in self.take(key, Usage::Opened) {
            blocks.extend(self.open(entry).ok_or_else(|| self.at(entry, format!("{key:?} must be a block")))?);
        }
        Ok(blocks)
    }

    /// Each `key "label" {…}`, with its label.
    pub fn labelled(&self, key: &str) -> Result<Vec<(&'d str, Self)>, Error> {
        let example = format!("{key} \"name\" {{ … }}");
        let mut found = Vec::new();
        for outer in self.blocks(key)? {
            found.extend(outer.children(key, &example)?);
        }
        Ok(found)
    }

    /// The blocks under the next label, with those labels. `key` and `example` are for the error if it is missing.
    pub fn children(&self, key: &str, example: &str) -> Result<Vec<(&'d str, Self)>, Error> {
        let unlabelled = || format!("{key:?} needs a label, as in {example}");
        let mut found = Vec::new();
        for &entry in &self.entries {
            entry.usage.set(Usage::Opened);
            let blocks = self.open(entry).filter(|blocks| !blocks.is_empty());
            let blocks = blocks.ok_or_else(|| self.at(entry, unlabelled()))?;
            found.extend(blocks.into_iter().map(|block| (entry.key.as_str(), block)));
        }
        Ok(found)
    }

    /// Every key with its value, without counting any as read.
    pub fn peek(&self) -> impl Iterator<Item = (&'d str, &'d Value)> {
        self.entries.iter().map(|entry| (entry.key.as_str(), &entry.value))
    }

    /// Whether the key is there. It then counts as known, along with anything inside it.
    pub fn accept(&self, key: &str) -> bool {
        !self.take(key, Usage::Read).is_empty()
    }

    /// An error at the start of this block.
    pub fn error(&self, message: impl Display) -> Error {
        self.document.error(self.position, message.to_string())
    }

    /// `"key" <message>`, at the key if it is there.
    pub fn key_error(&self, key: &str, message: impl Display) -> Error {
        let position = self.named(key).next().map(|entry| entry.position).or(self.position);
        self.document.error(position, format!("{key:?} {message}"))
    }

    fn named(&self, key: &str) -> impl Iterator<Item = &'d Entry> {
        self.entries.iter().copied().filter(move |entry| entry.key.eq_ignore_ascii_case(key))
    }

    fn take(&self, key: &str, usage: Usage) -> Vec<&'d Entry> {
        self.named(key).inspect(|entry| entry.usage.set(usage)).filter(|entry| entry.value != Value::Null).collect()
    }

    fn open(&self, entry: &'d Entry) -> Option<Vec<Self>> {
        let position = Some(entry.position);
        let block = |body: &'d [Entry]| Self { document: self.document, position, entries: body.iter().collect() };
        Some(entry.value.bodies()?.into_iter().map(block).collect())
    }

    fn at(&self, entry: &Entry, message: String) -> Error {
        self.document.error(Some(entry.position), message)
    }

    fn repeated(&self, entry: &Entry, first: Position) -> Error {
        self.at(entry, Error::repeated(entry, first).message)
    }
}

impl<'d> Attribute<'d> {
    pub fn key(&self) -> &'d str {
        &self.entry.key
    }

    pub fn value(&self) -> &'d Value {
        &self.entry.value
    }

    pub fn get<T: FromValue>(&self) -> Result<T, Error> {
        T::from_value(self.value()).map_err(|expected| self.error(format_args!("must be {expected}")))
    }

    /// `"key" <message>`, at the key.
    pub fn error(&self, message: impl Display) -> Error {
        self.document.error(Some(self.entry.position), format!("{:?} {message}", self.key()))
    }
}
