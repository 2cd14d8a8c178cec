//! Keeps an origin's redirects from leading a caller around the proxy.

use super::headers::{X_FORWARDED_HOST, X_FORWARDED_PROTO};
use crate::http::Fields;

/// Puts the caller's scheme and host into a `Location` or `Content-Location` that names the origin.
/// `request` is as the origin got it, with its own name in `Host`.
pub fn point_at_proxy(response: &mut Fields, request: &Fields) {
    for name in ["Location", "Content-Location"] {
        let own = request.text("host").unwrap_or_default();
        let Some(rest) = response.text(name).and_then(|url| after_authority(url, own)) else {
            continue;
        };
        let first = |name| request.members(name).next();
        let mut url = match (first(X_FORWARDED_PROTO), first(X_FORWARDED_HOST)) {
            (Some(scheme), Some(host)) => [scheme, b"://", host].concat(),
            // With no host before it, this path would be read as one.
            _ if rest.starts_with("//") => b"/.".into(),
            _ => Vec::new(),
        };
        url.extend([if rest.starts_with('/') { "" } else { "/" }, rest].concat().bytes());
        response.set(name, url);
    }
}

/// What follows the authority of `url`, if that authority is `own`.
fn after_authority<'u>(url: &'u str, own: &str) -> Option<&'u str> {
    let (scheme, rest) = url.split_once("//")?;
    let default_ports: &[&str] = match &*scheme.to_ascii_lowercase() {
        "http:" => &[":80"],
        "https:" => &[":443"],
        "" => &[":80", ":443"],
        _ => return None,
    };
    let canonical = |authority: &str| {
        let host = default_ports.iter().find_map(|port| authority.strip_suffix(port));
        host.unwrap_or(authority).to_ascii_lowercase()
    };
    let (authority, rest) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    (canonical(authority) == canonical(own)).then_some(rest)
}
