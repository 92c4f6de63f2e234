//! Policies with identity templates, on real logins.

use crate::harness::{api_tests, *};
use crate::identity::{Method, create, update};
use crate::policies::write_policy;

const POLICY: &str = r#"
    path "secret/data/teams/{{identity.entity.metadata.team}}/*" { capabilities = ["create", "update"] }
    path "secret/data/groups/{{ identity.groups.names.ops.id }}" { capabilities = ["create", "update"] }
    path "secret/data/reviews/*" { capabilities = ["create", "update"] }
    path "secret/data/reviews/{{identity.entity.metadata.team}}" { capabilities = ["deny"] }
"#;

async fn a_value_is_a_literal_that_neither_widens_a_grant_nor_lifts_a_denial(cluster: Cluster) {
    let root = cluster.client();
    write_policy(&root, "user", POLICY).await.expect(204);
    let ann = Method::enable(&root, "approle").await.log_in("ann").await;
    let writes = async |name: &str| ann.client.write_secret(name, "v").await.is_ok();

    update(&root, "entity", &ann.entity, json!({"metadata": {"team": "red"}})).await.ok();
    assert!(writes("teams/red/a").await && !writes("teams/blue/a").await);
    assert!(!writes("reviews/red").await && writes("reviews/blue").await);

    for team in ["*", "+", "red/a", "red,blue", "re*", ""] {
        let metadata = if team.is_empty() { json!({"other": "x"}) } else { json!({"team": team}) };
        update(&root, "entity", &ann.entity, json!({"metadata": metadata})).await.ok();
        for name in ["teams/red/a/b", &format!("teams/{team}/a"), "reviews/red", "reviews/blue"] {
            assert!(!writes(name).await, "{team} may write {name}");
        }
    }
    let without_entity = root.with_token(&root.create_token(json!({"policies": ["user"]})).await);
    without_entity.write_secret("reviews/red", "v").await.expect(403);

    let group = create(&root, "group", json!({"name": "ops"})).await;
    assert!(!writes(&format!("groups/{group}")).await);
    update(&root, "group", &group, json!({"member_entity_ids": [ann.entity]})).await.ok();
    assert!(writes(&format!("groups/{group}")).await);

    ann.client.get(&format!("identity/entity/id/{}", ann.entity)).await.expect(200);
    let other = create(&root, "entity", json!({"name": "other"})).await;
    ann.client.get(&format!("identity/entity/id/{other}")).await.expect(403);
    write_policy(&root, "typo", &POLICY.replace("entity", "entiy")).await.error(400, "not a template parameter");
}

api_tests!(a_value_is_a_literal_that_neither_widens_a_grant_nor_lifts_a_denial);
