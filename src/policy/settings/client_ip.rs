//! `client_ip_header`: where trusted proxies put the caller's address.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use http::HeaderName;

use crate::policy::limits::selector::Header;

/// The header that `trusted_proxies` set, and whether a warning about it is still due.
#[derive(Debug)]
pub struct ClientIp {
    pub header: HeaderName,
    is_warning_due: AtomicBool,
}

impl ClientIp {
    /// Headers in which common balancers and CDNs put the caller's address.
    pub const USUAL_HEADERS: [&str; 9] = [
        "X-Forwarded-For",
        "Forwarded",
        "X-Real-IP",
        "CF-Connecting-IP",
        "True-Client-IP",
        "Fastly-Client-IP",
        "Fly-Client-IP",
        "X-Azure-ClientIP",
        "CloudFront-Viewer-Address",
    ];

    /// `is_used` says whether any limit depends on the caller's address.
    pub fn new(header: Option<Header>, is_used: bool) -> Self {
        let header = header.map_or(HeaderName::from_static("x-forwarded-for"), |header| header.0);
        Self { header, is_warning_due: is_used.into() }
    }

    /// Whether a forwarding header that is ignored would still get a warning.
    #[inline]
    pub fn is_warning_due(&self) -> bool {
        self.is_warning_due.load(Relaxed)
    }

    /// Returns true to only one caller for each load of the policy.
    pub fn take_warning(&self) -> bool {
        self.is_warning_due.swap(false, Relaxed)
    }
}
