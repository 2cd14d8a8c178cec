//! Calls the service in tests, with no socket.

use jiff::Timestamp;
use serde_json::Value;

use crate::example::{SAMPLE_SECRET, reply::Reply, request::Request, service::Service};

pub struct Client {
    service: Service,
    headers: http::HeaderMap,
    pub now: Timestamp,
}

impl Client {
    pub fn new() -> Self {
        let now = "2027-01-01T00:00:00Z".parse().unwrap();
        Self { service: Service::new(SAMPLE_SECRET), headers: http::HeaderMap::new(), now }
    }

    /// Sends this header with every later request.
    pub fn set(&mut self, name: &'static str, value: &str) -> &mut Self {
        self.headers.insert(name, value.parse().unwrap());
        self
    }

    pub fn get(&mut self, target: &str) -> Reply {
        self.send("GET", target, String::new())
    }

    pub fn post(&mut self, target: &str, body: Value) -> Reply {
        self.send("POST", target, body.to_string())
    }

    pub fn send(&mut self, method: &str, target: &str, body: String) -> Reply {
        let request = http::Request::builder().method(method).uri(target).body(());
        let (mut head, ()) = request.unwrap().into_parts();
        head.headers = self.headers.clone();
        self.service.answer(&Request::new(head, body.into(), self.now))
    }
}

impl Reply {
    pub fn text(&self, member: &str) -> String {
        let text = self.body[member].as_str();
        text.unwrap_or_else(|| panic!("no {member} in {}", self.body)).to_owned()
    }
}
