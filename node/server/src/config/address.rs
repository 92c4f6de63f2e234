//! Addresses to listen on, and URLs to advertise.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::str::FromStr;

use http::Uri;

/// `host:port`. An empty host means every interface, and port 0 any free port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

impl Address {
    pub fn is_wildcard(&self) -> bool {
        self.host.is_empty() || self.host.parse::<IpAddr>().is_ok_and(|ip| ip.is_unspecified())
    }

    /// Where a client on this machine finds it.
    pub fn reachable(&self) -> Self {
        if self.is_wildcard() { Self { host: "127.0.0.1".into(), port: self.port } } else { self.clone() }
    }
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = r#"must be a host and a port, such as "127.0.0.1:8200" or "[::]:8200""#;
        refuse_template(text)?;
        let (host, port) = text.rsplit_once(':').ok_or(EXPECTED)?;
        let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(inner) if inner.parse::<Ipv6Addr>().is_ok() => inner,
            None if host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte)) => host,
            _ => return Err(EXPECTED),
        };
        Ok(Self { host: host.to_owned(), port: port.parse().map_err(|_| EXPECTED)? })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

pub(super) fn api_url(text: &str) -> Result<String, &'static str> {
    refuse_template(text)?;
    let usable = text.parse::<Uri>().is_ok_and(|url| {
        let authority = url.authority().map_or("", |authority| authority.as_str());
        let host = url.host().unwrap_or_default();
        // `Uri` lets through a user name, and a port that is not a number.
        let plain = !host.is_empty() && (authority == host || authority.parse::<Address>().is_ok());
        matches!(url.scheme_str(), Some("http" | "https")) && plain && url.query().is_none()
    });
    usable.then(|| text.trim_end_matches('/').to_owned()).ok_or(r#"must be a URL, such as "https://node-1:8200""#)
}

/// Nodes always speak TLS to each other, whichever scheme is written.
pub(super) fn cluster_url(text: &str) -> Result<String, &'static str> {
    refuse_template(text)?;
    let bare = text.strip_prefix("https://").or_else(|| text.strip_prefix("http://")).unwrap_or(text);
    match bare.trim_end_matches('/').parse::<Address>() {
        Ok(address) if !address.is_wildcard() && address.port != 0 => Ok(format!("https://{address}")),
        _ => Err(r#"must be a URL with a port at which other nodes reach this one, such as "https://node-1:8201""#),
    }
}

pub(super) fn host_of(url: &str) -> Option<String> {
    Some(url.parse::<Uri>().ok()?.host()?.trim_matches(['[', ']']).to_owned())
}

fn refuse_template(text: &str) -> Result<(), &'static str> {
    if text.contains("{{") {
        Err("is a go-sockaddr template, which is not supported; write the address")
    } else {
        Ok(())
    }
}
