//! A password policy, compiled. Every password that meets it is equally likely.
//!
//! Placing each rule's characters first would favour some passwords, and drawing until all rules are met may take for
//! ever. So for rules that share no character, the number of characters from each is drawn by how many passwords have
//! that number. Only rules that overlap those are met by drawing again.

use std::collections::BTreeSet;

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{Rng, SeedableRng};
use strongroom_common::hcl::{self, Block};
use zeroize::Zeroizing;

use crate::error::{Error, Result};
use crate::policy::{GARBLED, is_garbled, refuse_unknown_keys};

/// Vault's limits.
const LENGTHS: std::ops::RangeInclusive<usize> = 4..=100;
const MOST_CHARACTERS: usize = 256;

/// A policy is taken if this many of a fixed series of `TRIALS` draws meet it.
const TRIALS: usize = 1000;
const TRIALS_TO_PASS: usize = 20;
/// At that rate, all of these fail less than once in 10^20 passwords.
const MOST_DRAWS: usize = 5000;

pub(super) struct Recipe {
    length: usize,
    /// Each character of the policy is in exactly one.
    groups: Vec<Charset>,
    overlapping: Vec<Charset>,
    /// `ways[g][n]` is the number of ways to fill `n` places from the groups from `g` on, divided by `n!`.
    ways: Vec<Vec<f64>>,
}

struct Charset {
    /// Sorted.
    characters: Vec<char>,
    least: usize,
}

impl Recipe {
    pub fn parse(text: &str) -> Result<Self, hcl::Error> {
        let source = hcl::parse(text)?;
        let root = source.root();
        let length = root.require("length")?;
        if !LENGTHS.contains(&length) {
            return Err(root.key_error("length", format_args!("must be from {} to {}", LENGTHS.start(), LENGTHS.end())));
        }
        let rules = root.labelled("rule")?.iter().map(Charset::read).collect::<Result<Vec<_>, _>>()?;
        refuse_unknown_keys(&source)?;
        let alphabet: BTreeSet<char> = rules.iter().flat_map(|rule| &rule.characters).copied().collect();
        if !(1..=MOST_CHARACTERS).contains(&alphabet.len()) {
            return Err(root.error(format_args!("the charset rules must give 1 to {MOST_CHARACTERS} characters")));
        }
        let needed = rules.iter().fold(0_usize, |sum, rule| sum.saturating_add(rule.least));
        if needed > length {
            return Err(root.key_error("length", format_args!("is less than the {needed} that the rules require")));
        }
        Ok(Self::arrange(length, rules, alphabet))
    }

    fn arrange(length: usize, mut rules: Vec<Charset>, mut free: BTreeSet<char>) -> Self {
        rules.retain(|rule| rule.least > 0);
        // Those that chance would meet least often come first.
        rules.sort_by(|one, other| (other.least * one.characters.len()).cmp(&(one.least * other.characters.len())));
        let (mut groups, overlapping): (Vec<_>, _) = rules.into_iter().partition(|rule| {
            let is_apart = rule.characters.iter().all(|character| free.contains(character));
            free.retain(|character| !is_apart || !rule.has(*character));
            is_apart
        });
        groups.push(Charset { characters: free.into_iter().collect(), least: 0 });

        let mut ways = vec![vec![0.0; length + 1]; groups.len() + 1];
        ways[groups.len()][0] = 1.0;
        for (place, group) in groups.iter().enumerate().rev() {
            let filling = |places| group.counts(places, &ways[place + 1]).map(|(_, weight)| weight).sum();
            ways[place] = (0..=length).map(filling).collect();
        }
        Self { length, groups, overlapping, ways }
    }

    pub fn must_be_practical(&self) -> Result<()> {
        let mut rng = StdRng::seed_from_u64(0);
        (0..TRIALS).filter_map(|_| self.draw(&mut rng)).nth(TRIALS_TO_PASS - 1).map(drop).ok_or_else(too_rare)
    }

    pub fn generate(&self) -> Result<Zeroizing<String>> {
        (0..MOST_DRAWS).find_map(|_| self.draw(&mut rand::rng())).ok_or_else(too_rare)
    }

    /// `None` if the draw misses an overlapping rule.
    fn draw(&self, rng: &mut impl Rng) -> Option<Zeroizing<String>> {
        let mut drawn = Zeroizing::new(Vec::with_capacity(self.length));
        for (group, later) in self.groups.iter().zip(&self.ways[1..]) {
            let counts: Vec<_> = group.counts(self.length - drawn.len(), later).collect();
            let &(count, _) = counts.choose_weighted(rng, |(_, weight)| *weight).ok()?;
            drawn.extend((0..count).filter_map(|_| group.characters.choose(rng)).copied());
        }
        let is_met = |rule: &Charset| drawn.iter().filter(|character| rule.has(**character)).count() >= rule.least;
        self.overlapping.iter().all(is_met).then_some(())?;
        drawn.shuffle(rng);
        // With room enough never to move, which would leave a copy behind.
        let mut password = Zeroizing::new(String::with_capacity(self.length * size_of::<char>()));
        password.extend(drawn.iter());
        Some(password)
    }
}

fn too_rare() -> Error {
    Error::invalid("too few passwords meet the rules whose charsets overlap; lower their min-chars or keep them apart")
}

impl Charset {
    fn read((kind, block): &(&str, Block<'_>)) -> Result<Self, hcl::Error> {
        if *kind != "charset" {
            return Err(block.error(format_args!("unknown rule {kind:?}; there is only \"charset\"")));
        }
        let text: String = block.require("charset")?;
        if is_garbled(&text) {
            return Err(block.key_error("charset", GARBLED));
        }
        if text.is_empty() || text.contains(|one: char| one.is_control() || one.is_whitespace() && one != ' ') {
            return Err(block.key_error("charset", "must have printable characters, and no others"));
        }
        let characters = text.chars().collect::<BTreeSet<_>>().into_iter().collect();
        Ok(Self { characters, least: block.get("min-chars")?.unwrap_or(0) })
    }

    fn has(&self, character: char) -> bool {
        self.characters.binary_search(&character).is_ok()
    }

    /// Each number of `places` that it may take, weighted by the ways to fill them and the rest.
    fn counts(&self, places: usize, later: &[f64]) -> impl Iterator<Item = (usize, f64)> {
        let weighted = (0..=places).scan(1.0, move |own, count| {
            let weight = *own * later[places - count];
            *own *= self.characters.len() as f64 / (count + 1) as f64;
            Some((count, weight))
        });
        weighted.skip(self.least)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn recipe<S: AsRef<str>>(length: usize, rules: &[(S, usize)]) -> Result<Recipe, hcl::Error> {
        let rule = |(set, least): &(S, _)| {
            format!("rule \"charset\" {{ charset = {:?} min-chars = {least} }}\n", set.as_ref())
        };
        Recipe::parse(&format!("length = {length}\n{}", rules.iter().map(rule).collect::<String>()))
    }

    fn meets<S: AsRef<str>>(password: &str, rules: &[(S, usize)]) -> bool {
        rules.iter().all(|(set, least)| password.chars().filter(|one| set.as_ref().contains(*one)).count() >= *least)
    }

    #[test]
    fn every_password_that_meets_the_rules_is_equally_likely() {
        const EACH: usize = 200;
        for rules in [[("a", 1), ("bc", 1), ("dd", 0)], [("ab", 2), ("bc", 1), ("d", 1)]] {
            let spell = |number: usize| (0..4).map(|place| ['a', 'b', 'c', 'd'][number >> (2 * place) & 3]).collect();
            let valid: BTreeSet<String> = (0..256).map(spell).filter(|word: &String| meets(word, &rules)).collect();
            let (recipe, mut rng) = (recipe(4, &rules).unwrap(), StdRng::seed_from_u64(1));
            let mut seen = BTreeMap::<String, usize>::new();
            for password in std::iter::repeat_with(|| recipe.draw(&mut rng)).flatten().take(EACH * valid.len()) {
                *seen.entry(password.to_string()).or_default() += 1;
            }
            assert!(seen.keys().eq(&valid));
            let chi_square = seen.values().map(|count| count.abs_diff(EACH).pow(2)).sum::<usize>() / EACH;
            assert!(chi_square < valid.len() * 3 / 2, "{chi_square} for {} passwords", valid.len());
        }
    }

    #[test]
    fn rules_that_chance_would_never_meet_cost_one_draw_or_are_refused() {
        let letters = "abcdefghijklmnopqrstuvwxyz";
        let strict = [(letters, 1), ("!", 49), ("01", 50)];
        assert!(meets(&recipe(100, &strict).unwrap().draw(&mut rand::rng()).unwrap(), &strict));
        let overlapping = recipe(100, &[(letters, 0), ("!?", 50), ("?01234", 50), ("456789!", 0), ("ABCDEFGHIJ", 0)]);
        assert_eq!(overlapping.unwrap().must_be_practical(), Err(too_rare()));
    }

    #[test]
    fn doubtful_policies_are_refused_by_name() {
        for (text, cause) in [
            (r#"rule "charset" { charset = "a" }"#, r#""length" is required"#),
            (r#"length = 101 rule "charset" { charset = "a" }"#, "from 4 to 100"),
            ("length = 8", "1 to 256 characters"),
            (r#"length = 8 rule "charset" { charset = "a" min_chars = 1 }"#, r#"invalid key "min_chars""#),
            (r#"length = 8 rule "charset" { charset = "a" min-chars = 9 }"#, "less than the 9"),
            (r#"length = 8 rule "charset" { charset = "a\n" }"#, "printable"),
            ("length = 8 rule \"charset\" { charset = \"\u{fffd}\" }", "UTF-8"),
            (r#"length = 8 rule "words" { charset = "a" }"#, r#"unknown rule "words""#),
        ] {
            let error = Recipe::parse(text).err().unwrap().to_string();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn whatever_is_accepted_gives_passwords_that_meet_it(
            length in 4..24_usize,
            rules in prop::collection::vec(("[a-hé€]{1,4}", 0..4_usize), 1..5),
        ) {
            let Some(recipe) = recipe(length, &rules).ok().filter(|it| it.must_be_practical().is_ok()) else {
                return Ok(());
            };
            let password = recipe.generate().unwrap();
            prop_assert!(password.chars().count() == length && meets(&password, &rules));
            prop_assert!(password.chars().all(|one| rules.iter().any(|(set, _)| set.contains(one))));
        }
    }
}
