//! Warnings about the sections other than limits, plans and `auth`.

use crate::policy::compiled::Policy;
use crate::source::Warnings;

pub fn check(policy: &Policy, warnings: &mut Warnings<'_>) {
    check_trusted_proxies(policy, warnings);
}

fn check_trusted_proxies(policy: &Policy, warnings: &mut Warnings<'_>) {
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
