//! The client's address behind proxies.

use std::net::{IpAddr, SocketAddr};

use http::HeaderMap;
use strongroom_common::headers::FORWARDED_FOR;

use super::limits::Refusal;
use crate::config::ForwardedFor;

/// Counts from the end of `X-Forwarded-For`, since everything before the trusted hops is the client's own claim. The
/// port is 0 if the hop has none.
pub(super) fn client_address(
    rules: &ForwardedFor,
    peer: SocketAddr,
    headers: &HeaderMap,
) -> Result<SocketAddr, Refusal> {
    let peer_unless =
        |reject, setting, problem| if reject { Err(Refusal::by_setting(400, setting, problem)) } else { Ok(peer) };
    if !headers.contains_key(FORWARDED_FOR) {
        return peer_unless(
            rules.reject_not_present,
            "x_forwarded_for_reject_not_present",
            "missing x-forwarded-for header",
        );
    }
    if !rules.authorized.iter().any(|network| network.contains(&peer.ip())) {
        let problem = "client address not authorized for x-forwarded-for";
        return peer_unless(rules.reject_not_authorized, "x_forwarded_for_authorized_addrs", problem);
    }
    let hops = headers.get_all(FORWARDED_FOR).into_iter().flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    let Some(hop) = hops.rev().nth(rules.hop_skips) else {
        return Err(Refusal::by_setting(400, "x_forwarded_for_hop_skips", "x-forwarded-for has too few addresses"));
    };
    let hop = str::from_utf8(hop.trim_ascii()).unwrap_or_default();
    let address = hop.parse::<SocketAddr>().or_else(|_| hop.parse::<IpAddr>().map(|ip| (ip, 0).into()));
    let address = address.map_err(|_| Refusal::new(400, "x-forwarded-for holds a malformed address"))?;
    Ok((address.ip().to_canonical(), address.port()).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn resolve(peer: &str, lines: &[&str], hop_skips: usize, reject: bool) -> Option<String> {
        let authorized = vec!["10.0.0.0/24".parse().unwrap()];
        let rules = ForwardedFor { authorized, hop_skips, reject_not_authorized: reject, reject_not_present: reject };
        let headers = lines.iter().map(|line| (FORWARDED_FOR.parse().unwrap(), line.parse().unwrap())).collect();
        client_address(&rules, SocketAddr::new(peer.parse().unwrap(), 7), &headers).ok().map(|found| found.to_string())
    }

    #[test]
    fn hops_count_from_the_end_across_lines() {
        let lines = ["forged, 192.0.2.1:5000", "::ffff:192.0.2.2 ,2001:db8::1"];
        let found = [0, 1, 2, 3, 4].map(|skips| resolve("10.0.0.9", &lines, skips, false));
        let expected = [Some("[2001:db8::1]:0"), Some("192.0.2.2:0"), Some("192.0.2.1:5000"), None, None];
        assert_eq!(found.each_ref().map(Option::as_deref), expected);
    }

    #[test]
    fn an_untrusted_peer_is_refused_or_taken_as_itself() {
        assert_eq!(resolve("10.0.1.9", &["192.0.2.1"], 0, true), None);
        assert_eq!(resolve("10.0.1.9", &["192.0.2.1"], 0, false).as_deref(), Some("10.0.1.9:7"));
        assert_eq!(resolve("10.0.0.9", &[], 0, true), None);
        assert_eq!(resolve("10.0.0.9", &[], 0, false).as_deref(), Some("10.0.0.9:7"));
    }
}
