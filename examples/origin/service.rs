//! Hands each request to the API that has its route.

use http::StatusCode;
use serde_json::{Value, json};

use crate::example::{
    checklynx::Checklynx, fault::Fault, fetchin::Fetchin, fraud::Fraud, hooks::Hooks, jopay::JoPay,
    llm::Llm, matchstra::Matchstra, pipl::Pipl, reply::Reply, request::Request,
    scan_to_pay::ScanToPay, union_bank::UnionBank, vonpay::VonPay,
};

pub type Answer = Result<Reply, Fault>;

/// One API's routes and data. No two APIs have a route in common.
pub trait Api: Send {
    /// `None` when the route is not this API's.
    fn route(&mut self, request: &Request) -> Option<Answer>;

    /// The body in which this API reports a fault.
    fn envelope(&self, fault: &Fault) -> Value {
        fault.body()
    }
}

pub struct Service {
    apis: Vec<Box<dyn Api>>,
}

impl Service {
    pub fn new(webhook_secret: &str) -> Self {
        Self {
            apis: vec![
                Box::new(Pipl),
                Box::new(Matchstra::default()),
                Box::new(Fetchin),
                Box::new(UnionBank::default()),
                Box::new(JoPay::default()),
                Box::new(VonPay::default()),
                Box::new(ScanToPay::default()),
                Box::new(Checklynx::default()),
                Box::new(Fraud::default()),
                Box::new(Llm),
                Box::new(Hooks::new(webhook_secret)),
            ],
        }
    }

    pub fn answer(&mut self, request: &Request) -> Reply {
        if let ("GET", ["health"]) = (request.method(), request.segments().as_slice()) {
            return Reply::ok(json!({ "status": "ok" }));
        }
        for api in &mut self.apis {
            if let Some(answer) = api.route(request) {
                return answer
                    .unwrap_or_else(|fault| Reply::new(fault.status, api.envelope(&fault)));
            }
        }
        let message = format!("no API here has {} {}", request.method(), request.path());
        Fault::new(StatusCode::NOT_FOUND, "no_such_route", message).into()
    }
}

#[cfg(test)]
mod tests {
    use crate::example::testing::Client;

    #[test]
    fn an_unknown_route_is_named_in_the_404() {
        let reply = Client::new().get("/nowhere");
        assert_eq!(reply.status, 404);
        assert_eq!(reply.body["message"], "no API here has GET /nowhere");
    }

    #[test]
    fn head_and_stray_slashes_reach_the_same_handler() {
        let reply = Client::new().send("HEAD", "//health/", String::new());
        assert_eq!(reply.status, 200);
    }
}
