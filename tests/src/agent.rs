//! OpenBao's agent and command line as the clients of the auth methods.

use std::fs;

use crate::approle::Role;
use crate::harness::*;

const AGENT: &str = r#"
auto_auth {
  method "approle" {
    config = {
      role_id_file_path                = "role-id"
      secret_id_file_path              = "secret-id"
      secret_id_response_wrapping_path = "auth/approle/role/app/secret-id"
    }
  }
  sink "file" {
    config = { path = "token" }
  }
}
template_config {
  static_secret_render_interval = "1s"
}
template {
  contents    = "password={{ with secret \"secret/app\" }}{{ .Data.data.value }}{{ end }}"
  destination = "app.conf"
}
"#;

#[tokio::test]
async fn bao_agent_logs_in_with_approle_and_renders_a_template_through_the_gateway() {
    let mut cluster = Cluster::of(3).tls().gateway().start().await;
    let (root, scratch) = (cluster.client(), cluster.scratch.clone());
    root.put("sys/policy/app", json!({"policy": r#"path "secret/data/app" { capabilities = ["read"] }"#})).await.ok();
    root.write_secret("app", "first").await.ok();
    cluster.bao_at(cluster.url(), "auth enable approle").await.ok();
    let role = Role::create(&root, "app", json!({"token_policies": "app", "secret_id_num_uses": 1})).await;
    scratch.write("role-id", &role.id);
    let wrap = "write -force -wrap-ttl=5m -field=wrapping_token auth/approle/role/app/secret-id";
    scratch.write("secret-id", cluster.bao_at(cluster.url(), wrap).await.ok());

    let ca_file = &cluster.authority.as_ref().unwrap().file;
    let server = format!("vault {{\n  address = {:?}\n  ca_cert = {ca_file:?}\n}}", cluster.url());
    let mut agent = command(bao());
    agent.args(["agent", "-config"]).arg(scratch.write("agent.hcl", server + AGENT));
    agent.current_dir(scratch.path()).env("HOME", scratch.path());
    let agent = Process::spawn(agent, scratch.join("agent.log"));
    let contents = |name| fs::read_to_string(scratch.join(name)).unwrap_or_default();
    let rendered = async |text| eventually(text, async || when(contents("app.conf"), |found| found == text)).await;

    rendered("password=first").await;
    agent.wait_for_log("renewed auth token").await;
    let token = eventually("the sink", async || when(contents("token"), |token| !token.is_empty())).await;
    assert_eq!(root.with_token(&token).get("auth/token/lookup-self").await.data()["meta"]["role_name"], "app");

    // Its secret ID is spent, so the agent must get by with the token that it has.
    let leader = cluster.leader().await;
    cluster.nodes[leader].kill();
    root.write_secret("app", "second").await.ok();
    rendered("password=second").await;
}

#[tokio::test]
async fn bao_tunes_lockout_and_logs_in_with_a_password() {
    let cluster = Cluster::in_memory().await;
    for line in [
        "auth enable userpass",
        "auth tune -user-lockout-threshold=1 -user-lockout-counter-reset-duration=1m -user-lockout-disable=false userpass",
        "write auth/userpass/users/alice password=right policies=app",
    ] {
        cluster.bao(0, line).await.ok();
    }
    let log_in = async |password| {
        cluster.bao(0, &format!("login -no-store -method=userpass username=Alice password={password}")).await
    };
    assert!(log_in("right").await.ok().contains(r#"["app" "default"]"#));
    log_in("wrong").await.refused(&["invalid username or password"]);
    log_in("right").await.refused(&["permission denied"]);
}
