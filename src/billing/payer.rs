//! Which quotas are billed.

/// What a limit's `per` tells its counters apart by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CountedBy {
    /// The key or the account, with or without anything else.
    Caller,
    /// Only what the policy lists: `global`, `plan`, `mode` or `route`.
    PolicyValues,
    /// An address, or another value from the request.
    RequestValues,
}

/// Whether a quota's use goes on record, takes credit and has its overage priced. That needs a name
/// that may be stored, which an address, a value from a request or an unknown key is not.
pub fn is_billed(counted_by: CountedBy, has_account: bool) -> bool {
    match counted_by {
        CountedBy::Caller => has_account,
        CountedBy::PolicyValues => true,
        CountedBy::RequestValues => false,
    }
}
