//! What one load of the files says about who may call.

use super::file::Keys;
use super::token::Issuer;
use crate::policy::Policy;

/// Exists only if the policy has accounts: in a keys file, in the store or from tokens.
#[derive(Clone, Copy)]
pub struct AuthRules<'r> {
    pub policy: &'r Policy,
    /// Empty if there is no keys file.
    pub file: &'r Keys,
    pub issuer: Option<&'r Issuer>,
}

impl AuthRules<'_> {
    /// Differs between any two loads, so that what was compiled for one is not used under another.
    #[inline]
    pub(super) fn id(self) -> u64 {
        self.file.load_id()
    }
}
