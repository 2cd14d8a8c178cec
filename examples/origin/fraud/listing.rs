//! Filters and pages, which every list in this API has.

use serde_json::{Map, Value, json};

use crate::example::{
    fault::{self, Fault},
    records::Page,
    reply::Reply,
    request::Request,
    service::Answer,
};

/// The members that a record must have, such as `{"channel": "mobile"}`. `min_NAME` and `max_NAME`
/// bound a number.
#[derive(Default)]
pub struct Filters(Vec<(String, String)>);

impl Filters {
    pub fn from_query(request: &Request, known: &[&str]) -> Result<Self, Fault> {
        let given = known.iter().filter_map(|&name| Some((name.into(), request.query(name)?)));
        Self(given.collect()).checked()
    }

    pub fn from_json(filters: &Map<String, Value>, known: &[&str]) -> Result<Self, Fault> {
        for name in filters.keys() {
            fault::require(known.contains(&&**name), format!("cannot filter by {name}"))?;
        }
        Self(filters.iter().map(|(name, value)| (name.clone(), text(value))).collect()).checked()
    }

    fn checked(self) -> Result<Self, Fault> {
        for (name, value) in &self.0 {
            let is_bound = name.starts_with("min_") || name.starts_with("max_");
            let is_number = value.parse::<f64>().is_ok_and(f64::is_finite);
            fault::require(!is_bound || is_number, format!("{name} must be a number"))?;
        }
        Ok(self)
    }

    pub fn pass(&self, record: &Value) -> bool {
        self.0.iter().all(|(name, wanted)| match name.split_once('_') {
            Some(("min", member)) => record[member].as_f64() >= wanted.parse().ok(),
            Some(("max", member)) => record[member].as_f64() <= wanted.parse().ok(),
            _ => text(&record[name]) == *wanted,
        })
    }
}

/// A string's contents, or any other value as JSON.
pub fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

/// The page that a request asks for, of the records that pass its filters.
pub fn page<'r>(
    records: impl Iterator<Item = &'r Value>,
    filter_names: &[&str],
    request: &Request,
) -> Answer {
    let size = request.page_size("page_size", 100, 1000)?;
    let number: usize = request.parsed_query("page")?.unwrap_or(1);
    fault::require(number > 0, "page starts at 1")?;
    let filters = Filters::from_query(request, filter_names)?;
    let wanted: Vec<_> = records.filter(|record| filters.pass(record)).collect();
    let page = Page::of(wanted.iter(), (number - 1).saturating_mul(size), size);
    Ok(Reply::ok(json!({
        "items": page.items,
        "total": wanted.len(),
        "page": number,
        "page_size": size,
        "has_more": page.has_more,
    })))
}
