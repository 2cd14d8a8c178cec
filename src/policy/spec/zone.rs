//! A time zone, as a policy or an account names it.

use std::collections::BTreeMap;
use std::sync::Arc;

use jiff::tz::TimeZone;
use parking_lot::Mutex;

use crate::source::{nearest, text_value};
use crate::time::Calendar;

/// A zone of the IANA database.
#[derive(Debug)]
pub struct Zone(pub(super) TimeZone);

impl Zone {
    /// A calendar takes kilobytes, so all the accounts in one zone share one.
    pub fn shared_calendar(self) -> Arc<Calendar> {
        static BY_NAME: Mutex<BTreeMap<String, Arc<Calendar>>> = Mutex::new(BTreeMap::new());
        let name = self.0.iana_name().unwrap_or_default().to_owned();
        BY_NAME.lock().entry(name).or_insert_with(|| Calendar::new(self.0).into()).clone()
    }
}

fn zone(name: &str) -> Result<Zone, String> {
    TimeZone::get(name).map(Zone).map_err(|_| {
        let known: Vec<String> = jiff::tz::db().available().map(|zone| zone.to_string()).collect();
        let in_full = format!("/{}", name.to_lowercase().replace(' ', "_"));
        let city = known.iter().find(|zone| zone.to_lowercase().ends_with(&in_full));
        // The name nearest to an offset such as GMT+1 is another offset, or has its sign reversed.
        let advice =
            Some(nearest(city.map_or(name, String::as_str), known.iter().map(String::as_str)))
                .filter(|advice| {
                    advice.ends_with('?') && !name.contains(|c: char| c.is_ascii_digit())
                });
        let advice = advice.unwrap_or("write one such as UTC or Africa/Lagos".into());
        format!("`{name}` is not a time zone; {advice}")
    })
}

text_value!(Zone, zone, "An IANA time zone, such as Africa/Lagos");
