//! The admin listener's router, and its routes that need no token.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::middleware::map_response;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use http::header::{CACHE_CONTROL, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Method, StatusCode, Uri};

use super::error::ApiError;
use super::keys_in_force::{self, KeysInForce};
use super::respond::{ApiResult, content, off_thread};
use super::token::AdminTokens;
use super::{api, dashboard};
use crate::control::Node;

/// Call it inside a runtime, since it starts background tasks.
pub fn router(node: Arc<Node>, tokens: AdminTokens) -> Router {
    Router::new()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness))
        .route("/readyz/origin", get(origin_readiness))
        .route("/metrics", get(metrics))
        .route(KeysInForce::PATH, get(keys_in_force::report))
        .method_not_allowed_fallback(async || ApiError::wrong_method(&[Method::GET]))
        .fallback(dashboard_file)
        .with_state(node.clone())
        .merge(api::router(node, tokens))
        .layer(map_response(add_common_headers))
}

async fn readiness(State(node): State<Arc<Node>>) -> Response {
    match node.is_stopping() {
        true => (StatusCode::SERVICE_UNAVAILABLE, "stopping\n").into_response(),
        false => "ready\n".into_response(),
    }
}

async fn origin_readiness(State(node): State<Arc<Node>>) -> Response {
    if node.is_stopping() || node.origin_readiness.check(&node.config().loaded.origin).await {
        return readiness(State(node)).await;
    }
    (StatusCode::SERVICE_UNAVAILABLE, "the origin has not yet accepted a connection\n")
        .into_response()
}

async fn metrics(State(node): State<Arc<Node>>) -> ApiResult {
    let text = off_thread(move || node.events.metrics.render(node.store().health())).await?;
    Ok(content(prometheus::TEXT_FORMAT, text.map_err(ApiError::internal)?))
}

async fn dashboard_file(method: Method, uri: Uri) -> ApiResult {
    if ![Method::GET, Method::HEAD].contains(&method) {
        return Err(ApiError::wrong_method(&[Method::GET]));
    }
    dashboard::file(uri.path())
        .ok_or_else(|| ApiError::not_found("there is no such page; the dashboard is at /"))
}

async fn add_common_headers(mut response: Response) -> Response {
    let headers = response.headers_mut();
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}
