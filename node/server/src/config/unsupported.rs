//! Settings of Vault and OpenBao that Strongroom does not implement.
//!
//! One that would restrict access or protect data is refused, since running without it is less safe than the operator
//! believes. Any other gets a warning. A setting that is switched off asks for nothing, and passes.

use std::time::Duration;

use strongroom_common::hcl::{Block, Error, Value};

/// Keys, each with what the operator should know. A trailing `*` matches any ending.
pub(super) struct Table {
    refused: &'static [(&'static [&'static str], &'static str)],
    ignored: &'static [(&'static [&'static str], &'static str)],
}

const NOT_IMPLEMENTED: &str = "it is not implemented";
const LESS_SAFE: &str = "the node would be less safe than it says; remove it to run without";

pub(super) const TOP_LEVEL: Table = Table {
    refused: &[
        (&["ha_storage", "ha_backend"], r#"storage "raft" elects the leader itself; remove this stanza"#),
        (&["disable_clustering"], "nodes need the cluster port to replicate"),
        (&["hsm", "kms", "entropy", "initialize", "cluster_cipher_suites"], LESS_SAFE),
    ],
    ignored: &[
        (&["ui"], "there is no web UI"),
        (&["cache_size"], "the cache is sized by cache_bytes"),
        (&["log_file", "log_rotate_*"], "the log goes to standard error"),
        (&["disable_performance_standby", "disable_standby_reads"], "every standby serves reads"),
        (&["plugin_*", "kms_library"], "there are no plugins"),
        (&["enable_multiseal"], "one seal is in use at a time"),
        (&["license_path"], "no licence file is needed"),
        (
            &["service_registration", "sentinel", "reporting", "experiments", "administrative_namespace_path"],
            NOT_IMPLEMENTED,
        ),
        (&["allow_audit_log_prefixing"], "only a device in the configuration may have a prefix"),
        (&["introspection_endpoint", "log_requests_level", "detect_deadlocks"], NOT_IMPLEMENTED),
        (&["enable_response_header_*", "disable_sealwrap"], NOT_IMPLEMENTED),
    ],
};

pub(super) const LISTENER: Table = Table {
    refused: &[
        (&["proxy_protocol_behavior"], "have the proxy send X-Forwarded-For, and set x_forwarded_for_authorized_addrs"),
        (&["tls_acme_*"], "give the listener tls_cert_file and tls_key_file"),
        (
            &["max_json_string_*", "max_json_object_*", "max_json_array_*", "max_json_token", "max_request_json_*"],
            "requests are bounded by max_request_size and max_json_depth",
        ),
        (&["redact_*", "chroot_namespace", "role", "require_request_header"], LESS_SAFE),
        (&["disable_replication_status_endpoints", "tls_key_exchange_preferences"], LESS_SAFE),
    ],
    ignored: &[
        (&["tls_prefer_server_cipher_suites"], "every supported suite is strong, so the client chooses"),
        (&["http_write_timeout"], "a client that does not take its reply is dropped after http_idle_timeout"),
        (&["x_forwarded_for_client_cert_*"], "there is no login by certificate"),
        (&["proxy_protocol_authorized_addrs", "profiling", "inflight_requests_logging", "cors_*"], NOT_IMPLEMENTED),
    ],
};

pub(super) const LISTENER_TELEMETRY: Table = Table {
    refused: &[(&["disallow_metrics", "metrics_only"], LESS_SAFE)],
    ignored: &[(&["metrics_path"], "metrics are at /v1/sys/metrics")],
};

pub(super) const RAFT: Table = Table {
    refused: &[],
    ignored: &[
        (&["max_entry_size", "max_mount_and_namespace_table_entry_size"], "writes are bounded by max_request_size"),
        (&["snapshot_interval"], "the log is compacted by snapshot_threshold"),
        (&["autopilot_*"], NOT_IMPLEMENTED),
    ],
};

pub(super) const RETRY_JOIN: Table = Table {
    refused: &[(&["auto_join"], "give each node's address, or a DNS name for them all, as leader_api_addr")],
    ignored: &[(&["auto_join_scheme", "auto_join_port"], "there is no auto_join")],
};

pub(super) const REPLICATION: Table = Table {
    refused: &[],
    ignored: &[(&["best_effort_wal_wait_duration", "resolver_discover_servers", "logshipper_*"], NOT_IMPLEMENTED)],
};

pub(super) const SEAL: Table = Table {
    refused: &[],
    ignored: &[(&["name", "priority"], "one seal is in use at a time"), (&["purpose"], "a seal guards the root key")],
};

const TELEMETRY: Table = Table {
    refused: &[],
    ignored: &[
        (&["statsd_*", "statsite_*", "dogstatsd_*", "circonus_*", "stackdriver_*"], "scrape /v1/sys/metrics instead"),
        (&["enable_hostname_label", "metrics_prefix", "prefix_filter", "filter_default"], NOT_IMPLEMENTED),
        (
            &["usage_gauge_period", "maximum_gauge_cardinality", "add_*", "lease_metrics_*", "num_lease_*"],
            NOT_IMPLEMENTED,
        ),
    ],
};

pub(super) fn check(block: &Block, table: &Table, warnings: &mut Vec<String>) -> Result<(), Error> {
    for (key, value) in block.peek() {
        let lowered = key.to_ascii_lowercase();
        let find = |rows: &[(&[&str], &'static str)]| {
            let matches = |pattern: &&str| {
                pattern.strip_suffix('*').map_or(*pattern == lowered, |start| lowered.starts_with(start))
            };
            rows.iter().find(|(patterns, _)| patterns.iter().any(matches)).map(|(_, reason)| *reason)
        };
        match (find(table.refused), find(table.ignored)) {
            (None, None) => continue,
            _ if is_off(value) => {}
            (Some(reason), _) => return Err(block.key_error(key, format!("is not supported: {reason}"))),
            (_, Some(reason)) => warnings.push(block.key_error(key, format!("has no effect: {reason}")).to_string()),
        }
        block.accept(key);
    }
    Ok(())
}

fn is_off(value: &Value) -> bool {
    match value {
        Value::Null | Value::Bool(false) => true,
        Value::String(text) | Value::Number(text) => {
            text.is_empty() || strongroom_common::flags::parse_bool(text) == Some(false)
        }
        Value::List(items) => items.is_empty(),
        Value::Bool(true) | Value::Object(_) => false,
    }
}

/// Metrics are always kept and never carry a host name, which is what the two usual settings ask for.
pub(super) fn check_telemetry(block: &Block, warnings: &mut Vec<String>) -> Result<(), Error> {
    if block.get("prometheus_retention_time")? == Some(Duration::ZERO) {
        warnings.push(block.key_error("prometheus_retention_time", "cannot turn metrics off").to_string());
    }
    if block.get("disable_hostname")? == Some(false) {
        warnings.push(block.key_error("disable_hostname", "has no effect: no metric has a host name").to_string());
    }
    check(block, &TELEMETRY, warnings)
}
