//! The URL of a service that headgate calls, such as a webhook's receiver or a key set.

use std::fmt;
use std::net::IpAddr;

use http::Uri;

/// Why a text is not a [`ServiceUrl`]. Each setting has its own advice for these.
pub(super) enum UrlError {
    Malformed,
    HasLogin,
    Plaintext,
}

/// An `https` URL, or an `http` one on loopback. Its path and query may be a credential, so it is never shown.
#[derive(Clone, PartialEq, Eq)]
pub struct ServiceUrl(pub Uri);

impl ServiceUrl {
    pub(super) fn parse(text: &str) -> Result<Self, UrlError> {
        let url = text.parse().map(Self).ok().filter(|url| {
            let has_port =
                |uri: &Uri| uri.authority().is_some_and(|all| all.as_str() != all.host());
            !url.host().is_empty()
                && matches!(url.0.scheme_str(), Some("http" | "https"))
                && (text.contains('@') || has_port(&url.0) == url.0.port_u16().is_some())
        });
        let url = url.ok_or(UrlError::Malformed)?;
        let is_loopback = url.host().eq_ignore_ascii_case("localhost")
            || url.host().parse().is_ok_and(|address: IpAddr| address.is_loopback());
        if url.0.authority().is_some_and(|authority| authority.as_str().contains('@')) {
            Err(UrlError::HasLogin)
        } else if !url.is_https() && !is_loopback {
            Err(UrlError::Plaintext)
        } else {
            Ok(url)
        }
    }

    pub fn is_https(&self) -> bool {
        self.0.scheme_str() == Some("https")
    }

    pub fn host(&self) -> &str {
        self.0.host().unwrap_or_default().trim_matches(['[', ']'])
    }

    pub fn port(&self) -> u16 {
        self.0.port_u16().unwrap_or(if self.is_https() { 443 } else { 80 })
    }
}

impl fmt::Debug for ServiceUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.host())
    }
}
