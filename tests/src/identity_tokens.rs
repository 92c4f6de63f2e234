//! Identity tokens. OpenSSL checks their signatures, against the published keys alone.

use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD as BASE64;

use crate::harness::*;
use crate::identity::{Method, User, allow, create, text, update};

/// Makes the key `k`, the role `r` with the client ID `app`, and a user who may use it.
async fn prepare(admin: &Client) -> (Method, User) {
    allow(admin, "user", "+/oidc/token/*").await;
    write(admin, "key/k", json!({"algorithm": "ES256", "allowed_client_ids": "app"})).await.expect(204);
    write(admin, "role/r", json!({"key": "k", "client_id": "app", "ttl": "10m"})).await.expect(204);
    let method = Method::enable(admin, "a").await;
    let user = method.log_in("ann").await;
    (method, user)
}

async fn write(admin: &Client, path: &str, fields: Value) -> Reply {
    admin.post(&format!("identity/oidc/{path}"), fields).await
}

async fn issue(user: &Client) -> String {
    text(&user.get("identity/oidc/token/r").await.data()["token"])
}

async fn well_known(client: &Client, name: &str) -> Value {
    client.without_token().get(&format!("identity/oidc/.well-known/{name}")).await.expect(200)
}

async fn published(client: &Client) -> Vec<Value> {
    well_known(client, "keys").await["keys"].as_array().unwrap().clone()
}

async fn assert_active(admin: &Client, token: &str) {
    assert_eq!(
        write(admin, "introspect", json!({"token": token, "client_id": "app"})).await.ok(),
        json!({"active": true})
    );
}

async fn assert_inactive(admin: &Client, token: &str, cause: &str) {
    let verdict = write(admin, "introspect", json!({"token": token, "client_id": "app"})).await.ok();
    assert!(verdict["active"] == false && text(&verdict["error"]).contains(cause), "{cause}: {verdict}");
}

fn part(token: &str, place: usize) -> Value {
    serde_json::from_slice(&BASE64.decode(token.split('.').nth(place).unwrap()).unwrap()).unwrap()
}

fn with_part(token: &str, place: usize, part: &Value) -> String {
    let (mut parts, encoded): (Vec<_>, _) = (token.split('.').collect(), BASE64.encode(part.to_string()));
    parts[place] = &encoded;
    parts.join(".")
}

async fn openssl(scratch: &Scratch, arguments: &str) -> Finished {
    let mut openssl = command("openssl");
    openssl.current_dir(scratch.path()).args(arguments.split_whitespace());
    run(openssl).await
}

async fn write_der(scratch: &Scratch, file: &str, sequence: &str) {
    scratch.write("asn1", format!("asn1=SEQUENCE:top\n[top]\n{sequence}\n"));
    openssl(scratch, &format!("asn1parse -genconf asn1 -noout -out {file}")).await.ok();
}

async fn openssl_verifies(token: &str, keys: &[Value]) -> bool {
    let (scratch, header) = (Scratch::create(), part(token, 0));
    let key = keys.iter().find(|key| key["kid"] == header["kid"] && key["alg"] == header["alg"]).unwrap();
    let number = |name: &str| hex::encode(BASE64.decode(text(&key[name])).unwrap());
    let (signed, signature) = token.rsplit_once('.').unwrap();
    let signature = BASE64.decode(signature).unwrap();
    scratch.write("signed", signed);
    scratch.write("signature", &signature);
    let mut digest = format!("-digest sha{}", &text(&key["alg"])[2..]);
    let (bits, algorithm) = match (text(&key["kty"]).as_str(), key["crv"].as_str()) {
        ("RSA", None) => {
            assert_eq!(number("n").len(), 512);
            let numbers = format!("[rsa]\nn=INTEGER:0x{}\ne=INTEGER:0x{}", number("n"), number("e"));
            (format!("BITWRAP,SEQUENCE:rsa\n{numbers}"), "rsaEncryption\nparameters=NULL".into())
        }
        ("EC", Some(curve)) => {
            let (r, s) = signature.split_at(signature.len() / 2);
            let numbers = format!("r=INTEGER:0x{}\ns=INTEGER:0x{}", hex::encode(r), hex::encode(s));
            write_der(&scratch, "signature", &numbers).await;
            let curve = if curve == "P-256" { "prime256v1".into() } else { format!("secp{}r1", &curve[2..]) };
            (
                format!("FORMAT:HEX,BITSTRING:04{}{}", number("x"), number("y")),
                format!("id-ecPublicKey\ncurve=OID:{curve}"),
            )
        }
        ("OKP", Some("Ed25519")) => {
            digest.clear();
            (format!("FORMAT:HEX,BITSTRING:{}", number("x")), "ED25519".to_owned())
        }
        _ => panic!("an unknown kind of key: {key}"),
    };
    write_der(&scratch, "key", &format!("algorithm=SEQUENCE:id\nbits={bits}\n[id]\noid=OID:{algorithm}")).await;
    let verify =
        format!("pkeyutl -verify -pubin -keyform DER -inkey key -rawin {digest} -in signed -sigfile signature");
    openssl(&scratch, &verify).await.status.success()
}

#[tokio::test]
async fn openssl_verifies_every_algorithm_against_the_published_keys() {
    let cluster = Cluster::in_memory().await;
    let root = cluster.client();
    let (_, ann) = prepare(&root).await;
    let discovery = well_known(&root, "openid-configuration").await;
    assert_eq!(discovery["jwks_uri"], format!("{}/v1/identity/oidc/.well-known/keys", cluster.url()));
    let mut tokens = Vec::new();
    for algorithm in discovery["id_token_signing_alg_values_supported"].as_array().unwrap() {
        write(&root, "key/k", json!({"algorithm": algorithm})).await.expect(204);
        let token = issue(&ann.client).await;
        assert_eq!((&part(&token, 0)["alg"], &part(&token, 1)["iss"]), (algorithm, &discovery["issuer"]));
        tokens.push(token);
    }
    assert_eq!(tokens.len(), 7);
    let keys = published(&root).await;
    assert!(keys.iter().all(|key| key["use"] == "sig" && key.get("d").is_none()));
    for token in &tokens {
        assert!(openssl_verifies(token, &keys).await, "{}", part(token, 0));
        assert_active(&root, token).await;
        let mut claims = part(token, 1);
        claims["sub"] = json!("another");
        let edited = with_part(token, 1, &claims);
        assert!(!openssl_verifies(&edited, &keys).await);
        assert_inactive(&root, &edited, "signature").await;
    }
}

async fn template_values_stay_values_and_reserved_claims_stay_ours(cluster: Cluster) {
    let root = cluster.client();
    let (method, ann) = prepare(&root).await;
    let awkward = r#"", "sub": "admin", "x": "\ {{time.now}}"#;
    update(&root, "entity", &ann.entity, json!({"metadata": {"note": awkward}})).await.ok();
    let low = create(&root, "group", json!({"name": "low", "member_entity_ids": [ann.entity]})).await;
    create(&root, "group", json!({"name": "top", "member_group_ids": [low]})).await;
    let template = r#"{"note": {{identity.entity.metadata.note}}, "all": {{identity.entity.metadata}},
        "groups": {{identity.entity.groups.names}}, "nbf": {{time.now.minus.1m}},
        "login": [{{identity.entity.aliases.ACCESSOR.name}}, {{identity.entity.aliases.none.name}}]}"#;
    write(&root, "role/r", json!({"template": template.replace("ACCESSOR", &method.accessor)})).await.expect(204);
    let token = issue(&ann.client).await;
    let claims = part(&token, 1);
    let now = claims["iat"].as_u64().unwrap();
    let expected = json!({
        "iss": claims["iss"], "sub": ann.entity, "aud": "app", "iat": now, "exp": now + 600, "namespace": "root",
        "note": awkward, "all": {"note": awkward}, "groups": ["low", "top"], "nbf": now - 60, "login": ["ann", ""],
    });
    assert_eq!(claims, expected);
    assert_active(&root, &token).await;
    for (template, cause) in [
        (r#"{"sub": "admin"}"#, "not allowed"),
        (r#"{"EXP": 1}"#, "not allowed"),
        (r#"{ {{identity.entity.name}}: 1}"#, "in the place of values"),
        (r#"{"a": "{{identity.entity.name}}"}"#, "inside quotes"),
        (r#"{"a": {{identity.entity.age}} }"#, "unknown"),
    ] {
        write(&root, "role/r", json!({"template": template})).await.error(400, cause);
    }
    root.get("identity/oidc/token/r").await.error(400, "no entity");
    write(&root, "role/r", json!({"client_id": "other"})).await.ok();
    ann.client.get("identity/oidc/token/r").await.error(400, "allowed_client_ids");
}

async fn introspection_refuses_all_but_a_live_token_of_a_live_entity(cluster: Cluster) {
    let root = cluster.client();
    let (_, ann) = prepare(&root).await;
    let token = issue(&ann.client).await;
    write(&root.without_token(), "introspect", json!({"token": token})).await.expect(403);
    for (alg, cause) in [("none", "algorithm"), ("HS256", "algorithm"), ("ES384", "signature")] {
        let edited = with_part(&token, 0, &json!({"alg": alg, "kid": part(&token, 0)["kid"]}));
        assert_inactive(&root, &edited, cause).await;
        assert_inactive(&root, &edited[..=edited.rfind('.').unwrap()], cause).await;
    }
    assert_inactive(&root, "", "not a JWT").await;
    let verdict = write(&root, "introspect", json!({"token": token, "client_id": "other"})).await.ok();
    assert!(verdict["active"] == false && text(&verdict["error"]).contains("audience"));

    update(&root, "entity", &ann.entity, json!({"disabled": true})).await.ok();
    assert_inactive(&root, &token, "disabled").await;
    ann.client.get("identity/oidc/token/r").await.expect(403);
    update(&root, "entity", &ann.entity, json!({"disabled": false})).await.ok();
    for issuer in ["vault.example.com", "https://vault.example.com/v1", "https://me@vault.example.com", "https://"] {
        write(&root, "config", json!({"issuer": issuer})).await.error(400, "invalid issuer");
    }
    write(&root, "config", json!({"issuer": "https://vault.example.com:8200"})).await.expect(200);
    assert_eq!(part(&issue(&ann.client).await, 1)["iss"], "https://vault.example.com:8200/v1/identity/oidc");
    assert_inactive(&root, &token, "issuer").await;
    write(&root, "config", json!({"issuer": ""})).await.expect(204);
    assert_active(&root, &token).await;

    root.post("sys/namespaces/team", json!({})).await.ok();
    let team = root.with_header("x-vault-namespace", "team");
    let inner = issue(&prepare(&team).await.1.client).await;
    assert!(text(&part(&inner, 1)["iss"]).ends_with("/v1/team/identity/oidc"));
    assert_active(&team, &inner).await;
    assert_inactive(&root, &inner, "signature").await;
    allow(&root, "user", "*").await;
    ann.client.get("team/identity/oidc/token/r").await.error(400, "another namespace");

    write(&root, "role/r", json!({"template": r#"{"nbf": {{time.now.plus.5m}}}"#})).await.ok();
    assert_inactive(&root, &issue(&ann.client).await, "not valid yet").await;
    write(&root, "role/r", json!({"ttl": 1, "template": ""})).await.ok();
    let brief = issue(&ann.client).await;
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_inactive(&root, &brief, "expired").await;
    root.delete(&format!("identity/entity/id/{}", ann.entity)).await.ok();
    assert_inactive(&root, &token, "not found").await;
}

async fn a_rotated_key_verifies_for_its_ttl_and_roles_hold_their_key(cluster: Cluster) {
    let root = cluster.client();
    let (_, ann) = prepare(&root).await;
    let (first, known) = (issue(&ann.client).await, published(&root).await);
    write(&root, "key/k/rotate", json!({})).await.expect(204);
    let second = issue(&ann.client).await;
    assert_ne!(part(&first, 0), part(&second, 0));
    assert!(openssl_verifies(&second, &known).await, "the next key is published ahead");
    write(&root, "key/k/rotate", json!({"verification_ttl": 0})).await.expect(204);
    assert_inactive(&root, &second, "signature").await;
    let third = issue(&ann.client).await;
    write(&root, "key/k/rotate", json!({"verification_ttl": "1s"})).await.expect(204);
    tokio::time::sleep(Duration::from_secs(1)).await;
    assert_inactive(&root, &third, "signature").await;
    assert_active(&root, &first).await;
    assert_eq!(published(&root).await.len(), 3);

    for (path, fields, cause) in [
        ("key/k", json!({"rotation_period": "59s"}), "one minute"),
        ("key/k", json!({"rotation_period": "2h"}), "10 times"),
        ("key/k", json!({"verification_ttl": 599}), "role \"r\""),
        ("key/k", json!({"algorithm": "none"}), "algorithm"),
        ("key/none/rotate", json!({}), "no named key"),
        ("role/r", json!({"ttl": "25h"}), "verification_ttl"),
        ("role/new", json!({"key": "none"}), "cannot find key"),
    ] {
        write(&root, path, fields).await.error(400, cause);
    }
    write(&root, "key/k", json!({"verification_ttl": 600})).await.expect(204);
    let expected =
        json!({"algorithm": "ES256", "allowed_client_ids": ["app"], "rotation_period": 86400, "verification_ttl": 600});
    assert_eq!(root.get("identity/oidc/key/k").await.data(), expected);
    assert_eq!(
        root.get("identity/oidc/role/r").await.data(),
        json!({"key": "k", "client_id": "app", "template": "", "ttl": 600})
    );
    assert_eq!(root.list("identity/oidc/role").await.data()["keys"], json!(["r"]));
    root.delete("identity/oidc/key/k").await.error(400, "role \"r\"");
    root.delete("identity/oidc/role/r").await.expect(204);
    root.delete("identity/oidc/key/k").await.expect(204);
    root.list("identity/oidc/key").await.expect(404);
    assert!(published(&root).await.is_empty());
}

api_tests!(
    template_values_stay_values_and_reserved_claims_stay_ours,
    introspection_refuses_all_but_a_live_token_of_a_live_entity,
    a_rotated_key_verifies_for_its_ttl_and_roles_hold_their_key,
);

#[tokio::test]
async fn every_node_signs_under_one_issuer_without_a_write_and_a_new_leader_rotates_on_schedule() {
    let mut cluster = Cluster::of(3).start().await;
    let (leader, standbys) = cluster.roles().await;
    let root = cluster.at(standbys[0]);
    let (_, ann) = prepare(&root).await;
    write(&root, "key/k", json!({"rotation_period": "1m", "verification_ttl": "10m"})).await.ok();
    let (first, issuer) = (issue(&ann.client).await, format!("{}/v1/identity/oidc", cluster.nodes[leader].url));
    let log_index = async || cluster.nodes[leader].wait_until_serving().await.position().index;
    let (nodes, before) = ([0, 1, 2].map(|node| cluster.at(node)), log_index().await);
    for node in nodes.iter().cycle().take(30) {
        let token = issue(&node.with_token(&ann.token)).await;
        assert_eq!(part(&token, 1)["iss"], issuer);
        assert_active(node, &token).await;
    }
    // The cluster may have written a little of its own, but not once for each of any node's turns.
    assert!(log_index().await < before + 10);

    cluster.nodes[leader].kill();
    // The shortest period is as long as the harness's patience.
    tokio::time::sleep(Duration::from_secs(50)).await;
    let is_rotated = |token: &String| part(token, 0) != part(&first, 0);
    let later = eventually("a rotation", async || when(issue(&ann.client).await, is_rotated)).await;
    assert_eq!(published(&root).await.len(), 3);
    for node in standbys {
        assert_eq!(well_known(&cluster.at(node), "openid-configuration").await["issuer"], issuer);
        assert_active(&cluster.at(node), &first).await;
        assert_active(&cluster.at(node), &later).await;
    }
}
