//! Name screening that tells the caller how much quota is left, as the proxy reports it.

use jiff::civil::Date;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::example::{
    fault::{self, Fault},
    reply::Reply,
    request::Request,
    service::{Answer, Api},
    watchlist::{self, Group, LIKENESS},
};

#[derive(Default)]
pub struct Matchstra {
    screenings: u64,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Screening {
    name: String,
    entity_type: Option<Group>,
    date_of_birth: Option<Date>,
}

impl Api for Matchstra {
    fn route(&mut self, request: &Request) -> Option<Answer> {
        match (request.method(), request.segments().as_slice()) {
            ("POST", ["api", "Screening", "screen"]) => Some(self.screen(request)),
            _ => None,
        }
    }

    fn envelope(&self, fault: &Fault) -> Value {
        json!({ "success": false, "message": "Validation failed", "data": null, "errors": [fault.message] })
    }
}

impl Matchstra {
    fn screen(&mut self, request: &Request) -> Answer {
        let Screening { name, entity_type, date_of_birth } = request.json()?;
        fault::text("name", &name, 200)?;
        let born = date_of_birth.map(|date| date.year().unsigned_abs());
        let matches: Vec<_> = watchlist::by_name(&name, LIKENESS)
            .filter(|entry| entity_type.is_none_or(|group| group == entry.group_type))
            .filter(|entry| born.is_none() || born == entry.birth_year)
            .collect();
        self.screenings += 1;
        Ok(Reply::ok(json!({
            "success": true,
            "message": "Screening completed successfully",
            "data": {
                "id": self.screenings,
                "hasMatch": !matches.is_empty(),
                "matches": matches,
                "remainingRequests": request.quota_remaining(),
            },
        })))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::example::testing::Client;

    const SCREEN: &str = "/api/Screening/screen";

    #[test]
    fn remaining_requests_is_what_the_proxy_said() {
        let mut client = Client::new();
        client.set("x-headgate-quota-remaining", "485");
        let reply =
            client.post(SCREEN, json!({ "name": "Exposed Sample", "entityType": "Individual" }));
        assert_eq!(reply.body["data"]["remainingRequests"], 485);
        assert_eq!(reply.body["data"]["hasMatch"], true);
    }

    #[test]
    fn another_birth_year_is_no_match() {
        let body = json!({ "name": "Exposed Sample", "dateOfBirth": "1999-01-01" });
        assert_eq!(Client::new().post(SCREEN, body).body["data"]["hasMatch"], false);
    }
}
