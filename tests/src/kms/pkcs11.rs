//! SoftHSM stands in for an HSM.

use std::ffi::OsStr;

use super::*;

const LIBRARY: &str = "/usr/lib/softhsm/libsofthsm2.so";
const PIN: &str = "the-user-pin";
const WRONG_PIN: &str = "another-user-pin";
const AES_KEY: &[u8; 32] = b"an AES key that stays in the HSM";

/// A token labelled `vault`, with the AES keys `aes` and `other`, and the RSA key `rsa`.
struct Hsm {
    folder: Scratch,
    slot: u64,
}

impl Hsm {
    async fn create() -> Self {
        let mut hsm = Self { folder: Scratch::create(), slot: 0 };
        let tokens = hsm.folder.join("tokens");
        std::fs::create_dir(&tokens).unwrap();
        hsm.folder.write("softhsm2.conf", format!("directories.tokendir = {}\n", tokens.display()));
        let said =
            hsm.tool("softhsm2-util", "--init-token --free --label vault --so-pin officer --pin the-user-pin").await;
        hsm.slot = said.split_whitespace().last().unwrap().parse().unwrap();
        hsm.folder.write("aes", AES_KEY);
        hsm.folder.write("other", [7; 32]);
        hsm.tool("openssl", "genpkey -algorithm RSA -pkeyopt rsa_keygen_bits:2048 -out rsa").await;
        for key in ["aes --aes --label aes --id 0a", "other --aes --label other --id 0b", "rsa --label rsa --id 0c"] {
            hsm.tool("softhsm2-util", &format!("--token vault --pin {PIN} --import {key}")).await;
        }
        hsm
    }

    async fn tool(&self, program: impl AsRef<OsStr>, line: &str) -> String {
        let mut tool = command(program);
        tool.args(line.split(' ')).current_dir(self.folder.path()).envs(self.variables());
        run(tool).await.ok()
    }

    fn variables(&self) -> Variables {
        variables(&[("SOFTHSM2_CONF", self.folder.join("softhsm2.conf").to_str().unwrap())])
    }
}

fn with(lines: &str) -> String {
    stanza("pkcs11", &format!("lib = {LIBRARY:?} token_label = \"vault\" pin = {PIN:?} {lines}"))
}

#[tokio::test]
async fn an_aes_key_unseals_and_whatever_is_wrong_is_named() {
    let hsm = Hsm::create().await;
    let right = with(r#"key_label = "aes""#);
    let mut cluster = start(&right, hsm.variables()).await;
    for (wrong, cause) in [
        (with(r#"key_label = "other""#), r#"with the key "other" does not open it: the configured key does not"#),
        (with(r#"key_label = "rsa" rsa_oaep_hash = "sha1""#), r#""rsa" does not open it: the configured key does not"#),
        (with(r#"key_label = "absent""#), r#"the token has no AES or RSA key "absent""#),
        (with(r#"key_label = "aes" mechanism = "0x0009""#), r#"the token has no RSA key "aes""#),
        (right.replace("\"vault\"", "\"absent\""), r#"the HSM has no token with token_label "absent""#),
        (right.replace(LIBRARY, "/absent.so"), r#"cannot load the library "/absent.so""#),
    ] {
        assert_stays_sealed(&mut cluster, &wrong, cause).await;
    }
    assert_unseals(&mut cluster, &right).await;
    assert_eq!(stored_key(&cluster).await, "aes");

    let slot = format!("{:#x}", hsm.slot);
    cluster.nodes[0].env.extend(variables(&[
        ("VAULT_SEAL_TYPE", "pkcs11"),
        ("VAULT_HSM_LIB", LIBRARY),
        ("BAO_HSM_SLOT", &slot),
        ("BAO_HSM_PIN", PIN),
        ("BAO_HSM_KEY_ID", "0x0a"),
    ]));
    assert_unseals(&mut cluster, "").await;
    assert_keeps_quiet_about(&cluster, &[PIN.as_bytes(), AES_KEY]);
    // The library's own code runs at the exit.
    cluster.nodes[0].stop().await;
}

#[tokio::test]
async fn an_rsa_key_unseals_wherever_it_encrypted_and_gives_way_to_another_key() {
    let hsm = Hsm::create().await;
    // SoftHSM knows OAEP only with SHA-1.
    let mut cluster = launch(&with(r#"key_label = "rsa""#), hsm.variables()).await;
    try_to_initialise(&cluster).await.error(400, "check that it supports the rsa_oaep_hash");
    for in_hsm in [false, true] {
        let right =
            with(&format!(r#"key_label = "rsa" rsa_oaep_hash = "sha1" disable_software_encryption = {in_hsm}"#));
        cluster.nodes[0].wipe();
        relaunch(&mut cluster.nodes[0], &right).await;
        initialise(&mut cluster).await;
        assert_unseals(&mut cluster, &right).await;
    }

    let new = with(r#"key_label = "aes" mechanism = "CKM_AES_GCM""#);
    let both = with(r#"key_label = "rsa" rsa_oaep_hash = "sha1" disabled = true"#) + &new;
    migrate(&mut cluster, &both, "aes").await;
    assert_unseals(&mut cluster, &new).await;
    assert_keeps_quiet_about(&cluster, &[PIN]);
}

#[tokio::test]
async fn a_token_may_come_late_and_a_wrong_pin_is_tried_once() {
    let hsm = Hsm::create().await;
    let pin_file = hsm.folder.write("pin", format!("{PIN}\n"));
    let stanzas = with(r#"key_label = "aes""#).replace(PIN, &format!("file://{}", pin_file.display()));
    let mut cluster = start(&stanzas, hsm.variables()).await;

    cluster.nodes[0].kill();
    let (tokens, away) = (hsm.folder.join("tokens"), hsm.folder.join("away"));
    std::fs::rename(&tokens, &away).unwrap();
    std::fs::create_dir(&tokens).unwrap();
    assert_stays_sealed(&mut cluster, &stanzas, "the HSM has no token").await;
    hsm.folder.write("pin", WRONG_PIN);
    std::fs::rename(&away, &tokens).unwrap();
    assert_sealed_because(&cluster.nodes[0], "the HSM's pin is wrong").await;
    hsm.folder.write("pin", PIN);
    assert_serves(&cluster, 0, "first").await;
    assert_keeps_quiet_about(&cluster, &[PIN, WRONG_PIN]);

    // SoftHSM counts up a generation in this file at each failed login.
    let blank = launch(&with(r#"key_label = "aes""#).replace(PIN, WRONG_PIN), hsm.variables()).await;
    cluster.nodes[0].kill();
    let token_file = files_under(&tokens).into_iter().find(|file| file.ends_with("token.object")).unwrap();
    let mut states = Vec::new();
    for _ in 0..3 {
        states.push(std::fs::read(&token_file).unwrap());
        try_to_initialise(&blank).await.error(400, "the HSM's pin is wrong");
    }
    assert!(states[0] != states[1] && states[1] == states[2]);
}
