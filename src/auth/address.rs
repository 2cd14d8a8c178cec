//! The caller's address, as far as it can be believed.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use http::header::FORWARDED;

use crate::http::Fields;
use crate::policy::{ClientIp, Network, Policy};

pub const X_FORWARDED_FOR: &str = "X-Forwarded-For";

/// The peer, or behind trusted proxies the rightmost address in `client_ip_header` that is not one
/// of them. Anything further left was written by the caller.
#[inline]
pub fn caller_address(peer: IpAddr, headers: &Fields, policy: &Policy) -> IpAddr {
    let (peer, trusted, header) =
        (peer.to_canonical(), &policy.trusted_proxies, &policy.client_ip.header);
    let is_trusted = Network::any_holds(trusted, peer);
    if is_trusted && headers.has(header) {
        return match header == FORWARDED {
            true => rightmost_untrusted(
                peer,
                headers.all(header).rev().flat_map(forwarded_for),
                trusted,
            ),
            false => {
                rightmost_untrusted(peer, headers.members(header).rev().map(parse_bytes), trusted)
            }
        };
    }
    if policy.client_ip.is_warning_due() {
        warn_if_forwarded(headers, is_trusted, &policy.client_ip);
    }
    peer
}

/// `hops` go from right to left. One that is not an address ends the search, and the request is
/// then counted as from the proxy that passed it on.
pub fn rightmost_untrusted(
    peer: IpAddr,
    hops: impl Iterator<Item = Option<IpAddr>>,
    trusted: &[Network],
) -> IpAddr {
    let mut address = peer;
    for hop in hops.map_while(|hop| hop) {
        address = hop;
        if !Network::any_holds(trusted, address) {
            break;
        }
    }
    address
}

/// The `for` of each element of a `Forwarded` line (RFC 7239, 4), from right to left. Reading from
/// the right keeps an unclosed quote of the caller's from hiding what a proxy appended.
fn forwarded_for(line: &[u8]) -> impl Iterator<Item = Option<IpAddr>> {
    let elements = rsplit_unquoted(line, b',').filter(|element| !element.trim_ascii().is_empty());
    elements.map(|element| {
        let mut pairs =
            rsplit_unquoted(element, b';').filter_map(|pair| pair.trim_ascii().split_at_checked(4));
        let (_, node) = pairs.find(|(name, _)| name.eq_ignore_ascii_case(b"for="))?;
        // An escaped quote would have misplaced the splits.
        parse_bytes(node).filter(|_| !element.contains(&b'\\'))
    })
}

fn rsplit_unquoted(text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let mut is_quoted = false;
    text.rsplit(move |&byte| {
        is_quoted ^= byte == b'"';
        byte == separator && !is_quoted
    })
}

fn parse_bytes(entry: &[u8]) -> Option<IpAddr> {
    parse_address(std::str::from_utf8(entry).ok()?)
}

/// An address, with or without a port, brackets or quotes.
pub fn parse_address(entry: &str) -> Option<IpAddr> {
    let entry = entry.trim().trim_matches('"');
    let parse = |text: &str| text.trim_matches(['[', ']']).parse::<IpAddr>().ok();
    let with_port = || entry.parse::<SocketAddr>().ok().map(|socket| socket.ip());
    // CloudFront puts no brackets round an IPv6 address, and RFC 7239 allows a port such as `_a`.
    let with_other_port = || parse(entry.rsplit_once(':')?.0);
    parse(entry).or_else(with_port).or_else(with_other_port).map(|address| address.to_canonical())
}

/// A request has come with a forwarding header that is not read, so all the callers behind its
/// proxy share one counter. The message names neither the peer nor the header's value.
#[inline]
fn warn_if_forwarded(headers: &Fields, is_trusted: bool, client_ip: &ClientIp) {
    let usual = |name: &[u8]| {
        let mut known = ClientIp::USUAL_HEADERS.into_iter().chain([client_ip.header.as_str()]);
        known.find(|known| known.as_bytes().eq_ignore_ascii_case(name))
    };
    let Some(sent) = headers.iter().find_map(|(name, _)| usual(name)) else { return };
    if client_ip.take_warning() {
        let advice = match (is_trusted, headers.has(&client_ip.header)) {
            (true, _) => format!("set `client_ip_header: {sent}`"),
            (false, true) => "list its addresses in `trusted_proxies`".into(),
            (false, false) => format!(
                "list its addresses in `trusted_proxies`, and set `client_ip_header: {sent}`"
            ),
        };
        tracing::warn!(
            "a request has {sent}, which the policy does not read from its peer. If that peer is a \
             proxy, all the callers behind it count as one `ip`; {advice}"
        );
    }
}

/// The address that counters go by. One IPv6 subscriber has a whole /64 to choose from, but a NAT64
/// gateway puts every IPv4 caller into one /64.
pub fn counted_address(address: IpAddr) -> Ipv6Addr {
    match address.to_canonical() {
        IpAddr::V4(v4) => v4.to_ipv6_mapped(),
        IpAddr::V6(v6) => match v6.segments() {
            // The well-known prefix (RFC 6052, 2.1), and that of stateless translation (RFC 2765).
            [0x64, 0xff9b, 0, 0, 0, 0, ..] | [0, 0, 0, 0, 0xffff, 0, ..] => {
                Ipv4Addr::from_bits(v6.to_bits() as u32).to_ipv6_mapped()
            }
            // The local-use prefix (RFC 8215), in which the IPv4 address has no fixed place.
            [0x64, 0xff9b, 1, ..] => v6,
            _ => Ipv6Addr::from_bits(v6.to_bits() >> 64 << 64),
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::Source;

    fn by_header(header: &str, peer: &str, lines: &[&str]) -> String {
        let policy = format!(
            "{{ version: 1, limits: {{}}, trusted_proxies: 10.0.0.0/8, client_ip_header: {header} }}"
        );
        let policy = Policy::parse(&Source::new("policy", &policy)).unwrap();
        let headers = lines.iter().map(|line| (header, line)).collect();
        caller_address(peer.parse().unwrap(), &headers, &policy).to_string()
    }

    fn client(peer: &str, lines: &[&str]) -> String {
        by_header(X_FORWARDED_FOR, peer, lines)
    }

    #[test]
    fn forwarded_is_read_from_the_right() {
        for (line, caller) in [
            ("for=192.0.2.1", "192.0.2.1"),
            (
                r#"for=198.51.100.1, proto=https; For="[2001:db8::1]:443";by=10.0.0.9, for=10.0.0.2"#,
                "2001:db8::1",
            ),
            (r#"for="198.51.100.1, for="192.0.2.1:_port""#, "192.0.2.1"),
            (r#"for=192.0.2.1;host="a,for=198.51.100.1;b""#, "192.0.2.1"),
            (r#"for=192.0.2.1;host="\";for=198.51.100.1;\"""#, "10.0.0.1"),
            ("for=198.51.100.1, for=_hidden", "10.0.0.1"),
            ("for=198.51.100.1, proto=https", "10.0.0.1"),
        ] {
            assert_eq!(by_header("Forwarded", "10.0.0.1", &[line]), caller, "{line}");
        }
    }

    #[test]
    fn another_header_is_read_only_from_a_trusted_proxy() {
        assert_eq!(by_header("X-Real-IP", "10.0.0.1", &["198.51.100.1", "192.0.2.1"]), "192.0.2.1");
        assert_eq!(by_header("X-Real-IP", "192.0.2.9", &["192.0.2.1"]), "192.0.2.9");
        let viewer =
            by_header("CloudFront-Viewer-Address", "10.0.0.1", &["2001:db8:1:2:3:4:5:6:46532"]);
        assert_eq!(viewer, "2001:db8:1:2:3:4:5:6");
    }

    #[test]
    fn callers_behind_nat64_count_apart() {
        let counted = |address: &str| counted_address(address.parse().unwrap());
        assert_eq!(counted("64:ff9b::192.0.2.1"), counted("192.0.2.1"));
        assert_ne!(counted("64:ff9b::192.0.2.1"), counted("64:ff9b::192.0.2.2"));
        assert_ne!(counted("64:ff9b:1::192.0.2.1"), counted("64:ff9b:1::192.0.2.2"));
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
