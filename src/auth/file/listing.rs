//! A keys file as it is written, which can be read without its policy.

use indexmap::IndexMap;
use serde::Deserialize;

use super::keys::KeysSpec;
use crate::auth::entry::AccountEntry;
use crate::source::{FileError, Source};

/// All the accounts of a keys file.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
pub struct KeysListing {
    #[serde(default)]
    pub accounts: IndexMap<String, AccountEntry>,
}

impl KeysListing {
    pub fn parse(source: &Source) -> Result<Self, FileError> {
        source.parse(|_: KeysSpec| Ok(()))?;
        source.parse(Ok)
    }
}
