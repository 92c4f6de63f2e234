//! Encrypting shares and tokens to their holders' OpenPGP keys.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use pgp::composed::{Deserializable, MessageBuilder, SignedPublicKey};
use pgp::crypto::sym::SymmetricKeyAlgorithm;
use pgp::packet::{Packet, PacketParser, PacketTrait, Signature, SignatureType};
use pgp::ser::Serialize as _;
use pgp::types::{KeyDetails, PublicParams, Tag};
use pgp_rand::rngs::OsRng;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use zeroize::Zeroizing;

use crate::error::{Error, Result};
use crate::seal::{SealConfig, Share};
use crate::time::Time;

const LARGEST_KEY: usize = 256 << 10;
const SMALLEST_RSA_BYTES: usize = 2048 / 8;

/// A key that was fit for encryption when it was given.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Recipient {
    /// The primary key's, in hex.
    pub fingerprint: String,
    /// The packet of the key or subkey to encrypt to.
    #[serde(with = "serde_bytes")]
    packet: Vec<u8>,
}

/// New shares as a reply gives them.
#[derive(Default, Serialize)]
pub(crate) struct Dealt {
    pub keys: Vec<Zeroizing<String>>,
    pub keys_base64: Vec<Zeroizing<String>>,
    /// One for each holder, if there are any.
    #[serde(skip)]
    pub messages: Vec<ByteBuf>,
}

impl Recipient {
    /// `None` if the field is empty. Slow, since it checks signatures.
    pub fn optional(field: &str, text: &str) -> Result<Option<Self>> {
        (!text.is_empty()).then(|| Self::parse(field, text)).transpose()
    }

    /// One for each share, or none.
    pub fn of_shares(field: &str, texts: &[String], config: SealConfig) -> Result<Vec<Self>> {
        if !texts.is_empty() && texts.len() != usize::from(config.shares) {
            let (keys, shares) = (texts.len(), config.shares);
            return Err(Error::Invalid(format!("count mismatch: {field} has {keys} keys for {shares} shares")));
        }
        texts.iter().enumerate().map(|(place, text)| Self::parse(&format!("{field}[{place}]"), text)).collect()
    }

    fn parse(field: &str, text: &str) -> Result<Self> {
        let refuse = |cause| Error::Invalid(format!("{field} cannot be used: {cause}"));
        let key = read_key(text).map_err(refuse)?;
        let packet = encryption_packet(&key, Time::now().unix_seconds()).map_err(refuse)?;
        let recipient = Self { fingerprint: hex::encode(key.fingerprint()), packet };
        // Tried now, so that it cannot fail once the shares have changed.
        recipient.encrypt("").map_err(|_| refuse("its algorithm is not supported; use RSA or Curve25519"))?;
        Ok(recipient)
    }

    pub fn encrypt_to_base64(&self, secret: &str) -> Result<String> {
        Ok(STANDARD.encode(self.encrypt(secret)?))
    }

    /// In the form of RFC 4880, which every GnuPG reads.
    fn encrypt(&self, secret: &str) -> Result<Vec<u8>> {
        let plaintext = bytes::Bytes::from_owner(Zeroizing::new(secret.as_bytes().to_vec()));
        let mut message = MessageBuilder::from_bytes("", plaintext).seipd_v1(OsRng, SymmetricKeyAlgorithm::AES256);
        let addressed = match PacketParser::new(self.packet.as_slice()).next() {
            Some(Ok(Packet::PublicKey(key))) => message.encrypt_to_key(OsRng, &key).is_ok(),
            Some(Ok(Packet::PublicSubkey(key))) => message.encrypt_to_key(OsRng, &key).is_ok(),
            _ => false,
        };
        let encrypted = if addressed { message.to_vec(OsRng).ok() } else { None };
        encrypted.ok_or_else(|| Error::Internal(format!("cannot encrypt to the key {}", self.fingerprint)))
    }
}

impl Dealt {
    /// A holder's message has the share in hex, ready for `sys/unseal`.
    pub fn new(shares: &[Share], holders: &[Recipient]) -> Result<Self> {
        if holders.is_empty() {
            let spelt = |spell: fn(&Share) -> _| shares.iter().map(spell).collect();
            return Ok(Self { keys: spelt(Share::hex), keys_base64: spelt(Share::base64), messages: Vec::new() });
        }
        let mut dealt = Self::default();
        for (share, holder) in shares.iter().zip(holders) {
            let message = holder.encrypt(&share.hex())?;
            dealt.keys.push(hex::encode(&message).into());
            dealt.keys_base64.push(STANDARD.encode(&message).into());
            dealt.messages.push(message.into());
        }
        Ok(dealt)
    }
}

/// The library's own errors are dropped, since they may quote a secret key that was given by mistake.
fn read_key(text: &str) -> Result<SignedPublicKey, &'static str> {
    const NO_KEY: &str = "it is not an OpenPGP public key, in base64 or armoured";
    if text.len() > LARGEST_KEY {
        return Err("it is larger than 256 KiB; export it with --export-options export-minimal");
    }
    let decoded = STANDARD.decode(text.split_ascii_whitespace().collect::<String>());
    let bytes = decoded.as_deref().unwrap_or(text.trim().as_bytes());
    let (mut keys, _) = SignedPublicKey::from_reader_many(bytes).map_err(|_| NO_KEY)?;
    let key = keys.next().and_then(Result::ok).ok_or(NO_KEY)?;
    if keys.next().is_some() { Err("it holds more than one key, or is damaged") } else { Ok(key) }
}

/// The newest subkey that may encrypt now, or else the primary key. Only what the primary key has signed counts.
fn encryption_packet(key: &SignedPublicKey, now: u64) -> Result<Vec<u8>, &'static str> {
    let (primary, details) = (&key.primary_key, &key.details);
    let signs_primary = |signature: &&Signature| signature.verify_key(primary).is_ok();
    if details.revocation_signatures.iter().any(|signature| signs_primary(&signature)) {
        return Err("it has been revoked");
    }
    let of_users = details.users.iter().filter_map(|user| {
        let is_own = |signature: &&Signature| signature.verify_certification(primary, Tag::UserId, &user.id).is_ok();
        newest(user.signatures.iter().filter(is_own)).filter(|it| it.typ() != Some(SignatureType::CertRevocation))
    });
    let own = [newest(of_users), newest(details.direct_signatures.iter().filter(signs_primary))];
    let own: Vec<_> = own.into_iter().flatten().collect();
    if own.is_empty() {
        return Err("it has no valid signature of its own");
    }
    if own.iter().any(|signature| has_expired(primary, signature, now)) {
        return Err("it has expired");
    }

    let (mut refusal, mut fit) = ("it can only sign: it has no key for encryption", Vec::new());
    for subkey in &key.public_subkeys {
        let is_own = |signature: &&Signature| signature.verify_subkey_binding(primary, &subkey.key).is_ok();
        let is_revocation = |signature: &&Signature| signature.typ() == Some(SignatureType::SubkeyRevocation);
        let (revocations, bindings): (Vec<_>, Vec<_>) =
            subkey.signatures.iter().filter(is_own).partition(is_revocation);
        match newest(bindings.into_iter()).filter(|binding| allows_encryption(binding)) {
            Some(_) if !revocations.is_empty() => refusal = "its key for encryption has been revoked",
            Some(binding) if has_expired(&subkey.key, binding, now) => refusal = "its key for encryption has expired",
            Some(_) => fit.push(&subkey.key),
            None => {}
        }
    }
    match fit.into_iter().max_by_key(|subkey| subkey.created_at().as_secs()) {
        Some(subkey) => packet_of(subkey),
        None if own.into_iter().any(allows_encryption) => packet_of(primary),
        None => Err(refusal),
    }
}

fn newest<'s>(signatures: impl Iterator<Item = &'s Signature>) -> Option<&'s Signature> {
    signatures.max_by_key(|signature| signature.created().map(|at| at.as_secs()))
}

fn allows_encryption(signature: &Signature) -> bool {
    signature.key_flags().encrypt_comms() || signature.key_flags().encrypt_storage()
}

fn has_expired(key: &impl KeyDetails, signature: &Signature, now: u64) -> bool {
    let spans = [
        (Some(key.created_at()), signature.key_expiration_time()),
        (signature.created(), signature.signature_expiration_time()),
    ];
    let end = |(start, span): (Option<pgp::types::Timestamp>, Option<pgp::types::ExpirationDuration>)| {
        Some(u64::from(start?.as_secs()) + u64::from(span?.as_secs()?))
    };
    spans.into_iter().filter_map(end).any(|end| end <= now)
}

fn packet_of(key: &(impl KeyDetails + PacketTrait)) -> Result<Vec<u8>, &'static str> {
    if matches!(key.public_params(), PublicParams::RSA(numbers) if numbers.write_len() < SMALLEST_RSA_BYTES) {
        return Err("it is an RSA key of fewer than 2048 bits");
    }
    let mut packet = Vec::new();
    key.to_writer_with_header(&mut packet).map_err(|_| "it is damaged")?;
    Ok(packet)
}

#[cfg(test)]
mod tests {
    use pgp::composed::{EncryptionCaps, KeyType, SecretKeyParamsBuilder, SubkeyParamsBuilder};
    use pgp::crypto::ecc_curve::ECCCurve;
    use pgp_rand::SeedableRng;

    use super::*;

    #[test]
    fn no_cut_or_flipped_byte_makes_another_key_the_recipient() {
        let mut subkey = SubkeyParamsBuilder::default();
        subkey.key_type(KeyType::ECDH(ECCCurve::Curve25519Legacy)).can_encrypt(EncryptionCaps::All);
        let mut key = SecretKeyParamsBuilder::default();
        key.key_type(KeyType::Ed25519Legacy).can_certify(true).primary_user_id("holder".into());
        let key = key.subkey(subkey.build().unwrap()).build().unwrap();
        let key = key.generate(pgp_rand::rngs::StdRng::seed_from_u64(1)).unwrap();
        let bytes = key.to_public_key().to_bytes().unwrap();

        let packet =
            |bytes: &[u8]| Recipient::parse("key", &STANDARD.encode(bytes)).ok().map(|it| it.packet[2..].to_vec());
        let whole = packet(&bytes).unwrap();
        for at in 0..bytes.len() {
            assert_eq!(packet(&bytes[..at]), None, "cut at {at}");
            let mut damaged = bytes.clone();
            damaged[at] ^= 4;
            assert!(packet(&damaged).is_none_or(|packet| packet == whole), "flipped at {at}");
        }
    }
}
