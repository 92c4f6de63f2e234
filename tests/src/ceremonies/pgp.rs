//! Shares and tokens that are encrypted to keys from real GnuPG.

use super::gnupg::Gnupg;
use super::*;

const CURVE: &str = "future-default default never";
const IN_2020: &str = "--faked-system-time 20200101T000000";

#[tokio::test]
async fn init_encrypts_to_fit_keys_and_refuses_others_before_anything_changes() {
    let (mut cluster, gpg) = (Cluster::of(1).launch().await, Gnupg::create());
    let (rsa, curve) = (gpg.generate("rsa", "default default never").await, gpg.generate("curve", CURVE).await);
    gpg.generate("whole", "rsa2048 cert,sign,encr never").await;
    let armoured = gpg.run("--armor --export whole").await;

    gpg.run(&format!("{IN_2020} --quick-generate-key expired future-default default 1y")).await;
    gpg.run(&format!("{IN_2020} --quick-generate-key lapsed ed25519 sign never")).await;
    let lapsed = gpg.fingerprint("lapsed").await;
    gpg.run(&format!("{IN_2020} --quick-add-key {lapsed} cv25519 encr 1y")).await;
    gpg.generate("revoked", CURVE).await;
    gpg.revoke("revoked").await;
    gpg.generate("elgamal", "ed25519 sign never").await;
    gpg.run(&format!("--quick-add-key {} elg1024 encr never", gpg.fingerprint("elgamal").await)).await;
    let unfit = [
        (gpg.export("elgamal").await, "not supported"),
        ("bm8ga2V5".into(), "not an OpenPGP public key"),
        ("keybase:someone".into(), "not an OpenPGP public key"),
        (curve[..40].into(), "not an OpenPGP public key"),
        (gpg.run("--armor --export-secret-keys curve").await, "not an OpenPGP public key"),
        (gpg.run("--armor --export rsa curve").await, "more than one key"),
        (gpg.generate("signer", "ed25519 sign never").await, "only sign"),
        (gpg.generate("notary", "rsa2048 sign never").await, "only sign"),
        (gpg.generate("weak", "rsa1024 cert,sign,encr never").await, "2048 bits"),
        (gpg.export("expired").await, "it has expired"),
        (gpg.export("lapsed").await, "encryption has expired"),
        (gpg.export("revoked").await, "revoked"),
    ];
    let client = cluster.client();
    let init = async |holders: &[&String], of_root: &str| {
        let asked =
            json!({"secret_shares": 3, "secret_threshold": 3, "pgp_keys": holders, "root_token_pgp_key": of_root});
        client.put("sys/init", asked).await
    };
    for (key, cause) in &unfit {
        let refused = init(&[&rsa, key, &curve], "").await;
        refused.error(400, cause);
        refused.error(400, "pgp_keys[1]");
        init(&[], key).await.error(400, "root_token_pgp_key");
    }
    init(&[&rsa, &curve], "").await.error(400, "2 keys for 3 shares");
    assert_eq!(client.get("sys/init").await.ok()["initialized"], false);

    // Its expired subkey is passed over for the new one.
    gpg.run(&format!("--quick-add-key {lapsed} nistp256 encr never")).await;
    let made = init(&[&rsa, &curve, &armoured], &gpg.export("lapsed").await).await.ok();
    for share in made["keys_base64"].as_array().unwrap() {
        cluster.shares.push(gpg.decrypt(share).await);
    }
    cluster.root_token = gpg.decrypt(&made["root_token"]).await;
    cluster.unseal(0).await;
    assert_is_root(&cluster.client(), &cluster.root_token).await;
}

#[tokio::test]
async fn bao_rekeys_to_pgp_keys_with_a_backup_and_generates_a_root_token_for_one() {
    let (mut cluster, gpg) = (Cluster::of(1).start().await, Gnupg::create());
    cluster.scratch.write("one.key", gpg.generate("one", CURVE).await);
    gpg.generate("two", "default default never").await;
    cluster.scratch.write("two.key", gpg.run("--armor --export two").await);
    let (root, one, two) = (cluster.client(), gpg.fingerprint("one").await, gpg.fingerprint("two").await);

    let signer = gpg.generate("signer", "ed25519 sign never").await;
    let unfit = json!({"secret_shares": 1, "secret_threshold": 1, "pgp_keys": [signer]});
    root.put("sys/rekey/init", unfit).await.error(400, "only sign");
    root.put("sys/generate-root/attempt", json!({"pgp_key": signer})).await.error(400, "only sign");
    root.get("sys/rekey/backup").await.error(400, "no backed-up keys found");

    for command in ["rekey", "rotate-keys"] {
        let flags = "-key-shares=3 -key-threshold=3 -pgp-keys=one.key,two.key,one.key -backup";
        let begun = operator(&cluster, command, &format!("-init {flags}")).await;
        assert_eq!(begun["pgp_fingerprints"], json!([one, two, one]));
        let dealt = give_through_bao(&cluster, command, &begun["nonce"], &cluster.shares[..3]).await;
        let messages = &dealt["keys_base64"];
        let backup = root.get("sys/rekey/backup").await.data();
        assert_eq!(backup["keys_base64"], json!({&one: [messages[0], messages[2]], &two: [messages[1]]}));
        assert_eq!((&backup["nonce"], &backup["keys"][&two][0]), (&begun["nonce"], &dealt["keys"][1]));
        let retrieved = operator(&cluster, command, "-backup-retrieve").await;
        assert!(retrieved.to_string().contains(messages[1].as_str().unwrap()), "{retrieved}");
        cluster.bao(0, &format!("operator {command} -backup-delete")).await.ok();
        root.get("sys/rekey/backup").await.error(400, "no backed-up keys found");
        for place in 0..3 {
            cluster.shares[place] = gpg.decrypt(&messages[place]).await;
        }
    }
    cluster.restart(&[0]).await;

    let begun = operator(&cluster, "generate-root", "-init -pgp-key=two.key").await;
    assert_eq!(begun["pgp_fingerprint"], two);
    let made = give_through_bao(&cluster, "generate-root", &begun["nonce"], &cluster.shares[..3]).await;
    assert_is_root(&cluster.client(), &gpg.decrypt(&made["encoded_token"]).await).await;
}
