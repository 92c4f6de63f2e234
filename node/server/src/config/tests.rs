use proptest::prelude::*;
use serde_json::json;

use super::*;

pub(super) const STORAGE: &str = r#"storage "raft" { path = "data" }"#;
pub(super) const LISTENER: &str = r#"listener "tcp" { tls_disable = true }"#;

pub(super) fn load_with(files: &[&str], environment: &[(&str, &str)]) -> Result<Config, String> {
    let documents: Vec<_> = files.iter().map(|text| hcl::parse(text).unwrap()).collect();
    let variable = |name: &str| environment.iter().find(|(key, _)| *key == name).map(|(_, value)| value.to_string());
    Config::from_documents(&documents, &variable).map_err(|error| error.to_string())
}

fn load(files: &[&str]) -> Config {
    load_with(files, &[]).unwrap()
}

fn listener(lines: &str) -> String {
    format!("listener \"tcp\" {{ tls_cert_file = \"c\" tls_key_file = \"k\" {lines} }}")
}

fn raft(config: &Config) -> &storage::Raft {
    let Some(Storage::Raft(raft)) = &config.storage else { panic!("the storage is not Raft") };
    raft
}

#[test]
fn defaults_are_vaults() {
    let config = load(&[STORAGE, &listener("")]);
    assert_eq!((&*config.api_addr(), &*config.cluster_addr()), ("https://127.0.0.1:8200", "https://127.0.0.1:8201"));
    assert_eq!((config.default_lease_ttl().as_secs(), config.max_lease_ttl().as_secs()), (2_764_800, 2_764_800));
    let first = &config.listeners[0];
    assert_eq!((first.limits.request_size, first.limits.header_timeout.as_secs()), (33_554_432, 10));
    assert_eq!((config.max_request_duration(first).as_secs(), config.max_json_depth()), (90, 300));
    assert_eq!(raft(&config).performance_multiplier, 1);
    assert!(!config.disable_mlock && !config.consistency.eventual_reads && config.warnings.is_empty());
}

#[test]
fn threads_are_the_spare_cores_unless_set() {
    assert_eq!(load(&[STORAGE, &listener("")]).threads(), threads::spare_cores());
    assert_eq!(load(&[STORAGE, &listener(""), "threads = 37"]).threads(), 37);
}

#[test]
fn hcl_and_json_give_the_same_settings() {
    let hcl = r#"
        backend "raft" {
          path = "data"  node_id = 1  performance_multiplier = "3"
          retry_join { leader_api_addr = "https://a:8200/" }
          retry_join { leader_api_addr = "https://b:8200", leader_tls_servername = "vault" }
        }
        listener "tcp" { address = "[::]:8300"  tls_disable = 1  telemetry { unauthenticated_metrics_access = true } }
        api_addr = "http://[fd00::1]:8300"
        max_lease_ttl = 3600
        telemetry { prometheus_retention_time = "30s"  disable_hostname = true }
        replication { read_consistency = "eventual"  allow_forwarding_via_token = "new_token" }"#;
    let joins = json!([
        {"leader_api_addr": "https://a:8200"}, {"leader_api_addr": "https://b:8200", "leader_tls_servername": "vault"}
    ]);
    let open = json!([{"unauthenticated_metrics_access": "true"}]);
    let json = json!({
        "storage": [{"raft": [{"path": "data", "node_id": "1", "performance_multiplier": 3, "retry_join": joins}]}],
        "listener": {"tcp": {"address": "[::]:8300", "tls_disable": "true", "telemetry": open}},
        "api_addr": "http://[fd00::1]:8300", "cluster_addr": "", "max_lease_ttl": "1h", "ui": false, "seal": null,
        "replication": {"read_consistency": "eventual", "allow_forwarding_via_token": ["new_token"]},
    });
    let configs = [load(&[hcl]), load(&[&json.to_string()])];
    assert_eq!(configs[0].to_string(), configs[1].to_string());
    for config in &configs {
        assert_eq!(config.warnings, [""; 0]);
        assert_eq!(config.cluster_addr(), "https://[fd00::1]:8301");
        assert_eq!((config.default_lease_ttl().as_secs(), raft(config).performance_multiplier), (3600, 3));
        assert_eq!(raft(config).retry_join[1].tls().unwrap().server_name.as_deref(), Some("vault"));
        assert!(config.listeners[0].open_metrics && config.consistency.allow_forwarding_via_token);
    }
}

#[test]
fn listeners_add_up_and_later_settings_win() {
    let files = [STORAGE, LISTENER, "log_level = \"debug\" cluster_name = \"a\"", LISTENER, "cluster_name = \"b\""];
    let config = load(&files);
    assert_eq!((config.listeners.len(), config.cluster_addresses().len()), (2, 1));
    assert_eq!((config.log_level, config.cluster_name.as_deref()), (Level::Debug, Some("b")));

    let environment =
        [("VAULT_LOG_LEVEL", "WARN"), ("VAULT_RAFT_PATH", "p"), ("VAULT_CLUSTER_ADDR", "http://n:1"), ("VAULT_UI", "")];
    let config = load_with(&files, &environment).unwrap();
    assert_eq!((config.log_level, &*config.cluster_addr()), (Level::Warn, "https://n:1"));
    assert_eq!(raft(&config).path, PathBuf::from("p"));
}

#[test]
fn audit_and_lockout_stanzas_are_read_from_hcl_and_json() {
    let hcl = r#"audit "file" "out" { description = "d" options { file_path = "stdout" log_raw = true } }
        user_lockout "userpass" { lockout_threshold = "3" lockout_duration = "10m" disable_lockout = false }"#;
    let json = json!({
        "audit": [{"file": {"out": {"description": "d", "options": {"file_path": "stdout", "log_raw": "true"}}}}],
        "user_lockout": {"userpass": {"lockout_threshold": 3, "lockout_duration": 600, "disable_lockout": "false"}},
    });
    let configs = [hcl, &json.to_string()].map(|text| load(&[STORAGE, LISTENER, text]));
    assert!(configs[0].audit.devices == configs[1].audit.devices);
    for config in &configs {
        assert!(config.warnings.is_empty() && config.to_string().contains("Audit Device: out/ (file)"));
        let rule = &config.lockout.by_kind["userpass"];
        assert_eq!((rule.threshold, rule.duration), (Some(3), Some(Duration::from_secs(600))));
        assert_eq!((rule.counter_reset, rule.disable, config.lockout.disabled), (None, Some(false), false));
    }
    assert!(load_with(&[STORAGE, LISTENER], &[("VAULT_DISABLE_USER_LOCKOUT", "true")]).unwrap().lockout.disabled);
}

#[test]
fn ceremonies_need_a_token_unless_the_listener_or_the_node_lifts_that() {
    let open = |node: &str, lines: &str| {
        let open = load(&[STORAGE, node, &listener(lines)]).listeners[0].open_ceremonies;
        [open.rekey, open.generate_root].map(|is_open| is_open == Some(true))
    };
    let both = r#"enable_unauthenticated_access = ["rekey", "generate-root"]"#;
    assert_eq!(open("", ""), [false, false]);
    assert_eq!(open("", "disable_unauthed_rekey_endpoints = false"), [true, false]);
    assert_eq!(open(both, ""), [true, true]);
    assert_eq!(open(both, "disable_unauthed_rekey_endpoints = true"), [false, true]);
}

#[test]
fn a_folder_gives_its_configuration_files_once_and_in_order() {
    let folder = tempfile::tempdir().unwrap();
    for name in ["b.json", "a.hcl", "a.hcl~", ".#a.hcl", "notes.txt"] {
        std::fs::write(folder.path().join(name), "").unwrap();
    }
    let [a, b] = ["a.hcl", "b.json"].map(|name| folder.path().join(name));
    assert_eq!(files::expand(&[folder.path().into(), a.clone()]).unwrap(), [a, b]);
}

#[test]
fn what_has_no_effect_gets_a_warning() {
    for (text, expected) in [
        ("ui = true".into(), r#"line 1, column 1: "ui" has no effect"#),
        ("colour = false".into(), r#"unknown key "colour""#),
        (r#"telemetry { statsd_address = "x" }"#.into(), r#""statsd_address" has no effect"#),
        (r#"service_registration "consul" { token = "x" }"#.into(), r#""service_registration" has no effect"#),
        (STORAGE.into(), "replaces an earlier one"),
        (listener("adress = 1"), r#"unknown key "listener.tcp.adress""#),
        (listener(r#"tls_min_version = "tls10""#), "raised to tls12"),
        (listener(r#"tls_client_ca_file = "ca""#), "no effect without tls_require_and_verify_client_cert"),
        (listener("x_forwarded_for_hop_skips = 1"), "no effect without x_forwarded_for_authorized_addrs"),
    ] {
        let warnings = load(&[STORAGE, LISTENER, &text]).warnings;
        assert!(matches!(&*warnings, [only] if only.contains(expected)), "{text}: {warnings:?}");
    }
    let switched_off = listener(r#"redact_version = "false" proxy_protocol_behavior = """#);
    assert_eq!(load(&[STORAGE, &switched_off, "disable_clustering = false seal \"shamir\" {}"]).warnings, [""; 0]);
}

#[test]
fn what_is_wrong_or_would_be_less_safe_is_refused_by_name() {
    let join = |lines| format!("storage \"raft\" {{ path = \"d\" retry_join {{ {lines} }} }}");
    for (text, expected) in [
        (r#"storage "consul" { token = "hunter2" }"#.into(), r#"Use storage "raft""#),
        (r#"storage "raft" {}"#.into(), "needs a path"),
        (r#"storage "inmem" {} backend "inmem" {}"#.into(), "only one storage"),
        (r#"seal "gcpckms" { credentials = "hunter2" }"#.into(), r#"seal "gcpckms" is not supported"#),
        (r#"audit "file" "a" {}"#.into(), "file_path is required"),
        (r#"audit "file" { options { file_path = "a" } }"#.into(), "file_path is required"),
        (r#"audit "file" {}"#.into(), "needs a type and a path"),
        (r#"audit "syslog" "a" {} audit "syslog" "a/" {}"#.into(), "another audit device has the path"),
        (r#"audit_allowed_folders = ["logs"]"#.into(), "must list absolute paths"),
        (r#"user_lockout "token" {}"#.into(), r#"user_lockout "token" is not supported"#),
        (r#"listener "unix" {}"#.into(), r#"listener "unix" is not supported"#),
        (r#"api_addr = "https://user:hunter2@a:8200""#.into(), r#""api_addr" must be a URL"#),
        (r#"api_addr = "a:8200""#.into(), r#""api_addr" must be a URL"#),
        (r#"cluster_addr = "https://0.0.0.0:8201""#.into(), r#""cluster_addr" must be a URL"#),
        (r#"api_addr = "https://{{ GetPrivateIP }}:8200""#.into(), "go-sockaddr"),
        (r#"default_lease_ttl = "2h" max_lease_ttl = "1h""#.into(), "longer than max_lease_ttl"),
        (r#"replication { read_consistency = "weak" }"#.into(), r#""read_consistency" must be"#),
        (join(r#"auto_join = "provider=aws secret_access_key=hunter2""#), r#""auto_join" is not supported"#),
        (join(r#"leader_api_addr = "https://a" leader_client_key = "hunter2""#), "go together"),
        (listener("REDACT_ADDRESSES = true"), r#""REDACT_ADDRESSES" is not supported"#),
        (listener(r#"chroot_namespace = "a""#), r#""chroot_namespace" is not supported"#),
        (listener("tls_disable = true tls_require_and_verify_client_cert = true"), "contradicts tls_disable"),
        (listener(r#"tls_max_version = "tls11""#), r#""tls_max_version" must be"#),
        (listener(r#"tls_cipher_suites = "TLS_RSA_WITH_RC4_128_SHA""#), "no supported suite"),
        (listener(r#"x_forwarded_for_authorized_addrs = "10.0.0.0/8, gateway""#), "must list addresses"),
        (listener(r#"custom_response_headers { default { X-Vault-Index = "a" } }"#), "not a header that can be set"),
        (listener(r#"address = "8200""#), "must be a host and a port"),
    ] {
        let error = load_with(&[STORAGE, LISTENER, &text], &[]).err().unwrap_or_else(|| panic!("{text} was accepted"));
        assert!(error.contains(expected) && !error.contains("hunter2"), "{text}: {error}");
    }
    let wildcard = listener(r#"address = "0.0.0.0:8200""#);
    assert!(load_with(&[STORAGE, &wildcard], &[]).err().unwrap().contains("api_addr is required"));
}

#[test]
fn cipher_suites_narrow_tls_12_alone() {
    let listed = "TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305, TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384";
    let config = load(&[STORAGE, &listener(&format!("tls_cipher_suites = {listed:?}"))]);
    let suites = &config.listeners[0].tls.as_ref().unwrap().cipher_suites;
    assert_eq!((suites.len(), suites.iter().filter(|suite| suite.tls13().is_some()).count()), (5, 3));
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: prop::test_runner::RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn an_address_that_is_read_prints_as_itself(text in r"(\[[0-9a-f:]{2,8}\]|[-a-z0-9.:\[]{0,8}):[0-9]{1,5}") {
        if let Ok(address) = text.parse::<Address>() {
            prop_assert_eq!(address.to_string().parse(), Ok(address));
        }
    }
}
