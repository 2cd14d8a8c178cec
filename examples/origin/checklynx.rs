//! Sanctions screening of one target, a batch, or the parties to a transaction.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::example::{
    fault::{self, Fault},
    records::{Page, Records, uuid},
    reply::Reply,
    request::{Request, Tenant},
    service::{Answer, Api},
    watchlist::{self, Entry, Gender, Group, LIKENESS, Source},
};

const MAX_PARTIES: usize = 100;
const MAX_BATCH: usize = 1000;
const MAX_NAME: usize = 200;
/// Customers are made in a dashboard, which this service lacks, so it knows these, with their types.
const CUSTOMERS: [(&str, Group); 2] =
    [("cust_123", Group::Individual), ("cust_456", Group::Entity)];

#[derive(Default)]
pub struct Checklynx {
    runs: Records<Run>,
}

impl Api for Checklynx {
    fn route(&mut self, request: &Request) -> Option<Answer> {
        Some(match (request.method(), request.segments().as_slice()) {
            ("POST", ["check", "sanctions_pep"]) => single(request),
            ("POST", ["check", "sanctions_pep", "batch"]) => batch(request),
            ("POST", ["check", "adv_media"]) => adverse_media(request),
            ("POST", ["transactions"]) => self.screen(request),
            ("GET", ["transactions"]) => self.list(request),
            ("GET", ["transactions", "references", reference]) => {
                self.reference(request, reference)
            }
            ("GET", ["transactions", id]) => self.run(request, id),
            _ => return None,
        })
    }
}

/// What a batch sets once, for all its targets.
#[derive(Deserialize)]
struct Controls {
    source_type: Option<Source>,
    /// From 0, the exact name, to 1, any name.
    fuzziness: Option<f64>,
    #[serde(default)]
    exclude_deceased: bool,
    /// The lists whose sanctions count. Default: all.
    sanction_sources: Option<Vec<String>>,
}

impl Controls {
    fn pass(&self, entry: &Entry) -> bool {
        let sources = self.sanction_sources.as_ref().zip(entry.sanction_source);
        self.source_type.is_none_or(|source| source == entry.source_type)
            && !(self.exclude_deceased && entry.is_deceased)
            && sources.is_none_or(|(wanted, source)| wanted.iter().any(|name| name == source))
    }
}

/// What is known of one target or party, to narrow its hits.
#[derive(Deserialize)]
struct Attributes {
    group_type: Option<Group>,
    nationality: Option<String>,
    birth_year: Option<u16>,
    gender: Option<Gender>,
}

impl Attributes {
    fn pass(&self, entry: &Entry) -> bool {
        self.group_type.is_none_or(|group| group == entry.group_type)
            && self
                .nationality
                .as_ref()
                .is_none_or(|its| its.eq_ignore_ascii_case(entry.nationality))
            && (self.birth_year.is_none() || self.birth_year == entry.birth_year)
            && (self.gender.is_none() || self.gender == entry.gender)
    }
}

#[derive(Deserialize)]
struct Target {
    request_item_id: Option<String>,
    search_term: Option<String>,
    search_identity: Option<String>,
    #[serde(flatten)]
    attributes: Attributes,
}

impl Target {
    fn hits(&self, controls: &Controls) -> Result<Vec<&'static Entry>, Fault> {
        let likeness = controls.fuzziness.map_or(LIKENESS, |fuzziness| 1.0 - fuzziness);
        fault::require((0.0..=1.0).contains(&likeness), "fuzziness must be from 0 to 1")?;
        let mut hits: Vec<_> = match (&self.search_term, &self.search_identity) {
            (Some(name), None) => {
                fault::text("search_term", name, MAX_NAME)?;
                watchlist::by_name(name, likeness).collect()
            }
            (None, Some(identity)) => watchlist::by_identity(identity).into_iter().collect(),
            _ => return Err(Fault::invalid("send exactly one of search_term and search_identity")),
        };
        hits.retain(|entry| controls.pass(entry) && self.attributes.pass(entry));
        Ok(hits)
    }
}

fn single(request: &Request) -> Answer {
    let hits = request.json::<Target>()?.hits(&request.json()?)?;
    Ok(Reply::ok(json!({ "hit_count": hits.len(), "hits": hits })))
}

fn batch(request: &Request) -> Answer {
    #[derive(Deserialize)]
    struct Batch {
        check_items: Vec<Target>,
    }
    let (Batch { check_items }, controls) = (request.json()?, request.json()?);
    let rule = format!("check_items must have 1 to {MAX_BATCH} entries");
    fault::require((1..=MAX_BATCH).contains(&check_items.len()), rule)?;
    let result = |(index, target): (usize, &Target)| {
        let hits = target.hits(&controls).map_err(|fault| at("check_items", index, fault))?;
        Ok(
            json!({ "request_item_id": target.request_item_id, "hit_count": hits.len(), "hits": hits }),
        )
    };
    let results: Result<Value, Fault> = check_items.iter().enumerate().map(result).collect();
    Ok(Reply::ok(json!({ "results": results? })))
}

fn adverse_media(request: &Request) -> Answer {
    let target: Target = request.json()?;
    fault::text("search_term", target.search_term.as_deref().unwrap_or_default(), MAX_NAME)?;
    let hits = target.hits(&request.json()?)?;
    let headlines: Vec<_> = hits.iter().flat_map(|entry| entry.headlines).collect();
    Ok(Reply::ok(json!({ "hit_count": headlines.len(), "headlines": headlines })))
}

fn at(list: &str, index: usize, fault: Fault) -> Fault {
    Fault::invalid(format!("{list}[{index}]: {}", fault.message))
}

#[derive(Deserialize)]
struct Submission {
    transaction: Transaction,
    screening: Screening,
}

#[derive(Deserialize)]
struct Transaction {
    transaction_reference_id: String,
    parties: Vec<Party>,
}

#[derive(Deserialize)]
struct Screening {
    screening_profile_id: String,
}

#[derive(Deserialize)]
struct Party {
    role: Role,
    name: Option<String>,
    #[serde(default)]
    identity_documents: Vec<Document>,
    external_customer_id: Option<String>,
    #[serde(flatten)]
    attributes: Attributes,
}

#[derive(Deserialize)]
struct Document {
    number: String,
}

#[derive(Clone, Copy, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
enum Role {
    Debtor,
    Creditor,
    Customer,
    Counterparty,
    Other,
}

#[derive(Serialize)]
struct PartyResult {
    role: Role,
    customer_resolved: bool,
    customer_type: Option<Group>,
    hits: Vec<&'static Entry>,
}

impl Party {
    fn screen(&self) -> Result<PartyResult, Fault> {
        let name = self.name.as_deref().unwrap_or_default().trim();
        let known = !name.is_empty() || !self.identity_documents.is_empty();
        fault::require(known, "send a name or identity_documents")?;
        fault::require(
            name.chars().count() <= MAX_NAME,
            format!("name is over {MAX_NAME} characters"),
        )?;
        let by_document =
            self.identity_documents.iter().filter_map(|its| watchlist::by_identity(&its.number));
        let mut hits: Vec<_> = watchlist::by_name(name, LIKENESS).chain(by_document).collect();
        hits.sort_by_key(|entry| entry.identity);
        hits.dedup_by_key(|entry| entry.identity);
        hits.retain(|entry| self.attributes.pass(entry));
        let is_customer =
            |(id, _): &&(&str, Group)| self.external_customer_id.as_deref() == Some(id);
        let customer_type = CUSTOMERS.iter().find(is_customer).map(|(_, group)| *group);
        Ok(PartyResult {
            role: self.role,
            customer_resolved: customer_type.is_some(),
            customer_type,
            hits,
        })
    }
}

/// One screening of a transaction. Sending a reference again makes another run.
#[derive(Serialize)]
struct Run {
    #[serde(skip)]
    tenant: Tenant,
    id: String,
    transaction_reference_id: String,
    screening_profile_id: String,
    status: &'static str,
    hit_status: &'static str,
    hit_count: usize,
    screening_summary: Value,
    case_id: Option<String>,
    parties: Vec<PartyResult>,
}

fn hit_status(hit_count: usize) -> &'static str {
    if hit_count > 0 { "hit" } else { "no_hit" }
}

impl Checklynx {
    fn screen(&mut self, request: &Request) -> Answer {
        let Submission { transaction, screening } = request.json()?;
        let Transaction { transaction_reference_id, parties } = transaction;
        fault::text("screening_profile_id", &screening.screening_profile_id, 100)?;
        fault::text("transaction_reference_id", &transaction_reference_id, 100)?;
        let rule = format!("parties must have 1 to {MAX_PARTIES} entries");
        fault::require((1..=MAX_PARTIES).contains(&parties.len()), rule)?;
        let screen = |(index, party): (usize, &Party)| {
            party.screen().map_err(|fault| at("parties", index, fault))
        };
        let parties = parties.iter().enumerate().map(screen).collect::<Result<Vec<_>, _>>()?;
        let hit_count = parties.iter().map(|party| party.hits.len()).sum();
        Ok(Reply::created(json!(self.runs.add(Run {
            tenant: request.tenant(),
            id: uuid(),
            transaction_reference_id,
            screening_profile_id: screening.screening_profile_id,
            status: "completed",
            hit_status: hit_status(hit_count),
            hit_count,
            // No decision here marks a false positive, so no hit is suppressed.
            screening_summary: json!({ "total_hits": hit_count, "actionable_hits": hit_count, "suppressed_hits": 0 }),
            case_id: (hit_count > 0).then(uuid),
            parties,
        }))))
    }

    fn run(&mut self, request: &Request, id: &str) -> Answer {
        let tenant = request.tenant();
        Ok(Reply::ok(json!(self.runs.find("run", |run| run.id == id && run.tenant == tenant)?)))
    }

    fn reference(&self, request: &Request, reference: &str) -> Answer {
        let reference = percent_encoding::percent_decode_str(reference).decode_utf8_lossy();
        let found =
            self.aggregates(request).find(|its| its["transaction_reference_id"] == *reference);
        found.map(Reply::ok).ok_or_else(|| Fault::not_found("reference"))
    }

    fn list(&self, request: &Request) -> Answer {
        let size = request.page_size("limit", 50, 100)?;
        let cursor = request.parsed_query("cursor")?.unwrap_or(0);
        let wanted = self.aggregates(request).filter(|aggregate| {
            let agrees =
                |name: &str| request.query(name).is_none_or(|value| aggregate[name] == value);
            agrees("hit_status") && agrees("transaction_reference_id")
        });
        let page = Page::of(wanted, cursor, size);
        let next = page.has_more.then(|| (cursor + size).to_string());
        Ok(Reply::ok(json!({ "items": page.items, "next_cursor": next })))
    }

    /// The caller's runs, summed up by reference.
    fn aggregates(&self, request: &Request) -> impl Iterator<Item = Value> {
        let tenant = request.tenant();
        let mut by_reference = IndexMap::<_, Vec<_>>::new();
        for run in self.runs.iter().filter(|run| run.tenant == tenant) {
            by_reference.entry(&run.transaction_reference_id).or_default().push(run);
        }
        by_reference.into_iter().map(|(reference, runs)| {
            let hit_count = runs.iter().map(|run| run.hit_count).sum();
            json!({
                "transaction_reference_id": reference,
                "hit_status": hit_status(hit_count),
                "hit_count": hit_count,
                "run_ids": runs.iter().map(|run| &run.id).collect::<Vec<_>>(),
            })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::example::testing::Client;

    fn transaction(parties: Vec<Value>) -> Value {
        json!({
            "transaction": { "transaction_reference_id": "pay 1", "parties": parties },
            "screening": { "screening_profile_id": "default" },
        })
    }

    #[test]
    fn a_batch_answers_each_item_under_the_shared_controls() {
        let items = json!([
            { "request_item_id": "a", "search_identity": "imo0000000" },
            { "request_item_id": "b", "search_term": "Exposed Sample" },
        ]);
        let body = json!({ "source_type": "sanctions", "check_items": items });
        let results = &Client::new().post("/check/sanctions_pep/batch", body).body["results"];
        assert_eq!(results[0]["hits"][0]["name"], "Example Tanker");
        assert_eq!(results[1], json!({ "request_item_id": "b", "hit_count": 0, "hits": [] }));
    }

    #[test]
    fn a_target_has_a_term_or_an_identity_and_not_both() {
        let body = json!({ "check_items": [{ "search_term": "a", "search_identity": "b" }] });
        let reply = Client::new().post("/check/sanctions_pep/batch", body);
        assert!(reply.text("message").starts_with("check_items[0]: send exactly one"));
    }

    #[test]
    fn a_repeated_reference_makes_a_new_run_that_only_its_account_sees() {
        let mut client = Client::new();
        let body = transaction(vec![json!({ "role": "debtor", "name": "Sanctioned Sample" })]);
        let ids = [(); 2].map(|()| client.post("/transactions", body.clone()).text("id"));
        let aggregate = client.get("/transactions/references/pay%201").body;
        assert_eq!(aggregate["run_ids"], json!(ids));
        assert_eq!(client.get("/transactions?hit_status=hit").body["items"], json!([aggregate]));

        let run = format!("/transactions/{}", ids[0]);
        assert_eq!(client.get(&run).body["hit_count"], 1);
        assert_eq!(client.set("x-headgate-account", "other").get(&run).status, 404);
    }

    #[test]
    fn a_transaction_has_at_most_a_hundred_parties() {
        let party = json!({ "role": "other", "name": "Sample" });
        let status = |count| {
            Client::new().post("/transactions", transaction(vec![party.clone(); count])).status
        };
        assert_eq!([status(0), status(100), status(101)], [400, 201, 400]);
    }

    #[test]
    fn each_filter_narrows_the_hits() {
        for (filter, passing, failing) in [
            ("nationality", json!("aq"), json!("BV")),
            ("gender", json!("male"), json!("female")),
            ("birth_year", json!(1970), json!(1971)),
            ("exclude_deceased", json!(false), json!(true)),
            ("sanction_sources", json!(["example_list_a"]), json!(["example_list_b"])),
        ] {
            let hits = [passing, failing].map(|value| {
                let search = json!({ "search_term": "Sanctioned Sample", filter: value });
                Client::new().post("/check/sanctions_pep", search).body["hit_count"].clone()
            });
            assert_eq!(hits, [1, 0], "{filter}");
        }
    }

    #[test]
    fn a_party_is_linked_to_its_customer_and_narrowed_by_its_attributes() {
        let party = |customer, year| json!({ "role": "debtor", "name": "Exposed Sample", "external_customer_id": customer, "birth_year": year });
        let parties = [party("cust_123", 1980), party("unknown", 1990)];
        let submission = json!({
            "transaction": { "transaction_reference_id": "r", "parties": parties },
            "screening": { "screening_profile_id": "p" },
        });
        let run = Client::new().post("/transactions", submission).body;
        assert_eq!([0, 1].map(|at| &run["parties"][at]["customer_resolved"]), [true, false]);
        assert_eq!(run["screening_summary"]["actionable_hits"], 1);
    }
}
