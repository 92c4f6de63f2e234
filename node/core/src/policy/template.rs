//! Paths with `{{identity.…}}` in them.
//!
//! A value is literal text within one segment. If one is missing, or could be taken for more than that, the rule
//! grants nothing. A denial must not vanish in that way, so it then holds for every value.

use std::borrow::Cow;
use std::collections::BTreeMap;

use super::pattern::{self, Pattern, Segment};
use crate::identity;

const OPEN: &str = "{{";
const CLOSE: &str = "}}";

/// An identity's values, by parameter.
pub(super) type Values = BTreeMap<String, String>;

pub(super) struct Template {
    segments: Vec<Vec<Part>>,
    has_fixed_end: bool,
}

enum Part {
    Text(String),
    Parameter(String),
}

pub(super) fn appears_in(text: &str) -> bool {
    text.contains(OPEN)
}

/// What comes before the first parameter.
pub(super) fn fixed_start(text: &str) -> &str {
    text.split(OPEN).next().unwrap_or(text)
}

fn is_plain(value: &str) -> bool {
    !value.is_empty() && !value.contains(['/', '*', '+', ','])
}

impl Template {
    pub fn parse(text: &str) -> Result<Self, String> {
        const UNBALANCED: &str = "unbalanced templating characters";
        let (body, has_fixed_end) = pattern::split_end(text)?;
        let (mut segments, mut segment) = (Vec::new(), Vec::new());
        for (place, piece) in body.split(OPEN).enumerate() {
            let mut text = piece;
            if place > 0 {
                let (parameter, rest) = piece.split_once(CLOSE).ok_or(UNBALANCED)?;
                let parameter = parameter.trim();
                if !identity::is_template_parameter(parameter) {
                    return Err(format!("{parameter:?} is not a template parameter"));
                }
                segment.push(Part::Parameter(parameter.into()));
                text = rest;
            }
            if text.contains(CLOSE) {
                return Err(UNBALANCED.into());
            }
            for (slashes, text) in text.split('/').enumerate() {
                if slashes > 0 {
                    segments.push(std::mem::take(&mut segment));
                }
                segment.push(Part::Text(text.into()));
            }
        }
        segments.push(segment);
        Ok(Self { segments, has_fixed_end })
    }

    pub fn parameters(&self) -> impl Iterator<Item = &str> {
        self.segments.iter().flatten().filter_map(|part| match part {
            Part::Parameter(name) => Some(name.as_str()),
            Part::Text(_) => None,
        })
    }

    /// The first parameter that has no usable value.
    pub fn unfilled(&self, values: &Values) -> Option<&str> {
        self.parameters().find(|name| !values.get(*name).is_some_and(|value| is_plain(value)))
    }

    /// A quick test that spares most requests the filling in.
    pub fn may_match(&self, path: &str) -> bool {
        match self.segments.first().map(Vec::as_slice) {
            Some([Part::Text(first)]) => first == "+" || path.starts_with(first),
            _ => true,
        }
    }

    /// `None` unless every value is usable.
    pub fn filled(&self, values: &Values) -> Option<Pattern> {
        self.unfilled(values).is_none().then(|| self.fill("", values, is_plain))?
    }

    /// For a denial that is not [`filled`](Self::filled): what it would be if the unusable values were what `path` has
    /// in their place, and if they were taken as they are.
    pub fn stretched_over(&self, path: &str, values: &Values) -> impl Iterator<Item = Pattern> + use<> {
        let (replaced, taken) = (self.fill(path, values, is_plain), self.fill(path, values, |_| true));
        let taken = taken.filter(|taken| Some(taken) != replaced.as_ref());
        replaced.into_iter().chain(taken)
    }

    fn fill(&self, path: &str, values: &Values, is_usable: fn(&str) -> bool) -> Option<Pattern> {
        let text_of = |part: &Part| match part {
            Part::Text(text) => Some(text.clone()),
            Part::Parameter(name) => values.get(name).filter(|value| is_usable(value)).cloned(),
        };
        let (mut given, mut segments) = (path.split('/'), Vec::new());
        for (place, parts) in self.segments.iter().enumerate() {
            let known: Option<String> = parts.iter().map(text_of).collect();
            let given = given.nth(known.as_ref().map_or(0, |text| text.matches('/').count()));
            segments.push(match (parts.as_slice(), known) {
                ([Part::Text(text)], _) if text == "+" => Segment::Any,
                (_, Some(text)) => Segment::Text(text.into()),
                (_, None) => {
                    let start: String = parts.iter().map_while(text_of).collect();
                    let mut end: Vec<_> = parts.iter().rev().map_while(text_of).collect();
                    end.reverse();
                    let is_open = !self.has_fixed_end && place + 1 == self.segments.len();
                    Segment::Text(Cow::Borrowed(given.filter(|given| fits(given, &start, &end.concat(), is_open))?))
                }
            });
        }
        Some(Pattern::of(segments, self.has_fixed_end))
    }
}

/// Whether some value between `start` and `end` gives this segment. Case is ignored, as the route may do.
fn fits(segment: &str, start: &str, end: &str, is_open: bool) -> bool {
    let (segment, end) = (segment.to_lowercase(), end.to_lowercase());
    let rest = segment.strip_prefix(&start.to_lowercase()).filter(|rest| rest.len() > end.len());
    rest.is_some_and(|rest| if is_open { rest.contains(&end) } else { rest.ends_with(&end) })
}
