//! The headers that a proxy removes and adds.

use std::cell::RefCell;
use std::io::Write;
use std::net::IpAddr;

use http::Version;
use jiff::fmt::rfc2822::DateTimePrinter;

use crate::auth::X_FORWARDED_FOR;
use crate::control::Loaded;
use crate::gate::is_reserved;
use crate::http::{Fields, Length, RequestHead};
use crate::policy::Network;
use crate::proxy::transport::{Peer, PeerScheme};
use crate::time::{Moment, Span};

pub const X_FORWARDED_PROTO: &str = "X-Forwarded-Proto";
pub const X_FORWARDED_HOST: &str = "X-Forwarded-Host";

thread_local!(static LAST_DATE: RefCell<(Moment, String)> = RefCell::default());

/// The caller's hop-by-hop options that are repeated to the origin.
#[derive(Default)]
pub struct ConnectionOptions {
    /// The protocols in its `Upgrade` header.
    pub upgrade: Option<Vec<u8>>,
    takes_trailers: bool,
}

/// Removes what is not for the origin. This comes before the gate, so that both see the same.
pub fn sanitize(head: &mut RequestHead, length: Length) -> ConnectionOptions {
    let fields = &mut head.fields;
    // Requests tunnelled in another version of HTTP would meet no limit.
    let carries_requests = |protocol: &[u8]| {
        let protocol = protocol.to_ascii_lowercase();
        ["h2", "http", "tls"].iter().any(|name| protocol.starts_with(name.as_bytes()))
    };
    let may_upgrade = fields.has("upgrade")
        && head.version == Version::HTTP_11
        && length.is_empty()
        && fields.has_token("connection", "upgrade")
        && !fields.members("upgrade").any(carries_requests);
    let options = ConnectionOptions {
        upgrade: may_upgrade
            .then(|| fields.members("upgrade").collect::<Vec<_>>().join(&b", "[..])),
        takes_trailers: fields.has("te") && fields.has_token("te", "trailers"),
    };
    fields.remove_hop_by_hop();
    fields.retain(|name| !is_reserved(name) && !name.eq_ignore_ascii_case(b"expect"));
    options
}

/// Sets `Host` and `X-Forwarded-*`. Incoming `X-Forwarded-*` is kept only from a trusted proxy.
pub fn add_forwarding(
    fields: &mut Fields,
    peer: Peer,
    options: &ConnectionOptions,
    loaded: &Loaded,
) {
    let policy = &loaded.rules.policy;
    let is_trusted = Network::any_holds(&policy.trusted_proxies, peer.address);
    let is_https = match peer.scheme {
        PeerScheme::Https => true,
        PeerScheme::Http => false,
        PeerScheme::Forwarded => fields
            .members(X_FORWARDED_PROTO)
            .next_back()
            .is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"https")),
    };
    let mut chain = Vec::new();
    if is_trusted {
        for line in fields.all(X_FORWARDED_FOR) {
            chain.extend([line, b", "].concat());
        }
        fields.remove(X_FORWARDED_FOR);
    } else {
        fields.retain(|name| !is_forwarding_header(name));
    }
    fields.add_with(X_FORWARDED_FOR, |out| {
        out.extend_from_slice(&chain);
        write_address(peer.address, out);
    });
    if !is_trusted || !fields.has(X_FORWARDED_PROTO) {
        fields.add(X_FORWARDED_PROTO, if is_https { "https" } else { "http" });
    }
    let host = fields.get("host").filter(|host| !host.is_empty());
    if !keeps_host(loaded) || host.is_none() {
        if let Some(host) = host.filter(|_| !fields.has(X_FORWARDED_HOST)).map(<[u8]>::to_vec) {
            fields.add(X_FORWARDED_HOST, host);
        }
        fields.set("Host", loaded.origin.host_header());
    }
    if options.takes_trailers {
        fields.add("TE", "trailers");
    }
    if let Some(protocols) = &options.upgrade {
        add_upgrade(fields, protocols);
    }
}

/// Whether the origin gets the caller's `Host`.
pub fn keeps_host(loaded: &Loaded) -> bool {
    loaded.rules.policy.origin.preserve_host.unwrap_or(loaded.origin_tls.is_none())
}

/// An origin that trusts headgate would believe these. Some read `_` in a name as `-`.
fn is_forwarding_header(name: &[u8]) -> bool {
    let is = |other: &str| {
        let fold = |byte: &u8| if *byte == b'_' { b'-' } else { byte.to_ascii_lowercase() };
        name.len() == other.len() && name.iter().map(fold).eq(other.as_bytes().iter().map(fold))
    };
    is(X_FORWARDED_FOR)
        || is(X_FORWARDED_PROTO)
        || is(X_FORWARDED_HOST)
        || is("Forwarded")
        || is("X-Real-IP")
}

pub fn add_upgrade(fields: &mut Fields, protocols: &[u8]) {
    fields.add("Connection", "Upgrade");
    fields.add("Upgrade", protocols);
}

/// As `Display` would, without the cost of formatting.
fn write_address(address: IpAddr, out: &mut Vec<u8>) {
    let IpAddr::V4(address) = address else { return drop(write!(out, "{address}")) };
    for octet in address.octets() {
        out.extend_from_slice(itoa::Buffer::new().format(octet).as_bytes());
        out.push(b'.');
    }
    out.pop();
}

/// RFC 9110, 6.6.1: a response has a date, which is added on the way if need be.
pub fn ensure_date(fields: &mut Fields, now: Moment) {
    if fields.has("date") {
        return;
    }
    LAST_DATE.with_borrow_mut(|(known, text)| {
        if !(*known..*known + Span::SECOND).contains(&now) {
            let second = now.align_down(Span::SECOND);
            let printed = DateTimePrinter::new().timestamp_to_rfc9110_string(&second.timestamp());
            (*known, *text) = (second, printed.unwrap_or_default());
        }
        fields.add_own("Date", |out| out.extend_from_slice(text.as_bytes()));
    });
}
