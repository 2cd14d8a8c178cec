//! Banking: sign-up, accounts, transfers and identity checks. Amounts are in kobo.

use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::example::{
    fault::{self, Fault},
    records::{Records, random, seed, uuid},
    reply::Reply,
    request::{Request, Tenant},
    service::{Answer, Api},
};

/// Play money, so that there is something to transfer.
const OPENING_BALANCE: u64 = 1_000_000;

#[derive(Default)]
pub struct UnionBank {
    signups: Records<Signup>,
    accounts: Records<Account>,
}

#[derive(Deserialize)]
struct Signup {
    email: String,
    #[serde(default)]
    code: String,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Account {
    #[serde(skip)]
    tenant: Tenant,
    account_number: String,
    account_name: String,
    balance: u64,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Transfer {
    source_account: String,
    destination_account: String,
    amount: u64,
}

impl Api for UnionBank {
    fn route(&mut self, request: &Request) -> Option<Answer> {
        Some(match (request.method(), request.segments().as_slice()) {
            ("POST", ["api", "Auth", "register"]) => self.register(request),
            ("POST", ["api", "Auth", "verifyEmailCode"]) => self.verify_email(request),
            ("POST", ["api", "v1", "accounts"]) => self.open(request),
            (
                "GET",
                ["api", "v1", "accounts", number] | ["api", "v1", "accounts", number, "balance"],
            ) => self.own(request, number).map(|account| Reply::ok(json!(account))),
            ("POST", ["api", "v1", "payments", "transfer"]) => self.transfer(request),
            ("POST", ["api", "v1", "payments", "account-enquiry"]) => self.enquire(request),
            ("POST", ["api", "v1", "kyc", kind @ ("bvn" | "nin"), "verify"]) => {
                look_up(request, kind, 11, "Person")
            }
            ("POST", ["api", "v1", "kyc", "cac", "lookup"]) => {
                look_up(request, "rcNumber", 7, "Company")
            }
            _ => return None,
        })
    }
}

impl UnionBank {
    /// This service sends no mail, so the code comes back in the response.
    fn register(&mut self, request: &Request) -> Answer {
        let Signup { email, .. } = request.json()?;
        fault::email("email", &email)?;
        let signup =
            self.signups.add(Signup { email, code: format!("{:06}", random() % 1_000_000) });
        Ok(Reply::created(json!({ "email": signup.email, "code": signup.code })))
    }

    fn verify_email(&mut self, request: &Request) -> Answer {
        let Signup { email, code } = request.json()?;
        let latest = self.signups.find("sign-up", |signup| signup.email == email);
        fault::require(latest.is_ok_and(|signup| signup.code == code), "wrong email or code")?;
        Ok(Reply::ok(json!({ "email": email, "verified": true })))
    }

    fn open(&mut self, request: &Request) -> Answer {
        let account_name = member(request, "accountName")?;
        fault::text("accountName", &account_name, 100)?;
        Ok(Reply::created(json!(self.accounts.add(Account {
            tenant: request.tenant(),
            account_number: format!("{:010}", random() % 10_000_000_000),
            account_name,
            balance: OPENING_BALANCE,
        }))))
    }

    fn transfer(&mut self, request: &Request) -> Answer {
        let Transfer { source_account, destination_account, amount } = request.json()?;
        fault::require(amount > 0, "amount must be above 0")?;
        fault::require(source_account != destination_account, "the two accounts must differ")?;
        // Checked before any money moves.
        self.payee(request, &destination_account)?;
        let source = self.own(request, &source_account)?;
        let too_little =
            || Fault::bad_request("insufficient_funds", "the balance is below the amount");
        let balance = source.balance.checked_sub(amount).ok_or_else(too_little)?;
        source.balance = balance;
        self.payee(request, &destination_account)?.balance += amount;
        Ok(Reply::ok(json!({ "reference": uuid(), "status": "SUCCESSFUL", "balance": balance })))
    }

    fn enquire(&mut self, request: &Request) -> Answer {
        let payee = self.payee(request, &member(request, "accountNumber")?)?;
        Ok(Reply::ok(
            json!({ "accountNumber": payee.account_number, "accountName": payee.account_name }),
        ))
    }

    /// Anyone's account, in the caller's mode.
    fn payee(&mut self, request: &Request, number: &str) -> Result<&mut Account, Fault> {
        fault::digits("an account number", number, 10)?;
        let test_mode = request.tenant().test_mode;
        self.accounts.find("account", |its| {
            its.account_number == number && its.tenant.test_mode == test_mode
        })
    }

    fn own(&mut self, request: &Request, number: &str) -> Result<&mut Account, Fault> {
        let account = self.payee(request, number)?;
        if account.tenant == request.tenant() {
            Ok(account)
        } else {
            Err(Fault::not_found("account"))
        }
    }
}

/// The made-up register holds every number that does not end in 0.
fn look_up(request: &Request, field: &str, digits: usize, holder: &str) -> Answer {
    let number = member(request, field)?;
    fault::digits(field, &number, digits)?;
    let name =
        (!number.ends_with('0')).then(|| format!("Sample {holder} {}", seed(&number) % 1000));
    Ok(Reply::ok(json!({ "verified": name.is_some(), "name": name })))
}

fn member(request: &Request, name: &str) -> Result<String, Fault> {
    let body: serde_json::Value = request.json()?;
    let text = body[name].as_str().map(str::to_owned);
    text.ok_or_else(|| Fault::invalid(format!("{name} must be a string")))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::example::testing::Client;

    #[test]
    fn a_transfer_moves_only_the_callers_own_money() {
        let mut client = Client::new();
        let new = json!({ "accountName": "Sample" });
        let [from, to] =
            [(); 2].map(|()| client.post("/api/v1/accounts", new.clone()).text("accountNumber"));
        let pay = |client: &mut Client, amount: u64| {
            let body = json!({ "sourceAccount": from, "destinationAccount": to, "amount": amount });
            client.post("/api/v1/payments/transfer", body)
        };
        assert_eq!(pay(&mut client, 400).body["balance"], OPENING_BALANCE - 400);
        assert_eq!(pay(&mut client, OPENING_BALANCE).text("error"), "insufficient_funds");
        assert_eq!(
            client.get(&format!("/api/v1/accounts/{to}")).body["balance"],
            OPENING_BALANCE + 400
        );
        assert_eq!(pay(client.set("x-headgate-account", "other"), 1).status, 404);
    }

    #[test]
    fn only_the_issued_code_verifies_an_email() {
        let mut client = Client::new();
        let issued = client.post("/api/Auth/register", json!({ "email": "a@example.com" })).body;
        let guess = json!({ "email": "a@example.com", "code": "guess" });
        assert_eq!(client.post("/api/Auth/verifyEmailCode", guess).status, 400);
        assert_eq!(client.post("/api/Auth/verifyEmailCode", issued).body["verified"], true);
    }
}
