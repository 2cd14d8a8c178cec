//! The caller's address, as far as it can be believed.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use crate::http::Fields;
use crate::policy::Network;

pub const X_FORWARDED_FOR: &str = "X-Forwarded-For";

/// The peer, or behind trusted proxies the rightmost address that is not one of them. Anything
/// further left was written by the caller. An entry that is no address ends the search, and the
/// request is put down to the proxy that passed it on.
pub fn caller_address(peer: IpAddr, headers: &Fields, trusted: &[Network]) -> IpAddr {
    let mut address = peer.to_canonical();
    if !Network::any_holds(trusted, address) {
        return address;
    }
    for entry in headers.members(X_FORWARDED_FOR).rev() {
        let Some(forwarded) = std::str::from_utf8(entry).ok().and_then(parse_entry) else { break };
        address = forwarded.to_canonical();
        if !Network::any_holds(trusted, address) {
            break;
        }
    }
    address
}

/// An address, with or without a port, brackets or quotes.
fn parse_entry(entry: &str) -> Option<IpAddr> {
    let entry = entry.trim_matches('"');
    let bare = entry.strip_prefix('[').and_then(|entry| entry.strip_suffix(']')).unwrap_or(entry);
    bare.parse().ok().or_else(|| entry.parse::<SocketAddr>().ok().map(|socket| socket.ip()))
}

/// The address that counters go by. One IPv6 subscriber has a whole /64 to choose from.
pub fn counted_address(address: IpAddr) -> Ipv6Addr {
    match address.to_canonical() {
        IpAddr::V4(v4) => v4.to_ipv6_mapped(),
        IpAddr::V6(v6) => Ipv6Addr::from_bits(v6.to_bits() >> 64 << 64),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn client(peer: &str, lines: &[&str]) -> String {
        let headers = lines.iter().map(|line| (X_FORWARDED_FOR, line)).collect();
        let trusted = [Network::parse("10.0.0.0/8").unwrap()];
        caller_address(peer.parse().unwrap(), &headers, &trusted).to_string()
    }

    #[test]
    fn an_untrusted_peer_cannot_choose_its_address() {
        assert_eq!(client("192.0.2.9", &["198.51.100.1"]), "192.0.2.9");
    }

    #[test]
    fn the_rightmost_untrusted_address_is_the_caller() {
        assert_eq!(
            client("::ffff:10.0.0.1", &["198.51.100.1", "192.0.2.1:1000, 10.0.0.2"]),
            "192.0.2.1"
        );
        assert_eq!(client("10.0.0.1", &["[2001:db8::1]:443"]), "2001:db8::1");
    }

    #[test]
    fn nothing_left_of_a_bad_entry_is_believed() {
        assert_eq!(client("10.0.0.1", &["198.51.100.1, unknown, 10.0.0.2"]), "10.0.0.2");
    }
}
