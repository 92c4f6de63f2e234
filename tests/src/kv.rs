//! The key/value engine, in both versions.

use futures_util::future::join_all;

use crate::harness::*;

async fn keys(client: &Client, method: &str, path: &str) -> Value {
    client.call(method, path, Value::Null).await.data()["keys"].take()
}

async fn versions(client: &Client, name: &str) -> Vec<u64> {
    let metadata = client.get(&format!("secret/metadata/{name}")).await.data();
    let mut numbers: Vec<_> = metadata["versions"].as_object().unwrap().keys().map(|n| n.parse().unwrap()).collect();
    numbers.sort();
    numbers
}

async fn version_1_keeps_one_value_for_each_path(cluster: Cluster) {
    let root = cluster.client();
    root.post("sys/mounts/kv", json!({"type": "generic"})).await.ok();
    root.call_raw("POST", "kv/a/b", r#"{"n": 1.10, "none": null, "ttl": "1h"}"#).await.expect(204);
    let read = root.get("kv/a/b").await;
    assert!(read.text.contains(r#""data":{"n":1.10,"none":null,"ttl":"1h"}"#), "{read:?}");
    assert_eq!(read.json["lease_duration"], 3600);

    root.post("kv/c", json!({"ttl": "no duration"})).await.ok();
    assert_eq!(root.get("kv/c").await.ok()["lease_duration"], 768 * 3600);
    root.post("kv/c", json!({})).await.error(400, "missing data fields");
    root.post("kv/c/", json!({"a": 1})).await.error(400, "ending in '/'");
    assert_eq!(keys(&root, "LIST", "kv").await, json!(["a/", "c"]));
    assert_eq!(keys(&root, "LIST", "kv?after=a/").await, json!(["c"]));
    assert_eq!(keys(&root, "SCAN", "kv").await, json!(["a/b", "c"]));

    root.delete("kv/a/b").await.expect(204);
    root.get("kv/a/b").await.expect(404);
    root.list("kv/a").await.expect(404);
}

async fn tuning_upgrades_a_mount_with_its_secrets_and_never_back(cluster: Cluster) {
    let root = cluster.client();
    root.post("sys/mounts/kv", json!({"type": "kv"})).await.ok();
    let names: Vec<_> = (0..150).map(|number| format!("data/{number:03}")).collect();
    for name in &names {
        root.post(&format!("kv/{name}"), json!({"name": name})).await.ok();
    }
    root.post("sys/mounts/kv/tune", json!({"options": {"version": "2"}})).await.ok();
    assert_eq!(keys(&root, "SCAN", "kv/metadata").await, json!(names));
    let read = root.get("kv/data/data/149").await.data();
    assert_eq!((&read["data"], &read["metadata"]["version"]), (&json!({"name": "data/149"}), &json!(1)));
    assert!(root.get("kv/old-path").await.expect(404)["warnings"][0].as_str().unwrap().contains("versioned K/V"));
    root.post("sys/mounts/kv/tune", json!({"options": {"version": "1"}})).await.error(400, "cannot downgrade");
}

async fn versions_are_deleted_restored_and_destroyed(cluster: Cluster) {
    let root = cluster.client();
    // Forty are more than a secret's own record holds, so the first is kept apart from the last.
    root.post("secret/metadata/app", json!({"max_versions": 40})).await.ok();
    for number in 1..=41 {
        assert_eq!(root.write_secret("app", &number.to_string()).await.data()["version"], number);
    }
    assert_eq!(versions(&root, "app").await, Vec::from_iter(2..=41));
    assert_eq!(root.get("secret/data/app?version=1").await.expect(404), json!({"errors": []}));

    for number in [2, 25, 26, 41] {
        let (path, chosen) = (format!("secret/data/app?version={number}"), json!({"versions": [number, 99]}));
        root.post("secret/delete/app", chosen.clone()).await.expect(204);
        let deleted = root.get(&path).await.expect(404)["data"].take();
        assert!(deleted["data"].is_null() && deleted["metadata"]["deletion_time"] != "", "{deleted}");
        root.post("secret/undelete/app", chosen.clone()).await.expect(204);
        assert_eq!(root.get(&path).await.data()["data"]["value"], number.to_string());
        root.post("secret/destroy/app", chosen.clone()).await.expect(204);
        root.post("secret/undelete/app", chosen).await.expect(204);
        assert_eq!(root.get(&path).await.expect(404)["data"]["metadata"]["destroyed"], true);
    }
    assert_eq!(root.get("secret/data/app?version=3").await.data()["data"]["value"], "3");

    root.patch("secret/metadata/app", json!({"max_versions": null})).await.ok();
    root.write_secret("app", "42").await.ok();
    assert_eq!(versions(&root, "app").await, Vec::from_iter(33..=42));
    root.delete("secret/data/app").await.expect(204);
    root.patch("secret/data/app", json!({"data": {"a": 1}})).await.expect(404);

    root.delete("secret/metadata/app").await.expect(204);
    root.list("secret/metadata").await.expect(404);
    assert_eq!(root.write_secret("app", "again").await.data()["version"], 1);
}

async fn a_long_history_is_removed_whole(cluster: Cluster) {
    let root = cluster.client();
    root.post("secret/config", json!({"max_versions": 5000})).await.ok();
    root.write_secret("other", "v").await.ok();
    for _ in 0..21 {
        join_all((0..50).map(|_| root.write_secret("app", "v"))).await;
    }
    assert_eq!(versions(&root, "app").await, Vec::from_iter(1..=1050));
    root.delete("secret/metadata/app").await.ok();
    root.write_secret("app", "new").await.ok();
    root.get("secret/data/app?version=2").await.expect(404);
    assert_eq!((root.read_secret("app").await, root.read_secret("other").await), ("new".into(), "v".into()));
}

async fn a_version_is_deleted_when_its_time_is_up(cluster: Cluster) {
    let root = cluster.client();
    root.post("secret/config", json!({"delete_version_after": "1h"})).await.ok();
    root.post("secret/metadata/brief", json!({"delete_version_after": 1})).await.ok();
    assert_ne!(root.write_secret("lasting", "a").await.data()["deletion_time"], "");
    root.write_secret("brief", "b").await.ok();
    root.wait_for_status("secret/data/brief", 404).await;
    assert_eq!(root.read_secret("lasting").await, "a");
    assert_eq!(root.get("secret/config").await.data()["delete_version_after"], "1h0m0s");
}

async fn of_racing_check_and_sets_one_wins_and_no_racing_patch_is_lost(cluster: Cluster) {
    let root = cluster.client();
    let create = |_| root.post("secret/data/app", json!({"data": {}, "options": {"cas": "0"}}));
    let (won, lost): (Vec<_>, Vec<_>) = join_all((0..20).map(create)).await.into_iter().partition(Reply::is_ok);
    assert_eq!(won.len(), 1);
    lost.iter().for_each(|reply| reply.error(400, "did not match the current version"));
    root.post("secret/data/app", json!({"data": {}, "options": {"cas": null}})).await.error(400, "did not match");

    join_all((0..20).map(|key| root.patch("secret/data/app", json!({"data": {key.to_string(): 1}})))).await;
    assert_eq!(root.get("secret/data/app").await.data()["data"].as_object().unwrap().len(), 20);

    root.post("secret/config", json!({"cas_required": true})).await.ok();
    root.write_secret("new", "a").await.error(400, "check-and-set parameter required");
    root.patch("secret/data/app", json!({"data": {}})).await.error(400, "check-and-set parameter required");
    assert_eq!(keys(&root, "LIST", "secret/metadata").await, json!(["app"]));
}

async fn large_and_deep_secrets_are_patched_exactly(cluster: Cluster) {
    let root = cluster.client().with_header("content-type", "application/merge-patch+json");
    let deep = |core: &str| format!("{}{core}{}", r#"{"k":"#.repeat(297), "}".repeat(297));
    let (large, number) = ("x".repeat(1 << 20), "12345678901234567890123.40");
    let first = format!(r#"{{"data":{{"deep":{},"gone":1,"large":"{large}"}}}}"#, deep(r#"{"a":1}"#));
    root.call_raw("POST", "secret/data/app", first).await.ok();
    let patch = format!(r#"{{"data":{{"deep":{},"gone":null}}}}"#, deep(&format!(r#"{{"b":{number}}}"#)));
    root.call_raw("PATCH", "secret/data/app", patch).await.ok();

    let merged = format!(r#"{{"deep":{},"large":"{large}"}}"#, deep(&format!(r#"{{"a":1,"b":{number}}}"#)));
    assert!(root.get("secret/data/app").await.text.contains(&merged));
    assert!(root.get("secret/subkeys/app").await.text.contains(&deep(r#"{"a":null,"b":null}"#)));
    let subkeys = root.get("secret/subkeys/app?version=1&depth=2").await.data()["subkeys"].take();
    assert_eq!(subkeys, json!({"deep": {"k": null}, "gone": null, "large": null}));
}

async fn custom_metadata_is_replaced_patched_and_checked(cluster: Cluster) {
    let root = cluster.client();
    let path = "secret/metadata/app";
    root.patch(path, json!({"max_versions": 1})).await.expect(404);
    root.post(path, json!({"custom_metadata": {"old": "x"}, "metadata_cas_required": true})).await.ok();
    root.post(path, json!({"custom_metadata": {"a": "b", "n": 1}, "metadata_cas": 1})).await.ok();
    root.patch(path, json!({"custom_metadata": {"a": null, "c": "d"}, "metadata_cas": 2})).await.ok();
    root.patch(path, json!({"custom_metadata": null})).await.error(400, "required for this call");
    root.patch(path, json!({"custom_metadata": null, "metadata_cas": 2})).await.error(400, "does not match");
    for bad in [json!({"a": ""}), json!({"": "a"}), json!({"a": "\n"}), json!({"a": "x".repeat(513)})] {
        root.patch(path, json!({"custom_metadata": bad, "metadata_cas": 3})).await.error(400, "validation failed");
    }
    root.get("secret/data/app").await.expect(404);
    assert_eq!(root.write_secret("app", "a").await.data()["custom_metadata"], json!({"c": "d", "n": "1"}));
}

async fn listings_page_in_order(cluster: Cluster) {
    let root = cluster.client();
    let mut names: Vec<_> = (0..200).map(|number| format!("{number}")).collect();
    join_all(names.iter().map(async |name| root.write_secret(&format!("many/{name}"), "v").await.ok())).await;
    names.sort();
    let mut after = "";
    for page in names.chunks(70) {
        assert_eq!(keys(&root, "LIST", &format!("secret/metadata/many?limit=70&after={after}")).await, json!(page));
        after = &page[page.len() - 1];
    }

    for name in ["f/b", "f/b/c", "f/b-", "f/é"] {
        root.write_secret(name, "v").await.ok();
    }
    assert_eq!(keys(&root, "GET", "secret/metadata?list=true").await, json!(["f/", "many/"]));
    assert_eq!(keys(&root, "LIST", "secret/metadata/f?limit=-1").await, json!(["b", "b-", "b/", "é"]));
    assert_eq!(keys(&root, "SCAN", "secret/metadata/f?after=b-&limit=1").await, json!(["b/c"]));
    let detail = root.list("secret/detailed-metadata/f").await.data()["key_info"].take();
    assert_eq!((&detail["b"]["current_version"], &detail["b/"]), (&json!(1), &json!({})));
    root.delete("secret/metadata/f/b/c").await.ok();
    assert_eq!(keys(&root, "LIST", "secret/metadata/f").await, json!(["b", "b-", "é"]));
}

api_tests!(
    version_1_keeps_one_value_for_each_path,
    tuning_upgrades_a_mount_with_its_secrets_and_never_back,
    versions_are_deleted_restored_and_destroyed,
    a_long_history_is_removed_whole,
    a_version_is_deleted_when_its_time_is_up,
    of_racing_check_and_sets_one_wins_and_no_racing_patch_is_lost,
    large_and_deep_secrets_are_patched_exactly,
    custom_metadata_is_replaced_patched_and_checked,
    listings_page_in_order,
);
