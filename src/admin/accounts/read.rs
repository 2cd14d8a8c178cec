//! Shows one account, and lists them.

use std::collections::BinaryHeap;
use std::sync::Arc;

use axum::extract::State;
use http::HeaderValue;
use http::header::LINK;
use serde_json::{Map, Value, json};

use super::params::Params;
use crate::admin::error::ApiError;
use crate::admin::input::Input;
use crate::admin::respond::{ApiResult, json, off_thread};
use crate::auth::{Account, AccountEntry, AuthRules, Expiry, KeyEntry, fields_of};
use crate::control::Node;
use crate::gate::Rules;
use crate::time::Moment;

const DEFAULT_PAGE_SIZE: usize = 20;
const MAX_PAGE_SIZE: usize = 1000;

/// Takes up what other nodes have changed, so that any node shows a change that one has answered.
/// While the store is down, the accounts stay as this node last knew them.
pub async fn catch_up(node: &Node, rules: &Rules) -> Result<(), ApiError> {
    let Some(stored) = node.gate.stored_accounts(rules) else { return Ok(()) };
    match stored.sync().await {
        Err(cause) if !stored.is_loaded() => Err(cause.into()),
        _ => Ok(()),
    }
}

pub async fn one(
    State(node): State<Arc<Node>>,
    Params(name): Params<String>,
    input: Input,
) -> ApiResult {
    let [] = input.only([])?;
    let config = node.config();
    catch_up(&node, &config.loaded.rules).await?;
    let view = find(&node, &config.loaded.rules, &name);
    json(&view.ok_or_else(|| ApiError::not_found(format!("there is no account named `{name}`")))?)
}

pub async fn list(State(node): State<Arc<Node>>, input: Input) -> ApiResult {
    let [search, limit, after, keys] = input.only(["search", "limit", "after", "keys"])?;
    let limit = limit.map_or(Some(DEFAULT_PAGE_SIZE), |limit| limit.parse().ok());
    let limit = limit.filter(|limit| (1..=MAX_PAGE_SIZE).contains(limit)).ok_or_else(|| {
        ApiError::bad_request(format!("`limit` is a number of accounts, from 1 to {MAX_PAGE_SIZE}"))
    })?;
    let with_keys = keys.map_or(Ok(false), |keys| keys.parse());
    let with_keys = with_keys.map_err(|_| ApiError::bad_request("`keys` is true or false"))?;
    let (config, search) = (node.config(), search.unwrap_or_default());
    catch_up(&node, &config.loaded.rules).await?;
    off_thread(move || {
        let rules = &config.loaded.rules;
        let names = matching_names(&node, rules, &search, after.as_deref(), limit + 1);
        let mut views: Vec<_> =
            names.iter().take(limit).filter_map(|name| find(&node, rules, name)).collect();
        for view in views.iter_mut().filter(|_| !with_keys) {
            view.retain(|field, _| {
                ["name", "plan", "status", "allow_ips"].contains(&field.as_str())
            });
        }
        let mut response = json(&views)?;
        if names.len() > limit {
            let query = form_urlencoded::Serializer::new(String::new())
                .extend_pairs([("search", &search), ("after", &names[limit - 1])])
                .extend_pairs([("limit", limit.to_string()), ("keys", with_keys.to_string())])
                .finish();
            let link = HeaderValue::try_from(format!("</api/v1/accounts?{query}>; rel=\"next\""));
            response.headers_mut().insert(LINK, link.map_err(ApiError::internal)?);
        }
        Ok(response)
    })
    .await?
}

/// The first `count` that come after `after`: an exact match, then the shortest, then by name.
fn matching_names(
    node: &Node,
    rules: &Rules,
    search: &str,
    after: Option<&str>,
    count: usize,
) -> Vec<String> {
    let Some(auth) = rules.auth() else { return Vec::new() };
    let rank = |name: &str| (name != search, name.len());
    let (lower, mut best) = (search.to_lowercase(), BinaryHeap::<(_, String)>::new());
    let mut consider = |name: &str, may_be_hidden: bool| {
        let place = (rank(name), name);
        let is_wanted = after.is_none_or(|after| place > (rank(after), after))
            && (best.len() < count
                || best.peek().is_some_and(|(rank, last)| place < (*rank, last)))
            && name.to_lowercase().contains(&lower)
            && !(may_be_hidden && auth.file.account_named(name).is_some());
        if is_wanted {
            best.push((place.0, name.into()));
            if best.len() > count {
                best.pop();
            }
        }
    };
    auth.file.accounts().iter().for_each(|account| consider(&account.name, false));
    if let Some(stored) = node.gate.stored_accounts(rules) {
        stored.for_each(|name, _| consider(name, true));
    }
    best.into_sorted_vec().into_iter().map(|(_, name)| name).collect()
}

fn find(node: &Node, rules: &Rules, name: &str) -> Option<Map<String, Value>> {
    let (auth, now) = (rules.auth()?, node.store().now());
    Some(match auth.file.account_named(name) {
        Some(account) => view(name, &entry_in_file(auth, account), "file", now),
        None => view(name, &node.gate.stored_accounts(rules)?.entry(name)?, "store", now),
    })
}

/// An account and its keys, with no hash and no hint.
pub fn view(name: &str, account: &AccountEntry, source: &str, now: Moment) -> Map<String, Value> {
    let key = |key: &KeyEntry| {
        json!({
            "id": key.id,
            "state": key.state(now),
            "prefix": key.prefix,
            "plan": key.plan,
            "scopes": key.scopes,
            "expires": key.expires,
            "revoked": key.revoked,
            "counts_as": key.counts_as,
        })
    };
    let mut view = fields_of(&json!({
        "name": name,
        "plan": account.plan,
        "status": account.status,
        "allow_ips": null,
        "billing_anchor": null,
        "timezone": null,
        "limits": {},
        "source": source,
        "keys": Vec::from_iter(account.keys.iter().map(key)),
    }));
    view.extend(account.settings.clone());
    if let Some(one @ Value::String(_)) = view.get_mut("allow_ips") {
        *one = json!([one]);
    }
    view
}

/// A node keeps only the compiled form of the keys file, so a limit is shown as its resulting terms.
fn entry_in_file(rules: AuthRules<'_>, account: &Account) -> AccountEntry {
    let plan = |index: Option<usize>| index.map(|index| &rules.policy.plans[index]);
    let plan_name = |index| plan(index).map(|plan| plan.name.to_string());
    let limits = rules.policy.limits.iter().filter_map(|limit| {
        let by_plan = plan(account.plan).and_then(|plan| plan.overrides.get(limit.id));
        let terms = limit.terms.with(by_plan).with(Some(account.overrides.get(limit.id)?));
        Some((limit.name.to_string(), terms.to_string().into()))
    });
    let networks = account.allow_ips.as_deref();
    let settings = fields_of(&json!({
        "allow_ips": networks.map(|all| Vec::from_iter(all.iter().map(|one| one.0.to_string()))),
        "billing_anchor": account.billing_anchor,
        "timezone": account.calendar.as_ref().and_then(|calendar| calendar.zone().iana_name()),
        "limits": Map::from_iter(limits),
    }));
    let keys = rules.file.keys_of(account).iter().map(|key| KeyEntry {
        id: key.id.to_string(),
        scopes: key.scopes.as_deref().map(Into::into),
        plan: plan_name(key.plan),
        expires: key.expires.map(Expiry),
        revoked: key.revoked,
        counts_as: (key.counts_as != key.id).then(|| key.counts_as.to_string()),
        ..KeyEntry::default()
    });
    AccountEntry {
        plan: plan_name(account.plan),
        status: account.status,
        settings,
        keys: keys.collect(),
    }
}
