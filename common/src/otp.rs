//! The one-time pad that hides a generated root or recovery token: the two XORed, in base64 without padding.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the encoded token is not base64")]
    NotBase64,
    #[error("the OTP and the token differ in length")]
    Length,
    #[error("the OTP is not the one that this token was encoded with")]
    WrongOtp,
}

pub fn encode(token: &str, otp: &str) -> Result<String, Error> {
    Ok(STANDARD_NO_PAD.encode(xor(token.as_bytes(), otp)?))
}

pub fn decode(encoded: &str, otp: &str) -> Result<String, Error> {
    let bytes = STANDARD_NO_PAD.decode(encoded.trim().trim_end_matches('=')).map_err(|_| Error::NotBase64)?;
    let token = String::from_utf8(xor(&bytes, otp)?).ok();
    token.filter(|token| token.bytes().all(|byte| byte.is_ascii_graphic())).ok_or(Error::WrongOtp)
}

fn xor(bytes: &[u8], otp: &str) -> Result<Vec<u8>, Error> {
    if bytes.is_empty() || bytes.len() != otp.len() {
        return Err(Error::Length);
    }
    Ok(bytes.iter().zip(otp.bytes()).map(|(byte, pad)| byte ^ pad).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The values are from an OpenBao server.
    #[test]
    fn tokens_are_encoded_as_clients_expect() {
        let (token, otp) = ("s.PgkX4ED1ZTFKYOGVNFBH1i4G", "Okui6kBicHgZpKSjRRLIXGyy9f");
        let encoded = "PEUlDl0zdiwneT0ONgAKJRUEAg8aD0gQDSE";
        assert_eq!(encode(token, otp).unwrap(), encoded);
        assert_eq!(decode(&format!("{encoded}="), otp).unwrap(), token);
        assert_eq!(decode(encoded, &otp[1..]), Err(Error::Length));
        assert_eq!(decode(encoded, &"<".repeat(26)), Err(Error::WrongOtp));
        assert_eq!(decode("*", otp), Err(Error::NotBase64));
    }
}
