//! The names of users and roles, which a path may spell in any case.

use strongroom_core::backend::{Call, Error, Page, Reply, Result};

const LONGEST: usize = 4095;

/// The one spelling that storage, lockout and aliases see. Its route must be declared `ignoring_case`, so that
/// policies see it too.
pub fn in_path(call: &Call<'_, '_>, parameter: &str) -> String {
    call.param(parameter).to_lowercase()
}

/// For a name that is about to come into use.
pub fn check(name: &str, parameter: &str) -> Result<()> {
    let is_word = |character: char| character.is_ascii_alphanumeric() || character == '_';
    let has_words_at_ends = name.starts_with(is_word) && name.ends_with(is_word);
    if name.len() > LONGEST {
        Err(Error::Invalid(format!("{parameter} is longer than the limit of {LONGEST} bytes")))
    } else if has_words_at_ends && name.chars().all(|character| is_word(character) || "-.".contains(character)) {
        Ok(())
    } else {
        Err(Error::Invalid(format!("{parameter} takes only a-z, 0-9 and \"_\", with \"-\" and \".\" between them")))
    }
}

pub fn list(call: &mut Call<'_, '_>, prefix: &str, page: &Page) -> Result<Reply> {
    Reply::keys(&call.storage().list(prefix, page.after(), page.limit())?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_plain_and_bounded() {
        for name in ["a", "_", "a.b-c_9", &"a".repeat(LONGEST)] {
            assert_eq!(check(name, "name"), Ok(()), "{name}");
        }
        for name in ["", "-a", "a.", "a b", "a ", "a*", "a+b", "a@b", "é", &"a".repeat(LONGEST + 1)] {
            assert!(check(name, "name").is_err(), "{name}");
        }
    }
}
