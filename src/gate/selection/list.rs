//! One request's checks, and what settling them will need.

use std::ops::{Deref, DerefMut};

use smallvec::SmallVec;

use crate::limit::Amount;
use crate::policy::LimitId;
use crate::store::Check;

/// For each limit in the file's order: its own check and its burst's, for each owner that its
/// elements have, and then its ban's. Last come the retry markers.
#[derive(Default)]
pub struct Checks<'a> {
    list: SmallVec<[Check<'a>; 4]>,
    /// Allocated only for the limits that need it.
    notes: Option<Box<CostNotes<'a>>>,
}

/// What a request's checks do not say about its costs.
#[derive(Default)]
pub struct CostNotes<'a> {
    pub late: Vec<LateCost>,
    /// For each limit with `retries`, a counter that stands for this very request. It is at 1 or
    /// more if such a request has stayed charged. These have yet to be looked up.
    pub unread_markers: Vec<Check<'a>>,
    /// How many markers are among the checks, to remember this request.
    pub marker_count: usize,
    /// The limits for which this request is a retry.
    pub retried: Vec<LimitId>,
    /// Some limit has checks for several owners.
    pub has_elements: bool,
    /// The cost for each `max` that it fits, which needs no check.
    pub within_max: Vec<(LimitId, Amount)>,
}

/// A limit's cost that the response will show, with the parts of it that the request decides.
#[derive(Clone, Copy)]
pub struct LateCost {
    pub limit: LimitId,
    pub measured_on_request: Amount,
    pub missing_on_request: Amount,
    /// The whole cost, from a log.
    pub given: Option<Amount>,
    /// Set once the cost has been settled without a report.
    pub missing: Option<MissingCost>,
}

/// Why a response's cost is not known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MissingCost {
    /// The response is whole, and reports none.
    Absent,
    /// The body cannot be decompressed or parsed, or what it reports is not an amount.
    Invalid,
    /// There was no response, or it broke off or lost its caller.
    Incomplete,
}

impl MissingCost {
    /// In the order of declaration.
    pub const ALL: [Self; 3] = [Self::Absent, Self::Invalid, Self::Incomplete];

    pub fn name(self) -> &'static str {
        ["absent", "invalid", "incomplete"][self as usize]
    }
}

impl<'a> Checks<'a> {
    #[inline]
    pub fn new() -> Self {
        Self::default()
    }

    pub fn clear(&mut self) {
        *self = Self::new();
    }

    #[inline]
    pub fn notes(&self) -> Option<&CostNotes<'a>> {
        self.notes.as_deref()
    }

    pub fn notes_mut(&mut self) -> &mut CostNotes<'a> {
        self.notes.get_or_insert_default()
    }

    #[inline]
    pub fn late_costs(&self) -> &[LateCost] {
        self.notes().map_or(&[], |notes| &notes.late)
    }

    pub fn late_cost(&self, limit: LimitId) -> Option<&LateCost> {
        self.late_costs().iter().find(|late| late.limit == limit)
    }

    /// The limits' checks, and the retry markers that follow them.
    #[inline]
    pub fn split_markers(&self) -> (&[Check<'a>], &[Check<'a>]) {
        self.list.split_at(self.list.len() - self.notes().map_or(0, |notes| notes.marker_count))
    }
}

impl<'a> Deref for Checks<'a> {
    type Target = SmallVec<[Check<'a>; 4]>;

    #[inline]
    fn deref(&self) -> &Self::Target {
        &self.list
    }
}

impl DerefMut for Checks<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.list
    }
}
