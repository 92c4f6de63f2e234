use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::*;

const OLD: &[u8; 32] = b"the old key, of thirty-two bytes";
const NEW: &[u8; 32] = b"the new key, of thirty-two bytes";

#[tokio::test]
async fn a_key_comes_from_a_file_or_the_environment_and_is_rotated() {
    let folder = Scratch::create();
    let file = folder.write("unseal.key", OLD);
    let from_file = stanza("static", &format!("current_key_id = \"old\" current_key = \"file://{}\"", file.display()));
    let mut cluster = start(&from_file, vec![]).await;
    assert_unseals(&mut cluster, &from_file).await;

    std::fs::remove_file(&file).unwrap();
    assert_stays_sealed(&mut cluster, &from_file, r#"cannot read the static key "old" from"#).await;
    folder.write("unseal.key", NEW);
    assert_stays_sealed(&mut cluster, &from_file, r#"key "old" does not give the seal key: the configured key"#).await;
    folder.write("unseal.key", hex::encode(OLD) + "\r\n");
    assert_serves(&cluster, 0, "first").await;

    let [old, new] = [OLD, NEW].map(|key| BASE64_STANDARD.encode(key));
    let only_variables =
        [("BAO_SEAL_TYPE", "static"), ("BAO_STATIC_SEAL_CURRENT_KEY_ID", "new"), ("BAO_STATIC_SEAL_CURRENT_KEY", &new)];
    cluster.nodes[0].env = variables(&only_variables);
    assert_stays_sealed(&mut cluster, "", r#"the key "old", and the configured seal "static" with the key "new""#)
        .await;

    cluster.nodes[0].env.push(("FORMER".into(), old));
    assert_unseals(&mut cluster, &stanza("static", r#"previous_key_id = "old" previous_key = "env://FORMER""#)).await;
    setup::wait_for_field(&cluster.nodes[0], "seal_key_id", "new").await;
    assert_unseals(&mut cluster, "").await;
    assert_keeps_quiet_about(&cluster, &[OLD, NEW]);
}
