//! The key/value engine, whose `version` option chooses between plain and versioned secrets.

mod json;
mod v1;
mod v2;

use strongroom_core::backend::{Call, Engine, Error, Options, Result, Routes, Storage};

const VERSION: &str = "version";
/// Each read of version 1 then makes a lease, which stands for nothing: it is for trying clients out.
const LEASED: &str = "leased_passthrough";

pub struct Kv {
    kind: &'static str,
    aliases: &'static [&'static str],
    v1: Routes,
    v2: Routes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Version {
    One,
    Two,
}

impl Kv {
    pub fn new() -> Self {
        Self { kind: "kv", aliases: &["kv-v1", "kv-v2"], v1: v1::routes(), v2: v2::routes() }
    }

    /// The engine under its first name, which such mounts are still listed with.
    pub fn generic() -> Self {
        Self { kind: "generic", aliases: &[], ..Self::new() }
    }
}

impl Engine for Kv {
    fn kind(&self) -> &'static str {
        self.kind
    }

    fn aliases(&self) -> &'static [&'static str] {
        self.aliases
    }

    fn configure(&self, requested_kind: &str, options: &mut Options) -> Result<()> {
        if let Some(implied) = requested_kind.strip_prefix("kv-v") {
            let given = options.insert(VERSION.into(), implied.into());
            if given.is_some_and(|given| !given.is_empty() && given != implied) {
                return Err(Error::Invalid(format!("the option \"version\" contradicts the type {requested_kind}")));
            }
        }
        Version::of(options).map(drop)
    }

    fn reconfigure(&self, storage: &mut Storage<'_, '_>, from: &Options, to: &Options) -> Result<()> {
        match (Version::of(from)?, Version::of(to)?) {
            (Version::One, Version::Two) => v2::upgrade(storage),
            (Version::Two, Version::One) => Err(Error::invalid("cannot downgrade mount from version 2")),
            _ => Ok(()),
        }
    }

    fn routes(&self, options: &Options) -> &Routes {
        if Version::of(options) == Ok(Version::Two) { &self.v2 } else { &self.v1 }
    }
}

impl Version {
    /// Other options are the operator's own notes, as in Vault: they are kept with the mount and shown.
    fn of(options: &Options) -> Result<Self> {
        let is_leased = options.get(LEASED).is_some_and(|leased| leased != "false");
        if is_leased && options.get(LEASED).is_some_and(|leased| leased != "true") {
            return Err(Error::invalid("the option \"leased_passthrough\" must be true or false"));
        }
        match options.get(VERSION).map(String::as_str) {
            None | Some("" | "1") => Ok(Self::One),
            Some("2") if is_leased => Err(Error::invalid("the option \"leased_passthrough\" needs version 1")),
            Some("2") => Ok(Self::Two),
            Some(_) => Err(Error::invalid("the option \"version\" must be 1 or 2")),
        }
    }
}

/// The path of a secret that is about to be stored. A listing could not tell one that ends in a slash from a folder.
fn path_to_write<'a>(call: &Call<'a, '_>) -> Result<&'a str> {
    let path = call.param("path");
    if path.is_empty() || path.ends_with('/') {
        return Err(Error::invalid("cannot write to a path ending in '/'"));
    }
    Ok(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn configured(kind: &str, version: Option<&str>) -> Result<Version> {
        let mut options = version.map(|version| (VERSION.into(), version.into())).into_iter().collect();
        Kv::new().configure(kind, &mut options)?;
        Version::of(&options)
    }

    #[test]
    fn the_type_and_the_option_choose_the_version() {
        assert_eq!(configured("kv", None), Ok(Version::One));
        assert_eq!(configured("kv", Some("2")), Ok(Version::Two));
        assert_eq!(configured("kv-v1", None), Ok(Version::One));
        assert_eq!(configured("kv-v2", Some("")), Ok(Version::Two));
        assert!(configured("kv-v2", Some("1")).is_err());
        assert!(configured("kv", Some("3")).is_err());
    }
}
