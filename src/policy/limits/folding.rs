//! Gives the several spellings of one value the same text, and so the same counter.

use std::borrow::Cow;

/// How a selector's values are normalized. The values in `when` are normalized the same way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Folding {
    None,
    /// Trimmed, and in lower case.
    Lower,
    /// In lower case, with no port or final dot.
    Host,
    /// The same, but a port other than 80 or 443 is kept.
    HostAndPort,
}

impl Folding {
    #[inline]
    pub fn apply(self, value: Cow<'_, str>) -> Cow<'_, str> {
        if self == Self::None {
            return value;
        }
        let trimmed = value.trim();
        let (name, port) = if self == Self::Lower { (trimmed, None) } else { split_host(trimmed) };
        match port.filter(|port| self == Self::HostAndPort && !matches!(port, 80 | 443)) {
            Some(port) => format!("{}:{port}", name.to_lowercase()).into(),
            None if name.len() == value.len()
                && name.is_ascii()
                && !name.contains(char::is_uppercase) =>
            {
                value
            }
            None => name.to_lowercase().into(),
        }
    }
}

/// The name with no final dot, and the port. A port may be empty (RFC 3986, 3.2.3).
fn split_host(host: &str) -> (&str, Option<u16>) {
    let is_split = |(name, port): &(&str, &str)| {
        port.bytes().all(|byte| byte.is_ascii_digit())
            && (name.ends_with(']') || !name.contains(':'))
    };
    let (name, port) = host.rsplit_once(':').filter(is_split).unwrap_or((host, ""));
    (name.trim_end_matches('.'), port.parse().ok())
}
