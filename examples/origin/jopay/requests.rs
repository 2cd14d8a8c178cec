//! Requests for payment to a merchant: create, read, list and cancel.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{
    JoPay, listing,
    merchants::{Merchant, Onboarding},
    ok,
};
use crate::example::{
    fault::{self, Checked, Fault},
    records::uuid,
    reply::Reply,
    request::{Request, Tenant},
    service::Answer,
};

#[derive(Serialize)]
pub struct PaymentRequest {
    #[serde(skip)]
    tenant: Tenant,
    pub request_id: String,
    pub merchant_id: String,
    #[serde(flatten)]
    pub price: Price,
    pub status: Status,
    created_at: Timestamp,
    test_mode: bool,
}

#[derive(Deserialize, Serialize)]
pub struct Price {
    /// In the currency's smallest unit.
    pub amount: u32,
    pub currency: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Pending,
    Paid,
    Cancelled,
}

#[derive(Deserialize)]
pub struct ForMerchant {
    pub merchant_id: String,
}

impl Price {
    pub fn read(request: &Request) -> Result<Self, Fault> {
        let price: Self = request.json()?;
        fault::require(price.amount > 0, "amount must be above 0")?;
        fault::optional(&price.currency, |code| fault::capitals("currency", code, 3))?;
        Ok(price)
    }
}

impl PaymentRequest {
    pub fn new(request: &Request, merchant: &Merchant) -> Result<Self, Fault> {
        if merchant.onboarding_status == Onboarding::Incomplete {
            let message = "the merchant must first finish onboarding";
            return Err(Fault::bad_request("merchant_onboarding_incomplete", message));
        }
        let (tenant, mut price) = (merchant.tenant(), Price::read(request)?);
        price.currency = price.currency.or_else(|| merchant.profile.display_currency.clone());
        Ok(Self {
            test_mode: tenant.test_mode,
            tenant,
            request_id: uuid(),
            merchant_id: merchant.merchant_id.clone(),
            price,
            status: Status::Pending,
            created_at: request.now,
        })
    }

    /// Closing it the same way twice is harmless.
    pub fn close(&mut self, status: Status) -> Checked {
        if self.status != Status::Pending && self.status != status {
            return Err(Fault::conflict("request_closed", "the request is no longer pending"));
        }
        self.status = status;
        Ok(())
    }
}

impl JoPay {
    pub(super) fn create_request(&mut self, request: &Request) -> Answer {
        let (tenant, ForMerchant { merchant_id }) = (request.tenant(), request.json()?);
        let wanted = |its: &Merchant| {
            its.merchant_id == merchant_id && its.tenant().account == tenant.account
        };
        let merchant = self.merchants.find("merchant", wanted)?;
        if merchant.tenant() != tenant {
            let message = "the key and the merchant must both be live or both be test";
            return Err(Fault::bad_request("merchant_mode_mismatch", message));
        }
        Ok(Reply::created(ok(self.requests.add(PaymentRequest::new(request, merchant)?))))
    }

    pub(super) fn get_request(&mut self, request: &Request, id: &str) -> Answer {
        Ok(Reply::ok(ok(self.own_request(request, id)?)))
    }

    pub(super) fn cancel_request(&mut self, request: &Request, id: &str) -> Answer {
        let payment = self.own_request(request, id)?;
        payment.close(Status::Cancelled)?;
        Ok(Reply::ok(ok(payment)))
    }

    pub(super) fn list_requests(&self, request: &Request) -> Answer {
        let (tenant, merchant) = (request.tenant(), request.query("merchant_id"));
        let wanted = self.requests.iter().filter(|its| {
            its.tenant == tenant && merchant.as_ref().is_none_or(|id| *id == its.merchant_id)
        });
        listing(request, "requests", wanted)
    }

    fn own_request(&mut self, request: &Request, id: &str) -> Result<&mut PaymentRequest, Fault> {
        let tenant = request.tenant();
        self.requests.find("request", |its| its.request_id == id && its.tenant == tenant)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use crate::example::testing::Client;

    const CREATE: &str = "/api/v1/requests/create";

    #[test]
    fn a_request_needs_an_onboarded_merchant_of_the_same_mode() {
        let mut client = Client::new();
        let merchant = client.post("/api/v1/merchants", json!({ "display_currency": "EUR" }));
        let body = json!({ "merchant_id": merchant.text("merchant_id"), "amount": 500 });
        assert_eq!(
            client.post(CREATE, body.clone()).text("error"),
            "merchant_onboarding_incomplete"
        );

        client.post("/merchant/onboarding", body.clone());
        let created = client.post(CREATE, body.clone());
        assert_eq!(created.text("currency"), "EUR");
        let cancel = format!("/api/v1/requests/{}/cancel", created.text("request_id"));
        assert_eq!(client.post(&cancel, json!({})).text("status"), "cancelled");

        client.set("x-headgate-mode", "test");
        assert_eq!(client.post(CREATE, body).text("error"), "merchant_mode_mismatch");
        assert_eq!(client.post(&cancel, json!({})).status, 404);
    }
}
