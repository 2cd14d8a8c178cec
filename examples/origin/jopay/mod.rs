//! A payments platform: the partner API under `/api/v1`, and the routes of its own pages.

mod merchants;
mod platform;
mod requests;

use serde::Serialize;
use serde_json::{Value, json};

use self::{merchants::Merchant, platform::Platform, requests::PaymentRequest};
use crate::example::{
    fault::Fault,
    records::{Page, Records},
    reply::Reply,
    request::Request,
    service::{Answer, Api},
};

#[derive(Default)]
pub struct JoPay {
    merchants: Records<Merchant>,
    requests: Records<PaymentRequest>,
    platform: Platform,
}

impl Api for JoPay {
    fn route(&mut self, request: &Request) -> Option<Answer> {
        Some(match (request.method(), request.segments().as_slice()) {
            ("POST", ["api", "v1", "merchants"]) => self.create_merchant(request),
            ("GET", ["api", "v1", "merchants"]) => self.list_merchants(request),
            ("GET", ["api", "v1", "merchants", id]) => self.get_merchant(request, id),
            ("POST", ["api", "v1", "requests", "create"]) => self.create_request(request),
            ("GET", ["api", "v1", "requests"]) => self.list_requests(request),
            ("GET", ["api", "v1", "requests", id]) => self.get_request(request, id),
            ("POST", ["api", "v1", "requests", id, "cancel"]) => self.cancel_request(request, id),
            _ => return self.route_platform(request),
        })
    }

    fn envelope(&self, fault: &Fault) -> Value {
        json!({ "ok": false, "error": fault.code, "message": fault.message })
    }
}

/// The members of `record`, after `"ok": true`.
fn ok(record: impl Serialize) -> Value {
    #[derive(Serialize)]
    struct Success<T> {
        ok: bool,
        #[serde(flatten)]
        record: T,
    }
    json!(Success { ok: true, record })
}

/// The part of `all` that the `limit` and `offset` parameters ask for, under `name`.
fn listing(request: &Request, name: &str, all: impl Iterator<Item: Serialize>) -> Answer {
    let limit = request.page_size("limit", 50, 100)?;
    let offset = request.parsed_query("offset")?.unwrap_or(0);
    let Page { items, has_more } = Page::of(all, offset, limit);
    Ok(Reply::ok(ok(
        json!({ name: items, "has_more": has_more, "limit": limit, "offset": offset }),
    )))
}
