//! Warnings about stored accounts, tokens and Basic credentials.

use crate::policy::compiled::Policy;
use crate::policy::limits::Selector;
use crate::policy::settings::KeySource;
use crate::source::Warnings;
use crate::store::Location;

pub fn check(policy: &Policy, warnings: &mut Warnings<'_>) {
    let auth = &policy.auth;
    if auth.stores_accounts() && policy.store.location == Location::Memory {
        warnings.add(
            &["auth", "accounts"],
            "the store is `memory`, so every account and key is lost at a restart; set `store` to a \
             folder or Redis",
        );
    }
    if [KeySource::BasicUser, KeySource::BasicPassword].iter().all(|half| auth.from.contains(half))
    {
        warnings.add(
            &["auth", "from"],
            "a request with both a user and a password then carries two keys, and gets 400; keep \
             `basic.user` or `basic.password`",
        );
    }
    match &auth.jwt {
        Some(jwt) if jwt.scopes.is_none() && !auth.scopes.is_empty() => warnings.add(
            &["auth", "jwt"],
            "`jwt` names no claim for scopes, so every token has all of them; add `scopes: scope`",
        ),
        Some(_) => {}
        None => check_claims(policy, warnings),
    }
}

fn check_claims(policy: &Policy, warnings: &mut Warnings<'_>) {
    for limit in &policy.limits {
        if let Some(claim) = limit.selectors().find(|one| matches!(one, Selector::Claim(_))) {
            warnings.add(
                &["limits", &limit.name],
                format!("`{claim}` is always absent, since no token is verified; add `auth.jwt`"),
            );
        }
    }
}
