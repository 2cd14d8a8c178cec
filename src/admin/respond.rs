//! What handlers use to produce their responses.

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http::header::CONTENT_TYPE;

use super::error::ApiError;

/// What a handler returns.
pub type ApiResult = Result<Response, ApiError>;

pub const JSON: &str = "application/json";

/// A 200.
pub fn content(content_type: &'static str, body: impl Into<Body>) -> Response {
    ([(CONTENT_TYPE, content_type)], body.into()).into_response()
}

/// A 200.
pub fn json(body: &impl serde::Serialize) -> ApiResult {
    let mut bytes = serde_json::to_vec(body).map_err(ApiError::internal)?;
    bytes.push(b'\n');
    Ok(content(JSON, bytes))
}

/// Runs slow work where it cannot hold up `/healthz`, which shares this listener's one thread.
pub async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, ApiError> {
    tokio::task::spawn_blocking(work).await.map_err(ApiError::internal)
}
