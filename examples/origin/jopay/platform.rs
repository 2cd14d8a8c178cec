//! The routes behind the pay page, the merchant dashboard and the partner portal.

use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{
    JoPay,
    merchants::Merchant,
    ok,
    requests::{ForMerchant, PaymentRequest, Price, Status},
};
use crate::example::{
    fault::{self, Checked, Fault},
    records::{Records, seed, uuid},
    reply::Reply,
    request::{Request, Tenant},
    service::Answer,
};

#[derive(Default)]
pub struct Platform {
    sessions: Records<Session>,
    plans: Records<RecurringPlan>,
    webhooks: Records<Webhook>,
    /// Numbers the events, reports and invites, which this service accepts and sends nowhere.
    receipts: u64,
}

struct Session {
    token: String,
    merchant_id: String,
}

#[derive(Serialize)]
struct RecurringPlan {
    plan_id: String,
    merchant_id: String,
    #[serde(flatten)]
    price: Price,
    status: PlanStatus,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum PlanStatus {
    Active,
    Paused,
    Cancelled,
}

struct Webhook {
    tenant: Tenant,
    url: String,
}

/// The one-field bodies of these routes.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Fields {
    name: String,
    reason: String,
    email: String,
    tx_hash: String,
    display_currency: String,
    url: String,
}

impl JoPay {
    pub(super) fn route_platform(&mut self, request: &Request) -> Option<Answer> {
        Some(match (request.method(), request.segments().as_slice()) {
            ("GET", ["pay", id] | ["api", "pay", id]) => self.show_payer(id),
            ("POST", ["api", "pay", id, "proof"]) => self.take_proof(request, id),
            ("POST", ["api", "events"]) => {
                self.accept(request, |body| fault::text("name", &body.name, 80))
            }
            ("POST", ["api", "fraud-reports"]) => {
                self.accept(request, |body| fault::text("reason", &body.reason, 2000))
            }
            ("POST", ["merchant", "onboarding"]) => self.onboard(request),
            ("POST", ["api", "merchant", "requests"]) => self.request_payment(request),
            ("POST", ["api", "merchant", "invites"]) => {
                self.signed_in(request).map(drop).and_then(|()| self.invite(request))
            }
            ("POST", ["api", "merchant", "recurring"]) => self.start_plan(request),
            ("POST", ["api", "merchant", "recurring", id, "pause"]) => {
                self.move_plan(request, id, PlanStatus::Paused)
            }
            ("POST", ["api", "merchant", "recurring", id, "resume"]) => {
                self.move_plan(request, id, PlanStatus::Active)
            }
            ("POST", ["api", "merchant", "recurring", id, "cancel"]) => {
                self.move_plan(request, id, PlanStatus::Cancelled)
            }
            ("PUT", ["api", "merchant", "settings"]) => self.change_settings(request),
            ("GET", ["api", "merchant", "dashboard"]) => self.dashboard(request),
            ("POST", ["api", "portal", "invites"]) => self.invite(request),
            ("POST", ["api", "portal", "fx", "refresh"]) => Ok(exchange_rate(request)),
            ("PUT", ["api", "portal", "webhook"]) => self.set_webhook(request),
            ("POST", ["api", "portal", "webhook", "test"]) => self.preview_webhook(request),
            _ => return None,
        })
    }

    fn show_payer(&mut self, id: &str) -> Answer {
        let PaymentRequest { price, status, .. } =
            self.requests.find("request", |its| its.request_id == id)?;
        Ok(Reply::ok(ok(
            json!({ "amount": price.amount, "currency": price.currency, "status": status }),
        )))
    }

    fn take_proof(&mut self, request: &Request, id: &str) -> Answer {
        fault::prefixed_hex("tx_hash", &request.json::<Fields>()?.tx_hash, 64)?;
        self.requests.find("request", |its| its.request_id == id)?.close(Status::Paid)?;
        self.show_payer(id)
    }

    fn accept(&mut self, request: &Request, check: fn(&Fields) -> Checked) -> Answer {
        check(&request.json()?)?;
        self.platform.receipts += 1;
        Ok(Reply::new(StatusCode::ACCEPTED, ok(json!({ "receipt": self.platform.receipts }))))
    }

    fn invite(&mut self, request: &Request) -> Answer {
        self.accept(request, |body| fault::email("email", &body.email))
    }

    /// Stands in for the sign-up pages, and gives the value for the `merchant_session` cookie.
    /// A merchant always gets the same one, so signing in again starts no fresh allowance.
    fn onboard(&mut self, request: &Request) -> Answer {
        let ForMerchant { merchant_id } = request.json()?;
        self.merchants.find("merchant", |its| its.merchant_id == merchant_id)?.finish_onboarding();
        let sessions = &mut self.platform.sessions;
        let token = match sessions.find("session", |its| its.merchant_id == merchant_id) {
            Ok(session) => session.token.clone(),
            Err(_) => sessions.add(Session { token: uuid(), merchant_id }).token.clone(),
        };
        Ok(Reply::ok(ok(json!({ "merchant_session": token }))))
    }

    fn signed_in(&mut self, request: &Request) -> Result<&mut Merchant, Fault> {
        let token = request.cookie("merchant_session");
        let Some(session) =
            self.platform.sessions.iter().find(|its| Some(its.token.as_str()) == token)
        else {
            let message = "send the merchant_session cookie from POST /merchant/onboarding";
            return Err(Fault::new(StatusCode::UNAUTHORIZED, "unauthorized", message));
        };
        self.merchants.find("merchant", |its| its.merchant_id == session.merchant_id)
    }

    fn request_payment(&mut self, request: &Request) -> Answer {
        let payment = PaymentRequest::new(request, self.signed_in(request)?)?;
        Ok(Reply::created(ok(self.requests.add(payment))))
    }

    fn start_plan(&mut self, request: &Request) -> Answer {
        let plan = RecurringPlan {
            plan_id: uuid(),
            merchant_id: self.signed_in(request)?.merchant_id.clone(),
            price: Price::read(request)?,
            status: PlanStatus::Active,
        };
        Ok(Reply::created(ok(self.platform.plans.add(plan))))
    }

    fn move_plan(&mut self, request: &Request, id: &str, status: PlanStatus) -> Answer {
        let merchant_id = self.signed_in(request)?.merchant_id.clone();
        let plan = self
            .platform
            .plans
            .find("plan", |its| its.plan_id == id && its.merchant_id == merchant_id)?;
        if plan.status == PlanStatus::Cancelled {
            return Err(Fault::conflict("plan_cancelled", "a cancelled plan cannot change"));
        }
        plan.status = status;
        Ok(Reply::ok(ok(plan)))
    }

    fn change_settings(&mut self, request: &Request) -> Answer {
        let merchant = self.signed_in(request)?;
        let currency = request.json::<Fields>()?.display_currency;
        fault::capitals("display_currency", &currency, 3)?;
        merchant.profile.display_currency = Some(currency);
        Ok(Reply::ok(ok(merchant)))
    }

    fn dashboard(&mut self, request: &Request) -> Answer {
        let merchant_id = self.signed_in(request)?.merchant_id.clone();
        let count = |status| {
            self.requests
                .iter()
                .filter(|its| its.merchant_id == merchant_id && its.status == status)
                .count()
        };
        Ok(Reply::ok(ok(json!({ "pending": count(Status::Pending), "paid": count(Status::Paid) }))))
    }

    fn set_webhook(&mut self, request: &Request) -> Answer {
        let url = request.json::<Fields>()?.url;
        fault::url("url", &url, &["https"])?;
        let webhook = self.platform.webhooks.add(Webhook { tenant: request.tenant(), url });
        Ok(Reply::ok(ok(json!({ "url": webhook.url }))))
    }

    /// Shows the delivery instead of making it: this service calls no one.
    fn preview_webhook(&mut self, request: &Request) -> Answer {
        let tenant = request.tenant();
        let webhook = self.platform.webhooks.find("webhook", |its| its.tenant == tenant)?;
        let event: Value = json!({ "type": "test", "requested_by": request.key_id() });
        Ok(Reply::ok(ok(json!({ "url": webhook.url, "event": event }))))
    }
}

/// A made-up rate that moves with the clock.
fn exchange_rate(request: &Request) -> Reply {
    let rate = format!("0.9{:03}", seed(&request.now.to_string()) % 1000);
    Reply::ok(ok(json!({ "eur_per_usdc": rate, "refreshed_at": request.now })))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::example::testing::Client;

    #[test]
    fn a_signed_in_merchant_sees_a_request_paid_once_its_proof_arrives() {
        let mut client = Client::new();
        assert_eq!(client.get("/api/merchant/dashboard").status, 401);
        let merchant = client.post("/api/v1/merchants", json!({})).body;
        let token = client.post("/merchant/onboarding", merchant).text("merchant_session");
        client.set("cookie", &format!("theme=dark; merchant_session={token}"));

        let id = client.post("/api/merchant/requests", json!({ "amount": 5 })).text("request_id");
        let proof = json!({ "tx_hash": format!("0x{}", "0".repeat(64)) });
        assert_eq!(client.post(&format!("/api/pay/{id}/proof"), proof).text("status"), "paid");
        let dashboard = client.get("/api/merchant/dashboard").body;
        assert_eq!(dashboard, json!({ "ok": true, "pending": 0, "paid": 1 }));
    }
}
