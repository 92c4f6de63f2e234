//! The node's configuration files and flags, good and bad.

use std::net::TcpListener;
use std::process::Command;

use crate::harness::*;

fn server(arguments: &[&str]) -> Command {
    let mut server = command(binary("strongroom"));
    server.arg("server").args(arguments);
    server
}

/// Starts a node that must come up on all of `ports`, and returns its log.
async fn starts(scratch: &Scratch, arguments: &[&str], ports: &[u16]) -> String {
    let process = Process::spawn(server(arguments), scratch.join(&format!("{}.log", ports[0])));
    for &port in ports {
        process.wait_for_port(([127, 0, 0, 1], port).into()).await;
        Client::new(&format!("http://127.0.0.1:{port}"), None).get("sys/health").await.expect(501);
    }
    process.log()
}

fn listener(port: u16) -> String {
    format!("listener \"tcp\" {{\n  address = \"127.0.0.1:{port}\"\n  tls_disable = true\n}}\n")
}

fn minimal(port: u16) -> String {
    format!("storage \"inmem\" {{}}\ndisable_mlock = true\n{}", listener(port))
}

fn utf16(text: &str, encode: fn(u16) -> [u8; 2]) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(encode).collect()
}

#[tokio::test]
async fn every_spelling_of_a_configuration_reads_the_same() {
    fn tcp(port: u16) -> Value {
        json!({"tcp": {"address": format!("127.0.0.1:{port}"), "tls_disable": 1}})
    }
    let spellings: [fn(u16) -> Vec<u8>; 9] = [
        |port| format!("\u{feff}{}", minimal(port)).into(),
        |port| minimal(port).replace('\n', "\r\n").into(),
        |port| utf16(&minimal(port), u16::to_le_bytes),
        |port| utf16(&minimal(port), u16::to_be_bytes),
        |port| [b"# caf\xe9 \x93quoted\x94\n", minimal(port).as_bytes()].concat(),
        |port| minimal(port).replace("true", "\"true\"").into(),
        |port| minimal(port).replace("storage", "backend").into(),
        |port| json!({"storage": {"inmem": {}}, "listener": tcp(port), "disable_mlock": true}).to_string().into(),
        |port| json!({"storage": [{"inmem": [{}]}], "listener": [tcp(port)], "disable_mlock": true}).to_string().into(),
    ];
    let scratch = Scratch::create();
    for spell in spellings {
        let port = free_port();
        let file = scratch.write(&format!("{port}.conf"), spell(port));
        starts(&scratch, &["-config", file.to_str().unwrap()], &[port]).await;
    }
}

#[tokio::test]
async fn config_repeats_takes_folders_and_is_spelt_as_go_spells_it() {
    let scratch = Scratch::create();
    let ports = [(); 3].map(|()| free_port());
    scratch.write("folder/a.hcl", minimal(ports[0]));
    scratch.write(
        "folder/b.json",
        json!({"listener": {"tcp": {"address": format!("127.0.0.1:{}", ports[1]), "tls_disable": true}}}).to_string(),
    );
    scratch.write("folder/notes.txt", "not a configuration {");
    let (folder, file) = (scratch.join("folder"), scratch.write("c.hcl", listener(ports[2])));
    let (folder, file) = (folder.to_str().unwrap(), file.to_str().unwrap());
    starts(&scratch, &[&format!("-config={folder}"), "--config", file], &ports).await;
    starts(&scratch, &["-config", file, &format!("--config={folder}")], &ports).await;

    run(server(&[])).await.refused(&["-config"]);
    run(server(&["-confg=a"])).await.refused(&["confg"]);
    run(server(&["-config", scratch.join("absent.hcl").to_str().unwrap()])).await.refused(&["absent.hcl"]);
}

#[tokio::test]
async fn an_unknown_key_gets_a_warning_in_the_chosen_log_format() {
    let (scratch, port) = (Scratch::create(), free_port());
    let text =
        minimal(port).replace("  address", "  colour = \"red\"\n  address") + "flavour = 1\nlog_format = \"json\"\n";
    let log = starts(&scratch, &["-config", scratch.write("a.hcl", text).to_str().unwrap()], &[port]).await;
    for key in ["colour", "flavour"] {
        let line = log.lines().find(|line| line.contains(key)).unwrap_or_else(|| panic!("no word of {key}:\n{log}"));
        assert!(serde_json::from_str::<Value>(line).is_ok() && line.to_lowercase().contains("warn"), "{line}");
    }
}

#[tokio::test]
async fn a_bad_configuration_is_refused_with_its_cause() {
    let scratch = Scratch::create();
    let good = minimal(free_port());
    let cases: [(String, &[&str]); 8] = [
        (format!("# one\n# two\nui = = true\n{good}"), &["bad.hcl:3:6"]),
        ("{\n  \"ui\": tru\n}".into(), &["bad.hcl:2:"]),
        (good.replace("inmem", "consul"), &["consul", "raft"]),
        (good.replace("storage \"inmem\" {}", ""), &["storage"]),
        (good.replace("tls_disable = true", ""), &["tls_cert_file"]),
        (good.replace("tls_disable = true", "tls_disable = \"perhaps\""), &["tls_disable"]),
        (format!("{good}max_lease_ttl = \"soon\"\n"), &["max_lease_ttl"]),
        (format!("{good}log_level = \"loud\"\n"), &["loud"]),
    ];
    for (text, words) in cases {
        run(server(&["-config", scratch.write("bad.hcl", text).to_str().unwrap()])).await.refused(words);
    }
}

#[tokio::test]
async fn a_taken_port_is_named() {
    for port_of in [|node: &Node| node.api, |node: &Node| node.cluster] {
        let cluster = Cluster::of(1).prepare().await;
        let address = port_of(&cluster.nodes[0]);
        let _taken = TcpListener::bind(address).unwrap();
        run(cluster.nodes[0].command()).await.refused(&[&address.to_string(), "in use"]);
    }
}

#[tokio::test]
async fn a_locked_data_folder_is_named_and_left_alone() {
    let (owner, mut intruder) = (Cluster::of(1).start().await, Cluster::of(1).prepare().await);
    owner.client().write_secret("app", "a").await.ok();
    let (folder, node) = (owner.nodes[0].data_folder().display().to_string(), &mut intruder.nodes[0]);
    node.config = node.config.replace(node.data_folder().to_str().unwrap(), &folder);
    run(node.command()).await.refused(&[&folder, "lock"]);
    assert_eq!(owner.client().read_secret("app").await, "a");
}

#[tokio::test]
async fn a_key_that_does_not_match_its_certificate_is_named() {
    let cluster = Cluster::of(2).tls().prepare().await;
    let [own, other] = [0, 1].map(|node| cluster.nodes[node].identity.as_ref().unwrap());
    std::fs::copy(&other.key_file, &own.key_file).unwrap();
    run(cluster.nodes[0].command()).await.refused(&["node-1.key", "node-1.pem", "match"]);
}

async fn connects(client: Client) -> bool {
    client.try_call("GET", "sys/health", Value::Null).await.is_ok()
}

#[tokio::test]
async fn sighup_reloads_the_certificate_and_keeps_it_if_the_new_one_is_broken() {
    let cluster = Cluster::of(1).in_memory().tls().start().await;
    let (node, renewed) = (&cluster.nodes[0], Authority::create(&cluster.scratch, "renewed"));
    let trusting = |authority| Client::new(&node.url, Some(authority));
    assert!(!connects(trusting(&renewed)).await);

    let identity = renewed.issue(&cluster.scratch, &node.id);
    node.signal(Signal::HUP);
    trusting(&renewed).wait_for_status("sys/health", 200).await;
    assert!(!connects(cluster.client()).await);

    std::fs::write(&identity.key_file, "not a key").unwrap();
    node.signal(Signal::HUP);
    node.process().wait_for_log("node-1.key").await;
    trusting(&renewed).get("sys/health").await.expect(200);
}

#[tokio::test]
async fn the_certificates_expiry_is_published_and_follows_sighup() {
    let cluster = Cluster::of(1).in_memory().tls().start().await;
    // Its connection outlasts the certificate.
    let (node, client) = (&cluster.nodes[0], cluster.client());
    let expiry = async || {
        let metrics = Metrics(client.get("sys/metrics?format=prometheus").await.text);
        metrics.sum("strongroom_tls_certificate_expiry_timestamp_seconds", &[("listener", &node.api.to_string())])
    };
    assert_eq!(expiry().await, rcgen::CertificateParams::default().not_after.unix_timestamp() as f64);

    let (key, mut params) = (rcgen::KeyPair::generate().unwrap(), rcgen::CertificateParams::default());
    params.not_after = rcgen::date_time_ymd(2100, 1, 1);
    let files = node.identity.as_ref().unwrap();
    std::fs::write(&files.cert_file, params.self_signed(&key).unwrap().pem()).unwrap();
    std::fs::write(&files.key_file, key.serialize_pem()).unwrap();
    node.signal(Signal::HUP);
    eventually("the new date", async || when(expiry().await, |seconds| *seconds == 4_102_444_800.0)).await;
}

#[tokio::test]
async fn tls_min_version_turns_older_clients_away() {
    for (setting, admits_old) in [("", true), (r#"tls_min_version = "tls13""#, false)] {
        let cluster = Cluster::of(1).in_memory().tls().listener_config(setting).launch().await;
        let old = |builder: reqwest::ClientBuilder| builder.tls_version_max(reqwest::tls::Version::TLS_1_2);
        assert!(connects(cluster.client()).await);
        assert_eq!(connects(Client::custom(cluster.url(), cluster.authority.as_ref(), old)).await, admits_old);
    }
}

#[tokio::test]
async fn x_forwarded_for_is_taken_only_from_authorised_addresses() {
    for (authorised, status) in [("127.0.0.0/8", 200), ("192.0.2.0/24", 400)] {
        let setting = format!("x_forwarded_for_authorized_addrs = {authorised:?}");
        let cluster = Cluster::of(1).in_memory().listener_config(&setting).launch().await;
        cluster.client().with_header("x-forwarded-for", "198.51.100.7").get("sys/init").await.expect(status);
        cluster.client().get("sys/init").await.expect(400);
    }
}

#[tokio::test]
async fn lease_ttls_set_a_tokens_default_and_its_limit() {
    let plan = Cluster::of(1).in_memory().node_config("default_lease_ttl = \"1h\"\nmax_lease_ttl = \"2h\"");
    let cluster = plan.start().await;
    for (asked, seconds) in
        [(json!({"policies": ["default"]}), 3600), (json!({"policies": ["default"], "ttl": "9h"}), 7200)]
    {
        assert_eq!(cluster.client().post("auth/token/create", asked).await.ok()["auth"]["lease_duration"], seconds);
    }
}
