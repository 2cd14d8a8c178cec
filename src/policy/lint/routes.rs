//! Warnings about routes that do not match what they seem to.

use http::Method;

use crate::policy::compiled::Policy;
use crate::policy::routing::{Purpose, Route};
use crate::source::Warnings;

pub fn check(policy: &Policy, warnings: &mut Warnings<'_>) {
    for (route, purpose) in policy.router.routes() {
        let caveats = route.caveats().iter();
        let caveats = caveats.filter(|caveat| purpose.exempts() || !caveat.only_if_exempting);
        let messages = caveats.map(|caveat| caveat.message.clone());
        let advice = if purpose.exempts() { encoding_advice(route) } else { prefix_advice(route) };
        for message in messages.chain(advice) {
            let mut path = list_of(*purpose, policy, warnings);
            path.push(route.written());
            warnings.add(&path, message);
        }
    }
}

/// The path to the list in the file that a route is in.
fn list_of<'p>(purpose: Purpose, policy: &'p Policy, warnings: &Warnings<'_>) -> Vec<&'p str> {
    match purpose {
        Purpose::Limit(id) => {
            let name = &*policy.limit(id).name;
            let has_costs = warnings.is_written(&["limits", name, "costs"]);
            vec!["limits", name, if has_costs { "costs" } else { "routes" }]
        }
        Purpose::Except(id) => vec!["limits", &policy.limit(id).name, "except"],
        Purpose::Scope(index) => vec!["auth", "scopes", &policy.auth.scopes[index]],
        Purpose::KeyRequired => vec!["auth", "required"],
        Purpose::Public => vec!["auth", "public"],
        Purpose::Optional => vec!["auth", "optional"],
        Purpose::Publishable => vec!["auth", "publishable"],
    }
}

/// An exemption needs the path as it is spelt, and clients encode what is not ASCII.
fn encoding_advice(route: &Route) -> Option<String> {
    let encoded =
        percent_encoding::utf8_percent_encode(route.written(), percent_encoding::CONTROLS);
    (!route.written().is_ascii()).then(|| {
        format!("clients send this path percent-encoded, and only its exact spelling is exempt; write `{encoded}`")
    })
}

/// nginx and Go read `/api/` as everything under it. Here it is one path.
fn prefix_advice(route: &Route) -> Option<String> {
    let written = route.written();
    let bare = written.strip_suffix('/').filter(|_| !written.contains('='))?;
    let is_root = !bare.contains('/');
    let is_plain = route.patterns().iter().all(|pattern| pattern.names().next().is_none());
    let may_be_prefix =
        route.method.as_ref().is_none_or(|method| method == Method::GET && !is_root);
    let alone = if is_root { "= /" } else { bare };
    (is_plain && may_be_prefix).then(|| {
        format!(
            "`{written}` matches that one path, not what is under it; write `{bare}/*` for all of \
             that, or `{alone}` for the one path"
        )
    })
}
