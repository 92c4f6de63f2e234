//! Finds the key, and wraps a data key with it: as `nonce | ciphertext | tag` with AES-GCM, or as one RSA-OAEP block.

use aws_lc_rs::rsa::{self, OaepAlgorithm, OaepPublicEncryptingKey, PublicKeyComponents};
use cryptoki::context::Function;
use cryptoki::error::Error;
use cryptoki::mechanism::aead::GcmParams;
use cryptoki::mechanism::rsa::{PkcsMgfType, PkcsOaepParams, PkcsOaepSource};
use cryptoki::mechanism::{Mechanism as Call, MechanismType};
use cryptoki::object::{Attribute, AttributeType, KeyType, ObjectClass, ObjectHandle};
use cryptoki::session::Session;
use strongroom_core::kms::KmsError;

use super::{Key, Mechanism, OaepHash, failure, is_passing};
use crate::envelope::{self, Plain};

const NONCE_BYTES: usize = 12;
const TAG_BYTES: usize = 16;

pub(super) fn encrypt(session: &Session, key: &Key, data_key: &[u8]) -> Result<Vec<u8>, KmsError> {
    let (mechanism, secret) = find_secret(session, key)?;
    if mechanism == Mechanism::AesGcm {
        // An HSM in FIPS mode writes a nonce of its own over this one.
        let mut nonce = envelope::random(NONCE_BYTES)?;
        let ciphertext = session.encrypt(&gcm(&mut nonce)?, secret, data_key).map_err(failure)?;
        return Ok([&nonce[..], &ciphertext].concat());
    }
    let public = find(session, key, ObjectClass::PUBLIC_KEY, KeyType::RSA)?.first().copied();
    if let Some(algorithm) = key.oaep_hash.in_software().filter(|_| !key.encrypt_in_hsm) {
        return encrypt_here(session, public.unwrap_or(secret), algorithm, data_key);
    }
    let public = public.ok_or_else(|| KmsError::Refused(format!("the token has no public key {:?}", key.name())))?;
    session.encrypt(&key.oaep_hash.in_hsm(), public, data_key).map_err(|error| explain(mechanism, error))
}

pub(super) fn decrypt(session: &Session, key: &Key, wrapped: &[u8]) -> Result<Plain, KmsError> {
    let (mechanism, secret) = find_secret(session, key)?;
    let opened = match mechanism {
        Mechanism::AesGcm if wrapped.len() <= NONCE_BYTES + TAG_BYTES => return Err(KmsError::WrongKey),
        Mechanism::AesGcm => {
            let (nonce, ciphertext) = wrapped.split_at(NONCE_BYTES);
            session.decrypt(&gcm(&mut nonce.to_vec())?, secret, ciphertext)
        }
        Mechanism::RsaOaep => session.decrypt(&key.oaep_hash.in_hsm(), secret, wrapped),
    };
    opened.map(Plain::new).map_err(|error| match error {
        // Libraries differ in the code for a bad ciphertext, and none may tell one flaw from another.
        Error::Pkcs11(code, Function::Decrypt) if !is_passing(code) => KmsError::WrongKey,
        _ => explain(mechanism, error),
    })
}

fn explain(mechanism: Mechanism, error: Error) -> KmsError {
    match failure(error) {
        KmsError::Refused(message) if mechanism == Mechanism::RsaOaep => {
            KmsError::Refused(format!("{message}; check that it supports the rsa_oaep_hash and lets the key be used"))
        }
        other => other,
    }
}

fn find_secret(session: &Session, key: &Key) -> Result<(Mechanism, ObjectHandle), KmsError> {
    let kinds = [
        (Mechanism::AesGcm, "AES", ObjectClass::SECRET_KEY, KeyType::AES),
        (Mechanism::RsaOaep, "RSA", ObjectClass::PRIVATE_KEY, KeyType::RSA),
    ];
    let (mut found, mut sought) = (Vec::new(), Vec::new());
    for (mechanism, name, class, kind) in kinds {
        if key.mechanism.is_none_or(|wanted| wanted == mechanism) {
            found.extend(find(session, key, class, kind)?.into_iter().map(|handle| (mechanism, handle)));
            sought.push(name);
        }
    }
    match found[..] {
        [only] => Ok(only),
        [] => Err(KmsError::Refused(format!("the token has no {} key {:?}", sought.join(" or "), key.name()))),
        _ => Err(KmsError::Refused(format!("the token has several keys {:?}; give key_id or mechanism", key.name()))),
    }
}

fn find(session: &Session, key: &Key, class: ObjectClass, kind: KeyType) -> Result<Vec<ObjectHandle>, KmsError> {
    let mut template = vec![Attribute::Class(class), Attribute::KeyType(kind)];
    template.extend(key.label.clone().map(|label| Attribute::Label(label.into_bytes())));
    template.extend(key.id.clone().map(Attribute::Id));
    session.find_objects(&template).map_err(failure)
}

fn gcm(nonce: &mut [u8]) -> Result<Call<'_>, KmsError> {
    let tag_bits = (TAG_BYTES * 8).try_into().map_err(failure)?;
    GcmParams::new(nonce, &[], tag_bits).map(Call::AesGcm).map_err(failure)
}

fn encrypt_here(
    session: &Session,
    key: ObjectHandle,
    algorithm: &'static OaepAlgorithm,
    data_key: &[u8],
) -> Result<Vec<u8>, KmsError> {
    let parts =
        session.get_attributes(key, &[AttributeType::Modulus, AttributeType::PublicExponent]).map_err(failure)?;
    let encrypt = || {
        let [Attribute::Modulus(n), Attribute::PublicExponent(e)] = &parts[..] else { return None };
        let [n, e] = [n, e].map(|number| number.iter().copied().skip_while(|&byte| byte == 0).collect::<Vec<_>>());
        let public = OaepPublicEncryptingKey::new(PublicKeyComponents { n, e }.try_into().ok()?).ok()?;
        let mut room = vec![0; public.ciphertext_size()];
        public.encrypt(algorithm, data_key, &mut room, None).ok().map(|ciphertext| ciphertext.to_vec())
    };
    encrypt().ok_or_else(|| KmsError::Refused("the RSA key must show its public half, of 2048 to 8192 bits".into()))
}

impl OaepHash {
    fn in_hsm(self) -> Call<'static> {
        let (hash, mask) = match self {
            Self::Sha1 => (MechanismType::SHA1, PkcsMgfType::MGF1_SHA1),
            Self::Sha224 => (MechanismType::SHA224, PkcsMgfType::MGF1_SHA224),
            Self::Sha256 => (MechanismType::SHA256, PkcsMgfType::MGF1_SHA256),
            Self::Sha384 => (MechanismType::SHA384, PkcsMgfType::MGF1_SHA384),
            Self::Sha512 => (MechanismType::SHA512, PkcsMgfType::MGF1_SHA512),
        };
        Call::RsaPkcsOaep(PkcsOaepParams::new(hash, mask, PkcsOaepSource::empty()))
    }

    fn in_software(self) -> Option<&'static OaepAlgorithm> {
        match self {
            Self::Sha1 => Some(&rsa::OAEP_SHA1_MGF1SHA1),
            Self::Sha224 => None,
            Self::Sha256 => Some(&rsa::OAEP_SHA256_MGF1SHA256),
            Self::Sha384 => Some(&rsa::OAEP_SHA384_MGF1SHA384),
            Self::Sha512 => Some(&rsa::OAEP_SHA512_MGF1SHA512),
        }
    }
}
