//! The path of a rule: what it matches, and which of two takes priority.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::fmt;

/// A segment that is exactly `+` matches any one segment, and a final `*` any ending. Elsewhere both are literal.
///
/// The greater of two patterns takes priority: the fields are Vault's five rules, in their order.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Pattern {
    /// `usize::MAX` if there is none.
    first_wildcard: usize,
    has_fixed_end: bool,
    pluses: Reverse<usize>,
    length: usize,
    /// Without the final `*`.
    body: String,
    /// Where the wildcards in `body` are. A `+` that came from a template's value is none.
    plus_offsets: Vec<usize>,
}

pub(super) enum Segment<'s> {
    Any,
    Text(Cow<'s, str>),
}

/// Splits off a final `*`, and tells whether the end is fixed.
pub(super) fn split_end(text: &str) -> Result<(&str, bool), &'static str> {
    if text.contains("+*") {
        return Err("invalid use of wildcards ('+*' is forbidden)");
    }
    Ok(text.strip_suffix('*').map_or((text, true), |body| (body, false)))
}

impl Pattern {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let (body, has_fixed_end) = split_end(text)?;
        let segments = body.split('/').map(|text| if text == "+" { Segment::Any } else { Segment::Text(text.into()) });
        Ok(Self::of(segments, has_fixed_end))
    }

    pub fn of<'s>(segments: impl IntoIterator<Item = Segment<'s>>, has_fixed_end: bool) -> Self {
        let (mut body, mut plus_offsets) = (String::new(), Vec::new());
        for segment in segments {
            match segment {
                Segment::Any => {
                    plus_offsets.push(body.len());
                    body.push('+');
                }
                Segment::Text(text) => body.push_str(&text),
            }
            body.push('/');
        }
        body.pop();
        let end = if has_fixed_end { usize::MAX } else { body.len() };
        let (first_wildcard, pluses) = (plus_offsets.first().copied().unwrap_or(end), Reverse(plus_offsets.len()));
        Self { first_wildcard, has_fixed_end, pluses, length: body.len(), body, plus_offsets }
    }

    /// The only path that it matches, if it has no wildcard.
    pub fn literal(&self) -> Option<&str> {
        (self.first_wildcard == usize::MAX).then_some(&self.body)
    }

    /// What comes before its first wildcard.
    pub fn fixed_start(&self) -> &str {
        &self.body[..self.first_wildcard.min(self.length)]
    }

    pub fn matches(&self, path: &str) -> bool {
        let (mut rest, mut from) = (path, 0);
        for &plus in &self.plus_offsets {
            let Some(after) = rest.strip_prefix(&self.body[from..plus]) else { return false };
            (rest, from) = (&after[after.find('/').unwrap_or(after.len())..], plus + 1);
        }
        rest.strip_prefix(&self.body[from..]).is_some_and(|rest| rest.is_empty() || !self.has_fixed_end)
    }

    /// The same with a final slash, unless it ends in `*`.
    pub fn as_folder(&self) -> Self {
        let slash = self.has_fixed_end.then_some(Segment::Text("".into()));
        Self::of(self.segments().chain(slash), self.has_fixed_end)
    }

    /// The same with all but its first segments in lower case, or `None` if it has no capitals.
    pub fn lowered_after(&self, exact_segments: usize) -> Option<Self> {
        let lower = |(place, segment)| match segment {
            Segment::Text(text) if place >= exact_segments => Segment::Text(text.to_lowercase().into()),
            other => other,
        };
        let has_capitals = self.body.chars().any(|letter| !letter.to_lowercase().eq([letter]));
        has_capitals.then(|| Self::of(self.segments().enumerate().map(lower), self.has_fixed_end))
    }

    /// A path under `folder` that it matches, and that narrower patterns do not.
    pub fn example_under(&self, folder: &str) -> Option<String> {
        const UNNAMED: &str = "\0";
        let mut given = folder.split_terminator('/');
        let fill = |segment| match (segment, given.next()) {
            (Segment::Any, given) => given.unwrap_or(UNNAMED).into(),
            (Segment::Text(text), _) => text,
        };
        let mut path = self.segments().map(fill).collect::<Vec<_>>().join("/");
        if !self.has_fixed_end {
            if folder.starts_with(&path) {
                folder.clone_into(&mut path);
            }
            path.push_str(UNNAMED);
        }
        path.starts_with(folder).then_some(path)
    }

    fn segments(&self) -> impl Iterator<Item = Segment<'_>> {
        self.body.split('/').scan(0, |offset, text| {
            let is_wildcard = self.plus_offsets.binary_search(offset).is_ok();
            *offset += text.len() + 1;
            Some(if is_wildcard { Segment::Any } else { Segment::Text(text.into()) })
        })
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.body, if self.has_fixed_end { "" } else { "*" })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn pattern(text: &str) -> Pattern {
        Pattern::parse(text).unwrap()
    }

    #[test]
    fn wildcards_match_as_in_vault() {
        for (text, matched, missed) in [
            ("a/b", &["a/b"][..], &["a/b/", "a/bc", "a"][..]),
            ("a/b*", &["a/b", "a/bc", "a/b/c"], &["a/", "a/cb"]),
            ("a/+", &["a/b", "a/"], &["a", "a/b/", "a/b/c"]),
            ("+/+/c*", &["a/b/c", "a//cd/e"], &["a/c", "a/b/b/c"]),
            ("a/+/*", &["a/b/", "a/b/c/d"], &["a/b"]),
            ("a/*/c", &["a/*/c"], &["a/b/c"]),
            ("a+/+b", &["a+/+b"], &["ax/+b", "a+/xb"]),
            ("*", &["", "a/b"], &[]),
        ] {
            assert!(matched.iter().all(|path| pattern(text).matches(path)), "{text}");
            assert!(!missed.iter().any(|path| pattern(text).matches(path)), "{text}");
        }
        assert!(Pattern::parse("a/+*").is_err());
    }

    #[test]
    fn each_of_the_five_rules_overrides_those_after_it() {
        for (lower, higher) in [
            ("a/b/c*", "a/b/c"),
            ("a/+/c/d", "a/b/*"),
            ("a/+/c/d*", "a/+/+/+"),
            ("a/+/+/long", "a/+/c/d"),
            ("a/+/z/+", "a/+/+/dd"),
            ("a/+/+/d", "a/+/c/+"),
        ] {
            assert!(pattern(lower) < pattern(higher), "{lower} must yield to {higher}");
        }
    }

    fn matches_by_segments(text: &str, path: &str) -> bool {
        let open = text.ends_with('*');
        let wanted: Vec<_> = text[..text.len() - usize::from(open)].split('/').collect();
        let given: Vec<_> = path.split('/').collect();
        let fits = |at: usize| match wanted[at] {
            "+" => true,
            start if open && at + 1 == wanted.len() => given[at].starts_with(start),
            whole => given[at] == whole,
        };
        (given.len() == wanted.len() || open && given.len() > wanted.len()) && (0..wanted.len()).all(fits)
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 4000, ..ProptestConfig::default() })]

        #[test]
        fn matching_agrees_with_a_plain_model(text in "[aé+/]{0,5}\\*?", path in "[aé+/]{0,6}") {
            let Ok(pattern) = Pattern::parse(&text) else { return Ok(()) };
            prop_assert_eq!(pattern.matches(&path), matches_by_segments(&text, &path));
        }

        #[test]
        fn an_example_exists_whenever_a_path_under_the_folder_matches(
            text in "[ab+/]{0,5}\\*?", folder in "([ab]{1,2}/){1,2}", rest in "[ab/]{0,2}",
        ) {
            let Ok(pattern) = Pattern::parse(&text) else { return Ok(()) };
            match pattern.example_under(&folder) {
                Some(example) => prop_assert!(pattern.matches(&example)),
                None => prop_assert!(!pattern.matches(&(folder + &rest))),
            }
        }
    }
}
