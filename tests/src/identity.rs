//! Entities, aliases and groups: managing them, and their effect on real requests.

use crate::harness::*;

/// An AppRole mount, on which any name can log in.
pub struct Method {
    admin: Client,
    path: String,
    pub accessor: String,
}

/// A client with the token of a login.
pub struct User {
    pub client: Client,
    pub token: String,
    pub entity: String,
}

impl Method {
    pub async fn enable(admin: &Client, name: &str) -> Self {
        admin.post(&format!("sys/auth/{name}"), json!({"type": "approle"})).await.ok();
        let accessor = text(&admin.get("sys/auth").await.data()[format!("{name}/")]["accessor"]);
        Self { admin: admin.clone(), path: format!("auth/{name}"), accessor }
    }

    /// The alias is named `name`, and the token has the policies `default` and `user`.
    async fn attempt(&self, name: &str) -> Reply {
        let role = format!("{}/role/{name}", self.path);
        self.admin.post(&role, json!({"role_id": name, "token_policies": "user"})).await.ok();
        let secret = self.admin.post(&format!("{role}/secret-id"), json!({})).await.data();
        let credentials = json!({"role_id": name, "secret_id": secret["secret_id"]});
        self.admin.without_token().post(&format!("{}/login", self.path), credentials).await
    }

    pub async fn log_in(&self, name: &str) -> User {
        let auth = &self.attempt(name).await.ok()["auth"];
        let token = text(&auth["client_token"]);
        User { client: self.admin.with_token(&token), token, entity: text(&auth["entity_id"]) }
    }

    fn alias(&self, name: &str, canonical_id: &str) -> Value {
        json!({"name": name, "mount_accessor": self.accessor, "canonical_id": canonical_id})
    }
}

pub fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("expected a string: {value}")).into()
}

pub async fn create(admin: &Client, kind: &str, fields: Value) -> String {
    text(&admin.post(&format!("identity/{kind}"), fields).await.data()["id"])
}

pub async fn update(admin: &Client, kind: &str, id: &str, fields: Value) -> Reply {
    admin.post(&format!("identity/{kind}/id/{id}"), fields).await
}

async fn read(admin: &Client, kind: &str, id: &str) -> Value {
    admin.get(&format!("identity/{kind}/id/{id}")).await.data()
}

pub async fn allow(admin: &Client, policy: &str, path: &str) {
    let text = format!(r#"path "{path}" {{ capabilities = ["read", "update"] }}"#);
    admin.put(&format!("sys/policies/acl/{policy}"), json!({"policy": text})).await.ok();
}

/// Follows pages of two to the end.
async fn paged(admin: &Client, path: &str) -> Vec<String> {
    let mut keys: Vec<String> = Vec::new();
    loop {
        let reply = admin.list(&format!("identity/{path}?limit=2&after={}", keys.last().map_or("", |key| key))).await;
        if reply.status == 404 {
            keys.sort();
            return keys;
        }
        let page = reply.data()["keys"].as_array().unwrap().clone();
        assert!(page.len() <= 2 && keys.len() < 10, "{reply:?}");
        keys.extend(page.iter().map(text));
    }
}

async fn entities_and_groups_are_managed_by_id_and_by_any_spelling_of_their_name(cluster: Cluster) {
    let root = cluster.client();
    for kind in ["entity", "group"] {
        let path = |rest: &str| format!("identity/{kind}/{rest}");
        root.list(&path("id")).await.expect(404);
        let id = create(&root, kind, json!({"name": "Ann", "policies": "B, a, b", "metadata": ["k=v"]})).await;
        root.post(&path("name/ANN"), json!({"metadata": {"k": "w"}})).await.expect(204);
        root.post(&format!("identity/{kind}"), json!({"name": "ann"})).await.expect(204);
        let shown = root.get(&path("name/aNN")).await.data();
        assert_eq!(shown, read(&root, kind, &id).await);
        assert_eq!(shown, root.post(&format!("identity/lookup/{kind}"), json!({"name": "ann"})).await.data());
        assert_eq!(
            json!([shown["name"], shown["policies"], shown["metadata"], shown["namespace_id"]]),
            json!(["Ann", ["a", "b"], {"k": "w"}, "root"])
        );

        let other = text(&root.post(&path("name/team/bob"), json!({})).await.data()["id"]);
        update(&root, kind, &other, json!({"name": "ANN"})).await.error(400, "name is already in use");
        update(&root, kind, &other, json!({"id": id})).await.error(400, "does not agree with the path");
        root.post(&path("name/new"), json!({"id": id})).await.error(400, "does not agree with the path");
        update(&root, kind, "unknown", json!({})).await.error(400, "ID");
        update(&root, kind, &id, json!({"metadata": {"k": "v".repeat(513)}})).await.error(400, "limit of 512");
        update(&root, kind, &other, json!({"name": "Bob"})).await.expect(204);
        root.get(&path("name/team/bob")).await.expect(404);

        let unnamed = root.post(&format!("identity/{kind}"), json!({})).await.data();
        let names = ["Ann", "Bob", &text(&unnamed["name"])];
        assert!(names[2].starts_with(&format!("{kind}_")));
        assert_eq!(root.list(&path("name")).await.data()["keys"], json!(names));
        assert_eq!(paged(&root, &format!("{kind}/name")).await, names);
        let listed = root.list(&path("id")).await.data();
        assert_eq!(listed["key_info"][&other]["name"], "Bob");
        assert_eq!(json!(paged(&root, &format!("{kind}/id")).await), listed["keys"]);

        root.delete(&path("name/BOB")).await.expect(204);
        root.delete(&path(&format!("id/{other}"))).await.expect(204);
        root.post(&format!("identity/lookup/{kind}"), json!({"id": other})).await.expect(204);
        root.post(&format!("identity/lookup/{kind}"), json!({"id": id, "name": "a"})).await.error(400, "conflict");
    }
    let ids = root.list("identity/entity/id").await.data()["keys"].take();
    root.post("identity/entity/batch-delete", json!({"entity_ids": ids})).await.expect(204);
    root.list("identity/entity/name").await.expect(404);
}

async fn aliases_lead_logins_to_their_entity(cluster: Cluster) {
    let root = cluster.client();
    let (a, b) = (Method::enable(&root, "a").await, Method::enable(&root, "b").await);
    let (ann, bob) = (a.log_in("ann").await, a.log_in("bob").await);
    assert_ne!(ann.entity, bob.entity);
    assert_eq!(a.log_in("ann").await.entity, ann.entity);

    let alias = create(&root, "entity-alias", b.alias("Anna", &ann.entity)).await;
    update(&root, "entity-alias", &alias, json!({"custom_metadata": {"desk": "4"}})).await.ok();
    assert_eq!(b.log_in("anna").await.entity, ann.entity);
    let shown = read(&root, "entity-alias", &alias).await;
    assert_eq!(
        json!([shown["name"], shown["mount_path"], shown["mount_type"], shown["custom_metadata"], shown["metadata"]]),
        json!(["Anna", "auth/b/", "approle", {"desk": "4"}, {"role_name": "anna"}])
    );
    assert_eq!(root.list("identity/entity-alias/id").await.data()["key_info"][&alias]["canonical_id"], ann.entity);
    assert_eq!(paged(&root, "entity-alias/id").await.len(), 3);
    for query in [json!({"alias_id": alias}), json!({"alias_name": "ANNA", "alias_mount_accessor": b.accessor})] {
        assert_eq!(root.post("identity/lookup/entity", query).await.data()["aliases"][1], shown);
    }

    root.post("identity/entity-alias", b.alias("second", &ann.entity)).await.error(400, "already exists");
    let other = create(&root, "entity-alias", b.alias("other", "")).await;
    update(&root, "entity-alias", &other, json!({"name": "anna"})).await.error(400, "already exists");
    update(&root, "entity-alias", &other, json!({"canonical_id": ann.entity})).await.error(400, "already exists");
    assert_eq!(create(&root, "entity-alias", b.alias("anna", &bob.entity)).await, alias);
    assert_eq!(b.log_in("anna").await.entity, bob.entity);
    root.delete(&format!("identity/entity-alias/id/{alias}")).await.expect(204);
    assert!(![&ann.entity, &bob.entity].contains(&&b.log_in("anna").await.entity));

    update(&root, "entity", &ann.entity, json!({"disabled": true})).await.ok();
    a.attempt("ann").await.error(403, "permission denied");
    root.delete(&format!("identity/entity/id/{}", ann.entity)).await.ok();
    assert_ne!(a.log_in("ann").await.entity, ann.entity);
    root.delete("sys/auth/b").await.ok();
    assert_eq!(read(&root, "entity-alias", &other).await.get("mount_path"), None);
}

async fn groups_nest_without_cycles_and_external_ones_take_an_alias(cluster: Cluster) {
    let root = cluster.client();
    let method = Method::enable(&root, "a").await;
    let ann = create(&root, "entity", json!({})).await;
    let low = create(&root, "group", json!({"member_entity_ids": [ann, ann]})).await;
    let middle = create(&root, "group", json!({"member_group_ids": low})).await;
    let top = create(&root, "group", json!({"member_group_ids": [middle, low]})).await;
    let entity = read(&root, "entity", &ann).await;
    assert_eq!(entity["direct_group_ids"], json!([low]));
    assert_eq!(entity["inherited_group_ids"].as_array().unwrap().len(), 2);
    for above in [&low, &middle, &top] {
        update(&root, "group", &low, json!({"member_group_ids": [above]})).await.error(400, "cyclic");
    }
    let half_good = json!({"name": "lost", "member_entity_ids": [ann, "nobody"]});
    root.post("identity/group", half_good).await.error(400, "element 2 of member_entity_ids");
    root.get("identity/group/name/lost").await.expect(404);
    let info = root.list("identity/group/id").await.data()["key_info"][&low].take();
    assert_eq!(json!([info["num_member_entities"], info["num_parent_groups"]]), json!([1, 2]));
    root.delete(&format!("identity/group/id/{middle}")).await.ok();
    assert_eq!(read(&root, "group", &low).await["parent_group_ids"], json!([top]));
    assert_eq!(read(&root, "group", &top).await["member_group_ids"], json!([low]));
    root.delete(&format!("identity/entity/id/{ann}")).await.ok();
    assert_eq!(read(&root, "group", &low).await["member_entity_ids"], Value::Null);

    let external = create(&root, "group", json!({"type": "external"})).await;
    update(&root, "group", &external, json!({"member_group_ids": [low]})).await.error(400, "external groups");
    update(&root, "group", &external, json!({"type": "internal"})).await.error(400, "cannot be changed");
    root.post("identity/group-alias", method.alias("dev", &low)).await.error(400, "internal group");
    assert_eq!(read(&root, "group", &external).await["alias"], json!({}));
    let first = create(&root, "group-alias", method.alias("dev", &external)).await;
    root.post("identity/group-alias", method.alias("DEV", "")).await.error(400, "already exists");
    let second = create(&root, "group-alias", method.alias("ops", &external)).await;
    root.get(&format!("identity/group-alias/id/{first}")).await.expect(404);
    update(&root, "group-alias", &second, json!({"name": "sre"})).await.ok();
    let query = json!({"alias_name": "SRE", "alias_mount_accessor": method.accessor});
    assert_eq!(root.post("identity/lookup/group", query).await.data()["alias"]["canonical_id"], external);
    root.delete(&format!("identity/group/id/{external}")).await.ok();
    root.list("identity/group-alias/id").await.expect(404);
}

async fn a_merge_takes_aliases_groups_and_tokens_and_settles_conflicts(cluster: Cluster) {
    let root = cluster.client();
    let (a, b) = (Method::enable(&root, "a").await, Method::enable(&root, "b").await);
    let (ann, bob, cat) = (a.log_in("ann").await, a.log_in("bob").await, b.log_in("cat").await);
    let group = create(&root, "group", json!({"member_entity_ids": [cat.entity]})).await;
    let merge = async |to: &str, from: &[&str], keep: &[&Value]| {
        let fields = json!({"to_entity_id": to, "from_entity_ids": from, "conflicting_alias_ids_to_keep": keep});
        root.post("identity/entity/merge", fields).await
    };
    let alias_of = async |user: &User| read(&root, "entity", &user.entity).await["aliases"][0]["id"].take();
    let (of_ann, of_bob) = (alias_of(&ann).await, alias_of(&bob).await);
    merge(&ann.entity, &[&ann.entity], &[]).await.error(400, "should not be present");
    merge(&ann.entity, &[&bob.entity], &[]).await.error(400, &text(&of_bob));
    merge(&cat.entity, &[&ann.entity, &bob.entity], &[]).await.error(400, "same mount accessor");
    merge(&ann.entity, &[&bob.entity], &[&of_ann, &of_bob]).await.error(400, "one alias of each pair");
    merge(&ann.entity, &[&bob.entity, &cat.entity], &[&of_bob]).await.error(400, "one entity at a time");

    merge(&bob.entity, &[&cat.entity], &[]).await.expect(204);
    update(&root, "entity", &bob.entity, json!({"policies": "lost"})).await.ok();
    assert!(merge(&ann.entity, &[&bob.entity], &[&of_bob]).await.ok()["warnings"].to_string().contains("policies"));
    let merged = read(&root, "entity", &ann.entity).await;
    assert_eq!(merged["merged_entity_ids"], json!([cat.entity, bob.entity]));
    assert_eq!(merged["aliases"][1]["merged_from_canonical_ids"], merged["merged_entity_ids"]);
    assert_eq!(read(&root, "group", &group).await["member_entity_ids"], json!([ann.entity]));
    root.get(&format!("identity/entity/id/{}", bob.entity)).await.expect(404);
    assert_eq!(a.log_in("bob").await.entity, ann.entity);
    assert_ne!(a.log_in("ann").await.entity, ann.entity);

    allow(&root, "heir", "secret/config").await;
    cat.client.get("secret/config").await.expect(403);
    update(&root, "entity", &ann.entity, json!({"policies": "heir"})).await.ok();
    cat.client.get("secret/config").await.ok();
}

async fn no_spelling_of_root_attaches_and_none_of_a_name_evades_a_deny(cluster: Cluster) {
    let root = cluster.client();
    let user = Method::enable(&root, "a").await.log_in("ann").await;
    update(&root, "entity", &user.entity, json!({"name": "Ann"})).await.ok();
    user.client.get("identity/entity/name/Ann").await.ok();
    for kind in ["entity", "group"] {
        let id = create(&root, kind, json!({"name": "Admin"})).await;
        for policies in [json!(["root"]), json!(["a", " ROOT\t"]), json!("a, Root"), json!(["\u{a0}rooT"])] {
            let fields = json!({"policies": policies});
            update(&root, kind, &id, fields.clone()).await.error(400, "cannot contain root");
            root.post(&format!("identity/{kind}/name/new"), fields).await.error(400, "cannot contain root");
        }
        for denied in ["admin", "Admin"] {
            let policy = format!(
                r#"path "identity/{kind}/name/*" {{ capabilities = ["update"] }}
                   path "identity/{kind}/name/{denied}" {{ capabilities = ["deny"] }}"#
            );
            root.put("sys/policies/acl/user", json!({"policy": policy})).await.ok();
            user.client.post(&format!("identity/{kind}/name/Other"), json!({})).await.ok();
            for spelling in ["admin", "Admin", "ADMIN", "%41dmin"] {
                user.client.post(&format!("identity/{kind}/name/{spelling}"), json!({})).await.expect(403);
            }
        }
    }
}

async fn nothing_of_another_namespace_can_be_named(cluster: Cluster) {
    let root = cluster.client();
    root.post("sys/namespaces/team", json!({})).await.ok();
    let team = root.with_header("x-vault-namespace", "team");
    let (outer, inner) = (Method::enable(&root, "a").await, Method::enable(&team, "a").await);
    for (here, own, there, foreign) in [(&root, &outer, &team, &inner), (&team, &inner, &root, &outer)] {
        let (local, stranger) = (own.log_in("ann").await.entity, foreign.log_in("ann").await.entity);
        let group = create(there, "group", json!({"type": "external"})).await;
        let alias = text(&read(there, "entity", &stranger).await["aliases"][0]["id"]);
        for (path, fields) in [
            ("entity", json!({"id": stranger})),
            ("group", json!({"member_entity_ids": [stranger]})),
            ("group", json!({"member_group_ids": [group]})),
            ("entity-alias", foreign.alias("x", &local)),
            ("entity-alias", own.alias("x", &stranger)),
            ("entity-alias", json!({"id": alias, "canonical_id": local})),
            ("group-alias", foreign.alias("x", "")),
            ("group-alias", own.alias("x", &group)),
            ("entity/merge", json!({"to_entity_id": local, "from_entity_ids": [stranger]})),
            ("entity/merge", json!({"to_entity_id": stranger, "from_entity_ids": [local]})),
        ] {
            here.post(&format!("identity/{path}"), fields).await.error(400, "namespace");
        }
        here.post("identity/lookup/entity", json!({"alias_id": alias})).await.expect(204);
        for path in [format!("identity/entity-alias/id/{alias}"), format!("identity/entity/id/{stranger}")] {
            here.get(&path).await.expect(404);
            here.delete(&path).await.expect(204);
            there.get(&path).await.ok();
        }
    }
    let engine = root.get("sys/mounts").await.data()["secret/"]["accessor"].take();
    let fields = json!({"name": "x", "mount_accessor": engine});
    root.post("identity/entity-alias", fields).await.error(400, "invalid mount accessor");
}

api_tests!(
    entities_and_groups_are_managed_by_id_and_by_any_spelling_of_their_name,
    aliases_lead_logins_to_their_entity,
    groups_nest_without_cycles_and_external_ones_take_an_alias,
    a_merge_takes_aliases_groups_and_tokens_and_settles_conflicts,
    no_spelling_of_root_attaches_and_none_of_a_name_evades_a_deny,
    nothing_of_another_namespace_can_be_named,
);

#[tokio::test]
async fn identity_policies_start_and_stop_at_once_on_every_node_and_survive_a_failover() {
    let mut cluster = Cluster::of(3).start().await;
    let (leader, standbys) = cluster.roles().await;
    let root = cluster.at(standbys[0]);
    allow(&root, "reader", "secret/config").await;
    let ann = Method::enable(&root, "a").await.log_in("ann").await;
    let low = create(&root, "group", json!({})).await;
    let top = create(&root, "group", json!({"policies": "reader", "member_group_ids": [low]})).await;
    let clients: Vec<_> = (0..3).map(|node| cluster.at(node).with_token(&ann.token)).collect();
    let expect = async |nodes: &[usize], status| {
        for &node in nodes {
            clients[node].get("secret/config").await.expect(status);
        }
    };
    expect(&[0, 1, 2], 403).await;
    for (kind, id, fields, status) in [
        ("entity", &ann.entity, json!({"policies": "Reader"}), 200),
        ("entity", &ann.entity, json!({"policies": []}), 403),
        ("group", &low, json!({"member_entity_ids": [ann.entity]}), 200),
        ("group", &top, json!({"member_group_ids": []}), 403),
        ("group", &top, json!({"member_group_ids": [low]}), 200),
        ("group", &top, json!({"policies": ""}), 403),
        ("group", &top, json!({"policies": "reader"}), 200),
        ("entity", &ann.entity, json!({"disabled": true}), 403),
        ("entity", &ann.entity, json!({"disabled": false}), 200),
    ] {
        update(&root, kind, id, fields).await.expect(204);
        expect(&[0, 1, 2], status).await;
    }

    cluster.nodes[leader].kill();
    for &node in &standbys {
        clients[node].wait_for_status("secret/config", 200).await;
    }
    root.delete(&format!("identity/group/id/{top}")).await.ok();
    expect(&standbys, 403).await;
}
