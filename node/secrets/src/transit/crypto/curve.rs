//! The curves of ECDSA.

use aws_lc_rs::digest::{self, Digest};
use aws_lc_rs::signature::{self as library, EcdsaSigningAlgorithm};
use pkcs8::ObjectIdentifier;
use strongroom_core::backend::{Error, Result};

use super::failed;
use super::hash::Hash;

pub struct Curve {
    pub name: &'static str,
    /// Of a coordinate or a private key, in bytes.
    pub size: usize,
    pub asn1: &'static EcdsaSigningAlgorithm,
    pub jws: &'static EcdsaSigningAlgorithm,
    /// The hash that those two name, and X.509's identifier of a signature with it.
    pub hash: Hash,
    pub x509: ObjectIdentifier,
}

pub static P256: Curve = Curve {
    name: "P-256",
    size: 32,
    asn1: &library::ECDSA_P256_SHA256_ASN1_SIGNING,
    jws: &library::ECDSA_P256_SHA256_FIXED_SIGNING,
    hash: Hash::Sha256,
    x509: ObjectIdentifier::new_unwrap("1.2.840.10045.4.3.2"),
};

pub static P384: Curve = Curve {
    name: "P-384",
    size: 48,
    asn1: &library::ECDSA_P384_SHA384_ASN1_SIGNING,
    jws: &library::ECDSA_P384_SHA384_FIXED_SIGNING,
    hash: Hash::Sha384,
    x509: ObjectIdentifier::new_unwrap("1.2.840.10045.4.3.3"),
};

pub static P521: Curve = Curve {
    name: "P-521",
    size: 66,
    asn1: &library::ECDSA_P521_SHA512_ASN1_SIGNING,
    jws: &library::ECDSA_P521_SHA512_FIXED_SIGNING,
    hash: Hash::Sha512,
    x509: ObjectIdentifier::new_unwrap("1.2.840.10045.4.3.4"),
};

impl Curve {
    /// ECDSA signs the number that a hash's leftmost bits spell, and knows nothing else of the hash (FIPS 186-5, 6.4.1).
    /// The library takes only the curve's own hash, so it is given that number at that width.
    pub fn digest(&self, sum: &[u8]) -> Result<Digest> {
        if !(digest::SHA1_OUTPUT_LEN..=digest::MAX_OUTPUT_LEN).contains(&sum.len()) {
            return Err(Error::invalid("a prehashed 'input' must be a hash, of 20 to 64 bytes"));
        }
        let algorithm = self.hash.algorithm().ok_or_else(|| failed(()))?;
        let width = algorithm.output_len();
        let leftmost = &sum[..sum.len().min(width)];
        let mut number = [0; digest::MAX_OUTPUT_LEN];
        number[width - leftmost.len()..width].copy_from_slice(leftmost);
        Digest::import_less_safe(&number[..width], algorithm).map_err(failed)
    }
}
