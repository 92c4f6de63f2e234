//! Reads a seal's settings from its stanza and the environment. No error quotes a value.

use std::fmt::Display;

use strongroom_common::flags;
use strongroom_common::hcl::Block;
use strongroom_seals::Secret;
use zeroize::Zeroizing;

use super::Variables;
use crate::Error;
use crate::config::text;

pub(super) struct Stanza<'a> {
    pub kind: &'a str,
    /// `None` if only the environment asks for this seal.
    pub block: Option<Block<'a>>,
    pub variables: Variables<'a>,
    /// The variables that would override its keys are meant for another seal.
    pub file_wins: bool,
    pub warnings: &'a mut Vec<String>,
}

/// A key of the stanza, and the variables that stand for it.
#[derive(Clone, Copy)]
pub(super) struct Setting {
    pub key: &'static str,
    overrides: &'static [&'static str],
    /// Variables that other programs read too, which only fill in for a missing key.
    defaults: &'static [&'static str],
}

pub(super) const fn key(key: &'static str) -> Setting {
    Setting { key, overrides: &[], defaults: &[] }
}

impl Setting {
    pub const fn overridden_by(self, overrides: &'static [&'static str]) -> Self {
        Self { overrides, ..self }
    }

    pub const fn or(self, defaults: &'static [&'static str]) -> Self {
        Self { defaults, ..self }
    }
}

struct Found {
    value: Zeroizing<String>,
    /// The variable that gave it, if the stanza did not.
    variable: Option<String>,
}

/// The name that is set, and its value. OpenBao's `BAO_X` goes before `VAULT_X`.
pub(super) fn variable(variables: Variables, name: &str) -> Option<(String, Zeroizing<String>)> {
    let names = name.strip_prefix("VAULT_").map(|rest| format!("BAO_{rest}")).into_iter().chain([name.to_owned()]);
    names.filter_map(|name| variables(&name).map(|value| (name, Zeroizing::new(value)))).find(|(_, v)| !v.is_empty())
}

impl Stanza<'_> {
    pub fn get<T>(
        &self,
        setting: Setting,
        parse: impl FnOnce(&str) -> Result<T, &'static str>,
    ) -> Result<Option<T>, Error> {
        self.convert(setting, |text| match text.starts_with("file://") {
            true => Err("cannot come from a file; only keys, tokens and PINs can"),
            false => parse(text.trim()),
        })
    }

    pub fn text(&self, setting: Setting) -> Result<Option<String>, Error> {
        self.get(setting, |text| match text.is_empty() || text.contains(char::is_control) {
            true => Err("must be one line of text"),
            false => Ok(text.to_owned()),
        })
    }

    pub fn flag(&self, setting: Setting) -> Result<bool, Error> {
        Ok(self.get(setting, |text| flags::parse_bool(text).ok_or("must be true or false"))?.unwrap_or(false))
    }

    pub fn secret(&self, setting: Setting) -> Result<Option<Secret>, Error> {
        self.secret_with(setting, Ok)
    }

    pub fn secret_with<T>(
        &self,
        setting: Setting,
        check: impl FnOnce(Secret) -> Result<T, &'static str>,
    ) -> Result<Option<T>, Error> {
        self.convert(setting, |text| match text.strip_prefix("file://") {
            Some("") => Err("needs a path after file://"),
            Some(path) => check(Secret::File(path.trim_end().into())),
            None => {
                let literal = text.strip_prefix("string://").unwrap_or(text.trim_end_matches(['\r', '\n']));
                check(Secret::Text(literal.to_owned().into()))
            }
        })
    }

    pub fn require<T>(&self, setting: Setting, value: Option<T>) -> Result<T, Error> {
        let variable = setting.defaults.iter().chain(self.overrides(setting)).next();
        let or_variable = variable.map(|name| format!(" or the environment variable {name}")).unwrap_or_default();
        value.ok_or_else(|| self.error(format!("needs {:?}{or_variable}", setting.key)))
    }

    pub fn has(&self, setting: Setting) -> Result<bool, Error> {
        Ok(self.find(setting)?.is_some())
    }

    /// Warns of a setting that is switched on.
    pub fn ignore(&mut self, setting: Setting, reason: &str) -> Result<(), Error> {
        if let Some(found) = self.find(setting)?.filter(|found| flags::parse_bool(&found.value) != Some(false)) {
            self.warnings.push(self.blame(setting, &found, format!("has no effect: {reason}")).to_string());
        }
        Ok(())
    }

    /// `seal "KIND" <message>`.
    pub fn error(&self, message: impl Display) -> Error {
        let message = format!("seal {:?} {message}", self.kind);
        self.block.as_ref().map_or_else(|| Error::Config(message.clone()), |block| block.error(&message).into())
    }

    fn find(&self, setting: Setting) -> Result<Option<Found>, Error> {
        let written = self.block.as_ref().map(|block| text(block, setting.key)).transpose()?.flatten();
        let written = written.map(|value| Found { value: value.into(), variable: None });
        let first = |names: &[&str]| {
            let (name, value) = names.iter().find_map(|name| variable(self.variables, name))?;
            Some(Found { value, variable: Some(name) })
        };
        Ok(first(self.overrides(setting)).or(written).or_else(|| first(setting.defaults)))
    }

    fn overrides(&self, setting: Setting) -> &'static [&'static str] {
        if self.file_wins { &[] } else { setting.overrides }
    }

    /// Follows `env://` first.
    fn convert<T>(
        &self,
        setting: Setting,
        convert: impl FnOnce(&str) -> Result<T, &'static str>,
    ) -> Result<Option<T>, Error> {
        let Some(mut found) = self.find(setting)? else { return Ok(None) };
        if let Some(name) = found.value.strip_prefix("env://").map(str::trim) {
            let unset = || self.blame(setting, &found, format!("names the variable {name:?}, which is not set"));
            found.value = (self.variables)(name).filter(|value| !value.is_empty()).ok_or_else(unset)?.into();
        }
        convert(&found.value).map(Some).map_err(|problem| self.blame(setting, &found, problem))
    }

    fn blame(&self, setting: Setting, found: &Found, problem: impl Display) -> Error {
        match (&found.variable, &self.block) {
            (None, Some(block)) => block.key_error(setting.key, problem).into(),
            (name, _) => {
                Error::Config(format!("the environment variable {} {problem}", name.as_deref().unwrap_or_default()))
            }
        }
    }
}
