//! Hosted checkout sessions, and the page, provider and operator routes around them.

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::example::{
    fault::{self, Checked, Fault},
    records::{Records, random, uuid},
    reply::Reply,
    request::{Request, Tenant},
    service::{Answer, Api},
};

const SESSION_LIFE: SignedDuration = SignedDuration::from_mins(30);
const API_VERSION: &str = "2026-04-14";
const MAX_LINE_ITEMS: usize = 100;

#[derive(Default)]
pub struct VonPay {
    sessions: Records<Session>,
    merchants: Records<String>,
    error_reports: u64,
}

#[derive(PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
struct Order {
    /// In the currency's smallest unit.
    amount: u32,
    currency: String,
    success_url: Option<String>,
    cancel_url: Option<String>,
    buyer_name: Option<String>,
    buyer_email: Option<String>,
    #[serde(default)]
    line_items: Vec<LineItem>,
}

#[derive(PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
struct LineItem {
    name: String,
    quantity: u16,
    unit_amount: u32,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Session {
    #[serde(skip)]
    tenant: Tenant,
    #[serde(skip)]
    idempotency_key: Option<String>,
    id: String,
    checkout_url: String,
    expires_at: Timestamp,
    status: Status,
    #[serde(flatten)]
    order: Order,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Status {
    Pending,
    Processing,
    Succeeded,
    Expired,
}

impl Api for VonPay {
    fn route(&mut self, request: &Request) -> Option<Answer> {
        Some(match (request.method(), request.segments().as_slice()) {
            ("POST", ["v1" | "api", "sessions"]) => self.create(request),
            ("GET", ["v1", "sessions", id]) => self.read(request, id),
            ("GET", ["api", "checkout", "session"]) => self.show_buyer(request),
            ("POST", ["api", "checkout", "init"]) => {
                self.advance(request, Status::Pending, Status::Processing)
            }
            ("POST", ["api", "checkout", "complete"] | ["api", "webhooks", _, ..]) => {
                self.advance(request, Status::Processing, Status::Succeeded)
            }
            ("POST", ["api", "checkout", "client-error"] | ["api", "csp-report"]) => {
                self.report(request)
            }
            ("POST", ["api", "merchant-accounts"]) => self.add_merchant(request),
            ("POST", ["api", "admin", _, ..]) | (_, ["api", "cron", _, ..]) => {
                Ok(self.totals(request.now))
            }
            ("GET", ["api", "health"]) if request.query("deep").as_deref() == Some("true") => {
                Ok(self.totals(request.now))
            }
            ("GET", ["api", "health"]) => Ok(Reply::ok(json!({ "status": "ok" }))),
            _ => return None,
        })
    }

    fn envelope(&self, fault: &Fault) -> Value {
        json!({
            "error": fault.status.canonical_reason(),
            "code": fault.code,
            "fix": fault.message,
            "docs": "https://docs.example/errors",
        })
    }
}

impl Order {
    fn check(&self, tenant: &Tenant) -> Checked {
        fault::require(self.amount > 0, "amount must be above 0")?;
        fault::capitals("currency", &self.currency, 3)?;
        let schemes: &[&str] = if tenant.test_mode { &["http", "https"] } else { &["https"] };
        fault::optional(&self.success_url, |url| fault::url("successUrl", url, schemes))?;
        fault::optional(&self.cancel_url, |url| fault::url("cancelUrl", url, schemes))?;
        fault::optional(&self.buyer_name, |name| fault::text("buyerName", name, 200))?;
        fault::optional(&self.buyer_email, |email| fault::email("buyerEmail", email))?;
        let items = &self.line_items;
        fault::require(
            items.len() <= MAX_LINE_ITEMS,
            format!("lineItems may have {MAX_LINE_ITEMS} entries"),
        )?;
        items.iter().try_for_each(|item| fault::text("a line item's name", &item.name, 200))?;
        let total: u64 =
            items.iter().map(|item| u64::from(item.quantity) * u64::from(item.unit_amount)).sum();
        let adds_up = items.is_empty() || total == u64::from(self.amount);
        fault::require(adds_up, format!("lineItems add up to {total}, not to amount"))
    }
}

impl Session {
    fn status_at(&self, now: Timestamp) -> Status {
        let lapsed = self.status != Status::Succeeded && now >= self.expires_at;
        if lapsed { Status::Expired } else { self.status }
    }
}

impl VonPay {
    fn create(&mut self, request: &Request) -> Answer {
        let (tenant, order) = (request.tenant(), request.json::<Order>()?);
        order.check(&tenant)?;
        let is_served = request.header("von-pay-version").is_none_or(|its| its == API_VERSION);
        fault::require(is_served, format!("the only Von-Pay-Version is {API_VERSION}"))?;
        let idempotency_key = request.header("idempotency-key").map(str::to_owned);
        fault::optional(&idempotency_key, |key| fault::text("Idempotency-Key", key, 255))?;
        let is_retry =
            |its: &&Session| its.idempotency_key == idempotency_key && its.tenant == tenant;
        if let Some(first) =
            idempotency_key.as_ref().and_then(|_| self.sessions.iter().find(is_retry))
        {
            if first.order != order {
                return Err(Fault::conflict(
                    "idempotency_conflict",
                    "use a new Idempotency-Key for a new order",
                ));
            }
            return Ok(Reply::ok(json!(first)));
        }
        let mode = if tenant.test_mode { "test" } else { "live" };
        let id = format!("vp_cs_{mode}_{:016x}", random());
        Ok(Reply::created(json!(self.sessions.add(Session {
            tenant,
            idempotency_key,
            checkout_url: format!("https://checkout.example/checkout?session={id}"),
            id,
            expires_at: request.now + SESSION_LIFE,
            status: Status::Pending,
            order,
        }))))
    }

    fn read(&mut self, request: &Request, id: &str) -> Answer {
        let session = self.session(id, request.now)?;
        if session.tenant != request.tenant() {
            return Err(Fault::not_found("session"));
        }
        Ok(Reply::ok(json!(session)))
    }

    /// The checkout page has no key: knowing the id shows it what there is to pay.
    fn show_buyer(&mut self, request: &Request) -> Answer {
        let id = request.query("session").ok_or_else(|| Fault::invalid("send ?session=ID"))?;
        let Session { order, status, .. } = self.session(&id, request.now)?;
        Ok(Reply::ok(
            json!({ "amount": order.amount, "currency": order.currency, "status": status }),
        ))
    }

    fn advance(&mut self, request: &Request, from: Status, to: Status) -> Answer {
        #[derive(Deserialize)]
        struct Step {
            session: String,
        }
        let session = self.session(&request.json::<Step>()?.session, request.now)?;
        if session.status != from && session.status != to {
            let message = format!("the session is {}, not {}", json!(session.status), json!(from));
            return Err(Fault::conflict("session_wrong_state", message));
        }
        session.status = to;
        Ok(Reply::ok(json!({ "id": session.id, "status": to })))
    }

    fn session(&mut self, id: &str, now: Timestamp) -> Result<&mut Session, Fault> {
        let session = self.sessions.find("session", |session| session.id == id)?;
        session.status = session.status_at(now);
        Ok(session)
    }

    fn report(&mut self, request: &Request) -> Answer {
        request.json::<serde_json::Map<String, Value>>()?;
        self.error_reports += 1;
        Ok(Reply::ok(json!({ "received": self.error_reports })))
    }

    fn add_merchant(&mut self, request: &Request) -> Answer {
        #[derive(Deserialize)]
        struct Application {
            name: String,
        }
        let Application { name } = request.json()?;
        fault::text("name", &name, 120)?;
        let name = self.merchants.add(name);
        Ok(Reply::created(json!({ "id": uuid(), "name": name, "status": "pending_approval" })))
    }

    /// The page names no admin or cron task, so each of them reports what the service holds.
    fn totals(&self, now: Timestamp) -> Reply {
        let count =
            |status| self.sessions.iter().filter(|its| its.status_at(now) == status).count();
        Reply::ok(json!({
            "status": "ok",
            "sessions": {
                "open": count(Status::Pending) + count(Status::Processing),
                "succeeded": count(Status::Succeeded),
                "expired": count(Status::Expired),
            },
            "merchants": self.merchants.iter().count(),
            "errorReports": self.error_reports,
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::example::testing::Client;

    fn order(amount: u32) -> Value {
        json!({ "amount": amount, "currency": "USD" })
    }

    #[test]
    fn a_session_is_read_only_in_the_mode_that_made_it() {
        let mut client = Client::new();
        let id = client.set("x-headgate-mode", "test").post("/v1/sessions", order(1499)).text("id");
        assert!(id.starts_with("vp_cs_test_"));
        let target = format!("/v1/sessions/{id}");
        assert_eq!(client.get(&target).body["amount"], 1499);
        assert_eq!(client.set("x-headgate-mode", "live").get(&target).status, 404);
    }

    #[test]
    fn an_idempotency_key_belongs_to_one_order() {
        let mut client = Client::new();
        let id = client.set("idempotency-key", "k").post("/v1/sessions", order(5)).text("id");
        assert_eq!(client.post("/v1/sessions", order(5)).text("id"), id);
        assert_eq!(client.post("/v1/sessions", order(6)).text("code"), "idempotency_conflict");
    }

    #[test]
    fn a_checkout_completes_only_after_it_starts_and_before_it_expires() {
        let mut client = Client::new();
        let [paid, left] = [(); 2]
            .map(|()| json!({ "session": client.post("/v1/sessions", order(5)).text("id") }));
        assert_eq!(client.post("/api/checkout/complete", paid.clone()).status, 409);
        client.post("/api/checkout/init", paid.clone());
        assert_eq!(client.post("/api/checkout/complete", paid).text("status"), "succeeded");
        client.now += SESSION_LIFE;
        assert_eq!(client.post("/api/checkout/init", left).status, 409);
        let totals = client.get("/api/health?deep=true").body;
        assert_eq!(totals["sessions"], json!({ "open": 0, "succeeded": 1, "expired": 1 }));
    }

    #[test]
    fn line_items_must_add_up() {
        let mut order = order(10);
        order["lineItems"] = json!([{ "name": "Widget", "quantity": 3, "unitAmount": 4 }]);
        let reply = Client::new().post("/v1/sessions", order);
        assert_eq!(reply.text("fix"), "lineItems add up to 12, not to amount");
    }
}
