//! The tutorial, the packages, the units, the chart and the Compose file, as they are shipped.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::harness::*;

/// Five voters, seven targets, a scheduled snapshot, and units that reload.
const AFTER_THE_TUTORIAL: [&str; 4] = [
    r#"[ "$(bao operator raft list-peers -format=json | jq '[.data.config.servers[] | select(.voter)] | length')" = 5 ]"#,
    r#"[ "$(curl -s http://192.0.2.31:9090/api/v1/query -d 'query=sum(up)' | jq -r '.data.result[0].value[1]')" = 7 ]"#,
    r#"compgen -G "$HOSTS/*/var/lib/strongroom-snapshots/*.snap""#,
    "ssh root@192.0.2.21 systemctl reload strongroom && ssh root@192.0.2.11 systemctl reload strongroom-gateway",
];

const FAIL_OVER: &str = r#"for host in 192.0.2.11 192.0.2.12; do
      if ssh "root@$host" ip address | grep -F 192.0.2.10/; then active=$host; fi
    done
    ssh "root@$active" systemctl stop strongroom-gateway
    while ssh "root@$active" ip address | grep -F 192.0.2.10/; do sleep 1; done
    until [ "$(bao kv get -field=greeting secret/hello)" = world ]; do sleep 1; done"#;

/// The `sh` blocks of a page.
fn commands(page: &str) -> Vec<String> {
    shipped(page).split("```sh\n").skip(1).map(|rest| rest.split_once("```").unwrap().0.into()).collect()
}

fn binaries() -> PathBuf {
    binary("strongroom").parent().unwrap().into()
}

async fn shell(folder: &Path, script: &str) -> String {
    let mut shell = command("bash");
    shell.args(["-ec", script]).current_dir(folder).env("BINARIES", binaries()).env("CHECKOUT", checkout());
    run(shell).await.ok()
}

#[tokio::test]
async fn the_tutorial_leads_to_five_tls_nodes_behind_a_floating_address_that_prometheus_watches() {
    let mut steps = vec![format!("source tests/hosts.bash; make_hosts; PATH={:?}:$PATH", bao().parent().unwrap())];
    steps.extend(commands("docs/tutorial.md"));
    steps.extend(AFTER_THE_TUTORIAL.map(|check| format!("until {check}; do sleep 1; done")));
    if fs::read_to_string("/proc/self/setgroups").unwrap().trim() == "allow" {
        steps.push(FAIL_OVER.into());
    } else {
        writeln!(io::stderr(), "SKIPPED the tutorial's failover: keepalived runs its checks only as root").unwrap();
    }
    let script: String = steps.iter().enumerate().map(|(n, step)| format!("{step}\necho 'step {n} done'\n")).collect();

    let scratch = Scratch::create();
    let mut reader = command("unshare");
    reader.args(["--net", "--pid", "--mount-proc", "--kill-child", "bash", "-eo", "pipefail"]);
    reader.arg(scratch.write("tutorial.bash", script)).current_dir(checkout());
    reader.env("HOME", scratch.path()).env("BINARIES", binaries());
    let reader = Process::spawn(reader, scratch.join("tutorial.log"));
    for (number, step) in steps.iter().enumerate() {
        // One step may start `bao` twenty times.
        let (deadline, done) = (Instant::now() + 4 * PATIENCE, format!("step {number} done"));
        while reader.is_running() && Instant::now() < deadline && !reader.log().contains(&done) {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        assert!(reader.log().contains(&done), "this failed, or never ended:\n{step}");
    }
}

#[test]
fn both_packages_run_dev_outside_the_checkout_and_their_units_are_sound() {
    in_own_network(async |_| {
        let scratch = Scratch::create();
        let unpack = r#"make -C "$CHECKOUT" package PACKAGES="$PWD"
            dpkg-deb --extract strongroom_*.deb deb
            mkdir tar && tar -xf strongroom-*.tar.gz -C tar --strip-components=1
            diff -r deb/usr tar
            dpkg-deb --field strongroom_*.deb Version Depends"#;
        let fields = shell(scratch.path(), unpack).await;
        assert!(fields.contains(concat!("Version: ", env!("CARGO_PKG_VERSION"))) && fields.contains("libstdc++6"));

        let mut dev = command(scratch.join("deb/usr/bin/strongroom"));
        dev.args(["dev", "-root-token-id=root"]).current_dir("/").env("TMPDIR", scratch.path());
        let mut dev = Process::spawn(dev, scratch.join("dev.log"));
        dev.wait_for_log("curl ").await;
        let root = Client::new("http://127.0.0.1:8200", None).with_token("root");
        root.write_secret("app", "a").await.ok();
        assert_eq!(root.read_secret("app").await, "a");
        dev.signal(Signal::INT);
        assert!(dev.wait().await.success());

        // `verify` only warns of a misspelt key, so any output is a failure.
        let verify = r#"sed -i "s|=/usr/bin/|=$PWD/tar/bin/|" tar/lib/systemd/system/*
            systemd-analyze verify --recursive-errors=no tar/lib/systemd/system/* 2>&1
            systemd-analyze security --offline=true --threshold=16 tar/lib/systemd/system/* >&2"#;
        assert_eq!(shell(scratch.path(), verify).await, "");
    });
}

/// Passes `-verify-only` with no warning, and returns what was printed.
async fn verify(scratch: &Scratch, role: &str, config: &str, environment: &[(&str, &str)]) -> String {
    let file = scratch.write("verified.hcl", config.replace("/etc/strongroom", scratch.path().to_str().unwrap()));
    let mut verify = command(binary(if role == "node" { "strongroom" } else { "strongroom-gateway" }));
    verify.args((role == "node").then_some("server")).arg("-config").arg(file).arg("-verify-only");
    verify.envs(environment.iter().copied());
    let finished = run(verify).await;
    assert_eq!(finished.stderr, "", "{config}");
    finished.ok()
}

#[tokio::test]
async fn the_example_and_compose_configurations_verify() {
    let scratch = Scratch::create();
    let authority = Authority::create(&scratch, "ca");
    for name in ["node", "gateway"] {
        authority.issue(&scratch, name);
    }
    for number in 1..=5 {
        let file = shipped(&format!("deploy/config/node-{number}.env"));
        let environment: Vec<_> = file.lines().map(|line| line.split_once('=').unwrap()).collect();
        let settings = verify(&scratch, "node", &shipped("deploy/config/node.hcl"), &environment).await;
        assert!(settings.contains(&format!("192.0.2.2{number}:8201")), "{settings}");
    }
    let environment = [("VAULT_API_ADDR", "http://node-1:8200")];
    assert!(verify(&scratch, "node", &shipped("deploy/docker/node.hcl"), &environment).await.contains("node-1:8201"));
    for folder in ["keepalived", "docker"] {
        verify(&scratch, "gateway", &shipped(&format!("deploy/{folder}/gateway.hcl")), &[]).await;
    }
}

#[tokio::test]
async fn the_chart_renders_configurations_that_verify() {
    let scratch = Scratch::create();
    let authority = Authority::create(&scratch, "ca");
    let Identity { cert_file, key_file } = authority.issue(&scratch, "pod");
    for (from, to) in [(&authority.file, "ca.crt"), (&cert_file, "tls.crt"), (&key_file, "tls.key")] {
        fs::copy(from, scratch.join(to)).unwrap();
    }
    let helm = fetched("scripts/fetch-linters").join("helm");
    for (values, nodes) in [("", 5), ("node.replicas=3,node.trustedProxies[0]=10.0.0.0/8", 3)] {
        let mut render = command(&helm);
        render.args(["template", "vault", "--namespace=keys", "--kube-version=1.35.0", "--set", values]);
        render.arg(checkout().join("deploy/helm/strongroom")).env("HOME", scratch.path());
        let rendered = run(render).await.ok();
        assert!(rendered.contains(concat!("\"strongroom:", env!("CARGO_PKG_VERSION"), '"')), "appVersion is stale");

        let address = rendered.lines().find_map(|line| line.trim().strip_prefix("value: ")).unwrap();
        let address = address.replace("$(VAULT_RAFT_NODE_ID)", "vault-0");
        for role in ["node", "gateway"] {
            let lines = rendered.split_once(&format!("{role}.hcl: |\n")).unwrap().1.lines();
            let config = lines.map_while(|line| line.strip_prefix("    ")).collect::<Vec<_>>().join("\n");
            assert!(config.contains(&address) && config.matches(".keys.svc:8200").count() == nodes, "{config}");
            verify(&scratch, role, &config, &[("VAULT_API_ADDR", &address)]).await;
        }
    }
}
