//! A node's API address.

use std::fmt;
use std::str::FromStr;

/// Spelled one way, with its port, so that equal addresses compare equal.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct NodeAddress {
    origin: String,
    /// A name or an IP address, without brackets.
    pub host: String,
    pub port: u16,
    pub tls: bool,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected an address like \"https://node-1:8200\", with no user, path or query")]
pub struct BadAddress;

impl NodeAddress {
    pub fn origin(&self) -> &str {
        &self.origin
    }

    pub fn authority(&self) -> &str {
        self.origin.split_once("://").map_or(&self.origin, |(_, authority)| authority)
    }

    /// Splits a URL into its node and the path and query after it.
    pub fn split_url(url: &str) -> Option<(Self, &str)> {
        let (scheme, rest) = url.split_once("://")?;
        let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        let (scheme, tls, default_port) = match scheme.to_ascii_lowercase().as_str() {
            "https" => ("https", true, 443),
            "http" => ("http", false, 80),
            _ => return None,
        };
        let parsed: http::uri::Authority = authority.parse().ok()?;
        let port = match authority.strip_prefix(parsed.host())? {
            "" => default_port,
            port => port.strip_prefix(':')?.parse().ok().filter(|port| *port != 0)?,
        };
        let host = parsed.host().to_ascii_lowercase();
        let origin = format!("{scheme}://{host}:{port}");
        let host = host.trim_matches(['[', ']']).to_owned();
        (!host.is_empty() && !authority.contains('@')).then_some((Self { origin, host, port, tls }, path))
    }
}

impl FromStr for NodeAddress {
    type Err = BadAddress;

    fn from_str(url: &str) -> Result<Self, BadAddress> {
        match Self::split_url(url.trim()) {
            Some((address, "" | "/")) => Ok(address),
            _ => Err(BadAddress),
        }
    }
}

impl fmt::Display for NodeAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.origin)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn addresses_are_spelled_one_way() {
        let origin = |url: &str| url.parse::<NodeAddress>().unwrap().origin;
        assert_eq!(origin("HTTPS://Node-1:8200/"), "https://node-1:8200");
        assert_eq!(origin("https://node-1"), "https://node-1:443");
        let v6: NodeAddress = "http://[::1]:8200".parse().unwrap();
        assert_eq!((v6.host.as_str(), v6.authority(), v6.tls), ("::1", "[::1]:8200", false));
    }

    #[test]
    fn anything_but_an_origin_is_refused() {
        for url in ["n:8200", "ftp://n", "http://", "http://:1", "http://n:99999", "http://u:p@n:1", "http://n/v1"] {
            assert_eq!(url.parse::<NodeAddress>(), Err(BadAddress), "{url}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn whatever_parses_survives_being_printed(url in r"https?://[a-cA\[\]:@/.1é]{0,10}") {
            if let Ok(address) = url.parse::<NodeAddress>() {
                prop_assert_eq!(address.origin().parse(), Ok(address.clone()));
            }
        }
    }
}
