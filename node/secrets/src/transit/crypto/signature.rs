//! Making and checking signatures.

use aws_lc_rs::digest::Digest;
use aws_lc_rs::rsa::{KeySize, RsaParameters, RsaPssSaltLength, RsaSignaturePadding};
use aws_lc_rs::signature::{
    ED25519, RSA_PKCS1_2048_8192_SHA1_FOR_LEGACY_USE_ONLY, RsaKeyPair, RsaSignatureEncoding, UnparsedPublicKey,
    VerificationAlgorithm,
};
use rsa::pkcs8::DecodePublicKey;
use strongroom_core::backend::{Error, Result};

use super::failed;
use super::hash::{HASHES, Hash};
use super::pair::Pair;
use crate::transit::kind::{Family, Kind};

/// What PKCS #1's `DigestInfo` has in front of a SHA-2 or SHA-3 hash.
const DIGEST_INFO_PREFIX_LENGTH: usize = 19;

/// Ed25519 has no use for any of it, and ECDSA none for `padding`.
#[derive(Clone, Copy)]
pub struct Scheme {
    /// Absent if the input is to be signed just as it is, with PKCS #1 v1.5.
    pub hash: Option<Hash>,
    pub prehashed: bool,
    pub padding: Padding,
    /// An ECDSA signature is then two numbers of fixed length, not ASN.1.
    pub for_jws: bool,
}

#[derive(Clone, Copy)]
pub enum Padding {
    Pkcs1,
    /// Without a salt length, it signs with the longest and verifies any.
    Pss(Option<RsaPssSaltLength>),
}

impl Scheme {
    pub fn sign(&self, kind: Kind, pair: &Pair, input: &[u8]) -> Result<Vec<u8>> {
        let signature = match (pair, kind.family) {
            (Pair::Ed25519(pair), _) => pair.try_sign(input),
            (Pair::Ecdsa(pair), Family::Ecdsa(curve)) => {
                let pair = pair.with_algorithm(if self.for_jws { curve.jws } else { curve.asn1 }).map_err(failed)?;
                pair.sign_digest(&curve.digest(&self.sum(input))?)
            }
            (Pair::Rsa(rsa, _), _) if self.hash.is_none() => return self.sign_digest_info(rsa, &pair.public()?, input),
            (Pair::Rsa(pair, _), _) => return self.sign_with_rsa(pair, input),
            (Pair::Ecdsa(_), _) => return Err(failed(())),
        };
        Ok(signature.map_err(failed)?.as_ref().into())
    }

    /// `public` is a `SubjectPublicKeyInfo`.
    pub fn verify(&self, kind: Kind, public: &[u8], input: &[u8], signature: &[u8]) -> Result<bool> {
        Ok(match kind.family {
            Family::Ed25519 => UnparsedPublicKey::new(&ED25519, public).verify(input, signature).is_ok(),
            Family::Ecdsa(curve) => {
                let algorithm = &**if self.for_jws { curve.jws } else { curve.asn1 };
                algorithm.verify_digest_sig(public, &curve.digest(&self.sum(input))?, signature).is_ok()
            }
            Family::Rsa(_) if self.hash.is_none() => verify_unhashed(public, input, signature)?,
            Family::Rsa(size) => self.verify_with_rsa(size, public, input, signature)?,
            Family::Aead(_) | Family::Hmac => return Err(kind.lacks("verification")),
        })
    }

    fn sum(&self, input: &[u8]) -> Vec<u8> {
        self.hash.filter(|_| !self.prehashed).map_or_else(|| input.into(), |hash| hash.sum(input))
    }

    fn rsa_digest(&self, input: &[u8]) -> Result<Digest> {
        let algorithm = self.hash.and_then(Hash::algorithm);
        let algorithm = algorithm.ok_or_else(|| Error::invalid("sha3-224 is not supported with RSA"))?;
        Digest::import_less_safe(&self.sum(input), algorithm).map_err(|_| {
            Error::Invalid(format!("a prehashed 'input' must have the {} bytes of its hash", algorithm.output_len()))
        })
    }

    fn sign_with_rsa(&self, pair: &RsaKeyPair, input: &[u8]) -> Result<Vec<u8>> {
        let (digest, mut signature) = (self.rsa_digest(input)?, vec![0; pair.public_modulus_len()]);
        let encoding = RsaSignatureEncoding::get(self.padding.name(), digest.algorithm());
        let encoding = encoding.ok_or_else(|| Error::invalid("signing with sha1 is not supported with RSA"))?;
        let salt = self.padding.salt(signature.len(), &digest)?.unwrap_or(RsaPssSaltLength::Max);
        pair.sign_digest(&encoding.copy_with_pss_salt_length(salt), &digest, &mut signature).map_err(failed)?;
        Ok(signature)
    }

    /// AWS-LC pads only a `DigestInfo` that it has made itself. So it signs the input's end as each hash of that
    /// length, until the signature is one of the input as a whole.
    fn sign_digest_info(&self, pair: &RsaKeyPair, public: &[u8], input: &[u8]) -> Result<Vec<u8>> {
        let sum = input.get(DIGEST_INFO_PREFIX_LENGTH..).unwrap_or_default();
        let sign = |(_, hash)| Self { hash: Some(hash), ..*self }.sign_with_rsa(pair, sum).ok();
        let is_right = |signature: &Vec<u8>| verify_unhashed(public, input, signature) == Ok(true);
        HASHES.into_iter().filter_map(sign).find(is_right).ok_or_else(|| {
            Error::invalid(
                "with hash_algorithm=none, 'input' must be a PKCS #1 DigestInfo of SHA-2, or of SHA-3 from 256 bits: \
                 signing other bytes is not supported",
            )
        })
    }

    fn verify_with_rsa(&self, size: KeySize, public: &[u8], input: &[u8], signature: &[u8]) -> Result<bool> {
        let digest = self.rsa_digest(input)?;
        let parameters = match RsaParameters::get(self.padding.name(), digest.algorithm(), size) {
            Some(parameters) => parameters,
            None if matches!(self.padding, Padding::Pkcs1) => &RSA_PKCS1_2048_8192_SHA1_FOR_LEGACY_USE_ONLY,
            None => return Err(Error::invalid("sha1 is not supported with RSA-PSS")),
        };
        let holds =
            |salt| parameters.copy_with_pss_salt_length(salt).verify_digest_sig(public, &digest, signature).is_ok();
        Ok(match self.padding.salt(size.len(), &digest)? {
            Some(salt) => holds(salt),
            // AWS-LC must be told the length, so the usual ones are tried first, and then the rest.
            None if signature.len() == size.len() => {
                let others = (0..longest_salt(size.len(), &digest)).map(RsaPssSaltLength::Custom);
                [RsaPssSaltLength::Max, RsaPssSaltLength::Digest].into_iter().chain(others).any(holds)
            }
            None => false,
        })
    }
}

impl Padding {
    fn name(self) -> RsaSignaturePadding {
        if matches!(self, Self::Pkcs1) { RsaSignaturePadding::PKCS1 } else { RsaSignaturePadding::PSS }
    }

    fn salt(self, modulus_length: usize, digest: &Digest) -> Result<Option<RsaPssSaltLength>> {
        let longest = longest_salt(modulus_length, digest);
        match self {
            Self::Pkcs1 => Ok(Some(RsaPssSaltLength::Digest)),
            Self::Pss(Some(RsaPssSaltLength::Custom(length))) if length > longest => {
                Err(Error::Invalid(format!("'salt_length' can be at most {longest} with this key and hash")))
            }
            Self::Pss(salt) => Ok(salt),
        }
    }
}

fn longest_salt(modulus_length: usize, digest: &Digest) -> u16 {
    (modulus_length - digest.as_ref().len() - 2).try_into().unwrap_or(u16::MAX)
}

/// The `rsa` crate is not constant-time, so it is given public keys alone.
fn verify_unhashed(public: &[u8], input: &[u8], signature: &[u8]) -> Result<bool> {
    let key = rsa::RsaPublicKey::from_public_key_der(public).map_err(failed)?;
    Ok(key.verify(rsa::Pkcs1v15Sign::new_unprefixed(), input, signature).is_ok())
}
