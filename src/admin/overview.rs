//! The node's health and its policy, at a glance.

use std::sync::Arc;

use axum::extract::{Extension, State};
use serde_json::json;

use super::input::Input;
use super::respond::{ApiResult, json};
use super::token::Access;
use crate::control::Node;
use crate::policy::Action;

pub async fn status(
    State(node): State<Arc<Node>>,
    Extension(access): Extension<Access>,
    input: Input,
) -> ApiResult {
    let [] = input.only([])?;
    let (config, health, reload) = (node.config(), node.store().health(), node.reload_status());
    let policy = &config.loaded.rules.policy;
    let limits = policy.limits.iter().map(|limit| {
        let action = match limit.action {
            Action::Refuse => "refuse",
            Action::Shadow => "shadow",
            Action::Flag { .. } => "flag",
            Action::Delay { .. } => "delay",
        };
        json!({
            "name": &*limit.name,
            "terms": limit.terms.to_string(),
            "per": limit.per.iter().map(ToString::to_string).collect::<Vec<_>>(),
            "action": action,
        })
    });
    let failure = reload.failure.map(
        |(time, failure)| json!({ "time": policy.calendar.rfc3339(time), "message": failure.0 }),
    );
    json(&json!({
        "headgate": env!("CARGO_PKG_VERSION"),
        "version": node.history.number_of(&config.loaded.source.text),
        "loaded_at": policy.calendar.rfc3339(config.since),
        "reload_error": failure,
        "needs_restart": reload.needs_restart,
        "store": {
            "location": node.store_location().to_string(),
            "up": health.available,
            "counters": health.counters,
        },
        "origin": {
            "url": config.loaded.origin.to_string(),
            "up": node.events.metrics.origin_up.get() == 1,
        },
        "access": access,
        "stores_accounts": policy.auth.stores_accounts(),
        "scopes": policy.auth.scopes,
        "prefixes": Vec::from_iter(policy.auth.prefixes.iter().map(|(prefix, _)| prefix)),
        "plans": Vec::from_iter(policy.plans.iter().map(|plan| &*plan.name)),
        "limits": limits.collect::<Vec<_>>(),
    }))
}
