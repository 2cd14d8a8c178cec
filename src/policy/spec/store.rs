//! The `store` section as it is written.

use std::path::{Path, PathBuf};

use schemars::JsonSchema;
use serde::Deserialize;

use crate::source::{At, Problem, text_value};
use crate::store::{Location, OnFailure, StoreSettings};
use crate::time::Span;

const DEFAULT_FOLDER: &str = "headgate-data";

/// A flag's URL is checked later, since clap's error would quote its password.
fn location(text: &str) -> Result<Location, String> {
    let settings = StoreSettings::at(Location::parse(text)?);
    settings.check().map_err(|error| error.to_string())?;
    Ok(settings.location)
}

text_value!(
    Location,
    location,
    "A folder, memory, or a redis://, rediss://, redis+cluster:// or redis+sentinel:// URL"
);

/// Where counts are kept.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct StoreSpec {
    /// Default: the folder headgate-data, beside the policy.
    pub url: Option<Location>,
    /// What to do while the store cannot be used. Default: local.
    on_failure: Option<OnFailure>,
    /// The longest a request waits for Redis. Default: 100ms.
    timeout: Option<Span>,
    /// Let a busy node take units of a large limit from Redis in advance. Default: true.
    leases: Option<bool>,
    /// Past this many counters in memory, new callers share counters. Default: 1000000.
    max_counters: Option<usize>,
    /// Starts the name of every Redis key. Default: headgate.
    prefix: Option<At<String>>,
    /// A PEM file with the certificates that Redis's must chain to. Default: the system's.
    ca: Option<PathBuf>,
    /// A PEM file with the client certificate to present to Redis, then any intermediates.
    cert: Option<PathBuf>,
    /// A PEM file with the private key of `cert`.
    key: Option<PathBuf>,
}

impl StoreSpec {
    pub fn compile(self, folder: &Path) -> Result<StoreSettings, Problem> {
        if let Some(prefix) = &self.prefix
            && (prefix.is_empty()
                || !prefix
                    .bytes()
                    .all(|byte| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte)))
        {
            return Err(prefix.problem("a prefix is made of letters, digits and - _ . : alone"));
        }
        let defaults = StoreSettings::at(match self.url {
            Some(Location::Folder(path)) => Location::Folder(folder.join(path)),
            Some(location) => location,
            None => Location::Folder(folder.join(DEFAULT_FOLDER)),
        });
        Ok(StoreSettings {
            on_failure: self.on_failure.unwrap_or(defaults.on_failure),
            timeout: self.timeout.unwrap_or(defaults.timeout),
            leases: self.leases.unwrap_or(defaults.leases),
            max_counters: self.max_counters.unwrap_or(defaults.max_counters),
            prefix: self.prefix.map_or(defaults.prefix, |prefix| prefix.value),
            ca: self.ca.map(|ca| folder.join(ca)),
            cert: self.cert.map(|cert| folder.join(cert)),
            key: self.key.map(|key| folder.join(key)),
            location: defaults.location,
        })
    }
}
