//! HCL1 and its JSON spelling, as configuration files and ACL policies are written.
//!
//! Both parse to one tree, in which `listener "tcp" {…}`, `"listener": {"tcp": {…}}` and
//! `"listener": [{"tcp": [{…}]}]` read alike. Blocks may repeat; attributes may not. Errors give a position and
//! may name a key, but never quote a value.
//!
//! Start with [`parse`] or [`read_file`], read what you know through [`Document::root`], then ask
//! [`Document::unknown_keys`] for what was left.

mod block;
mod lexer;
mod parser;
#[cfg(test)]
mod tests;
mod value;

use std::cell::Cell;
use std::fmt;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

pub use block::{Attribute, Block};
pub use value::FromValue;

pub const MAX_BYTES: usize = 4 << 20;
pub const MAX_DEPTH: usize = 32;

/// Parses HCL1, or JSON if the text starts with `{`. It may be UTF-8 or UTF-16.
pub fn parse(source: impl AsRef<[u8]>) -> Result<Document, Error> {
    if source.as_ref().len() > MAX_BYTES {
        return Err(Error::new(None, format!("the text is larger than the limit of {} MiB", MAX_BYTES >> 20)));
    }
    let text = crate::text::normalise(source.as_ref()).map_err(|error| Error::new(None, error.to_string()))?;
    Ok(Document { file: None, entries: parser::parse(&text)? })
}

/// Like [`parse`], with the file's name in every error.
pub fn read_file(path: &Path) -> Result<Document, Error> {
    let file: Option<Arc<str>> = Some(path.display().to_string().into());
    let mut source = Vec::new();
    let parsed = std::fs::File::open(path)
        .and_then(|opened| opened.take(MAX_BYTES as u64 + 1).read_to_end(&mut source))
        .map_err(|error| Error::new(None, format!("cannot be read: {error}")))
        .and_then(|_| parse(source));
    match parsed {
        Ok(document) => Ok(Document { file, ..document }),
        Err(error) => Err(Error { file, ..error }),
    }
}

pub struct Document {
    file: Option<Arc<str>>,
    entries: Vec<Entry>,
}

impl Document {
    pub fn root(&self) -> Block<'_> {
        Block::root(self)
    }

    /// The keys that nothing has read so far, in order. Each displays as a complete warning.
    pub fn unknown_keys(&self) -> Vec<UnknownKey> {
        let mut found = Vec::new();
        self.find_unknown(&self.entries, "", &mut found);
        found
    }

    fn find_unknown(&self, entries: &[Entry], within: &str, found: &mut Vec<UnknownKey>) {
        for entry in entries {
            let path = || if within.is_empty() { entry.key.clone() } else { format!("{within}.{}", entry.key) };
            match entry.usage.get() {
                Usage::Unread => {
                    let warning = self.error(Some(entry.position), format!("unknown key {:?}", path()));
                    found.push(UnknownKey { key: entry.key.clone(), position: entry.position, warning });
                }
                Usage::Opened => {
                    for body in entry.value.bodies().unwrap_or_default() {
                        self.find_unknown(body, &path(), found);
                    }
                }
                Usage::Read => {}
            }
        }
    }

    fn error(&self, position: Option<Position>, message: String) -> Error {
        Error { file: self.file.clone(), position, message }
    }
}

/// Has no `Debug`, since configuration may hold credentials.
#[derive(PartialEq)]
pub enum Value {
    Null,
    Bool(bool),
    /// Decimal, with the digits that were written.
    Number(String),
    String(String),
    List(Vec<Value>),
    Object(Vec<Entry>),
}

impl Value {
    /// The blocks that this value spells: one object, or a list of them.
    fn bodies(&self) -> Option<Vec<&[Entry]>> {
        match self {
            Self::Object(entries) => Some(vec![entries]),
            Self::List(items) => Some(items.iter().map(Self::bodies).collect::<Option<Vec<_>>>()?.concat()),
            Self::Null => Some(Vec::new()),
            _ => None,
        }
    }

    fn is_block(&self) -> bool {
        self.bodies().is_some_and(|bodies| !bodies.is_empty())
    }
}

pub struct Entry {
    pub key: String,
    pub value: Value,
    pub position: Position,
    usage: Cell<Usage>,
}

impl PartialEq for Entry {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key && self.value == other.value
    }
}

#[derive(Clone, Copy)]
enum Usage {
    Unread,
    /// Read as a block, whose own keys may be unknown.
    Opened,
    Read,
}

/// Both count from 1, and columns count characters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub line: u32,
    pub column: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    pub file: Option<Arc<str>>,
    pub position: Option<Position>,
    pub message: String,
}

impl Error {
    fn new(position: impl Into<Option<Position>>, message: impl Into<String>) -> Self {
        Self { file: None, position: position.into(), message: message.into() }
    }

    fn repeated(entry: &Entry, first: Position) -> Self {
        Self::new(entry.position, format!("{:?} is set twice; it was first set on line {}", entry.key, first.line))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.file, self.position) {
            (Some(file), Some(Position { line, column })) => write!(f, "{file}:{line}:{column}: ")?,
            (Some(file), None) => write!(f, "{file}: ")?,
            (None, Some(Position { line, column })) => write!(f, "line {line}, column {column}: ")?,
            (None, None) => {}
        }
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

#[derive(Clone, Debug)]
pub struct UnknownKey {
    pub key: String,
    pub position: Position,
    warning: Error,
}

impl fmt::Display for UnknownKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.warning.fmt(f)
    }
}
