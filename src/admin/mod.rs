//! The admin listener: health checks, metrics, the dashboard and the JSON API.

mod api;
mod counters;
mod dashboard;
mod input;
mod keys_in_force;
mod overview;
mod policy;
mod problem;
mod traffic;
mod usage;

use std::sync::Arc;

use http::header::{CACHE_CONTROL, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Method, Request, StatusCode};
use hyper::body::Incoming;

pub use keys_in_force::KeysInForce;
pub use usage::UsageRow;

use crate::control::Node;
use crate::http::server::{Answer, answer};
use api::Token;
use input::Input;
use problem::ApiError;
use traffic::Traffic;

const TEXT: &str = "text/plain; charset=utf-8";

pub struct Admin {
    node: Arc<Node>,
    token: Token,
    traffic: Traffic,
}

impl Admin {
    /// `token` is `HEADGATE_ADMIN_TOKEN`. Call it inside a runtime.
    pub fn start(node: Arc<Node>, token: Option<&str>) -> Arc<Self> {
        let admin = Arc::new(Self { node, token: Token::new(token), traffic: Traffic::default() });
        tokio::spawn(Traffic::keep(admin.clone()));
        admin
    }

    pub async fn answer(self: Arc<Self>, request: Request<Incoming>) -> Answer {
        let answered = if request.uri().path().starts_with("/api/") {
            api::answer(&self, request).await
        } else {
            self.answer_anyone(&request).await
        };
        let mut response = answered.unwrap_or_else(ApiError::into_answer);
        let headers = response.headers_mut();
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        response
    }

    async fn answer_anyone(&self, request: &Request<Incoming>) -> Result<Answer, ApiError> {
        if ![Method::GET, Method::HEAD].contains(request.method()) {
            return Err(ApiError::wrong_method(&Method::GET));
        }
        let node = self.node.clone();
        Ok(match request.uri().path() {
            "/healthz" => answer(StatusCode::OK, TEXT, "ok\n"),
            "/readyz" if node.is_stopping() => {
                answer(StatusCode::SERVICE_UNAVAILABLE, TEXT, "stopping\n")
            }
            "/readyz" => answer(StatusCode::OK, TEXT, "ready\n"),
            "/metrics" => {
                let text = off_thread(move || node.events.metrics.render(node.store().health()));
                let text = text.await?.map_err(ApiError::internal)?;
                answer(StatusCode::OK, prometheus::TEXT_FORMAT, text)
            }
            KeysInForce::PATH => KeysInForce::answer(node, Input::of_query(request)?).await?,
            path => dashboard::file(path).ok_or_else(|| {
                ApiError::not_found("there is no such page; the dashboard is at /")
            })?,
        })
    }
}

/// Runs slow work where it cannot hold up `/healthz`, which shares this listener's one thread.
async fn off_thread<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, ApiError> {
    tokio::task::spawn_blocking(work).await.map_err(ApiError::internal)
}

fn json(body: &impl serde::Serialize) -> Result<Answer, ApiError> {
    let mut bytes = serde_json::to_vec(body).map_err(ApiError::internal)?;
    bytes.push(b'\n');
    Ok(answer(StatusCode::OK, "application/json", bytes))
}
