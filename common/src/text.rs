//! Text files as editors save them: with a byte-order mark, in UTF-16, or with other systems' line endings.

use zeroize::Zeroizing;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the text is neither UTF-8 nor valid UTF-16; save it as UTF-8")]
pub struct BadEncoding;

/// Returns UTF-8 without a mark, whose lines end in LF. Bytes of a legacy code page are passed on for the caller to
/// judge, since there is no telling which one it is.
pub fn normalise(source: &[u8]) -> Result<Zeroizing<Vec<u8>>, BadEncoding> {
    let mut text = match source {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] => return Err(BadEncoding),
        [0xff, 0xfe, ..] | [_, 0, ..] => from_utf16(source, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => from_utf16(source, u16::from_be_bytes)?,
        _ => Zeroizing::new(source.to_vec()),
    };
    let marks = text.chunks(3).take_while(|bytes| *bytes == "\u{feff}".as_bytes()).count();
    text.drain(..marks * 3);
    let mut after_return = false;
    text.retain_mut(|byte| {
        let completes_pair = after_return && *byte == b'\n';
        after_return = *byte == b'\r';
        if after_return {
            *byte = b'\n';
        }
        !completes_pair
    });
    Ok(text)
}

fn from_utf16(source: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Zeroizing<Vec<u8>>, BadEncoding> {
    let (pairs, []) = source.as_chunks() else { return Err(BadEncoding) };
    let mut text = Zeroizing::new(Vec::with_capacity(pairs.len() * 3));
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.extend(character.map_err(|_| BadEncoding)?.encode_utf8(&mut [0; 4]).bytes());
    }
    Ok(text)
}
