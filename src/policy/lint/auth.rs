//! Warnings about `auth` and `plans`.

use crate::policy::compiled::Policy;
use crate::policy::routing::Purpose;
use crate::policy::settings::{KeyMode, KeyType};
use crate::source::Warnings;

const ADD_KEYS: &str = "add `auth: { keys: keys.yaml }` or pass --keys";

pub fn check(policy: &Policy, warnings: &mut Warnings<'_>) {
    if !policy.auth.has_accounts() {
        check_without_accounts(policy, warnings);
    }
    check_scopes(policy, warnings);
    check_prefixes(policy, warnings);
}

fn check_without_accounts(policy: &Policy, warnings: &mut Warnings<'_>) {
    if !policy.plans.is_empty() {
        warnings.add(&["plans"], format!("there are no accounts to put on a plan, so every caller gets the limits as written; {ADD_KEYS}"));
    }
    for field in ["required", "scopes", "optional"] {
        if warnings.is_written(&["auth", field]) {
            let message = format!(
                "there are no accounts, so no key is demanded or verified and `{field}` refuses nobody; {ADD_KEYS}"
            );
            warnings.add(&["auth", field], message);
        }
    }
}

fn check_scopes(policy: &Policy, warnings: &mut Warnings<'_>) {
    for (index, scope) in policy.auth.scopes.iter().enumerate() {
        if policy.router.routes_for(Purpose::Scope(index)).next().is_none() {
            warnings.add(
                &["auth", "scopes", scope],
                "this scope has no routes, so no request needs it; list some, or remove it",
            );
        }
    }
    // Where two routes are equally specific, the one that needs no key decides.
    let open =
        [Purpose::Public, Purpose::Optional].map(|purpose| policy.router.routes_for(purpose));
    let open: Vec<String> = open.into_iter().flatten().map(|route| route.identity()).collect();
    for (route, purpose) in policy.router.routes() {
        let path = match *purpose {
            Purpose::Scope(index) => {
                vec!["auth", "scopes", &policy.auth.scopes[index], route.written()]
            }
            Purpose::KeyRequired => vec!["auth", "required", route.written()],
            _ => continue,
        };
        if open.contains(&route.identity()) {
            warnings.add(&path, "this route is also under `public` or `optional`, so it needs no key; remove it from one list");
        }
    }
}

fn check_prefixes(policy: &Policy, warnings: &mut Warnings<'_>) {
    let kinds = || policy.auth.prefixes.iter().map(|(_, kind)| kind);
    let has_routes = policy.router.routes_for(Purpose::Publishable).next().is_some();
    if has_routes && kinds().all(|kind| kind.key_type != KeyType::Publishable) {
        warnings.add(&["auth", "publishable"], "no key is publishable, so every key may call every route; add `prefixes`, such as `pk_: { type: publishable }`");
    }
    let serves_both = policy.auth.serves(KeyMode::Live) && policy.auth.serves(KeyMode::Test);
    if !serves_both && kinds().all(|kind| kind.mode.is_none()) {
        warnings.add(&["auth", "modes"], "no key has a mode, so every key is served; add `prefixes`, such as `sk_test_: { mode: test }`");
    }
    for (prefix, _) in policy.auth.prefixes.iter().filter(|(prefix, _)| prefix.ends_with('*')) {
        let message = format!(
            "a prefix is plain text, so no key has this one; write `{}`",
            prefix.trim_end_matches('*')
        );
        warnings.add(&["auth", "prefixes", prefix], message);
    }
}
