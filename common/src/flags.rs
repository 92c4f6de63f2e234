//! Command-line flags in Go's style: one dash or two, and a value after `=` or a space.
//!
//! A program declares a table of [`Flag`]s, from which both the parsing and the help text come.

use std::ffi::OsString;
use std::fmt::Write;

#[derive(Clone, Copy, Debug)]
pub struct Flag {
    name: &'static str,
    /// What the help calls the value. A switch has none.
    value: Option<&'static str>,
    help: &'static str,
}

impl Flag {
    /// `-name`, or `-name=false`.
    pub const fn switch(name: &'static str, help: &'static str) -> Self {
        Self { name, value: None, help }
    }

    /// `-name=VALUE` or `-name VALUE`. It may be repeated.
    pub const fn value(name: &'static str, value: &'static str, help: &'static str) -> Self {
        Self { name, value: Some(value), help }
    }
}

/// Names the flag but never its value, which may be a token.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// `-h` or `-help` was given: print the help and succeed.
    #[error("help was asked for")]
    Help,
    #[error("unknown flag -{}", .0.escape_debug())]
    Unknown(String),
    #[error("the flag -{0} needs a value")]
    MissingValue(&'static str),
    #[error("the flag -{0} takes only true or false")]
    NotBoolean(&'static str),
    #[error("an argument is not valid UTF-8")]
    NotUnicode,
}

#[derive(Default)]
pub struct Parsed {
    given: Vec<(&'static str, String)>,
    /// What follows the flags: everything from the first argument that is not one, or after `--`.
    pub arguments: Vec<String>,
}

impl Parsed {
    pub fn switch(&self, name: &str) -> bool {
        self.value(name).and_then(parse_bool).unwrap_or(false)
    }

    /// The last value given.
    pub fn value(&self, name: &str) -> Option<&str> {
        self.values(name).last()
    }

    pub fn values<'p>(&'p self, name: &str) -> impl Iterator<Item = &'p str> {
        self.given.iter().filter(move |(given, _)| *given == name).map(|(_, value)| value.as_str())
    }
}

/// `arguments` excludes the program's name: pass `std::env::args_os().skip(1)`.
pub fn parse(flags: &[Flag], arguments: impl IntoIterator<Item = impl Into<OsString>>) -> Result<Parsed, Error> {
    let arguments = arguments.into_iter().map(|argument| argument.into().into_string().map_err(|_| Error::NotUnicode));
    let mut arguments = arguments.collect::<Result<Vec<_>, _>>()?.into_iter().peekable();
    let mut given = Vec::new();
    while let Some(argument) = arguments.next_if(|argument| argument.len() > 1 && argument.starts_with('-')) {
        if argument == "--" {
            break;
        }
        let bare = argument.strip_prefix("--").unwrap_or(&argument[1..]);
        let (name, attached) = bare.split_once('=').map_or((bare, None), |(name, value)| (name, Some(value)));
        let Some(flag) = flags.iter().find(|flag| flag.name == name) else {
            return Err(if matches!(name, "h" | "help") { Error::Help } else { Error::Unknown(name.to_owned()) });
        };
        let value = match (flag.value, attached) {
            (None, Some(value)) if parse_bool(value).is_none() => return Err(Error::NotBoolean(flag.name)),
            (_, Some(value)) => value.to_owned(),
            (None, None) => "true".to_owned(),
            (Some(_), None) => arguments.next().ok_or(Error::MissingValue(flag.name))?,
        };
        given.push((flag.name, value));
    }
    Ok(Parsed { given, arguments: arguments.collect() })
}

/// The flags' part of a help text.
pub fn help(flags: &[Flag]) -> String {
    let spelling = |flag: &Flag| flag.value.map_or(flag.name.to_owned(), |value| format!("{}={value}", flag.name));
    let width = flags.iter().map(|flag| spelling(flag).len()).max().unwrap_or(0);
    flags.iter().fold(String::new(), |mut text, flag| {
        let _ = writeln!(text, "  -{:width$}  {}", spelling(flag), flag.help);
        text
    })
}

/// Go's spellings of a boolean, in any case.
pub fn parse_bool(text: &str) -> Option<bool> {
    match text.to_ascii_lowercase().as_str() {
        "1" | "t" | "true" => Some(true),
        "0" | "f" | "false" => Some(false),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FLAGS: &[Flag] = &[Flag::value("config", "PATH", "A file."), Flag::switch("dev", "Development mode.")];

    #[test]
    fn every_spelling_is_read() {
        let line = ["-config=a=b", "--config", "-c", "--dev", "-config", "", "rest", "-dev=false"];
        let parsed = parse(FLAGS, line).unwrap();
        assert_eq!(parsed.values("config").collect::<Vec<_>>(), ["a=b", "-c", ""]);
        assert!(parsed.switch("dev"));
        assert_eq!(parsed.arguments, ["rest", "-dev=false"]);

        let parsed = parse(FLAGS, ["-dev", "-dev=0", "--", "-config"]).unwrap();
        assert!(!parsed.switch("dev"));
        assert_eq!(parsed.arguments, ["-config"]);
    }

    #[test]
    fn mistakes_name_the_flag_and_not_its_value() {
        let error = |argument| parse(FLAGS, [argument]).err().unwrap();
        assert_eq!(error("--token=hunter2").to_string(), "unknown flag -token");
        assert_eq!(error("-config"), Error::MissingValue("config"));
        assert_eq!(error("-dev=maybe"), Error::NotBoolean("dev"));
        assert_eq!(error("-h"), Error::Help);
    }

    #[test]
    fn help_lines_up() {
        assert_eq!(help(FLAGS), "  -config=PATH  A file.\n  -dev          Development mode.\n");
    }
}
