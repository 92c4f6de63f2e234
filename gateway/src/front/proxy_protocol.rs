//! The PROXY protocol, versions 1 and 2, by which a TCP balancer tells whose connection it relays.
//!
//! As in Vault, a connection may come without the header, and then counts as its peer's own.

use std::io;
use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;
use pingora_core::protocols::Peek;
use ppp::{v1, v2};
use strongroom_common::hcl::{self, Block};
use tokio::io::{AsyncRead, AsyncReadExt};

const BEHAVIOR: &str = "proxy_protocol_behavior";
const AUTHORIZED: &str = "proxy_protocol_authorized_addrs";
const V1_START: &[u8] = b"PROXY ";
const V1_LONGEST: usize = 107;
/// Ends with the length of the rest.
const V2_FIXED_PART: usize = 16;
/// Room for every extension that balancers add. The protocol would allow 64 KiB.
const V2_LONGEST: usize = 4096;

pub enum ProxyProtocol {
    UseAlways,
    /// Another peer's header is read and not believed.
    AllowAuthorized(Vec<IpNet>),
    DenyUnauthorized(Vec<IpNet>),
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the peer is not in {AUTHORIZED}")]
    Unauthorized,
    #[error("the PROXY protocol header is malformed, or too long")]
    Malformed,
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl ProxyProtocol {
    pub fn read(listener: &Block) -> Result<Option<Self>, hcl::Error> {
        let authorized = listener.get_with(AUTHORIZED, networks)?.unwrap_or_default();
        let behavior: String = listener.get(BEHAVIOR)?.unwrap_or_default();
        match (behavior.as_str(), authorized.is_empty()) {
            ("", true) => Ok(None),
            ("use_always", true) => Ok(Some(Self::UseAlways)),
            ("allow_authorized", false) => Ok(Some(Self::AllowAuthorized(authorized))),
            ("deny_unauthorized", false) => Ok(Some(Self::DenyUnauthorized(authorized))),
            ("" | "use_always", false) => {
                let problem = format!("restricts nothing unless {BEHAVIOR} is allow_authorized or deny_unauthorized");
                Err(listener.key_error(AUTHORIZED, problem))
            }
            ("allow_authorized" | "deny_unauthorized", true) => {
                Err(listener.key_error(BEHAVIOR, format!("needs {AUTHORIZED}")))
            }
            _ => Err(listener.key_error(BEHAVIOR, "must be use_always, allow_authorized or deny_unauthorized")),
        }
    }

    /// Takes the header off `stream`, and not a byte more. The caller bounds the time.
    pub async fn client_address<S>(&self, peer: SocketAddr, stream: &mut S) -> Result<SocketAddr, Error>
    where
        S: AsyncRead + Peek + Unpin + Send,
    {
        let believed = match self {
            Self::UseAlways => true,
            Self::AllowAuthorized(networks) | Self::DenyUnauthorized(networks) => {
                networks.iter().any(|network| network.contains(&peer.ip()))
            }
        };
        if !believed && matches!(self, Self::DenyUnauthorized(_)) {
            return Err(Error::Unauthorized);
        }
        // No header, HTTP request or TLS greeting is shorter.
        let mut start = [0; v2::PROTOCOL_PREFIX.len()];
        stream.try_peek(&mut start).await?;
        let source = if start == v2::PROTOCOL_PREFIX {
            read_v2(stream).await?
        } else if start.starts_with(V1_START) {
            read_v1(stream).await?
        } else {
            None
        };
        Ok(source.filter(|_| believed).map_or(peer, canonical))
    }
}

/// An IPv4 client of an IPv6 socket is shown as what it is.
pub fn canonical(address: SocketAddr) -> SocketAddr {
    (address.ip().to_canonical(), address.port()).into()
}

fn networks(items: Vec<String>) -> Result<Vec<IpNet>, &'static str> {
    let texts = items.iter().flat_map(|item| item.split(',')).map(str::trim).filter(|text| !text.is_empty());
    let parsed = texts.map(|text| text.parse().ok().or_else(|| Some(text.parse::<IpAddr>().ok()?.into())));
    parsed.collect::<Option<_>>().ok_or("must list addresses or networks, such as \"10.0.0.0/24\"")
}

async fn read_v1(stream: &mut (impl AsyncRead + Unpin)) -> Result<Option<SocketAddr>, Error> {
    let mut line = Vec::with_capacity(V1_LONGEST);
    while !line.ends_with(b"\n") && line.len() < V1_LONGEST {
        line.push(stream.read_u8().await?);
    }
    let text = line.strip_suffix(b"\r\n").filter(|text| !text.contains(&b'\r')).ok_or(Error::Malformed)?;
    // Whatever follows this word is to be ignored, but the parser refuses a line that has addresses after it.
    if text.split(|byte| *byte == b' ').nth(1) == Some(v1::UNKNOWN.as_bytes()) {
        return Ok(None);
    }
    Ok(match v1::Header::try_from(&line[..]).map_err(|_| Error::Malformed)?.addresses {
        v1::Addresses::Tcp4(ends) => Some((ends.source_address, ends.source_port).into()),
        v1::Addresses::Tcp6(ends) => Some((ends.source_address, ends.source_port).into()),
        v1::Addresses::Unknown => None,
    })
}

async fn read_v2(stream: &mut (impl AsyncRead + Unpin)) -> Result<Option<SocketAddr>, Error> {
    let mut fixed = [0; V2_FIXED_PART];
    stream.read_exact(&mut fixed).await?;
    let [.., high, low] = fixed;
    let length = V2_FIXED_PART + usize::from(u16::from_be_bytes([high, low]));
    if length > V2_LONGEST {
        return Err(Error::Malformed);
    }
    let mut bytes = fixed.to_vec();
    bytes.resize(length, 0);
    stream.read_exact(&mut bytes[V2_FIXED_PART..]).await?;
    let header = v2::Header::try_from(&bytes[..]).map_err(|_| Error::Malformed)?;
    Ok(match (header.command, header.addresses) {
        (v2::Command::Proxy, v2::Addresses::IPv4(ends)) => Some((ends.source_address, ends.source_port).into()),
        (v2::Command::Proxy, v2::Addresses::IPv6(ends)) => Some((ends.source_address, ends.source_port).into()),
        // The balancer's own health check, or a client without an IP address.
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// The source, and what is left unread.
    fn read(version: u8, mut bytes: &[u8]) -> Result<(Option<SocketAddr>, &[u8]), Error> {
        let read = async { if version == 1 { read_v1(&mut bytes).await } else { read_v2(&mut bytes).await } };
        Ok((read.now_or_never().unwrap()?, bytes))
    }

    fn header(version: u8, source: SocketAddr, command: v2::Command) -> Vec<u8> {
        if version == 1 {
            return v1::Addresses::from((source, source)).to_string().into_bytes();
        }
        let builder = v2::Builder::with_addresses(v2::Version::Two | command, v2::Protocol::Stream, (source, source));
        builder.write_tlv(v2::Type::NoOp, &[0; 9]).unwrap().build().unwrap()
    }

    #[test]
    fn headers_without_a_client_name_none() {
        assert!(matches!(read(1, b"PROXY UNKNOWN\r\nGET"), Ok((None, b"GET"))));
        assert!(matches!(read(1, b"PROXY UNKNOWN ::1 ::1 1 2\r\n"), Ok((None, b""))));
        let local = header(2, ([192, 0, 2, 1], 1).into(), v2::Command::Local);
        assert!(matches!(read(2, &local), Ok((None, b""))));
    }

    #[test]
    fn malformed_and_endless_headers_are_refused() {
        let endless = format!("PROXY UNKNOWN {}\r\n", "x".repeat(V1_LONGEST));
        for line in ["PROXY TCP4 ::1 ::1 1 2\r\n", "PROXY TCP4 192.0.2.1 192.0.2.2 1 2\n", "PROXY UDP4\r\n", &endless] {
            assert!(matches!(read(1, line.as_bytes()), Err(Error::Malformed)), "{line:?}");
        }
        for rest in [[0x21, 0x11, 0xff, 0xff], [0x21, 0x11, 0, 0], [0x31, 0, 0, 0]] {
            assert!(matches!(read(2, &[v2::PROTOCOL_PREFIX, &rest].concat()), Err(Error::Malformed)), "{rest:?}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_header_is_read_to_its_end_and_no_further(version in 1_u8..3, ip: IpAddr, port: u16, rest: Vec<u8>) {
            let header = header(version, (ip, port).into(), v2::Command::Proxy);
            let sent = [&header[..], &rest].concat();
            prop_assert_eq!(read(version, &sent).unwrap(), (Some((ip, port).into()), &rest[..]));
            prop_assert!(read(version, &header[..header.len() - 1]).is_err());
        }

        #[test]
        fn a_damaged_header_never_takes_more_than_the_limit(version in 1_u8..3, ip: IpAddr, at: usize, byte: u8) {
            let mut sent = header(version, (ip, 1).into(), v2::Command::Proxy);
            let at = at % sent.len();
            sent[at] = byte;
            sent.resize(1 << 17, b' ');
            prop_assert!(read(version, &sent).ok().is_none_or(|(_, rest)| sent.len() - rest.len() <= V2_LONGEST));
        }
    }
}
