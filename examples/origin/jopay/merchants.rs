//! A partner's merchants: create, read, list, and finish onboarding.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{JoPay, listing, ok};
use crate::example::{
    fault::{self, Checked, Fault},
    records::uuid,
    reply::Reply,
    request::{Request, Tenant},
    service::Answer,
};

const PARTNER_CURRENCY: &str = "USD";
const ONBOARDING_URL: &str = "https://app.example/merchant/onboarding";

#[derive(Serialize)]
pub struct Merchant {
    pub merchant_id: String,
    #[serde(flatten)]
    pub profile: Profile,
    pub onboarding_status: Onboarding,
    /// The partner's account.
    home_portal: String,
    disabled: bool,
    created_at: Timestamp,
    test_mode: bool,
    onboarding_url: Option<&'static str>,
}

#[derive(Deserialize, Serialize)]
pub struct Profile {
    email: Option<String>,
    display_name: Option<String>,
    business_name: Option<String>,
    country: Option<String>,
    phone: Option<String>,
    website: Option<String>,
    instagram: Option<String>,
    industry: Option<String>,
    #[serde(default)]
    account_type: AccountType,
    wallet_address: Option<String>,
    pub display_currency: Option<String>,
}

#[derive(Default, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
enum AccountType {
    #[default]
    Consumer,
    Business,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Onboarding {
    Incomplete,
    Complete,
}

impl Profile {
    fn check(&self) -> Checked {
        for (field, value, max) in [
            ("display_name", &self.display_name, 120),
            ("business_name", &self.business_name, 120),
            ("phone", &self.phone, 32),
            ("website", &self.website, 200),
            ("instagram", &self.instagram, 200),
            ("industry", &self.industry, 80),
        ] {
            fault::optional(value, |value| fault::text(field, value, max))?;
        }
        fault::optional(&self.email, |email| fault::email("email", email))?;
        fault::optional(&self.country, |code| fault::capitals("country", code, 2))?;
        fault::optional(&self.display_currency, |code| {
            fault::capitals("display_currency", code, 3)
        })?;
        fault::optional(&self.wallet_address, |wallet| {
            fault::prefixed_hex("wallet_address", wallet, 40)
        })
    }
}

impl Merchant {
    pub fn tenant(&self) -> Tenant {
        Tenant { account: self.home_portal.clone(), test_mode: self.test_mode }
    }

    pub fn finish_onboarding(&mut self) {
        self.onboarding_status = Onboarding::Complete;
        self.onboarding_url = None;
    }
}

impl JoPay {
    pub(super) fn create_merchant(&mut self, request: &Request) -> Answer {
        let (tenant, mut profile) = (request.tenant(), request.json::<Profile>()?);
        profile.check()?;
        profile.display_currency.get_or_insert_with(|| PARTNER_CURRENCY.to_owned());
        profile.wallet_address = profile.wallet_address.map(|wallet| wallet.to_lowercase());
        let wallet = &profile.wallet_address;
        let owner = self
            .merchants
            .iter()
            .find(|its| wallet.is_some() && its.profile.wallet_address == *wallet);
        match owner {
            Some(owner) if owner.tenant() == tenant => {
                let mut body = ok(owner);
                body["idempotent_replay"] = true.into();
                Ok(Reply::ok(body))
            }
            Some(_) => {
                Err(Fault::conflict("wallet_address_conflict", "this wallet_address is taken"))
            }
            None => Ok(Reply::created(ok(self.merchants.add(Merchant {
                merchant_id: uuid(),
                profile,
                onboarding_status: Onboarding::Incomplete,
                home_portal: tenant.account,
                disabled: false,
                created_at: request.now,
                test_mode: tenant.test_mode,
                onboarding_url: Some(ONBOARDING_URL),
            })))),
        }
    }

    /// Another partner's merchant, or the other mode's, looks like one that does not exist.
    pub(super) fn get_merchant(&mut self, request: &Request, id: &str) -> Answer {
        let tenant = request.tenant();
        let wanted = |its: &Merchant| its.merchant_id == id && its.tenant() == tenant;
        Ok(Reply::ok(ok(self.merchants.find("merchant", wanted)?)))
    }

    pub(super) fn list_merchants(&self, request: &Request) -> Answer {
        let status = match request.query("onboarding_status").as_deref() {
            None => None,
            Some("complete") => Some(Onboarding::Complete),
            Some("incomplete") => Some(Onboarding::Incomplete),
            Some(_) => {
                return Err(Fault::invalid("onboarding_status must be complete or incomplete"));
            }
        };
        let (tenant, disabled) = (request.tenant(), request.parsed_query::<bool>("disabled")?);
        let wanted = self.merchants.iter().filter(|its| {
            its.tenant() == tenant
                && status.is_none_or(|status| status == its.onboarding_status)
                && disabled.is_none_or(|disabled| disabled == its.disabled)
        });
        listing(request, "merchants", wanted)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use crate::example::testing::Client;

    const MERCHANTS: &str = "/api/v1/merchants";

    #[test]
    fn each_field_rule_names_its_field() {
        for (field, value) in [
            ("email", "nobody".to_owned()),
            ("country", "nl".to_owned()),
            ("display_currency", "EURO".to_owned()),
            ("wallet_address", "0x12".to_owned()),
            ("industry", "x".repeat(81)),
        ] {
            let reply = Client::new().post(MERCHANTS, json!({ field: value }));
            assert_eq!(reply.status, 400);
            assert!(reply.text("message").starts_with(field), "{}", reply.body);
        }
    }

    #[test]
    fn a_wallet_makes_create_idempotent_for_its_owner_and_a_conflict_for_others() {
        let mut client = Client::new();
        let wallet = |digit: &str| json!({ "wallet_address": format!("0x{}", digit.repeat(40)) });
        let id = client.post(MERCHANTS, wallet("A")).text("merchant_id");
        let again = client.post(MERCHANTS, wallet("a"));
        assert_eq!(again.text("merchant_id"), id);
        assert_eq!(again.body["idempotent_replay"], true);
        assert_eq!(client.set("x-headgate-mode", "test").post(MERCHANTS, wallet("a")).status, 409);
    }

    #[test]
    fn a_live_key_never_sees_a_test_merchant() {
        let mut client = Client::new();
        let created = client.set("x-headgate-mode", "test").post(MERCHANTS, json!({}));
        assert_eq!(created.body["test_mode"], true);
        let target = format!("{MERCHANTS}/{}", created.text("merchant_id"));
        assert_eq!(client.get(&target).body, created.body);
        assert_eq!(client.set("x-headgate-mode", "live").get(&target).text("error"), "not_found");
        assert_eq!(client.get(MERCHANTS).body["merchants"], json!([]));
    }

    #[test]
    fn a_listing_says_whether_there_is_more() {
        let mut client = Client::new();
        let ids = [(); 3].map(|()| client.post(MERCHANTS, json!({})).text("merchant_id"));
        assert_eq!(client.get("/api/v1/merchants?limit=2").body["has_more"], true);
        let last = client.get("/api/v1/merchants?limit=1&offset=2").body;
        assert_eq!(last["merchants"][0]["merchant_id"], ids[2]);
        assert_eq!(last["has_more"], false);
        assert_eq!(client.get("/api/v1/merchants?limit=101").status, 400);
    }
}
