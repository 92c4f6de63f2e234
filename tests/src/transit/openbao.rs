//! Keys, and what they have made, move between Strongroom and a real OpenBao server in both directions.

use super::*;

const PAIRS: [&str; 7] = ["ed25519", "ecdsa-p256", "ecdsa-p384", "ecdsa-p521", "rsa-2048", "rsa-3072", "rsa-4096"];

struct Both {
    ours: Transit,
    theirs: Transit,
    _servers: (Cluster, OpenBao),
}

impl Both {
    async fn start() -> Self {
        let (cluster, server) = tokio::join!(Cluster::in_memory(), OpenBao::start());
        let (ours, theirs) = (Transit::mount(cluster.client()).await, Transit::mount(server.root.clone()).await);
        Self { ours, theirs, _servers: (cluster, server) }
    }

    /// A name for a key, where it starts, and where it goes.
    fn ways(&self, name: &str) -> [(String, &Transit, &Transit); 2] {
        [(format!("our-{name}"), &self.ours, &self.theirs), (format!("their-{name}"), &self.theirs, &self.ours)]
    }

    /// Makes a key on each side, moves it, and has each side check the other's work under every version.
    async fn assert_moves(&self, label: &str, settings: Value) {
        for (name, from, to) in self.ways(label) {
            from.create(&name, settings.clone()).await;
            move_key(&name, from, to).await;
            // Larger RSA keys are slow to make, and their versions are kept like any other's.
            if !["rsa-3072", "rsa-4096"].contains(&label) {
                to.rotate(&name).await;
                move_key(&name, to, from).await;
            }
            assert_alike(&name, from, to).await;
        }
    }
}

async fn move_key(name: &str, from: &Transit, to: &Transit) {
    to.post("restore", json!({"backup": from.backup(name).await, "force": true})).await.ok();
}

async fn assert_alike(name: &str, one: &Transit, other: &Transit) {
    let described = async |side: &Transit| {
        let mut shown = side.get(&format!("keys/{name}?context=YQ==")).await.data();
        for own in ["backup_info", "restore_info", "soft_deleted"] {
            shown.as_object_mut().unwrap().remove(own);
        }
        // OpenBao does not list an HMAC key's versions.
        if shown["type"] == "hmac" {
            shown["keys"] = Value::Null;
        }
        shown
    };
    let key = described(one).await;
    assert_eq!(key, described(other).await);
    let (encrypts, signs) = (key["supports_encryption"] == true, key["supports_signing"] == true);
    for (part, is_had) in [("hmac", true), ("encryption", encrypts), ("signing", signs), ("public", signs)] {
        let path = format!("export/{part}-key/{name}");
        if is_had {
            assert_eq!(one.get(&path).await.data(), other.get(&path).await.data(), "{path}");
        }
    }
    for version in key["min_decryption_version"].as_u64().unwrap()..=key["latest_version"].as_u64().unwrap() {
        let context = if key["derived"] == true { json!({"context": base64("tenant")}) } else { json!({}) };
        let request = with(&context, json!({"key_version": version}));
        let (message, path) = (with(&request, json!({"input": base64("a message")})), format!("hmac/{name}"));
        for hash in [json!({"algorithm": "sha3-384"}), json!({"hash_algorithm": "sha2-512"})] {
            let request = with(&message, hash);
            assert_eq!(one.ask(&path, request.clone(), "hmac").await, other.ask(&path, request, "hmac").await);
        }
        for (maker, checker) in [(one, other), (other, one)] {
            if encrypts {
                assert_decrypts(&key, &request, maker, checker).await;
            }
            if signs {
                assert_verifies(&key, &message, maker, checker).await;
            }
        }
    }
}

async fn assert_decrypts(key: &Value, request: &Value, maker: &Transit, checker: &Transit) {
    let (name, is_rsa) = (text(&key["name"]), text(&key["type"]).starts_with("rsa"));
    for associated_data in ["", "cm93IDc="].into_iter().take(if is_rsa { 1 } else { 2 }) {
        let request = with(request, json!({"plaintext": base64("a secret"), "associated_data": associated_data}));
        let ciphertext = maker.ask(&format!("encrypt/{name}"), request.clone(), "ciphertext").await;
        let opened = checker.post(&format!("decrypt/{name}"), with(&request, json!({"ciphertext": ciphertext}))).await;
        assert_eq!(opened.data()["plaintext"], request["plaintext"], "{name}");
        let own = checker.ask(&format!("encrypt/{name}"), request, "ciphertext").await;
        assert_eq!(own == ciphertext, key["convergent_encryption"] == true, "{name}");
    }
}

async fn assert_verifies(key: &Value, message: &Value, maker: &Transit, checker: &Transit) {
    let name = text(&key["name"]);
    for options in [
        json!({}),
        json!({"algorithm": "sha2-384"}),
        json!({"hash_algorithm": "sha2-512", "marshaling_algorithm": "jws", "salt_length": "hash"}),
        json!({"hash_algorithm": "sha3-256", "signature_algorithm": "pkcs1v15"}),
    ] {
        let request = with(message, options);
        let signature = maker.ask(&format!("sign/{name}"), request.clone(), "signature").await;
        let claim = with(&request, json!({"signature": signature}));
        assert!(checker.verifies(&name, claim.clone()).await, "{name}: {claim}");
        assert!(!checker.verifies(&name, with(&claim, json!({"input": "YQ=="}))).await, "{name}: {claim}");
    }
}

#[tokio::test]
async fn symmetric_keys_move_with_their_ciphertexts_also_if_derived_or_convergent() {
    let both = Both::start().await;
    for kind in CIPHERS {
        for (derived, convergent) in [(false, false), (true, false), (true, true)] {
            let settings = with(&movable(kind), json!({"derived": derived, "convergent_encryption": convergent}));
            both.assert_moves(&format!("{kind}-{derived}-{convergent}"), settings).await;
        }
    }
    both.assert_moves("hmac", with(&movable("hmac"), json!({"key_size": 100}))).await;
}

#[tokio::test]
async fn key_pairs_move_with_their_signatures_and_ciphertexts() {
    let both = Both::start().await;
    for kind in PAIRS {
        both.assert_moves(kind, movable(kind)).await;
    }
    both.assert_moves("derived", with(&movable("ed25519"), json!({"derived": true}))).await;
}

#[tokio::test]
async fn settings_and_retired_versions_move_with_a_key() {
    let both = Both::start().await;
    for (name, from, to) in both.ways("app") {
        from.create(&name, with(&movable("aes256-gcm96"), json!({"auto_rotate_period": "48h"}))).await;
        let mut ciphertexts = Vec::new();
        for _ in 1..5 {
            ciphertexts.push(from.encrypt(&name, "a").await);
            from.rotate(&name).await;
        }
        let minimums = |version: u32| json!({"min_decryption_version": version, "min_encryption_version": version});
        for first in [1, 2] {
            from.configure(&name, with(&minimums(4), json!({"deletion_allowed": true}))).await.ok();
            if first > 1 {
                from.post(&format!("keys/{name}/trim"), json!({"min_available_version": first})).await.ok();
            }
            move_key(&name, from, to).await;
            assert_alike(&name, from, to).await;
            to.decrypt(&name, &ciphertexts[2]).await.expect(400);
            to.configure(&name, minimums(first)).await.ok();
            for (version, ciphertext) in (1..).zip(&ciphertexts) {
                assert_eq!(to.decrypt(&name, ciphertext).await.is_ok(), version >= first, "{name} {version}");
            }
        }
    }
    both.theirs.create("extended", movable("xchacha20-poly1305")).await;
    let backup = json!({"backup": both.theirs.backup("extended").await});
    both.ours.post("restore", backup).await.error(400, "xchacha20-poly1305");
}

#[tokio::test]
async fn keys_move_wrapped_and_public_keys_move_alone() {
    let both = Both::start().await;
    for (way, from, to) in both.ways("destination") {
        let wrapping_key = to.get("wrapping_key").await.data()["public_key"].take();
        from.post(&format!("keys/{way}/import"), json!({"type": "rsa-4096", "public_key": wrapping_key})).await.ok();
        for (kind, part) in
            [("aes128-gcm96", "encryption"), ("ed25519", "signing"), ("ecdsa-p521", "signing"), ("rsa-2048", "signing")]
        {
            let name = format!("{way}-{kind}");
            from.create(&name, movable(kind)).await;
            let wrapped = from.get(&format!("byok-export/{way}/{name}")).await.data()["keys"]["1"].take();
            to.post(&format!("keys/{name}/import"), with(&movable(kind), json!({"ciphertext": wrapped}))).await.ok();
            let path = format!("export/{part}-key/{name}");
            assert_eq!(from.get(&path).await.data(), to.get(&path).await.data());
            if part == "signing" {
                assert_public_key_moves(&name, kind, from, to).await;
            }
        }
    }
}

async fn assert_public_key_moves(name: &str, kind: &str, from: &Transit, to: &Transit) {
    let (public, message) = (format!("{name}-public"), json!({"input": "YQ=="}));
    let pem = from.get(&format!("export/public-key/{name}?format=pem")).await.data()["keys"]["1"].take();
    from.post(&format!("keys/{public}/import"), with(&movable(kind), json!({"public_key": pem}))).await.ok();
    move_key(&public, from, to).await;
    let signature = from.ask(&format!("sign/{name}"), message.clone(), "signature").await;
    assert!(to.verifies(&public, with(&message, json!({"signature": signature}))).await, "{public}");
    assert!(to.post(&format!("sign/{public}"), message).await.text.contains("private part"));
}
