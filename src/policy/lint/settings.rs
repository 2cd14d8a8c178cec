//! Warnings about the sections other than limits, plans and `auth`.

use crate::policy::compiled::Policy;
use crate::policy::limits::{Action, Cause, Limit};
use crate::policy::settings::{EventKind, OriginUrl, PageOrigin};
use crate::source::Warnings;
use crate::store::Location;

pub fn check(policy: &Policy, warnings: &mut Warnings<'_>) {
    check_trusted_proxies(policy, warnings);
    check_origin(policy, warnings);
    check_store(policy, warnings);
    check_cors(policy, warnings);
    check_webhooks(policy, warnings);
    if policy.body.max_total < policy.body.max_size {
        warnings.add(&["body", "max_total"], "`max_total` is less than `max_size`, so a body between the two always gets 503; raise `max_total`");
    }
    if policy.listen.max_connections_per_ip.is_some_and(|most| most > policy.listen.max_connections)
    {
        warnings.add(
            &["listen", "max_connections_per_ip"],
            "this is more than `max_connections`, so it is never reached; lower it, or raise that",
        );
    }
}

fn check_origin(policy: &Policy, warnings: &mut Warnings<'_>) {
    let Some(url) = &policy.origin.url else { return };
    if policy.origin.ca.is_some() && !matches!(url, OriginUrl::Tcp { tls: true, .. }) {
        warnings.add(&["origin", "ca"], "the origin is not https, so `ca` is not used and nothing is encrypted; write an https:// URL, or remove this");
    }
    let listen = policy.listen.address.reachable();
    if let OriginUrl::Tcp { authority, .. } = url
        && authority.port_u16() == Some(listen.port())
        && (authority.as_str() == listen.to_string()
            || (authority.host() == "localhost" && listen.ip().is_loopback()))
    {
        warnings.add(&["origin"], format!("the origin is headgate's own address, {listen}, so it would forward to itself; set `listen` to another port"));
    }
}

/// With no `url` in the file, a flag may be giving one for Redis.
fn check_store(policy: &Policy, warnings: &mut Warnings<'_>) {
    if matches!(policy.store.location, Location::Redis(_))
        || !warnings.is_written(&["store", "url"])
    {
        return;
    }
    for field in ["timeout", "leases", "prefix", "ca"] {
        if warnings.is_written(&["store", field]) {
            warnings.add(&["store", field], format!("only Redis has a `{field}`, and this store is not Redis; write a redis:// URL, or remove this"));
        }
    }
}

fn check_cors(policy: &Policy, warnings: &mut Warnings<'_>) {
    let Some(cors) = &policy.cors else { return };
    if cors.origins.is_empty() {
        warnings.add(&["cors", "origins"], "`origins` is empty, so every page is refused; list some, or remove `cors` to leave it to the origin");
    }
    for origin in cors.origins.iter() {
        let PageOrigin::Exactly(origin) = origin else { continue };
        let text = String::from_utf8_lossy(origin.as_bytes());
        if text.contains(['?', '#', '@', ',', ' ']) {
            warnings.add(&["cors", "origins", &text], "a browser never sends this as its `Origin`; write only a scheme, a host and a port");
        }
    }
}

fn check_webhooks(policy: &Policy, warnings: &mut Warnings<'_>) {
    let causes = |limit: &Limit, kind| match kind {
        EventKind::Alert => !limit.alert_at.is_empty(),
        EventKind::Exhausted => limit.cause == Cause::Quota,
        EventKind::Flag => matches!(limit.action, Action::Flag { .. }),
        EventKind::Ban => limit.ban.is_some(),
    };
    let needs = [
        (EventKind::Alert, "alert", "`alert_at`"),
        (EventKind::Exhausted, "exhausted", "a `quota`"),
        (EventKind::Flag, "flag", "`action: flag`"),
        (EventKind::Ban, "ban", "a `ban`"),
    ];
    for webhook in &policy.reporting.webhooks {
        for (kind, name, field) in needs {
            let path = ["webhooks", &webhook.name, "events", name];
            if !policy.limits.iter().any(|limit| causes(limit, kind)) && warnings.is_written(&path)
            {
                warnings.add(&path, format!("no limit has {field}, so this event is never sent; add that to a limit, or remove this"));
            }
        }
        if webhook.ca.is_some() && !webhook.url.is_https() {
            warnings.add(
                &["webhooks", &webhook.name, "ca"],
                "this URL is not https, so `ca` is not used; remove it",
            );
        }
    }
}

fn check_trusted_proxies(policy: &Policy, warnings: &mut Warnings<'_>) {
    if policy.trusted_proxies.is_empty() && warnings.is_written(&["client_ip_header"]) {
        warnings.add(&["client_ip_header"], "this header is read only from `trusted_proxies`, and there are none; list your balancer's or CDN's addresses there");
    }
    // No one operates a range wider than a /8, but for IPv6's private fc00::/7.
    let is_too_wide = |range: &ipnet::IpNet| match range {
        ipnet::IpNet::V4(range) => range.prefix_len() < 8,
        ipnet::IpNet::V6(range) => range.prefix_len() < 8 && !range.network().is_unique_local(),
    };
    for range in policy.trusted_proxies.iter().map(|network| network.0).filter(is_too_wide) {
        warnings.add(
            &["trusted_proxies", &range.to_string()],
            format!(
                "`trusted_proxies` has {range}, so callers can choose their own address by sending \
                 a header; list only the addresses of your balancer or CDN"
            ),
        );
    }
}
