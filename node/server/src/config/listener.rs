//! The `listener` stanza.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use http::{HeaderName, HeaderValue};
use ipnet::IpNet;
use rustls::version::{TLS12, TLS13};
use rustls::{SupportedCipherSuite, SupportedProtocolVersion};
use strongroom_common::hcl::{Block, Error};
use strongroom_common::tls;

use super::{Address, parsed, positive, split_commas, text, unsupported};

pub(super) const DEFAULT_MAX_JSON_DEPTH: usize = 300;
/// JSON is walked by recursion, so its depth is bounded by the stack.
const DEEPEST_JSON: usize = 1000;

#[derive(Clone)]
pub(crate) struct ListenerConfig {
    pub address: Address,
    pub cluster_address: Address,
    pub tls: Option<TlsConfig>,
    pub forwarded_for: Option<ForwardedFor>,
    pub limits: Limits,
    /// From the most general to the most specific, so that a later one replaces an earlier.
    pub response_headers: Vec<ResponseHeaders>,
    pub open_metrics: bool,
    pub open_ceremonies: OpenCeremonies,
    pub(super) max_request_duration: Option<Duration>,
    pub(super) max_json_depth: Option<usize>,
}

/// Which ceremonies need no token. `None` says that nothing was set, and a token is then needed.
#[derive(Clone, Copy, Default)]
pub(crate) struct OpenCeremonies {
    pub rekey: Option<bool>,
    pub generate_root: Option<bool>,
}

#[derive(Clone)]
pub(crate) struct TlsConfig {
    pub cert_file: PathBuf,
    pub key_file: PathBuf,
    pub versions: Vec<&'static SupportedProtocolVersion>,
    pub cipher_suites: Vec<SupportedCipherSuite>,
    pub require_client_cert: bool,
    pub client_ca_file: Option<PathBuf>,
}

#[derive(Clone)]
pub(crate) struct ForwardedFor {
    pub authorized: Vec<IpNet>,
    pub hop_skips: usize,
    pub reject_not_authorized: bool,
    pub reject_not_present: bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Limits {
    pub request_size: usize,
    pub token_size: usize,
    pub header_timeout: Duration,
    pub read_timeout: Duration,
    pub idle_timeout: Duration,
    pub connections: usize,
    pub requests_in_flight: usize,
    /// Of all request bodies and large replies together.
    pub bytes_in_flight: usize,
}

#[derive(Clone)]
pub(crate) struct ResponseHeaders {
    pub statuses: RangeInclusive<u16>,
    pub headers: Vec<(HeaderName, HeaderValue)>,
}

impl ListenerConfig {
    pub(super) fn read(kind: &str, block: &Block, warnings: &mut Vec<String>) -> Result<Self, Error> {
        if !kind.eq_ignore_ascii_case("tcp") {
            return Err(block.error(format!(r#"listener {kind:?} is not supported; use listener "tcp""#)));
        }
        unsupported::check(block, &unsupported::LISTENER, warnings)?;
        let address = parsed(block, "address", str::parse)?.unwrap_or(Address { host: "127.0.0.1".into(), port: 8200 });
        let next_port = if address.port == 0 { 0 } else { address.port.saturating_add(1) };
        let cluster_address = parsed(block, "cluster_address", str::parse)?;
        let mut open_metrics = false;
        if let Some(telemetry) = block.block("telemetry")? {
            unsupported::check(&telemetry, &unsupported::LISTENER_TELEMETRY, warnings)?;
            open_metrics = telemetry.get("unauthenticated_metrics_access")?.unwrap_or(false);
        }
        let max_json_depth = positive(block, "max_json_depth")?;
        if max_json_depth > Some(DEEPEST_JSON) {
            return Err(block.key_error("max_json_depth", format!("must be at most {DEEPEST_JSON}")));
        }
        Ok(Self {
            cluster_address: cluster_address.unwrap_or_else(|| Address { port: next_port, ..address.clone() }),
            address,
            tls: TlsConfig::read(block, warnings)?,
            forwarded_for: ForwardedFor::read(block, warnings)?,
            limits: Limits::read(block)?,
            response_headers: ResponseHeaders::read(block)?,
            open_metrics,
            open_ceremonies: OpenCeremonies::read(block)?,
            max_request_duration: positive(block, "max_request_duration")?,
            max_json_depth,
        })
    }

    pub(crate) fn url(&self) -> String {
        format!("{}://{}", if self.tls.is_some() { "https" } else { "http" }, self.address.reachable())
    }
}

impl OpenCeremonies {
    /// OpenBao's form, for one listener.
    fn read(listener: &Block) -> Result<Self, Error> {
        let is_open = |key| listener.get(key).map(|disabled: Option<bool>| disabled.map(|disabled| !disabled));
        Ok(Self {
            rekey: is_open("disable_unauthed_rekey_endpoints")?,
            generate_root: is_open("disable_unauthed_generate_root_endpoints")?,
        })
    }

    /// Vault's form, for every listener that does not say otherwise.
    pub(super) fn read_for_all(root: &Block, warnings: &mut Vec<String>) -> Result<Option<Self>, Error> {
        const KEY: &str = "enable_unauthenticated_access";
        let Some(listed) = root.get::<Vec<String>>(KEY)? else { return Ok(None) };
        let mut open = Self::default();
        for name in split_commas(&listed) {
            match name {
                "rekey" => open.rekey = Some(true),
                "generate-root" => open.generate_root = Some(true),
                _ => warnings.push(root.key_error(KEY, format!("has no effect for {name:?}")).to_string()),
            }
        }
        Ok(Some(open))
    }

    pub(super) fn or(self, other: Self) -> Self {
        Self { rekey: self.rekey.or(other.rekey), generate_root: self.generate_root.or(other.generate_root) }
    }
}

impl TlsConfig {
    fn read(block: &Block, warnings: &mut Vec<String>) -> Result<Option<Self>, Error> {
        const REQUIRE: &str = "tls_require_and_verify_client_cert";
        let file = |key| text(block, key).map(|path| path.map(PathBuf::from));
        let (cert_file, key_file) = (file("tls_cert_file")?, file("tls_key_file")?);
        let client_ca_file = file("tls_client_ca_file")?;
        let (versions, cipher_suites) = (versions(block, warnings)?, cipher_suites(block, warnings)?);
        let require_client_cert = block.get(REQUIRE)?.unwrap_or(false);
        let disabled = block.get("tls_disable")?.unwrap_or(false);
        if block.get("tls_disable_client_certs")?.unwrap_or(false) && require_client_cert {
            return Err(block.key_error(REQUIRE, "contradicts tls_disable_client_certs"));
        }
        if disabled && require_client_cert {
            return Err(block.key_error(REQUIRE, "contradicts tls_disable"));
        }
        if client_ca_file.is_some() && !require_client_cert {
            warnings
                .push(block.key_error("tls_client_ca_file", format!("has no effect without {REQUIRE}")).to_string());
        }
        match (cert_file, key_file) {
            (None, None) if disabled => Ok(None),
            _ if disabled => {
                warnings.push(block.key_error("tls_disable", "is set, so the certificate is not used").to_string());
                Ok(None)
            }
            (Some(cert_file), Some(key_file)) => {
                Ok(Some(Self { cert_file, key_file, versions, cipher_suites, require_client_cert, client_ca_file }))
            }
            _ => Err(block.error("a listener needs tls_cert_file and tls_key_file, or else tls_disable = true")),
        }
    }
}

fn versions(block: &Block, warnings: &mut Vec<String>) -> Result<Vec<&'static SupportedProtocolVersion>, Error> {
    let minor = |text: &str| {
        let position = ["tls10", "tls11", "tls12", "tls13"].iter().position(|name| name.eq_ignore_ascii_case(text));
        position.ok_or(r#"must be "tls12" or "tls13""#)
    };
    let lowest = parsed(block, "tls_min_version", minor)?.unwrap_or(2);
    let highest = parsed(block, "tls_max_version", minor)?.unwrap_or(3);
    if lowest < 2 {
        warnings.push(block.key_error("tls_min_version", "is raised to tls12, the oldest supported").to_string());
    }
    let allowed = [(3, &TLS13), (2, &TLS12)].into_iter().filter(|(minor, _)| (lowest..=highest).contains(minor));
    let versions: Vec<_> = allowed.map(|(_, version)| version).collect();
    if versions.is_empty() {
        return Err(block.key_error("tls_max_version", "must be at least tls12, and no lower than tls_min_version"));
    }
    Ok(versions)
}

/// As in Go, the list chooses among the suites of TLS 1.2 and leaves those of TLS 1.3 alone.
fn cipher_suites(block: &Block, warnings: &mut Vec<String>) -> Result<Vec<SupportedCipherSuite>, Error> {
    const KEY: &str = "tls_cipher_suites";
    let mut suites = tls::provider().cipher_suites.clone();
    let listed: Vec<String> = block.get(KEY)?.unwrap_or_default();
    let listed = split_commas(&listed);
    let is_named = |suite: &SupportedCipherSuite, name: &str| {
        let own = suite.suite().as_str().unwrap_or_default().replace("TLS13_", "TLS_");
        own == name || (name.ends_with("POLY1305") && own.strip_suffix("_SHA256") == Some(name))
    };
    let (known, unknown): (Vec<&str>, Vec<&str>) =
        listed.iter().partition(|name| suites.iter().any(|suite| is_named(suite, name)));
    match (known.is_empty(), unknown.is_empty()) {
        (true, true) => return Ok(suites),
        (true, false) => return Err(block.key_error(KEY, "has no supported suite: use ECDHE with GCM or CHACHA20")),
        (false, false) => {
            warnings.push(block.key_error(KEY, format!("lists unsupported suites: {unknown:?}")).to_string());
        }
        (false, true) => {}
    }
    suites.retain(|suite| suite.tls13().is_some() || known.iter().any(|name| is_named(suite, name)));
    Ok(suites)
}

impl ForwardedFor {
    fn read(block: &Block, warnings: &mut Vec<String>) -> Result<Option<Self>, Error> {
        const AUTHORIZED: &str = "x_forwarded_for_authorized_addrs";
        let network = |text: &str| text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        let authorized = block.get_with(AUTHORIZED, |items: Vec<String>| {
            let networks = split_commas(&items).into_iter().map(network).collect::<Result<Vec<_>, _>>();
            networks.map_err(|_| r#"must list addresses or networks, such as "10.0.0.0/24""#)
        })?;
        let hop_skips = block.get("x_forwarded_for_hop_skips")?;
        let reject_not_authorized = block.get("x_forwarded_for_reject_not_authorized")?;
        let reject_not_present = block.get("x_forwarded_for_reject_not_present")?;
        let Some(authorized) = authorized.filter(|networks| !networks.is_empty()) else {
            if hop_skips.is_some() || reject_not_authorized.or(reject_not_present).is_some() {
                warnings.push(block.error(format!("x_forwarded_for_* has no effect without {AUTHORIZED}")).to_string());
            }
            return Ok(None);
        };
        Ok(Some(Self {
            authorized,
            hop_skips: hop_skips.unwrap_or(0),
            reject_not_authorized: reject_not_authorized.unwrap_or(true),
            reject_not_present: reject_not_present.unwrap_or(true),
        }))
    }
}

impl Limits {
    fn read(block: &Block) -> Result<Self, Error> {
        // A negative number lifts a limit, as in Vault.
        let count = |key, default| {
            let given = positive::<i64>(block, key)?;
            Ok::<usize, Error>(given.map_or(default, |number| number.try_into().unwrap_or(usize::MAX)))
        };
        let time = |key, seconds| positive(block, key).map(|given| given.unwrap_or(Duration::from_secs(seconds)));
        let request_size = count("max_request_size", 32 << 20)?;
        let bytes_in_flight = count("max_request_bytes_in_flight", request_size.max(512 << 20))?;
        if bytes_in_flight < request_size {
            return Err(block.key_error("max_request_bytes_in_flight", "must be at least max_request_size"));
        }
        Ok(Self {
            request_size,
            token_size: count("max_token_header_size", 8 << 10)?,
            header_timeout: time("http_read_header_timeout", 10)?,
            read_timeout: time("http_read_timeout", 30)?,
            idle_timeout: time("http_idle_timeout", 300)?,
            connections: count("max_connections", 16_384)?,
            requests_in_flight: count("max_requests_in_flight", 8192)?,
            bytes_in_flight,
        })
    }
}

impl ResponseHeaders {
    fn read(listener: &Block) -> Result<Vec<Self>, Error> {
        let Some(block) = listener.block("custom_response_headers")? else { return Ok(Vec::new()) };
        let mut sets = Vec::new();
        for selector in block.attributes()? {
            let key = selector.key();
            let statuses = match (key.parse(), key.strip_suffix("xx").map(str::parse::<u16>)) {
                (Ok(status @ 100..600), _) => status..=status,
                (_, Some(Ok(class @ 1..6))) => class * 100..=class * 100 + 99,
                _ if key == "default" => 0..=u16::MAX,
                _ => return Err(selector.error(r#"must be "default", a class such as "4xx", or a status"#)),
            };
            let mut headers = Vec::new();
            for header in block.block(key)?.as_ref().map_or(Ok(Vec::new()), Block::attributes)? {
                let name = HeaderName::try_from(header.key()).ok().filter(|name| !is_reserved(name));
                let name = name.ok_or_else(|| header.error("is not a header that can be set"))?;
                let value = HeaderValue::try_from(header.get::<Vec<String>>()?.join("; "));
                headers.push((name, value.map_err(|_| header.error("has a character that no header may hold"))?));
            }
            sets.push(Self { statuses, headers });
        }
        sets.sort_by_key(|set| std::cmp::Reverse(set.statuses.len()));
        Ok(sets)
    }
}

/// Headers that frame the reply, or that clients and the gateway steer by.
fn is_reserved(name: &HeaderName) -> bool {
    let name = name.as_str();
    name.starts_with("x-vault-")
        || name.starts_with("x-strongroom-")
        || matches!(name, "content-length" | "transfer-encoding" | "connection" | "upgrade")
}
