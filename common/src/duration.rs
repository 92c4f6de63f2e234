//! Durations as Vault reads them and as Go prints them.

use std::time::Duration;

const SECOND: u128 = 1_000_000_000;
/// Go counts nanoseconds in an `i64`, so no Vault client can take more.
const LONGEST: u128 = i64::MAX as u128;
/// Later digits of a fraction are worth less than a nanosecond in any unit.
const FRACTION_DIGITS: usize = 18;

/// Never holds the text, which may be a secret sent in the wrong field.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error(r#"not a duration: give whole seconds, or a form such as "90s", "1h30m" or "7d""#)]
    Malformed,
    #[error("a duration cannot be negative")]
    Negative,
    #[error("a duration cannot exceed 292 years")]
    TooLong,
}

/// Reads plain seconds, or numbers that each have a unit from `ns` to `d`. Empty text is zero.
pub fn parse(text: &str) -> Result<Duration, Error> {
    let text = text.trim();
    let unsigned = text.strip_prefix(['+', '-']).filter(|rest| !rest.is_empty()).unwrap_or(text);
    let nanos =
        if unsigned.bytes().all(|byte| byte.is_ascii_digit()) { whole(unsigned)? * SECOND } else { sum(unsigned)? };
    match nanos {
        1.. if text.starts_with('-') => Err(Error::Negative),
        0..=LONGEST => Ok(Duration::from_nanos(nanos as u64)),
        _ => Err(Error::TooLong),
    }
}

fn sum(mut text: &str) -> Result<u128, Error> {
    let in_number = |character: char| character.is_ascii_digit() || character == '.';
    let mut nanos = 0_u128;
    while !text.is_empty() {
        let (number, rest) = text.split_at(text.find(|character| !in_number(character)).ok_or(Error::Malformed)?);
        let (unit, rest) = rest.split_at(rest.find(in_number).unwrap_or(rest.len()));
        let unit = match unit {
            "ns" => 1,
            "us" | "µs" | "μs" => 1_000,
            "ms" => 1_000_000,
            "s" => SECOND,
            "m" => 60 * SECOND,
            "h" => 3_600 * SECOND,
            "d" => 86_400 * SECOND,
            _ => return Err(Error::Malformed),
        };
        let (integer, fraction) = number.split_once('.').unwrap_or((number, ""));
        if integer.len() + fraction.len() == 0 || fraction.contains('.') {
            return Err(Error::Malformed);
        }
        let fraction = &fraction[..fraction.len().min(FRACTION_DIGITS)];
        let term = whole(integer)? * unit + whole(fraction)? * unit / 10_u128.pow(fraction.len() as u32);
        nanos = nanos.saturating_add(term);
        text = rest;
    }
    Ok(nanos)
}

fn whole(digits: &str) -> Result<u128, Error> {
    if digits.is_empty() { Ok(0) } else { digits.parse::<u64>().map(u128::from).map_err(|_| Error::TooLong) }
}

/// For example `0s`, `1.5ms`, `1m30s` or `768h0m0s`.
pub fn format(duration: Duration) -> String {
    let nanos = duration.as_nanos();
    let (hours, minutes) = (duration.as_secs() / 3600, duration.as_secs() / 60 % 60);
    let seconds = || decimal(nanos % (60 * SECOND), 9);
    match nanos {
        1..1_000 => format!("{nanos}ns"),
        1_000..1_000_000 => format!("{}µs", decimal(nanos, 3)),
        1_000_000..SECOND => format!("{}ms", decimal(nanos, 6)),
        _ if hours > 0 => format!("{hours}h{minutes}m{}s", seconds()),
        _ if minutes > 0 => format!("{minutes}m{}s", seconds()),
        _ => format!("{}s", seconds()),
    }
}

fn decimal(number: u128, places: usize) -> String {
    let scale = 10_u128.pow(places as u32);
    format!("{}.{:0places$}", number / scale, number % scale).trim_end_matches('0').trim_end_matches('.').to_owned()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn vaults_forms_are_read() {
        let forms = [
            ("", 0),
            ("-0", 0),
            ("90", 90),
            ("+90s", 90),
            ("1h30m", 5400),
            ("1.5h", 5400),
            (".5m", 30),
            ("7d", 604_800),
        ];
        for (text, seconds) in forms {
            assert_eq!(parse(text), Ok(Duration::from_secs(seconds)), "{text}");
        }
        assert_eq!(parse("1ms500µs"), Ok(Duration::from_micros(1500)));
    }

    #[test]
    fn other_forms_are_refused() {
        for text in ["-", "h", ".s", "1.5", "1h30", "1.2.3s", "1 h", "1w", "1H", "--1s", "1e3"] {
            assert_eq!(parse(text), Err(Error::Malformed), "{text}");
        }
        assert_eq!(parse("-1"), Err(Error::Negative));
        for text in ["9223372037", "2562048h", "99999999999999999999999d"] {
            assert_eq!(parse(text), Err(Error::TooLong), "{text}");
        }
    }

    #[test]
    fn printing_follows_go() {
        for text in ["0s", "12ns", "1.5µs", "100ms", "10s", "1m30.25s", "1h0m0s", "768h0m0s"] {
            assert_eq!(format(parse(text).unwrap()), text);
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn what_is_printed_reads_back(nanos in 0..=i64::MAX as u64, shift in 0..63) {
            let duration = Duration::from_nanos(nanos >> shift);
            prop_assert_eq!(parse(&format(duration)), Ok(duration));
        }

        #[test]
        fn whatever_is_read_fits_go(text in "[-+]?([0-9.]{0,22}[a-zµ]{0,2}){0,3}") {
            prop_assert!(parse(&text).unwrap_or_default().as_nanos() <= LONGEST);
        }
    }
}
