use proptest::prelude::*;

use crate::config::Config;
use crate::config::tests::{LISTENER, STORAGE, load_with};

const KEY: &str = "hunter2-hunter2-hunter2-hunter2-";
const HSM: &str = r#"lib = "hsm.so" slot = 0 pin = "hunter2""#;
const TRANSIT: &str = r#"address = "https://a:8200" token = "hunter2" mount_path = "/m/""#;

fn load(stanzas: &str, variables: &[(&str, &str)]) -> Result<Config, String> {
    let loaded = load_with(&[STORAGE, LISTENER, stanzas], variables);
    let said = loaded.as_ref().map_or_else(Clone::clone, |config| format!("{config} {:?}", config.warnings));
    assert!(!said.contains("hunter2"), "{said}");
    loaded
}

fn seal(kind: &str, lines: &str) -> String {
    format!("seal {kind:?} {{ {lines} }}\n")
}

/// Each as `KIND KEY`, with `!` before a disabled one.
fn names(stanzas: &str, variables: &[(&str, &str)]) -> String {
    let config = load(stanzas, variables).unwrap();
    assert_eq!(config.warnings, [""; 0]);
    let mark = |disabled| if disabled { "!" } else { "" };
    let names =
        config.seals.iter().map(|seal| format!("{}{} {}", mark(seal.disabled), seal.kms.kind(), seal.kms.key_id()));
    names.collect::<Vec<_>>().join(", ")
}

#[test]
fn every_documented_key_is_known() {
    let aws = r#"kms_key_id = "k" region = "r" endpoint = "vpce.example" access_key = "a" secret_key = "hunter2"
        session_token = "hunter2" shared_creds_filename = "f" shared_creds_profile = "p" role_arn = "r"
        role_session_name = "s" web_identity_token_file = "w" disabled = "false""#;
    assert_eq!(names(&seal("awskms", aws), &[]), "awskms k");
    let hsm = r#"token_label = "t" serial = "s" key_label = "k" key_id = "0x0A1b" mechanism = "rsa_pkcs_oaep"
        rsa_oaep_hash = "SHA-1" disable_software_encryption = true generate_key = "false""#;
    assert_eq!(names(&seal("pkcs11", &format!("{HSM} {hsm}")), &[]), "pkcs11 k:0a1b");
    let transit = r#"key_name = "k" namespace = "n/" disable_renewal = true tls_ca_cert = "c" tls_client_cert = "c"
        tls_client_key = "k" tls_server_name = "s" tls_skip_verify = "false""#;
    assert_eq!(names(&seal("transit", &format!("{TRANSIT} {transit}")), &[]), "transit n/m/k");
    let fixed =
        format!(r#"current_key = {KEY:?} current_key_id = "b" previous_key = "file://f" previous_key_id = "a""#);
    assert_eq!(names(&seal("static", &fixed), &[]), "static b");
    assert_eq!(names(r#"{"seal": [{"awskms": {"kms_key_id": "k", "disabled": true}}]}"#, &[]), "!awskms k");
}

#[test]
fn variables_override_a_stanza_but_not_the_one_being_left() {
    let (old, new) = (seal("awskms", r#"kms_key_id = "old" disabled = true"#), seal("awskms", r#"kms_key_id = "new""#));
    let set = ("VAULT_AWSKMS_SEAL_KEY_ID", "vault");
    assert_eq!(names(&new, &[set]), "awskms vault");
    assert_eq!(names(&new, &[set, ("BAO_AWSKMS_SEAL_KEY_ID", "bao")]), "awskms bao");
    assert_eq!(names(&new, &[(set.0, "")]), "awskms new");
    assert_eq!(names(&format!("{old}{new}"), &[set]), "awskms vault, !awskms old");
    let hsms = ["disabled = true", ""].map(|state| seal("pkcs11", &format!(r#"{HSM} key_label = "k" {state}"#)));
    assert_eq!(names(&hsms.concat(), &[("VAULT_HSM_KEY_ID", "0a")]), "pkcs11 k:0a, !pkcs11 k");
    assert_eq!(names("", &[set]), "");
    assert_eq!(names("", &[set, ("VAULT_SEAL_TYPE", "awskms")]), "awskms vault");
    assert_eq!(names(&seal("awskms", r#"kms_key_id = "env://MINE""#), &[("MINE", "mine")]), "awskms mine");
}

#[test]
fn what_has_no_effect_is_warned_of_by_name() {
    for (kind, lines, variable, expected) in [
        ("awskms", r#"kms_key_id = "k" secert_key = "hunter2""#.into(), "", r#"unknown key "seal.awskms.secert_key""#),
        ("awskms", r#"kms_key_id = "k" priority = 1"#.into(), "", r#""priority" has no effect"#),
        ("awskms", r#"kms_key_id = "k""#.into(), "AWS_USE_FIPS_ENDPOINT", "AWS_USE_FIPS_ENDPOINT has no effect"),
        ("pkcs11", format!(r#"{HSM} key_label = "k" generate_key = "true""#), "", r#""generate_key" has no effect"#),
        ("pkcs11", format!(r#"{HSM} key_label = "k" hmac_key_label = "h""#), "", r#""hmac_key_label" has no effect"#),
        ("transit", format!(r#"{TRANSIT} key_name = "k""#), "VAULT_SKIP_VERIFY", "certificates are always verified"),
    ] {
        let warnings = load(&seal(kind, &lines), &[(variable, "true")]).unwrap().warnings;
        assert!(warnings.len() == 1 && warnings[0].contains(expected), "{warnings:?}");
    }
}

#[test]
fn what_cannot_work_is_refused_by_name() {
    let aws = |lines: &str| seal("awskms", &format!(r#"kms_key_id = "k" {lines}"#));
    let hsm = |lines: &str| seal("pkcs11", &format!("{HSM} {lines}"));
    let fixed = |lines: &str| seal("static", &format!(r#"current_key_id = "a" {lines}"#));
    for (stanzas, expected) in [
        (seal("azurekeyvault", r#"client_secret = "hunter2""#), r#"seal "azurekeyvault" is not supported: use awskms"#),
        (aws("").repeat(2), "only one seal can be enabled"),
        (aws("disabled = true").repeat(2), "only one seal can be disabled"),
        (seal("awskms", ""), r#"needs "kms_key_id" or the environment variable VAULT_AWSKMS_SEAL_KEY_ID"#),
        (aws(r#"secret_key = "hunter2""#), r#"needs "access_key" and "secret_key" together"#),
        (aws(r#"web_identity_token_file = "f""#), r#"needs "role_arn""#),
        (aws(r#"endpoint = "https://a:hunter2@b""#), r#""endpoint" must be a URL"#),
        (aws(r#"region = "env://UNSET""#), r#"names the variable "UNSET", which is not set"#),
        (aws(r#"region = "file://f""#), "cannot come from a file"),
        (hsm(""), r#"needs "key_label" or "key_id""#),
        (hsm(r#"key_id = "0xabc""#), r#""key_id" must be bytes in hex"#),
        (hsm(r#"key_label = "k" mechanism = "0x1085""#), r#""mechanism" must be CKM_AES_GCM"#),
        (hsm(r#"key_label = "k" rsa_oaep_hash = "md5""#), r#""rsa_oaep_hash" must be sha1"#),
        (hsm("").replace("slot = 0", ""), r#"needs "token_label", "slot" or "serial""#),
        (hsm("").replace("slot = 0", "slot = -1"), r#""slot" must be a number"#),
        (seal("pkcs11", r#"lib = "l" slot = 1 key_label = "k""#), r#"needs "pin""#),
        (seal("transit", &format!(r#"{TRANSIT} key_name = "../k""#)), r#""key_name" must be a key's name"#),
        (fixed(r#"current_key = "hunter2""#), r#""current_key" must be 32 bytes"#),
        (fixed(&format!("current_key = {KEY:?} previous_key = {KEY:?}")), r#"needs "previous_key_id""#),
    ] {
        let error = load(&stanzas, &[]).err().unwrap();
        assert!(error.contains(expected), "{error}");
    }
    for (kind, expected) in [("gcpckms", "which is not supported"), ("transit", r#"but a file has seal "awskms""#)] {
        assert!(load(&aws(""), &[("VAULT_SEAL_TYPE", kind)]).err().unwrap().contains(expected));
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: prop::test_runner::RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn a_value_is_taken_or_refused_by_its_variables_name(
        name in "BAO_HSM_(SLOT|KEY_ID|MECHANISM|RSA_OAEP_HASH|PIN|KEY_LABEL)",
        value in "(0x|CKM_|env://|file://)?[-+0-9a-fé \n]{0,20}",
    ) {
        if let Err(error) = load(&seal("pkcs11", &format!(r#"{HSM} key_label = "k""#)), &[(&name, &value)]) {
            prop_assert!(error.contains(&name), "{}", error);
        }
    }
}
