//! What a request costs a limit.

use http::HeaderName;
use indexmap::IndexMap;

use super::selector::Selector;
use crate::limit::Amount;

/// How the units that a request spends are measured.
#[derive(Clone, Debug)]
pub enum Cost {
    Fixed(Amount),
    Count(Selector),
    Sum(Selector),
    /// One unit is reserved, and corrected to what the origin reports in this header.
    Reported(HeaderName),
    /// A cost for each of the limit's routes, by the route's identity. None is `Reported`.
    ByRoute(IndexMap<String, Cost>),
}

impl Cost {
    pub(super) fn selector(&self) -> Option<&Selector> {
        match self {
            Self::Count(selector) | Self::Sum(selector) => Some(selector),
            Self::Fixed(_) | Self::Reported(_) | Self::ByRoute(_) => None,
        }
    }
}
