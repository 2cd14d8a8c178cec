//! Why a change to an account was not made.

use crate::source::Problem;
use crate::store::Unavailable;
use crate::time::Moment;

/// The last three are not the requester's fault. No message repeats a key's id that was not found,
/// since it may be a secret that was given by mistake.
#[derive(Debug, thiserror::Error)]
pub enum ChangeError {
    /// A field that the policy, or the syntax of a keys file, rejects.
    #[error("{0}")]
    Invalid(String),
    #[error("this key expired at {}; give `expires`: a time, a duration or `never`", .0.timestamp())]
    RotatesExpiredKey(Moment),
    #[error("this key's prefix is not recorded; give `mode`, `type` or `prefix`")]
    PrefixNotRecorded,
    #[error(
        "no policy declares a prefix for that mode and type; add one to `auth.prefixes`, or give \
         `prefix`"
    )]
    PrefixNotDeclared,
    #[error("there is no account named `{0}`")]
    NoSuchAccount(String),
    #[error("`{0}` has no key with that id")]
    NoSuchKey(String),
    #[error("the account `{0}` exists already")]
    AccountExists(String),
    #[error("`{account}` has a key `{id}` already; choose another id")]
    IdInUse { account: String, id: String },
    #[error("a key of `{0}` has this hash already; give each its own key")]
    HashInUse(String),
    #[error("`{0}` is in the keys file, which the API cannot change; use `headgate keys`")]
    InKeysFile(String),
    #[error("accounts are not kept in the store; add `accounts: store` to the policy's `auth`")]
    StoreNotEnabled,
    #[error("the system could not make a key, for lack of random bytes or memory")]
    CannotGenerate,
    #[error("{0}; nothing has changed")]
    Unavailable(#[from] Unavailable),
    #[error("{0}; the change was sent and may have been made, so read the account to find out")]
    InDoubt(Unavailable),
}

impl ChangeError {
    pub(super) fn invalid(message: impl Into<String>) -> Self {
        Self::Invalid(message.into())
    }
}

impl From<Problem> for ChangeError {
    fn from(problem: Problem) -> Self {
        Self::Invalid(problem.message)
    }
}
