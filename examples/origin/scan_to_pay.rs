//! Payment codes: a merchant creates one, a buyer pays it, and the merchant polls for the result.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::example::{
    fault::{self, Fault},
    records::{Records, random},
    reply::Reply,
    request::{Request, Tenant},
    service::{Answer, Api},
};

#[derive(Default)]
pub struct ScanToPay {
    codes: Records<Code>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Code {
    #[serde(skip)]
    tenant: Tenant,
    code: String,
    merchant_reference: String,
    amount_cents: u64,
    status: Status,
}

#[derive(PartialEq, Serialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
enum Status {
    Pending,
    EndSuccess,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct NewCode {
    merchant_reference: String,
    amount: f64,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Purchase {
    /// Pays the code with this reference, or makes a sale of its own if there is none.
    merchant_reference: String,
    card_token: String,
    msisdn: String,
    cart_items: Vec<CartItem>,
}

#[derive(Deserialize)]
struct CartItem {
    #[serde(rename = "type")]
    kind: String,
    amount: f64,
}

impl Api for ScanToPay {
    fn route(&mut self, request: &Request) -> Option<Answer> {
        Some(match (request.method(), request.segments().as_slice()) {
            ("POST", ["code", "create"]) => self.create(request),
            ("GET", ["code", "queryRef", reference]) => {
                self.find(request, reference).map(|code| Reply::ok(json!(code)))
            }
            ("POST", ["purchase"]) => self.purchase(request),
            _ => return None,
        })
    }

    fn envelope(&self, fault: &Fault) -> Value {
        json!({ "status": fault.code.to_uppercase(), "message": fault.message })
    }
}

impl ScanToPay {
    fn create(&mut self, request: &Request) -> Answer {
        let NewCode { merchant_reference, amount } = request.json()?;
        Ok(Reply::ok(json!(self.open(request, merchant_reference, cents(amount)?)?)))
    }

    fn purchase(&mut self, request: &Request) -> Answer {
        let Purchase { merchant_reference, card_token, msisdn, cart_items } = request.json()?;
        fault::text("cardToken", &card_token, 64)?;
        fault::digits("msisdn", &msisdn, 11)?;
        fault::require(!cart_items.is_empty(), "cartItems must not be empty")?;
        let mut total = 0;
        for item in &cart_items {
            // One spelling for each type, so that `airtime` cannot pass a limit on `AIRTIME`.
            let known = ["AIRTIME", "AIRTIME_BUNDLE", "GOODS"].contains(&item.kind.as_str());
            fault::require(known, "type must be AIRTIME, AIRTIME_BUNDLE or GOODS")?;
            total += cents(item.amount)?;
        }
        let code = self.open(request, merchant_reference, total)?;
        code.status = Status::EndSuccess;
        Ok(Reply::ok(json!(code)))
    }

    /// A retry with the same reference gets the same code.
    fn open(
        &mut self,
        request: &Request,
        reference: String,
        amount_cents: u64,
    ) -> Result<&mut Code, Fault> {
        fault::text("merchantReference", &reference, 64)?;
        match self.find(request, &reference) {
            Ok(code) if code.amount_cents == amount_cents => self.find(request, &reference),
            Ok(_) => {
                Err(Fault::conflict("amount_mismatch", "this merchantReference has another amount"))
            }
            Err(_) => Ok(self.codes.add(Code {
                tenant: request.tenant(),
                code: format!("{:010}", random() % 10_000_000_000),
                merchant_reference: reference,
                amount_cents,
                status: Status::Pending,
            })),
        }
    }

    fn find(&mut self, request: &Request, reference: &str) -> Result<&mut Code, Fault> {
        let tenant = request.tenant();
        let wanted = |code: &Code| code.merchant_reference == reference && code.tenant == tenant;
        self.codes.find("merchantReference", wanted)
    }
}

fn cents(rand: f64) -> Result<u64, Fault> {
    fault::require((0.01..=1_000_000.0).contains(&rand), "amount must be from 0.01 to 1000000")?;
    Ok((rand * 100.0).round() as u64)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::example::testing::Client;

    fn purchase(amounts: &[f64]) -> Value {
        let items: Value =
            amounts.iter().map(|its| json!({ "type": "AIRTIME", "amount": its })).collect();
        json!({ "merchantReference": "r1", "cardToken": "c1", "msisdn": "27000000001", "cartItems": items })
    }

    #[test]
    fn a_code_is_pending_until_a_cart_of_its_amount_pays_it() {
        let mut client = Client::new();
        let new = json!({ "merchantReference": "r1", "amount": 0.3 });
        let code = client.post("/code/create", new.clone()).text("code");
        assert_eq!(client.post("/code/create", new).text("code"), code);
        assert_eq!(client.post("/purchase", purchase(&[0.1])).text("status"), "AMOUNT_MISMATCH");
        assert_eq!(client.get("/code/queryRef/r1").text("status"), "PENDING");
        assert_eq!(client.post("/purchase", purchase(&[0.1, 0.2])).text("code"), code);
        assert_eq!(client.get("/code/queryRef/r1").text("status"), "END_SUCCESS");
    }
}
