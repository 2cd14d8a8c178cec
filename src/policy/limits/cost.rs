//! What a request costs a limit.

use std::fmt;

use http::HeaderName;
use indexmap::IndexMap;

use super::selector::Selector;
use crate::json::Path;
use crate::limit::Amount;
use crate::time::Span;

/// How the units that a request spends are measured.
#[derive(Clone, Debug)]
pub enum Cost {
    Fixed(Amount),
    Count(Selected),
    Sum(Selected),
    /// So much for each byte of the request's body.
    RequestBytes(Amount),
    /// These, added up. Each is one of the above.
    Total(Vec<Cost>),
    Response(Box<ResponseCost>),
    /// A cost for each of the limit's routes, by the route's identity. None is `Response`.
    ByRoute(IndexMap<String, Cost>),
}

/// The values that a cost counts or adds up.
#[derive(Clone, Debug)]
pub struct Selected {
    pub selector: Selector,
    /// The cost when there are none.
    pub default: Amount,
}

/// A cost that only the response shows: `report` plus `measured`.
#[derive(Clone, Debug)]
pub struct ResponseCost {
    pub report: Option<CostReport>,
    pub measured: Measured,
    /// Charged at admission, and corrected once the cost is known.
    pub reserve: Cost,
    /// The cost of a response that reports none or is not completed. `None` keeps the reservation.
    pub missing: Option<Measured>,
}

/// Where the origin says what a request cost.
#[derive(Clone, Debug)]
pub enum CostReport {
    /// Or in a trailer.
    Header(HeaderName),
    /// The last value of each path times its weight, added up.
    Body(Vec<(Path, Amount)>),
}

/// A cost that headgate measures itself, from the request and the size of the response.
#[derive(Clone, Debug)]
pub struct Measured {
    pub request: Cost,
    pub per_byte: Amount,
    pub per_event: Amount,
}

/// Which requests repeat an earlier one, and so cost nothing.
#[derive(Clone, Debug)]
pub struct Retries {
    pub by: Selector,
    pub within: Span,
}

/// The elements of a body that a limit applies to one by one.
#[derive(Clone, Debug)]
pub enum Each {
    OnAllRoutes(Selector),
    /// By the route's identity. On the limit's other routes, the whole body is the one element.
    ByRoute(IndexMap<String, Selector>),
}

impl Each {
    pub fn selectors(&self) -> Vec<&Selector> {
        match self {
            Self::OnAllRoutes(elements) => vec![elements],
            Self::ByRoute(by_route) => by_route.values().collect(),
        }
    }

    /// `None` where the whole body is the one element.
    pub fn on(&self, route: Option<&str>) -> Option<&Selector> {
        match self {
            Self::OnAllRoutes(elements) => Some(elements),
            Self::ByRoute(by_route) => by_route.get(route?),
        }
    }
}

impl Cost {
    pub fn of_response(&self) -> Option<&ResponseCost> {
        if let Self::Response(cost) = self { Some(cost) } else { None }
    }

    /// Every number, count, sum and `request_bytes` in this cost.
    pub fn parts(&self) -> Vec<&Self> {
        match self {
            Self::Total(parts) => parts.iter().collect(),
            Self::ByRoute(costs) => costs.values().flat_map(Self::parts).collect(),
            Self::Response(cost) => {
                let missing = cost.missing.iter().map(|missing| &missing.request);
                let costs = [&cost.measured.request, &cost.reserve].into_iter().chain(missing);
                costs.flat_map(Self::parts).collect()
            }
            part => vec![part],
        }
    }

    pub fn selector(&self) -> Option<&Selector> {
        match self {
            Self::Count(selected) | Self::Sum(selected) => Some(&selected.selector),
            _ => None,
        }
    }
}

impl ResponseCost {
    pub fn header(&self) -> Option<&HeaderName> {
        if let Some(CostReport::Header(name)) = &self.report { Some(name) } else { None }
    }

    pub fn paths(&self) -> &[(Path, Amount)] {
        if let Some(CostReport::Body(paths)) = &self.report { paths } else { &[] }
    }

    /// Whether a compressed response has to be decompressed to find this cost.
    pub fn reads_content(&self) -> bool {
        !self.paths().is_empty()
            || !self.measured.per_event.is_zero()
            || self.missing.as_ref().is_some_and(Measured::needs_response)
    }
}

impl Measured {
    pub fn needs_response(&self) -> bool {
        !self.per_byte.is_zero() || !self.per_event.is_zero()
    }

    pub fn is_nothing(&self) -> bool {
        !self.needs_response() && self.request.parts().is_empty()
    }

    fn words(&self) -> Vec<String> {
        let sizes = [(self.per_byte, "response byte"), (self.per_event, "event")];
        let sizes = sizes.into_iter().filter(|(each, _)| !each.is_zero());
        let request = self.request.parts().into_iter().map(Cost::to_string);
        request.chain(sizes.map(|(each, what)| format!("{each} for each {what}"))).collect()
    }
}

impl fmt::Display for Cost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fixed(amount) => amount.fmt(f),
            Self::Count(selected) => write!(f, "the count of {selected}"),
            Self::Sum(selected) => write!(f, "the sum of {selected}"),
            Self::RequestBytes(each) => write!(f, "{each} for each request byte"),
            Self::Total(parts) => {
                f.write_str(&parts.iter().map(Self::to_string).collect::<Vec<_>>().join(" + "))
            }
            Self::Response(cost) => {
                let report =
                    cost.report.iter().map(|its| format!("what the origin reports in {its}"));
                f.write_str(&report.chain(cost.measured.words()).collect::<Vec<_>>().join(" + "))
            }
            Self::ByRoute(_) => f.write_str("the route's cost"),
        }
    }
}

impl fmt::Display for Selected {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.selector.fmt(f)?;
        if self.default.is_zero() { Ok(()) } else { write!(f, " (default {})", self.default) }
    }
}

impl fmt::Display for CostReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let weighted = |(path, weight): &(Path, Amount)| match *weight {
            Amount::ONE => path.to_string(),
            weight => format!("{weight} * {path}"),
        };
        match self {
            Self::Header(name) => name.fmt(f),
            Self::Body(paths) => {
                f.write_str(&paths.iter().map(weighted).collect::<Vec<_>>().join(" + "))
            }
        }
    }
}

impl fmt::Display for Measured {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words = self.words();
        if words.is_empty() { f.write_str("0") } else { f.write_str(&words.join(" + ")) }
    }
}
