use std::net::SocketAddr;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use super::moto::{Keys, Moto, REGION, element};
use super::*;

fn for_key(key: &str, lines: &str) -> String {
    stanza("awskms", &format!("kms_key_id = {key:?} region = {REGION:?} {lines}"))
}

fn as_user(key: &str, Keys { id, secret }: &Keys, lines: &str) -> String {
    for_key(key, &format!("access_key = {id:?} secret_key = {secret:?} {lines}"))
}

#[tokio::test]
async fn a_key_unseals_and_whatever_is_wrong_is_named() {
    let moto = Moto::start().await;
    let ([key, arn], [other, _], user) = (moto.create_key().await, moto.create_key().await, moto.create_sealer().await);
    let encrypter = moto.create_user("encrypter", r#""kms:Encrypt""#).await;
    let mut cluster = launch(&as_user(&key, &encrypter, ""), moto.variables(&[])).await;
    try_to_initialise(&cluster).await.error(400, "AWS KMS answered 403 to Decrypt");
    let right = as_user(&key, &user, "");
    relaunch(&mut cluster.nodes[0], &right).await;
    initialise(&mut cluster).await;

    let mistyped = Keys { id: user.id.clone(), secret: "not-the-secret-key".into() };
    let both_keys =
        format!(r#"the key "{key}", and the configured seal "awskms" with the key "{other}" does not open"#);
    for (wrong, cause) in [
        (as_user(&other, &user, ""), &*both_keys),
        (as_user("alias/absent", &user, ""), "NotFoundException"),
        (as_user(&key, &mistyped, ""), "AWS KMS answered 403 to Decrypt"),
        (for_key(&key, ""), "there are no AWS credentials"),
    ] {
        assert_stays_sealed(&mut cluster, &wrong, cause).await;
    }
    assert_unseals(&mut cluster, &right).await;
    assert_eq!(stored_key(&cluster).await, arn);
    assert_keeps_quiet_about(&cluster, &[user.secret, encrypter.secret, mistyped.secret]);
}

#[tokio::test]
async fn a_kms_that_is_down_at_the_start_unseals_when_it_is_back_and_keys_change() {
    let moto = Moto::start().await;
    let ([old, _], [new, new_arn], user) =
        (moto.create_key().await, moto.create_key().await, moto.create_sealer().await);
    moto.kms("CreateAlias", json!({"AliasName": "alias/unseal", "TargetKeyId": old})).await;
    let by_alias = as_user("alias/unseal", &user, "");
    let mut cluster = start(&by_alias, moto.variables(&[])).await;

    let endpoint = format!("127.0.0.1:{}", free_port());
    let through_endpoint = as_user("alias/unseal", &user, &format!("endpoint = \"http://{endpoint}\""));
    assert_stays_sealed(&mut cluster, &through_endpoint, &format!("cannot be reached: http://{endpoint}")).await;
    let (listener, target) = (TcpListener::bind(&endpoint).await.unwrap(), moto.address);
    tokio::spawn(async move {
        while let (Ok((mut near, _)), Ok(mut far)) = (listener.accept().await, TcpStream::connect(target).await) {
            tokio::spawn(async move { tokio::io::copy_bidirectional(&mut near, &mut far).await });
        }
    });
    assert_serves(&cluster, 0, "first").await;

    cluster.nodes[0].kill();
    moto.kms("UpdateAlias", json!({"AliasName": "alias/unseal", "TargetKeyId": new})).await;
    assert_unseals(&mut cluster, &by_alias).await;
    setup::wait_for_field(&cluster.nodes[0], "seal_key_id", format!("alias/unseal:{new}")).await;
    // An ARN brings its region.
    assert_unseals(&mut cluster, &as_user(&new_arn, &user, "").replace(&format!("region = {REGION:?}"), "")).await;
}

#[tokio::test]
async fn credentials_come_from_each_place_in_the_chain() {
    let moto = Moto::start().await;
    let ([key, _], user, role) = (moto.create_key().await, moto.create_sealer().await, moto.create_role().await);
    let assumer = moto.create_user("assumer", r#""sts:AssumeRole""#).await;
    let assumed = moto.query("sts", "AssumeRole", &[("RoleArn", &role), ("RoleSessionName", "task")]).await;
    let [id, secret, token] = ["AccessKeyId", "SecretAccessKey", "SessionToken"].map(|name| element(&assumed, name));
    let of_task = json!({
        "Version": 1, "AccessKeyId": id, "SecretAccessKey": secret, "Token": token, "SessionToken": token,
        "Expiration": element(&assumed, "Expiration"),
    });
    let container = Link::open(moto.address.ip(), answer_all_with(of_task.to_string()).await).await;
    let container_url = format!("http://{}", container.address);
    container.start_recording();

    let section = |name, keys: &Keys| {
        format!("[{name}]\r\naws_access_key_id = {}\r\naws_secret_access_key = {}\r\n", keys.id, keys.secret)
    };
    let path = |name, text: String| moto.folder.write(name, text).to_str().unwrap().to_owned();
    path(".aws/credentials", format!("\u{feff}{}{}", section("sealer", &user), section("assumer", &assumer)));
    let (elsewhere, printed) = (path("elsewhere", section("default", &user)), path("printed", of_task.to_string()));
    let profiles = format!(
        "[profile sealer]\nregion = {REGION}\n\
         [profile chained]\nrole_arn = {role}\nsource_profile = assumer\n\
         [profile program]\ncredential_process = cat {printed}\n\
         [profile loop]\nrole_arn = {role}\nsource_profile = pool\n\
         [profile pool]\nrole_arn = {role}\nsource_profile = loop\n\
         [profile person]\nsso_session = office\n"
    );
    path(".aws/config", profiles);

    let only_variables = [
        ("VAULT_SEAL_TYPE", "awskms"),
        ("VAULT_AWSKMS_SEAL_KEY_ID", &*key),
        ("AWS_DEFAULT_REGION", REGION),
        ("AWS_ACCESS_KEY_ID", &user.id),
        ("AWS_SECRET_ACCESS_KEY", &user.secret),
        ("AWS_SESSION_TOKEN", ""),
    ];
    let mut cluster = start("", moto.variables(&only_variables)).await;

    // Where a case has two sources, the later one may not use the key.
    let plain = for_key(&key, "");
    let powerless = [("AWS_ACCESS_KEY_ID", &*assumer.id), ("AWS_SECRET_ACCESS_KEY", &*assumer.secret)];
    let temporary = [("AWS_ACCESS_KEY_ID", &*id), ("AWS_SECRET_ACCESS_KEY", &*secret), ("AWS_SESSION_TOKEN", &*token)];
    let of_container = [
        ("AWS_CONTAINER_CREDENTIALS_FULL_URI", &*container_url),
        ("AWS_CONTAINER_AUTHORIZATION_TOKEN", "the-pods-token"),
    ];
    for (stanzas, set) in [
        (as_user(&key, &user, ""), powerless.to_vec()),
        (plain.clone(), [&temporary[..], &[("AWS_PROFILE", "assumer")]].concat()),
        (stanza("awskms", &format!("kms_key_id = {key:?}")), vec![("AWS_PROFILE", "sealer")]),
        (for_key(&key, &format!("shared_creds_filename = {elsewhere:?}")), vec![]),
        (for_key(&key, "shared_creds_profile = \"chained\""), vec![]),
        (plain.clone(), vec![("AWS_PROFILE", "program")]),
        (for_key(&key, &format!("role_arn = {role:?}")), powerless.to_vec()),
        (plain.clone(), of_container.to_vec()),
    ] {
        cluster.nodes[0].env = moto.variables(&set);
        assert_unseals(&mut cluster, &stanzas).await;
    }
    assert!(recorded(&container).contains("authorization: the-pods-token"));

    cluster.nodes[0].kill();
    container.start_recording();
    let no_token = [("AWS_ROLE_ARN", &*role), ("AWS_WEB_IDENTITY_TOKEN_FILE", "/absent")];
    for (set, cause) in [
        (&[("AWS_EC2_METADATA_SERVICE_ENDPOINT", &*container_url)][..], "there are no AWS credentials"),
        (&[("AWS_PROFILE", "absent"), of_container[0]], r#"the AWS profile "absent" is not in the shared files"#),
        (&[no_token[0], no_token[1], of_container[0]], r#"cannot read "/absent""#),
        (&[("AWS_PROFILE", "loop")], "is in a loop of source_profile"),
        (&[("AWS_PROFILE", "person")], "single sign-on, which is not supported"),
        (&powerless[..1], "must be set together"),
    ] {
        cluster.nodes[0].env = moto.variables(set);
        assert_stays_sealed(&mut cluster, &plain, cause).await;
    }
    assert_eq!(recorded(&container), "", "a source that is off, or after one that failed, was asked");

    // While moto checks callers, it turns down the unsigned call that exchanges a web identity.
    moto.check_callers(false).await;
    let (aws, file) = (Link::open(moto.address.ip(), moto.address).await, path("jwt", "the.web.identity\n".into()));
    let url = format!("http://{}", aws.address);
    for (stanzas, set) in [
        (plain.clone(), &[("AWS_ROLE_ARN", &*role), ("AWS_WEB_IDENTITY_TOKEN_FILE", &*file)][..]),
        (for_key(&key, &format!("role_arn = {role:?} web_identity_token_file = {file:?}")), &[]),
    ] {
        cluster.nodes[0].kill();
        aws.start_recording();
        cluster.nodes[0].env =
            moto.variables(&[set, &[("AWS_ENDPOINT_URL_STS", &url), ("AWS_KMS_ENDPOINT", &url)]].concat());
        assert_unseals(&mut cluster, &stanzas).await;
        let seen = recorded(&aws);
        assert!(seen.contains("WebIdentityToken=the.web.identity&"));
        assert!(seen.contains(&format!("Credential={}/", element(&seen, "AccessKeyId"))));
    }
    let secrets = [&*user.secret, &assumer.secret, &secret, &token, "the-pods-token", "the.web.identity"];
    assert_keeps_quiet_about(&cluster, &secrets);
}

/// Stands in for a container's agent.
async fn answer_all_with(body: String) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    let reply = format!("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            let mut lines = BufReader::new(&mut stream).lines();
            while lines.next_line().await.is_ok_and(|line| line.is_some_and(|line| !line.is_empty())) {}
            let _ = stream.write_all(reply.as_bytes()).await;
        }
    });
    address
}
