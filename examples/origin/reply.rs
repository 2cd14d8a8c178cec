//! A response: JSON, or a stream of server-sent events.

use std::{convert::Infallible, time::Duration};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, HeaderValue, Response, StatusCode, header::CONTENT_TYPE};
use http_body_util::{BodyExt, Full, StreamBody, combinators::UnsyncBoxBody};
use hyper::body::Frame;
use serde_json::Value;

use crate::example::fault::Fault;

/// The pause before each event, so that a stream can be watched as it arrives.
const EVENT_INTERVAL: Duration = Duration::from_millis(5);

pub type Body = UnsyncBoxBody<Bytes, Infallible>;

pub struct Event {
    pub name: Option<&'static str>,
    pub data: String,
}

pub struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Value,
    /// If there are any, these are sent in place of `body`.
    pub events: Vec<Event>,
}

impl Reply {
    pub fn new(status: StatusCode, body: Value) -> Self {
        let json = (CONTENT_TYPE, HeaderValue::from_static("application/json"));
        Self { status, headers: HeaderMap::from_iter([json]), body, events: Vec::new() }
    }

    pub fn ok(body: Value) -> Self {
        Self::new(StatusCode::OK, body)
    }

    pub fn created(body: Value) -> Self {
        Self::new(StatusCode::CREATED, body)
    }

    pub fn events(events: Vec<Event>) -> Self {
        Self { events, ..Self::ok(Value::Null) }
            .with_header("content-type", HeaderValue::from_static("text/event-stream"))
    }

    pub fn with_header(mut self, name: &'static str, value: HeaderValue) -> Self {
        self.headers.insert(name, value);
        self
    }

    pub fn into_response(self) -> Response<Body> {
        let body = if self.events.is_empty() {
            Full::from(format!("{}\n", self.body)).boxed_unsync()
        } else {
            StreamBody::new(stream::iter(self.events).then(send)).boxed_unsync()
        };
        let mut response = Response::new(body);
        *response.status_mut() = self.status;
        *response.headers_mut() = self.headers;
        response
    }
}

async fn send(event: Event) -> Result<Frame<Bytes>, Infallible> {
    tokio::time::sleep(EVENT_INTERVAL).await;
    let name = event.name.map(|name| format!("event: {name}\n")).unwrap_or_default();
    Ok(Frame::data(format!("{name}data: {}\n\n", event.data).into()))
}

impl From<Fault> for Reply {
    fn from(fault: Fault) -> Self {
        Self::new(fault.status, fault.body())
    }
}
