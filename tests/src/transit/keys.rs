//! A key's life: its settings, versions, schedule, backups and end.

use std::time::{Duration, SystemTime};

use futures_util::future::join_all;

use super::*;

async fn a_key_is_created_once_with_sound_settings_and_deleted_only_if_allowed(cluster: Cluster) {
    let transit = Transit::mount(cluster.client()).await;
    for (settings, complaint) in [
        (json!({"type": "rot13"}), "unknown key type"),
        (json!({"type": "xchacha20-poly1305"}), "xchacha20-poly1305 are not supported"),
        (json!({"type": "ecdsa-p256", "derived": true}), "derivation not supported"),
        (json!({"convergent_encryption": true}), "requires derivation"),
        (json!({"type": "hmac"}), "'key_size' must be"),
        (json!({"key_size": 32}), "only for keys of type hmac"),
        (json!({"auto_rotate_period": "59m"}), "at least an hour"),
        (json!({"managed_key_name": "hsm"}), "managed keys"),
    ] {
        transit.post("keys/app", settings).await.error(400, complaint);
    }
    transit.post("keys/app-", json!({})).await.error(400, "a key's name");
    transit.get("keys/app").await.expect(404);

    transit.create("app", json!({})).await;
    let ciphertext = transit.encrypt("app", "a").await;
    let again = transit.post("keys/app", json!({"type": "ed25519"})).await;
    assert!(again.data()["type"] == "aes256-gcm96" && again.text.contains("already existed"), "{again:?}");
    for path in ["export/encryption-key/app", "export/hmac-key/app/1", "byok-export/app/app"] {
        transit.get(path).await.error(400, "not exportable");
    }
    transit.get("backup/app").await.error(500, "exporting is disallowed");
    transit.configure("app", json!({"exportable": true})).await.ok();
    transit.get("backup/app").await.error(500, "plaintext backup is disallowed");
    let kept = transit.configure("app", json!({"exportable": false})).await;
    assert!(kept.data()["exportable"] == true && kept.text.contains("cannot be unset"), "{kept:?}");

    transit.0.delete("transit/keys/app").await.error(400, "deletion is not allowed");
    transit.decrypt("app", &ciphertext).await.ok();
    transit.configure("app", json!({"deletion_allowed": true})).await.ok();
    transit.0.delete("transit/keys/app").await.expect(204);
    transit.decrypt("app", &ciphertext).await.error(400, "key not found");
    transit.create("app", json!({})).await;
    transit.decrypt("app", &ciphertext).await.error(400, UNDECRYPTABLE);
}

async fn minimum_versions_can_be_undone_and_trimming_cannot(cluster: Cluster) {
    let transit = Transit::mount(cluster.client()).await;
    transit.create("app", movable("aes256-gcm96")).await;
    let (first, message) = (transit.encrypt("app", "a").await, json!({"input": "YQ=="}));
    let claim = with(&message, json!({"hmac": transit.ask("hmac/app", message.clone(), "hmac").await}));
    join_all([(); 4].map(|()| transit.rotate("app"))).await;
    let versions = async |path| {
        transit.get(path).await.data()["keys"].as_object().unwrap().keys().map(String::as_str).collect::<String>()
    };
    assert_eq!(versions("keys/app").await, "12345");
    let trim = async |first: u32| transit.post("keys/app/trim", json!({"min_available_version": first})).await;
    trim(2).await.error(400, "'min_encryption_version' must be set");

    transit.configure("app", json!({"min_decryption_version": 3, "min_encryption_version": 4})).await.ok();
    assert_eq!([versions("keys/app").await, versions("export/encryption-key/app").await], ["345"; 2]);
    assert_eq!(versions("export/hmac-key/app/latest").await, "5");
    transit.decrypt("app", &first).await.error(400, UNDECRYPTABLE);
    transit.post("verify/app", claim.clone()).await.error(400, "too old");
    transit.get("export/encryption-key/app/2").await.error(400, "too old");
    let encrypt =
        async |version: u32| transit.post("encrypt/app", json!({"plaintext": "", "key_version": version})).await;
    encrypt(3).await.error(400, "see 'min_encryption_version'");
    assert_eq!(encrypt(4).await.data()["key_version"], 4);
    transit.configure("app", json!({"min_encryption_version": 6})).await.error(400, "greater than the latest");
    transit
        .configure("app", json!({"min_decryption_version": 5}))
        .await
        .error(400, "at least 'min_decryption_version'");

    transit.configure("app", json!({"min_decryption_version": 1})).await.ok();
    transit.decrypt("app", &first).await.ok();
    assert!(transit.verifies("app", claim).await);
    trim(2).await.error(400, "'min_decryption_version' must be at least");
    let backup = json!({"backup": transit.backup("app").await});

    transit.configure("app", json!({"min_decryption_version": 3})).await.ok();
    assert_eq!(trim(2).await.data()["min_available_version"], 2);
    trim(1).await.error(400, "cannot be lowered");
    transit.configure("app", json!({"min_decryption_version": 1})).await.error(400, "'min_available_version'");
    let trimmed = transit.parsed_backup("app").await;
    assert_eq!(trimmed["archived_keys"]["keys"].as_array().unwrap().len(), 4);

    transit.post("restore", backup.clone()).await.error(500, "already exists");
    transit.post("restore", json!({"backup": base64("{}"), "force": true})).await.error(400, "not a backup");
    transit.decrypt("app", &first).await.error(400, UNDECRYPTABLE);
    transit.post("restore", with(&backup, json!({"force": true}))).await.expect(204);
    transit.decrypt("app", &first).await.ok();
}

/// The shortest period is an hour, so this restores a key whose only version is said to be that old, all but `left`.
async fn restore_nearly_due(transit: &Transit, name: &str, left: Duration) {
    let mut backup = transit.parsed_backup(name).await;
    let made = SystemTime::UNIX_EPOCH.elapsed().unwrap() + left - Duration::from_secs(3600);
    let entry = &mut backup["policy"]["keys"]["1"];
    entry.as_object_mut().unwrap().remove("time");
    entry["creation_time"] = json!(made.as_secs());
    transit.post("restore", json!({"backup": base64(backup.to_string()), "force": true})).await.ok();
}

#[tokio::test]
async fn a_key_rotates_once_when_it_is_due_under_whichever_leader() {
    let mut cluster = Cluster::of(3).gateway().start().await;
    let transit = Transit::mount(cluster.client()).await;
    for (name, period) in [("hourly", "1h"), ("daily", "24h"), ("never", "0")] {
        transit.create(name, with(&movable("aes256-gcm96"), json!({"auto_rotate_period": period}))).await;
        restore_nearly_due(&transit, name, Duration::from_secs(3)).await;
    }
    let leader = cluster.leader().await;
    cluster.nodes[leader].kill();
    let latest = async |name: &str| transit.get(&format!("keys/{name}")).await.data()["latest_version"].take();
    eventually("a rotation", async || when(latest("hourly").await, |version| *version == 2)).await;
    assert_eq!(latest("daily").await, 1);

    transit.configure("daily", json!({"auto_rotate_period": 3600})).await.ok();
    eventually("a rotation under the new period", async || when(latest("daily").await, |version| *version == 2)).await;
    assert_eq!([latest("hourly").await, latest("never").await], [2, 1]);
    assert!(transit.encrypt("hourly", "a").await.starts_with("vault:v2:"));
}

#[tokio::test]
async fn more_rsa_keys_than_are_made_at_a_time_all_rotate_when_due() {
    let cluster = Cluster::in_memory().await;
    let transit = Transit::mount(cluster.client()).await;
    transit.create("model", with(&movable("rsa-2048"), json!({"auto_rotate_period": "1h"}))).await;
    // A JSON tree would round the key's numbers.
    let mut backup = String::from_utf8(decoded(&transit.backup("model").await)).unwrap();
    let made = text(&transit.get("keys/model").await.data()["keys"]["1"]["creation_time"]);
    backup = backup.replace(&made, "2020-01-01T00:00:00Z");
    let names: Vec<_> = (0..7).map(|number| format!("copy-{number}")).collect();
    for name in &names {
        transit.post(&format!("restore/{name}"), json!({"backup": base64(&backup)})).await.ok();
    }
    for name in &names {
        let key = async || transit.get(&format!("keys/{name}")).await.data();
        eventually("a rotation", async || when(key().await, |key| key["latest_version"] == 2)).await;
    }
}

#[tokio::test]
async fn a_backup_that_is_unsound_or_beyond_a_limit_is_refused() {
    let cluster = Cluster::in_memory().await;
    let transit = Transit::mount(cluster.client()).await;
    transit
        .create("app", with(&movable("aes256-gcm96"), json!({"derived": true, "convergent_encryption": true})))
        .await;
    let sound = transit.parsed_backup("app").await;
    for (place, value, complaint) in [
        ("/policy/name", json!("n".repeat(513)), "limit of 512"),
        ("/policy/name", json!("../other"), "a key's name"),
        ("/archived_keys/keys", json!(vec![json!({}); 50_002]), "limit of 50000"),
        ("/policy/latest_version", json!(u32::MAX), "version 2 is missing"),
        ("/policy/keys/1/key", json!("YQ=="), "is damaged"),
        ("/policy/keys/1/hmac_key", json!(base64([0; 513])), "is damaged"),
        ("/policy/keys/1/certificate_chain", json!([base64([0; 70_000])]), "is damaged"),
        ("/policy/keys/1/convergent_version", json!(2), "before its version 3"),
        ("/policy/kdf", json!(0), "other than hkdf_sha256"),
        ("/policy/soft_deleted", json!(true), "soft deletion"),
    ] {
        let mut backup = sound.clone();
        *backup.pointer_mut(place).unwrap() = value;
        transit
            .post("restore", json!({"backup": base64(backup.to_string()), "force": true}))
            .await
            .error(400, complaint);
    }
}

api_tests!(
    a_key_is_created_once_with_sound_settings_and_deleted_only_if_allowed,
    minimum_versions_can_be_undone_and_trimming_cannot,
);
