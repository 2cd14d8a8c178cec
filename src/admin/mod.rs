//! The admin listener: health checks and metrics.

mod server;

use std::sync::Arc;

use http::{Method, Request, StatusCode};
use hyper::body::Incoming;

pub use server::{Answer, answer, serve};

use crate::control::Node;

const TEXT: &str = "text/plain; charset=utf-8";

pub struct Admin {
    pub node: Arc<Node>,
    /// `HEADGATE_ADMIN_TOKEN`.
    pub token: Option<String>,
}

impl Admin {
    pub async fn answer(&self, request: Request<Incoming>) -> Answer {
        let node = &self.node;
        match (request.method(), request.uri().path()) {
            (&Method::GET | &Method::HEAD, "/healthz") => answer(StatusCode::OK, TEXT, "ok\n"),
            (&Method::GET | &Method::HEAD, "/readyz") if node.is_stopping() => {
                answer(StatusCode::SERVICE_UNAVAILABLE, TEXT, "stopping\n")
            }
            (&Method::GET | &Method::HEAD, "/readyz") => answer(StatusCode::OK, TEXT, "ready\n"),
            (&Method::GET | &Method::HEAD, "/metrics") => {
                match node.events.metrics.render(node.store().health()) {
                    Ok(text) => answer(StatusCode::OK, prometheus::TEXT_FORMAT, text),
                    Err(error) => {
                        answer(StatusCode::INTERNAL_SERVER_ERROR, TEXT, error.to_string())
                    }
                }
            }
            _ => answer(StatusCode::NOT_FOUND, TEXT, "not found\n"),
        }
    }
}
