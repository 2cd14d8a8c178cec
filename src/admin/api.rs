//! The routes under `/api/v1/`.

use std::sync::Arc;

use axum::Router;
use axum::extract::FromRef;
use axum::handler::Handler;
use axum::middleware::map_request_with_state;
use axum::routing::{MethodFilter, MethodRouter, any, on};
use http::Method;

use super::error::ApiError;
use super::input::Input;
use super::respond::content;
use super::summary::SummaryCache;
use super::token::{AdminTokens, authorize};
use super::traffic::{self, Traffic};
use super::{accounts, adjust, counters, most_refused, nearest, overview, owed, policy, usage};
use crate::control::Node;

const BASE: &str = "/api/v1";
const OPENAPI: &str = include_str!("../../docs/openapi.yaml");

/// In the order of `docs/openapi.yaml`. The methods of one path must be adjacent.
fn operations() -> Vec<Operation> {
    vec![
        Operation::new(Method::GET, "/usage", usage::report),
        Operation::new(Method::GET, "/standing", counters::standing),
        Operation::new(Method::POST, "/credit", adjust::credit),
        Operation::new(Method::POST, "/reset", adjust::reset),
        Operation::new(Method::POST, "/unban", adjust::unban),
        Operation::new(Method::POST, "/reload", policy::reload),
        Operation::new(Method::GET, "/history", policy::history),
        Operation::new(Method::POST, "/rollback", policy::roll_back),
        Operation::new(Method::GET, "/status", overview::status),
        Operation::new(Method::GET, "/traffic", traffic::report),
        Operation::new(Method::GET, "/accounts", accounts::read::list),
        Operation::new(Method::GET, "/accounts/{name}", accounts::read::one),
        Operation::new(Method::PUT, "/accounts/{name}", accounts::write::put),
        Operation::new(Method::PATCH, "/accounts/{name}", accounts::write::patch),
        Operation::new(Method::DELETE, "/accounts/{name}", accounts::write::delete),
        Operation::new(Method::POST, "/accounts/{name}/keys", accounts::write::add_key),
        Operation::new(Method::DELETE, "/accounts/{name}/keys/{id}", accounts::write::revoke_key),
        Operation::new(
            Method::POST,
            "/accounts/{name}/keys/{id}/rotate",
            accounts::write::rotate_key,
        ),
        Operation::new(Method::POST, "/import", accounts::write::import),
        Operation::new(Method::GET, "/nearest-quota", nearest::report),
        Operation::new(Method::GET, "/most-refused", most_refused::report),
        Operation::new(Method::GET, "/owed", owed::report),
        Operation::new(Method::GET, "/openapi.yaml", async |_: Input| {
            content("application/yaml", OPENAPI)
        }),
    ]
}

/// Every path under `/api/`. The token is checked first, even where there is no such route.
pub fn router(node: Arc<Node>, tokens: AdminTokens) -> Router {
    let not_found = any(async || {
        ApiError::not_found(format!("there is no such route; {BASE}/openapi.yaml lists them"))
    });
    let mut router =
        Router::new().route("/api/", not_found.clone()).route("/api/{*rest}", not_found);
    for same_path in operations().chunk_by(|first, second| first.path == second.path) {
        router = router.route(&format!("{BASE}{}", same_path[0].path), by_method(same_path));
    }
    let summary = SummaryCache::new(node.clone());
    if !tokens.is_empty() {
        tokio::spawn(summary.clone().keep_ready());
    }
    let state = ApiState { summary, traffic: Traffic::start(node.clone()), node };
    router.route_layer(map_request_with_state(tokens, authorize)).with_state(state)
}

/// Any other method gets 405. That includes `HEAD`, which would do a report's work for nothing.
fn by_method(operations: &[Operation]) -> MethodRouter<ApiState> {
    let allowed: Vec<_> = operations.iter().map(|operation| operation.method.clone()).collect();
    let wrong_method = async move || ApiError::wrong_method(&allowed);
    let others = any(wrong_method.clone()).head(wrong_method);
    operations.iter().fold(others, |all, operation| all.merge(operation.handler.clone()))
}

/// One method on one path.
struct Operation {
    method: Method,
    /// Under [`BASE`], with any parameter written as `{name}`.
    path: &'static str,
    handler: MethodRouter<ApiState>,
}

impl Operation {
    fn new<T: 'static>(
        method: Method,
        path: &'static str,
        handler: impl Handler<T, ApiState>,
    ) -> Self {
        let filter = MethodFilter::try_from(method.clone()).expect("the API uses standard methods");
        Self { method, path, handler: on(filter, handler) }
    }
}

/// A handler extracts the part that it needs.
#[derive(Clone)]
struct ApiState {
    node: Arc<Node>,
    traffic: Arc<Traffic>,
    summary: Arc<SummaryCache>,
}

impl FromRef<ApiState> for Arc<Node> {
    fn from_ref(state: &ApiState) -> Self {
        state.node.clone()
    }
}

impl FromRef<ApiState> for Arc<Traffic> {
    fn from_ref(state: &ApiState) -> Self {
        state.traffic.clone()
    }
}

impl FromRef<ApiState> for Arc<SummaryCache> {
    fn from_ref(state: &ApiState) -> Self {
        state.summary.clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::{Json, Source};

    #[test]
    fn the_openapi_file_lists_exactly_the_routes() {
        let Json(file) = Source::new("openapi.yaml", OPENAPI).parse(Ok).unwrap();
        let listed = file["paths"].as_object().unwrap().iter().flat_map(|(path, methods)| {
            methods.as_object().unwrap().keys().map(move |method| format!("{method} {path}"))
        });
        let served = operations().into_iter().map(|Operation { method, path, .. }| {
            format!("{} {BASE}{path}", method.as_str().to_lowercase())
        });
        assert_eq!(Vec::from_iter(listed), Vec::from_iter(served));
    }
}
