//! Recovery from the loss of a quorum, by `peers.json` and by the command.

use std::path::PathBuf;

use strongroom_common::health::State;

use crate::harness::*;

fn write_peers(node: &Node, text: impl ToString) -> PathBuf {
    let file = node.data_folder().join("raft/peers.json");
    std::fs::create_dir_all(file.parent().unwrap()).unwrap();
    std::fs::write(&file, text.to_string()).unwrap();
    file
}

fn peer(node: &Node) -> Value {
    json!({"id": node.id, "address": node.cluster.to_string(), "non_voter": false})
}

pub async fn recover(cluster: &Cluster, node: usize, flags: &[&str]) -> Finished {
    let mut recover = command(binary("strongroom"));
    recover.args(["operator", "raft", "recover", "-config"]).arg(format!("{}.hcl", cluster.nodes[node].id));
    recover.args(flags).current_dir(cluster.scratch.path());
    run(recover).await
}

/// Kills every node. Of the two returned, the first lacks the last write to `app`, which the second has applied.
async fn lose_quorum(cluster: &mut Cluster) -> [usize; 2] {
    let (leader, standbys) = cluster.roles().await;
    cluster.at(leader).write_secret("app", "old").await.ok();
    cluster.wait_until_caught_up(standbys[0]).await;
    cluster.nodes[standbys[0]].kill();
    let front_door = if cluster.gateway.is_some() { cluster.client() } else { cluster.at(leader) };
    for value in ["newer"; 10].into_iter().chain(["newest"]) {
        front_door.write_secret("app", value).await.ok();
    }
    cluster.wait_until_caught_up(standbys[1]).await;
    cluster.nodes[standbys[1]].stop().await;
    cluster.nodes.iter_mut().for_each(Node::kill);
    [standbys[0], standbys[1]]
}

async fn assert_recovered(cluster: &Cluster, survivors: &[usize], token: &str) {
    cluster.wait_for_voters(survivors.len()).await;
    for &node in survivors {
        let client = cluster.at(node).with_token(token);
        assert_eq!(client.read_secret("app").await, "newest");
        client.write_secret("since", "a").await.ok();
    }
}

#[tokio::test]
async fn peers_json_revives_one_node_behind_a_gateway_that_kept_running() {
    let mut cluster = Cluster::of(3).gateway().start().await;
    let token = cluster.client().create_token(json!({})).await;
    let [survivor, old] = lose_quorum(&mut cluster).await;
    let file = write_peers(&cluster.nodes[survivor], json!([peer(&cluster.nodes[survivor])]));
    cluster.restart(&[survivor]).await;
    assert!(!file.exists());

    // The gateway has seen an index that this node never reached.
    let client = cluster.client().with_token(&token);
    assert_eq!(client.wait_for_status("secret/data/app", 200).await.data()["data"]["value"], "old");
    client.write_secret("app", "newest").await.ok();
    assert_recovered(&cluster, &[survivor], &token).await;

    cluster.nodes[old].launch().await;
    cluster.give_shares(old).await;
    cluster.at(old).wait_for_status("sys/health", 530).await;
    cluster.nodes[old].wipe();
    cluster.restart(&[old]).await;
    cluster.restart(&[survivor]).await;
    assert_recovered(&cluster, &[survivor, old], &token).await;
}

#[tokio::test]
async fn peers_json_on_two_survivors_keeps_the_longer_log_and_takes_new_addresses() {
    let mut cluster = Cluster::of(5).start().await;
    let token = cluster.client().create_token(json!({})).await;
    let survivors = lose_quorum(&mut cluster).await;
    survivors.iter().for_each(|&node| cluster.nodes[node].relocate());
    for node in survivors {
        write_peers(&cluster.nodes[node], json!(survivors.map(|node| peer(&cluster.nodes[node]))));
    }
    cluster.restart(&survivors).await;
    assert_recovered(&cluster, &survivors, &token).await;
}

#[tokio::test]
async fn a_survivor_that_is_ahead_of_the_new_quorum_stops_and_keeps_its_data() {
    let mut cluster = Cluster::of(3).start().await;
    let [behind, ahead] = lose_quorum(&mut cluster).await;
    let mut peers = json!([peer(&cluster.nodes[behind]), peer(&cluster.nodes[ahead])]);
    peers[1]["non_voter"] = json!(true);
    for node in [behind, ahead] {
        write_peers(&cluster.nodes[node], &peers);
    }
    cluster.restart(&[behind]).await;
    cluster.nodes[ahead].launch().await;
    cluster.give_shares(ahead).await;
    cluster.nodes[ahead].wait_for_state(State::Failed).await;
    cluster.nodes[ahead].process().wait_for_log("writes that the recovered cluster lacks").await;

    cluster.nodes.iter_mut().for_each(Node::kill);
    recover(&cluster, ahead, &[]).await.ok();
    cluster.restart(&[ahead]).await;
    assert_recovered(&cluster, &[ahead], &cluster.root_token).await;
}

#[tokio::test]
async fn the_command_keeps_those_named_and_can_be_used_again() {
    let mut cluster = Cluster::of(5).start().await;
    let token = cluster.client().create_token(json!({})).await;
    let survivors = lose_quorum(&mut cluster).await;
    let [first, second] = survivors.map(|node| cluster.nodes[node].id.clone());
    for node in survivors {
        let said = recover(&cluster, node, &[&format!("-keep={first},{second}")]).await.ok();
        assert!(said.contains(&format!("Members: {first}, {second}\n")) && said.contains("Next:"), "{said}");
    }
    cluster.restart(&survivors).await;
    assert_recovered(&cluster, &survivors, &token).await;

    let later_token = cluster.at(survivors[0]).create_token(json!({})).await;
    cluster.nodes.iter_mut().for_each(Node::kill);
    let said = recover(&cluster, survivors[0], &[]).await.ok();
    assert!(said.contains(&format!("Removed: {second}\n")) && said.contains("unseal"), "{said}");
    cluster.restart(&survivors[..1]).await;
    for token in [token, later_token] {
        assert_recovered(&cluster, &survivors[..1], &token).await;
    }
}

#[tokio::test]
async fn mistakes_are_named_and_harmless() {
    let mut cluster = Cluster::of(2).start().await;
    let before = cluster.client().write_secret("app", "a").await.position();
    recover(&cluster, 1, &[]).await.refused(&["node-2", "another process"]);
    cluster.nodes[1].kill();
    recover(&cluster, 1, &["-keep=node-9"]).await.refused(&["node-9", "node-1"]);

    let (own, other) = (peer(&cluster.nodes[1]), peer(&cluster.nodes[0]));
    let mistakes = [
        ("[{".into(), "line 1"),
        (json!([]).to_string(), "this node"),
        (json!([other]).to_string(), "this node"),
        (json!([own, own]).to_string(), "twice"),
        (json!([own, {"id": "node-9", "address": "a:1"}]).to_string(), "node-9"),
        (json!([{"id": "node-2", "address": "https://a:1"}]).to_string(), "cluster port"),
        (json!([{"id": "node-2", "address": "a:1", "non_voter": true}]).to_string(), "voter"),
        (json!([{"id": "node-2", "address": "a:1", "nonvoter": true}]).to_string(), "nonvoter"),
    ];
    for (text, words) in mistakes {
        let file = write_peers(&cluster.nodes[1], text);
        run(cluster.nodes[1].command()).await.refused(&["peers.json", words]);
        recover(&cluster, 1, &[]).await.refused(&["peers.json"]);
        std::fs::remove_file(file).unwrap();
    }
    cluster.restart(&[1]).await;
    cluster.wait_for_voters(2).await;
    assert_eq!(cluster.at(1).write_secret("app", "b").await.position().epoch, before.epoch);
}

#[tokio::test]
async fn the_command_is_found_through_its_groups() {
    let strongroom = async |line: &str| {
        let mut strongroom = command(binary("strongroom"));
        strongroom.args(line.split(' '));
        run(strongroom).await
    };
    assert!(strongroom("operator -help").await.ok().contains("  raft recover  "));
    assert!(strongroom("help operator raft recover").await.ok().contains("-keep=NODE_ID"));
    strongroom("operator raft").await.refused(&["strongroom operator raft <command>"]);
    strongroom("operator raft mend").await.refused(&["unknown command \"operator raft mend\""]);
    strongroom("operator raft recover").await.refused(&["-config"]);
}
