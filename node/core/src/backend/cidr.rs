//! Blocks of addresses that something is bound to.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::{IpNet, Ipv4Net};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// A single address is serialised without its length, as Vault shows a token's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cidr(IpNet);

impl Cidr {
    /// An empty list binds nothing. Any other refuses a client whose address is unknown.
    pub fn permit(list: &[Self], client: Option<IpAddr>) -> bool {
        list.is_empty() || client.is_some_and(|client| list.iter().any(|cidr| cidr.0.contains(&client.to_canonical())))
    }

    pub fn covers(&self, other: &Self) -> bool {
        self.0.contains(&other.0)
    }
}

impl From<IpAddr> for Cidr {
    fn from(address: IpAddr) -> Self {
        Self(address.to_canonical().into())
    }
}

impl FromStr for Cidr {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parsed = text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
        let net: IpNet = parsed.map_err(|_| "expected an IP address or a CIDR block")?;
        // Clients' addresses are compared in their IPv4 form, if they have one.
        let mapped = match (net.addr().to_canonical(), net) {
            (IpAddr::V4(address), IpNet::V6(net)) => {
                net.prefix_len().checked_sub(96).and_then(|length| Ipv4Net::new(address, length).ok())
            }
            _ => None,
        };
        Ok(Self(mapped.map_or(net, IpNet::V4)))
    }
}

impl fmt::Display for Cidr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Serialize for Cidr {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0.prefix_len() == self.0.max_prefix_len() {
            true => serializer.collect_str(&self.0.addr()),
            false => serializer.collect_str(self),
        }
    }
}

impl<'de> Deserialize<'de> for Cidr {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn permits(cidr: &str, client: &str) -> bool {
        Cidr::permit(&[cidr.parse().unwrap()], client.parse().ok())
    }

    #[test]
    fn an_address_counts_in_either_spelling() {
        assert!(permits("10.0.0.0/8", "10.2.3.4") && permits("10.0.0.0/8", "::ffff:10.2.3.4"));
        assert!(permits("::ffff:10.0.0.0/104", "10.2.3.4") && permits("10.2.3.4", "10.2.3.4"));
        assert!(!permits("10.2.3.4", "10.2.3.5") && !permits("::/0", "10.2.3.4") && !permits("0.0.0.0/0", "unknown"));
        assert!(Cidr::permit(&[], None) && "10.0.0.0/33".parse::<Cidr>().is_err());
    }
}
