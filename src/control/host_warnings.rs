//! Warnings that depend on the machine: its environment, its clock and its CA certificates.

use crate::http::tls::{self, ListenerTls};
use crate::policy::{AdminAddress, OriginUrl, Policy};
use crate::source::{Source, Warning, Warnings};
use crate::time::Moment;

const NO_SYSTEM_ROOTS: &str = "this machine has no CA certificates, so no https server can be \
    verified; install them (the package is usually ca-certificates), or name a PEM file in `ca`";

/// `written_admin` is the policy's own setting, before any flag.
pub fn host_warnings(
    source: &Source,
    policy: &Policy,
    written_admin: AdminAddress,
    listener: Option<&ListenerTls>,
) -> Vec<Warning> {
    let mut warnings = Warnings::new(source);
    if let (AdminAddress::Off, AdminAddress::At(address)) = (written_admin, policy.admin) {
        let message = format!(
            "`admin` is off, but HEADGATE_ADMIN or --admin turns it on at {}; set that to `off` \
             too, or to 127.0.0.1:9090 to keep only the health check",
            address.0
        );
        warnings.add(&["admin"], message);
    }
    if let Some(message) = listener.and_then(expiry_message) {
        warnings.add(&["listen", "tls", "cert"], message);
    }
    let is_https = matches!(policy.origin.url, Some(OriginUrl::Tcp { tls: true, .. }));
    if is_https && policy.origin.ca.is_none() && !tls::has_system_roots() {
        warnings.add(&["origin", "url"], NO_SYSTEM_ROOTS);
    }
    for webhook in &policy.reporting.webhooks {
        if webhook.url.is_https() && webhook.ca.is_none() && !tls::has_system_roots() {
            warnings.add(&["webhooks", &webhook.name, "url"], NO_SYSTEM_ROOTS);
        }
    }
    warnings.finish()
}

/// `None` unless the certificate has expired.
pub fn expiry_message(listener: &ListenerTls) -> Option<String> {
    let expired = listener.expired(Moment::from(jiff::Timestamp::now()))?.timestamp();
    Some(format!("the certificate expired on {expired}, so callers will refuse it; renew it"))
}
