//! OpenSSL checks our signatures and certificate requests, and makes signatures and keys for us.

use super::*;

const MESSAGE: &str = "a message";

/// A mount, and a folder in which the file `message` holds [`MESSAGE`].
struct Desk {
    transit: Transit,
    cluster: Cluster,
}

impl Desk {
    async fn start() -> Self {
        let cluster = Cluster::in_memory().await;
        cluster.scratch.write("message", MESSAGE);
        Self { transit: Transit::mount(cluster.client()).await, cluster }
    }

    async fn openssl(&self, line: &str) -> Finished {
        let mut openssl = command("openssl");
        openssl.args(line.split_whitespace()).current_dir(self.cluster.scratch.path());
        run(openssl).await
    }

    /// What the command writes to `-out`.
    async fn output(&self, line: &str) -> Vec<u8> {
        self.openssl(&line.replacen(' ', " -out output ", 1)).await.ok();
        std::fs::read(self.cluster.scratch.join("output")).unwrap()
    }

    /// Creates a key named after its type, and exports it to the files `public` and `private`.
    async fn create(&self, kind: &str) {
        self.transit.create(kind, movable(kind)).await;
        for (file, part) in [("public", "public-key"), ("private", "signing-key")] {
            let exported = self.transit.get(&format!("export/{part}/{kind}/1?format=pem")).await.data();
            self.cluster.scratch.write(file, text(&exported["keys"]["1"]));
        }
    }

    /// `ours` and `theirs` are one scheme, in the options of the API and in those of `pkeyutl`.
    async fn assert_agree(&self, key: &str, ours: Value, theirs: &str) {
        let request = with(&json!({"input": base64(MESSAGE)}), ours);
        let signature = self.transit.ask(&format!("sign/{key}"), request.clone(), "signature").await;
        self.cluster.scratch.write("signature", decoded(&signature));
        let verify = format!("pkeyutl -verify -pubin -inkey public -sigfile signature -rawin {theirs}");
        assert!(self.openssl(&format!("{verify} -in message")).await.ok().contains("Verified Successfully"));
        self.openssl(&format!("{verify} -in public")).await.refused(&["Verification Failure"]);

        let signature = self.output(&format!("pkeyutl -sign -inkey private -in message -rawin {theirs}")).await;
        let claim = with(&request, json!({"signature": format!("vault:v1:{}", base64(signature))}));
        assert!(self.transit.verifies(key, claim.clone()).await, "{key}: {claim}");
        assert!(!self.transit.verifies(key, with(&claim, json!({"input": base64([0; 32])}))).await, "{key}: {claim}");
    }

    /// Wraps a key for import, as the manual shows it.
    async fn wrap(&self, secret: &[u8], hash: &str) -> String {
        let (scratch, once) = (&self.cluster.scratch, rand::random::<[u8; 32]>());
        scratch.write("wrapping", text(&self.transit.get("wrapping_key").await.data()["public_key"]));
        scratch.write("once", once);
        scratch.write("secret", secret);
        let oaep = format!("-pkeyopt rsa_padding_mode:oaep -pkeyopt rsa_oaep_md:{hash} -pkeyopt rsa_mgf1_md:{hash}");
        let head = self.output(&format!("pkeyutl -encrypt -pubin -inkey wrapping -in once {oaep}")).await;
        let tail =
            self.output(&format!("enc -id-aes256-wrap-pad -iv A65959A6 -K {} -in secret", hex::encode(once))).await;
        base64([head, tail].concat())
    }
}

/// The API's name of each hash, and OpenSSL's.
fn hashes() -> impl Iterator<Item = (&'static str, String)> {
    let names =
        ["sha1", "sha2-224", "sha2-256", "sha2-384", "sha2-512", "sha3-224", "sha3-256", "sha3-384", "sha3-512"];
    names.into_iter().map(|name| (name, name.replace("sha2-", "sha")))
}

#[tokio::test]
async fn openssl_agrees_on_ed25519_ecdsa_and_hmac() {
    let desk = Desk::start().await;
    desk.create("ed25519").await;
    desk.assert_agree("ed25519", json!({}), "").await;
    for kind in ["ecdsa-p256", "ecdsa-p384", "ecdsa-p521"] {
        desk.create(kind).await;
        for (ours, theirs) in hashes() {
            desk.assert_agree(kind, json!({"hash_algorithm": ours}), &format!("-digest {theirs}")).await;
        }
        let sum = base64(desk.output("dgst -sha256 -binary message").await);
        desk.assert_agree(kind, json!({"input": sum, "prehashed": true}), "-digest sha256").await;
    }

    let key = decoded(&text(&desk.transit.get("export/hmac-key/ed25519").await.data()["keys"]["1"]));
    for (ours, theirs) in hashes() {
        let line = format!("dgst -{theirs} -binary -mac hmac -macopt hexkey:{} message", hex::encode(&key));
        let hmac = desk.transit.ask(&format!("hmac/ed25519/{ours}"), json!({"input": base64(MESSAGE)}), "hmac").await;
        assert_eq!(decoded(&hmac), desk.output(&line).await, "{ours}");
    }
}

#[tokio::test]
async fn openssl_agrees_on_rsa_with_pss_and_pkcs1() {
    let desk = Desk::start().await;
    let pss = |salt: &str| format!("-pkeyopt rsa_padding_mode:pss -pkeyopt rsa_pss_saltlen:{salt}");
    let pkcs1 = json!({"signature_algorithm": "pkcs1v15"});
    for kind in ["rsa-4096", "rsa-3072", "rsa-2048"] {
        desk.create(kind).await;
        desk.assert_agree(kind, json!({}), &format!("-digest sha256 {}", pss("max"))).await;
        desk.assert_agree(kind, pkcs1.clone(), "-digest sha256").await;
    }
    let key = "rsa-2048";
    for (ours, theirs) in hashes() {
        let hash = json!({"hash_algorithm": ours});
        if ["sha1", "sha3-224"].contains(&ours) {
            desk.transit.post("sign/rsa-2048", hash).await.error(400, &format!("{ours} is not supported"));
            continue;
        }
        desk.assert_agree(key, with(&pkcs1, hash.clone()), &format!("-digest {theirs}")).await;
        let salted = with(&hash, json!({"salt_length": "hash"}));
        desk.assert_agree(key, salted, &format!("-digest {theirs} {}", pss("digest"))).await;
    }
    desk.assert_agree(key, json!({"salt_length": 11}), &format!("-digest sha256 {}", pss("11"))).await;
    desk.transit.post("sign/rsa-2048", json!({"salt_length": 223})).await.error(400, "at most 222");

    let signature = desk.output(&format!("pkeyutl -sign -inkey private -in message -rawin {}", pss("11"))).await;
    let claim = json!({"input": base64(MESSAGE), "signature": format!("vault:v1:{}", base64(signature))});
    assert!(desk.transit.verifies(key, claim.clone()).await);
    assert!(!desk.transit.verifies(key, with(&claim, json!({"salt_length": "hash"}))).await);

    // What RFC 8017 puts in front of a SHA-256 hash.
    let prefix = hex::decode("3031300d060960864801650304020105000420").unwrap();
    let info = base64([prefix, desk.output("dgst -sha256 -binary message").await].concat());
    let unhashed = with(&pkcs1, json!({"hash_algorithm": "none", "prehashed": true}));
    desk.assert_agree(key, with(&unhashed, json!({"input": info})), "-digest sha256").await;
    desk.transit.post("sign/rsa-2048", with(&unhashed, json!({"input": "YQ=="}))).await.error(400, "DigestInfo");
}

#[tokio::test]
async fn keys_that_openssl_made_and_wrapped_are_imported() {
    let desk = Desk::start().await;
    let transit = &desk.transit;
    let exported = async |path: &str| decoded(&text(&transit.get(&format!("export/{path}")).await.data()["keys"]["2"]));
    let first = with(&movable("aes256-gcm96"), json!({"ciphertext": desk.wrap(&[1; 32], "sha256").await}));
    for (change, complaint) in [
        (json!({"type": "aes128-gcm96"}), "wrong size"),
        (json!({"type": "ed25519"}), "not a private key of type ed25519"),
        (json!({"hash_function": "SHA512"}), "unable to unwrap"),
        (json!({"ciphertext": "YQ=="}), "unable to unwrap"),
        (json!({"auto_rotate_period": "1h"}), "'allow_rotation'"),
    ] {
        transit.post("keys/app/import", with(&first, change)).await.error(400, complaint);
    }
    transit.post("keys/app/import", first.clone()).await.expect(204);
    transit.post("keys/app/import", first.clone()).await.error(400, "already exists");
    transit.post("keys/app/rotate", json!({})).await.error(400, "without 'allow_rotation'");
    let second = json!({"ciphertext": desk.wrap(&[2; 32], "sha1").await, "hash_function": "SHA1"});
    transit.post("keys/app/import_version", second.clone()).await.expect(204);
    assert_eq!(exported("encryption-key/app").await, [2; 32]);

    transit.post("keys/mac/import", with(&first, json!({"type": "hmac", "allow_rotation": true}))).await.ok();
    transit.rotate("mac").await;
    assert_eq!(exported("hmac-key/mac").await.len(), 32);
    transit.post("keys/mac/import_version", second).await.error(400, "has not been rotated here");

    for (kind, algorithm) in [("ed25519", "ed25519"), ("ecdsa-p384", "ec -pkeyopt group:P-384"), ("rsa-2048", "rsa")] {
        desk.openssl(&format!("genpkey -out private -algorithm {algorithm}")).await.ok();
        let public = desk.openssl("pkey -in private -pubout").await.ok();
        desk.cluster.scratch.write("public", &public);
        let path = format!("keys/{kind}/import");
        transit.post(&path, json!({"type": "ecdsa-p256", "public_key": public})).await.error(400, "not one of type");
        transit.post(&path, json!({"type": kind, "public_key": public})).await.ok();
        transit.post(&format!("sign/{kind}"), json!({"input": ""})).await.error(400, "private part");

        let private = desk.output("pkcs8 -topk8 -nocrypt -in private -outform der").await;
        transit.post(&format!("{path}_version"), json!({"ciphertext": desk.wrap(&private, "sha256").await})).await.ok();
        let digest = if kind == "ed25519" { "" } else { "-digest sha256" };
        desk.assert_agree(kind, json!({"signature_algorithm": "pkcs1v15"}), digest).await;
    }
}

#[tokio::test]
async fn a_keys_request_is_certified_and_the_chain_is_kept() {
    let desk = Desk::start().await;
    let (transit, scratch) = (&desk.transit, &desk.cluster.scratch);
    let stranger = desk.openssl("req -x509 -newkey ed25519 -noenc -keyout ca.key -subj /CN=ca").await.ok();
    scratch.write("ca", &stranger);
    let template = desk.openssl("req -new -key ca.key -subj /CN=app -addext subjectAltName=DNS:app.test").await.ok();
    for kind in ["ed25519", "ecdsa-p521", "rsa-2048"] {
        desk.create(kind).await;
        for (body, is_named) in [(json!({}), false), (json!({"csr": template}), true)] {
            scratch.write("request", transit.ask(&format!("keys/{kind}/csr"), body, "csr").await);
            let checked = desk.openssl("req -in request -verify -noout -text").await;
            assert!(
                checked.stderr.contains("verify OK") && checked.stdout.contains("DNS:app.test") == is_named,
                "{checked:?}"
            );
        }
        let chain = desk.openssl("x509 -req -in request -CA ca -CAkey ca.key").await.ok() + &stranger;
        let path = format!("keys/{kind}/set-certificate");
        transit.post(&path, json!({"certificate_chain": stranger})).await.error(400, "this version's public key");
        transit.post(&path, json!({"certificate_chain": chain.repeat(200)})).await.error(400, "limit of 65536");
        transit.post(&path, json!({"certificate_chain": chain})).await.ok();
        let kept = transit.get(&format!("export/certificate-chain/{kind}")).await.data();
        assert_eq!(text(&kept["keys"]["1"]).trim(), chain.trim());
    }
}
