//! A policy and its keys, which are loaded and replaced together.

use std::path::Path;

use crate::auth::Keys;
use crate::policy::{Overrides, Policy};
use crate::source::{FileError, Source};

#[derive(Debug)]
pub struct Rules {
    pub policy: Policy,
    /// `None` if there is no keys file.
    pub keys: Option<Keys>,
}

impl Rules {
    /// Reads a policy, then the keys file that it or a flag names.
    pub fn load(path: &Path, overrides: &Overrides) -> Result<Self, FileError> {
        let mut policy = Policy::parse(&Source::read(path)?)?;
        overrides.apply(&mut policy);
        let keys = policy.auth.keys.as_deref().map(Source::read).transpose()?;
        Self::new(policy, keys.as_ref())
    }

    pub fn new(policy: Policy, keys: Option<&Source>) -> Result<Self, FileError> {
        let keys = keys.map(|keys| Keys::parse(keys, &policy)).transpose()?;
        Ok(Self { policy, keys })
    }
}
