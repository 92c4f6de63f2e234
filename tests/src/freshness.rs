//! What a standby answers when it is behind, and the headers and settings that change that.

use strongroom_common::headers::{FORWARD, INCONSISTENT, INDEX, NO_FORWARDING};
use strongroom_common::index::IndexHeader;

use crate::harness::*;

const STALE: &str = "required index state not present";

struct Lagging {
    cluster: Cluster,
    leader: Client,
    standby: Client,
    held: usize,
}

impl Lagging {
    async fn start(replication: &str) -> Self {
        let cluster = Cluster::of(3).links().node_config(&format!("replication {{\n{replication}\n}}")).start().await;
        let (leader, standbys) = cluster.roles().await;
        Self { leader: cluster.at(leader), standby: cluster.at(standbys[0]), held: standbys[0], cluster }
    }

    /// Leaves the standby with "old" in the secret `app`, where the others have "new". Returns both writes' indexes.
    /// Each case needs this afresh, since a standby held for 5 s stops serving.
    async fn fall_behind(&self) -> [String; 2] {
        let link = self.cluster.nodes[self.held].link();
        link.release();
        let old = self.leader.write_secret("app", "old").await;
        self.cluster.wait_until_caught_up(self.held).await;
        link.hold();
        [old.index().into(), self.leader.write_secret("app", "new").await.index().into()]
    }
}

#[tokio::test]
async fn the_index_of_a_request_that_commits_several_times_covers_its_last_commit() {
    let cluster = Cluster::of(1).start().await;
    let root = cluster.at(0);
    root.add_leased_secret("leased", "1h").await;
    // Disabling the mount commits once by itself, before the leases are revoked.
    for (method, path, own_commits) in
        [("PUT", "sys/leases/revoke-prefix/leased", 0), ("DELETE", "sys/mounts/leased", 1)]
    {
        let leased = root.get("leased/app").await;
        leased.ok();
        let ended = root.call(method, path, Value::Null).await;
        ended.expect(204);
        assert!(ended.position().index > leased.position().index + own_commits, "{path}");
    }
}

#[tokio::test]
async fn a_standby_reads_what_was_just_written_without_any_header() {
    let cluster = Cluster::of(3).start().await;
    let clients = [0, 1, 2].map(|node| cluster.at(node));
    let mut last = None;
    for round in 0..60 {
        let written = clients[round % 3].write_secret("app", &round.to_string()).await;
        assert!(last.replace(written.position()) < Some(written.position()), "the index did not rise");
        for client in &clients {
            let read = client.with_header(NO_FORWARDING, "true").get("secret/data/app").await;
            assert_eq!(read.data()["data"]["value"], round.to_string());
            assert!(read.position() >= written.position());
        }
    }
}

#[tokio::test]
async fn a_standby_drops_what_it_cached_of_tokens_policies_and_mounts() {
    let cluster = Cluster::of(2).start().await;
    let (leader, standbys) = cluster.roles().await;
    let (root, standby) = (cluster.at(leader), cluster.at(standbys[0]));
    let grant = async |capability: &str| {
        let policy = format!(r#"path "team/*" {{ capabilities = ["{capability}"] }}"#);
        root.put("sys/policies/acl/team", json!({"policy": policy})).await.ok();
    };
    for _ in 0..5 {
        root.post("sys/mounts/team", json!({"type": "kv"})).await.ok();
        standby.get("team/app").await.expect(404);
        root.post("team/app", json!({"a": "b"})).await.ok();
        grant("read").await;
        let token = root.create_token(json!({"policies": ["team"]})).await;
        let member = standby.with_token(&token);
        member.get("team/app").await.ok();
        grant("deny").await;
        member.get("team/app").await.expect(403);
        grant("read").await;
        member.get("team/app").await.ok();
        root.post("auth/token/revoke", json!({"token": token})).await.ok();
        member.get("team/app").await.expect(403);
        root.delete("sys/mounts/team").await.ok();
        standby.get("team/app").await.expect(404);
    }
}

#[tokio::test]
async fn a_standby_that_is_behind_answers_412_and_never_the_old_value() {
    let lagging = Lagging::start("").await;
    lagging.fall_behind().await;
    lagging.standby.get("secret/data/app").await.error(412, STALE);

    let [old, new] = lagging.fall_behind().await;
    // An index that it has reached is all that this client asks for.
    assert_eq!(lagging.standby.with_header(INDEX, &old).read_secret("app").await, "old");
    let demanding = lagging.standby.with_header(INDEX, &new);
    demanding.get("secret/data/app").await.error(412, STALE);

    let [old, _] = lagging.fall_behind().await;
    let token = lagging.leader.create_token(json!({"policies": ["default"]})).await;
    let newcomer = lagging.standby.with_token(&token).with_header(INDEX, &old);
    newcomer.get("auth/token/lookup-self").await.error(412, STALE);

    lagging.cluster.nodes[lagging.held].link().release();
    newcomer.wait_for_status("auth/token/lookup-self", 200).await;
    assert_eq!(demanding.read_secret("app").await, "new");
}

#[tokio::test]
async fn eventual_reads_wait_for_the_tokens_index_alone() {
    let lagging = Lagging::start(r#"read_consistency = "eventual""#).await;
    lagging.fall_behind().await;
    assert_eq!(lagging.standby.read_secret("app").await, "old");
    let token = lagging.leader.create_token(json!({"policies": ["default"]})).await;
    lagging.standby.with_token(&token).get("auth/token/lookup-self").await.error(412, STALE);
}

#[tokio::test]
async fn forwarding_headers_work_where_they_are_allowed() {
    let lagging = Lagging::start("allow_forwarding_via_header = true").await;
    let [old, _] = lagging.fall_behind().await;
    let always = lagging.standby.with_header(INDEX, &old).with_header(FORWARD, "active-node");
    assert_eq!(always.read_secret("app").await, "new");

    let asking = async |policy| {
        let [_, new] = lagging.fall_behind().await;
        lagging.standby.with_header(INDEX, &new).with_header(INCONSISTENT, policy)
    };
    assert_eq!(asking("forward-active-node").await.read_secret("app").await, "new");
    asking("fail").await.get("secret/data/app").await.error(412, STALE);
}

#[tokio::test]
async fn a_new_token_is_forwarded_where_that_is_allowed() {
    for setting in [r#""new_token""#, r#"["new_token"]"#] {
        let lagging = Lagging::start(&format!("allow_forwarding_via_token = {setting}")).await;
        lagging.fall_behind().await;
        let token = lagging.leader.create_token(json!({"policies": ["default"]})).await;
        assert_eq!(lagging.standby.with_token(&token).get("auth/token/lookup-self").await.data()["id"], token);
    }
}

#[tokio::test]
async fn a_standby_refuses_forwarding_headers_by_default_and_redirects_on_request() {
    let cluster = Cluster::of(2).start().await;
    let (leader, standbys) = cluster.roles().await;
    let standby = cluster.at(standbys[0]);
    for (header, value) in [(FORWARD, "active-node"), (INCONSISTENT, "forward-active-node")] {
        standby.with_header(header, value).get("secret/config").await.error(400, "");
    }
    let redirect = standby.with_header(NO_FORWARDING, "true").post("secret/data/app?a=b", json!({"data": {}})).await;
    redirect.expect(307);
    assert_eq!(redirect.header("location"), Some(&*format!("{}/v1/secret/data/app?a=b", cluster.nodes[leader].url)));
    standby.get("secret/data/app").await.expect(404);
}

#[tokio::test]
async fn a_forged_index_buys_no_stale_read() {
    let lagging = Lagging::start("").await;
    let [old, _] = lagging.fall_behind().await;
    let mut forged = IndexHeader::decode(old.as_bytes()).unwrap();
    forged.local.index -= 1;
    for header in [forged.encode(), "not an index".into()] {
        lagging.fall_behind().await;
        let reply = lagging.standby.with_header(INDEX, &header).get("secret/data/app").await;
        assert!(matches!(reply.status, 400 | 412), "{reply:?}");
    }
}
