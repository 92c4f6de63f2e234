//! `seal "pkcs11"`, with OpenBao's keys. Those that only Vault Enterprise has get a warning.

use strongroom_seals::pkcs11::{Key, Mechanism, OaepHash, Settings, Token};

use super::providers::Made;
use super::stanza::{Setting, Stanza, key};

const LIBRARY: Setting = key("lib").overridden_by(&["VAULT_HSM_LIB"]);
const PIN: Setting = key("pin").overridden_by(&["VAULT_HSM_PIN"]);
const IN_HSM: Setting = key("disable_software_encryption").overridden_by(&["VAULT_HSM_DISABLE_SOFTWARE_ENCRYPTION"]);

const NO_HMAC: &str = "both mechanisms work without an HMAC key";
const ONE_KEY: &str = "only the configured key decrypts; migrate to change it";
const IGNORED: [(Setting, &str); 9] = [
    (key("generate_key").or(&["VAULT_HSM_GENERATE_KEY"]), "make the key with the HSM's own tools"),
    (key("hmac_key_label").or(&["VAULT_HSM_HMAC_KEY_LABEL"]), NO_HMAC),
    (key("hmac_key_id").or(&["VAULT_HSM_HMAC_KEY_ID"]), NO_HMAC),
    (key("hmac_mechanism").or(&["VAULT_HSM_HMAC_MECHANISM"]), NO_HMAC),
    (key("default_hmac_key_label").or(&["VAULT_HSM_HMAC_DEFAULT_KEY_LABEL"]), NO_HMAC),
    (key("default_key_label").or(&["VAULT_HSM_DEFAULT_KEY_LABEL"]), ONE_KEY),
    (key("force_rw_session").or(&["VAULT_HSM_FORCE_RW_SESSION"]), "sessions are read-only"),
    (key("max_parallel").or(&["VAULT_HSM_MAX_PARALLEL"]), "calls take turns"),
    (key("rsa_encrypt_local").or(&["VAULT_HSM_RSA_ENCRYPT_LOCAL"]), "disable_software_encryption decides that"),
];

pub(super) fn read(stanza: &mut Stanza) -> Made {
    for (setting, reason) in IGNORED {
        stanza.ignore(setting, reason)?;
    }
    let slot = |text: &str| number(text).ok_or("must be a number, in decimal or after 0x in hex");
    let token = Token {
        library: stanza.require(LIBRARY, stanza.text(LIBRARY)?)?.into(),
        slot: stanza.get(key("slot").overridden_by(&["VAULT_HSM_SLOT"]), slot)?,
        label: stanza.text(key("token_label").overridden_by(&["VAULT_HSM_TOKEN_LABEL"]))?,
        serial: stanza.text(key("serial").overridden_by(&["VAULT_HSM_SERIAL"]))?,
    };
    if token.slot.is_none() && token.label.is_none() && token.serial.is_none() {
        return Err(stanza.error(r#"needs "token_label", "slot" or "serial""#));
    }
    let hash = stanza.get(key("rsa_oaep_hash").overridden_by(&["VAULT_HSM_RSA_OAEP_HASH"]), oaep_hash)?;
    let key = Key {
        label: stanza.text(key("key_label").overridden_by(&["VAULT_HSM_KEY_LABEL"]))?,
        id: stanza.get(key("key_id").overridden_by(&["VAULT_HSM_KEY_ID"]), key_id)?,
        mechanism: stanza.get(key("mechanism").overridden_by(&["VAULT_HSM_MECHANISM"]), mechanism)?,
        oaep_hash: hash.unwrap_or(OaepHash::Sha256),
        encrypt_in_hsm: stanza.flag(IN_HSM)?,
    };
    if key.label.is_none() && key.id.is_none() {
        return Err(stanza.error(r#"needs "key_label" or "key_id""#));
    }
    Ok(Settings { token, pin: stanza.require(PIN, stanza.secret(PIN)?)?, key }.into_kms())
}

fn after_0x(text: &str) -> Option<&str> {
    text.strip_prefix("0x").or(text.strip_prefix("0X"))
}

fn number(text: &str) -> Option<u64> {
    after_0x(text).map_or(text.parse(), |digits| u64::from_str_radix(digits, 16)).ok()
}

fn key_id(text: &str) -> Result<Vec<u8>, &'static str> {
    let bytes = hex::decode(after_0x(text).unwrap_or(text)).ok();
    bytes.filter(|bytes| !bytes.is_empty()).ok_or(r#"must be bytes in hex, such as "0x0a1b""#)
}

fn mechanism(text: &str) -> Result<Mechanism, &'static str> {
    match (text.to_ascii_uppercase().trim_start_matches("CKM_"), number(text)) {
        ("AES_GCM", _) | (_, Some(0x1087)) => Ok(Mechanism::AesGcm),
        ("RSA_PKCS_OAEP", _) | (_, Some(0x0009)) => Ok(Mechanism::RsaOaep),
        _ => Err("must be CKM_AES_GCM (0x1087) or CKM_RSA_PKCS_OAEP (0x0009)"),
    }
}

fn oaep_hash(text: &str) -> Result<OaepHash, &'static str> {
    match text.to_ascii_lowercase().replace('-', "").as_str() {
        "sha1" => Ok(OaepHash::Sha1),
        "sha224" => Ok(OaepHash::Sha224),
        "sha256" => Ok(OaepHash::Sha256),
        "sha384" => Ok(OaepHash::Sha384),
        "sha512" => Ok(OaepHash::Sha512),
        _ => Err("must be sha1, sha224, sha256, sha384 or sha512"),
    }
}
