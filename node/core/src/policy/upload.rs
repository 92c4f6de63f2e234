//! Recovers a policy's text from the forms in which a file arrives in a JSON string.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use strongroom_common::text::{self, BadEncoding};

use crate::error::Error;

/// Stands for a byte that was lost. Two of them make the same character in either byte order.
const LOST: u8 = 0xfd;
const LOST_UNIT: char = '\u{fdfd}';

/// The text in a request's `policy` field.
pub(crate) fn text(sent: String, most_bytes: usize) -> Result<String, Error> {
    match sent.len() {
        0 => Err(Error::invalid("'policy' parameter not supplied or empty")),
        length if length <= most_bytes => decode(sent).map_err(unparsable),
        _ => Err(Error::TooLarge(format!("the policy is longer than the limit of {most_bytes} bytes"))),
    }
}

pub(crate) fn unparsable(cause: impl std::fmt::Display) -> Error {
    Error::Invalid(format!("failed to parse policy: {cause}"))
}

/// Plain text is kept exactly as it came. Base64 is decoded, and UTF-16 becomes UTF-8.
fn decode(sent: String) -> Result<String, BadEncoding> {
    match STANDARD.decode(sent.replace(['\r', '\n'], "")) {
        Ok(file) if file.contains(&0) => from_utf16(&file),
        Ok(file) => Ok(String::from_utf8_lossy(&file).into_owned()),
        Err(_) if sent.chars().take(4).any(|character| character == '\0') => from_misread_utf16(&sent),
        Err(_) => Ok(sent),
    }
}

fn from_utf16(file: &[u8]) -> Result<String, BadEncoding> {
    Ok(String::from_utf8_lossy(&text::normalise(file)?).into_owned())
}

/// Vault's CLI sends any file as if it were UTF-8, with U+FFFD for each byte that is not. ASCII survives that.
fn from_misread_utf16(sent: &str) -> Result<String, BadEncoding> {
    let without_mark = sent.strip_prefix("\u{fffd}\u{fffd}").unwrap_or(sent);
    let intact: Vec<_> = without_mark.split(char::REPLACEMENT_CHARACTER).map(str::as_bytes).collect();
    let mut file = intact.join(&LOST);
    file.chunks_mut(2).filter(|unit| unit.contains(&LOST)).for_each(|unit| unit.fill(LOST));
    Ok(from_utf16(&file)?.replace(LOST_UNIT, "\u{fffd}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    const POLICY: &str = "# Zoë\npath \"a\" { policy = \"read\" }";

    #[test]
    fn plain_text_is_untouched_and_base64_is_decoded() {
        let saved_on_windows = format!("\u{feff}{}", POLICY.replace('\n', "\r\n"));
        assert_eq!(decode(saved_on_windows.clone()), Ok(saved_on_windows));
        assert_eq!(decode(STANDARD.encode(POLICY)).unwrap(), POLICY);
        let encoded = STANDARD.encode(POLICY);
        assert_eq!(decode(format!("{}\r\n{}\n", &encoded[..20], &encoded[20..])).unwrap(), POLICY);
    }

    #[test]
    fn utf16_is_read_even_after_a_client_took_it_for_utf8() {
        for bytes in [u16::to_le_bytes, u16::to_be_bytes] {
            for mark in ["", "\u{feff}"] {
                let file: Vec<u8> = format!("{mark}{POLICY}").encode_utf16().flat_map(bytes).collect();
                assert_eq!(decode(STANDARD.encode(&file)).unwrap(), POLICY);
                assert_eq!(decode(String::from_utf8_lossy(&file).into()).unwrap(), POLICY.replace('ë', "\u{fffd}"));
            }
        }
    }
}
