//! Facts that are given in place of reading them from a request, for `explain`, `replay` and
//! admin look-ups. The proxy gives none.

use smallvec::SmallVec;

use crate::auth::Identity;
use crate::limit::Amount;
use crate::policy::{Cause, LimitId, Selector};

/// Where a request's caller comes from.
#[derive(Clone, Debug, Default)]
pub enum CallerSource {
    /// From the key that the request carries.
    #[default]
    Request,
    /// As if the request carried this caller's key. Its status and scopes are still checked.
    Key(Identity),
    /// A log says that the request had no key.
    NoKey,
    /// A log says that this caller passed authentication, or does not say who called.
    Accepted(Identity),
    /// A log says that the request was refused for its key.
    Rejected(Identity, Cause),
}

/// Everything that was given for one request.
#[derive(Default)]
pub struct Given<'r> {
    pub caller: CallerSource,
    /// Selector values from an admin look-up.
    pub values: &'r [(Selector, String)],
    /// The key of an admin look-up, where the policy has no accounts.
    pub unnamed_key: Option<&'r str>,
    /// How many values a selector had, where a log holds only that number.
    pub counts: SmallVec<[(&'r Selector, usize); 1]>,
    /// What responses cost, by a log.
    pub late_costs: SmallVec<[(LimitId, Amount); 1]>,
    /// Limits to leave out, because a log lacks what they need.
    pub omitted: SmallVec<[LimitId; 4]>,
    /// A replayed request is decided at its logged time, so it must not wait in a queue.
    pub skips_queues: bool,
}
