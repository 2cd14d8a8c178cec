//! One limit, validated and compiled.

use std::sync::Arc;

use http::{HeaderName, StatusCode};
use schemars::JsonSchema;
use serde::Deserialize;

use super::condition::Condition;
use super::cost::{Cost, Each, Retries};
use super::refusal::{Cause, Refusal};
use super::selector::Selector;
use super::template::Template;
use super::terms::{Algorithm, Terms};
use crate::billing::{CountedBy, is_billed};
use crate::json::Wanted;
use crate::limit::Rate;
use crate::policy::limit_id::LimitId;
use crate::policy::routing::Route;
use crate::policy::units::Percent;
use crate::source::text_value;
use crate::time::Span;

/// Which requests a limit applies to, whose counter they spend, and what happens when it is full.
#[derive(Debug)]
pub struct Limit {
    pub id: LimitId,
    pub name: Arc<str>,
    /// A hash of the name, which separates this limit's counters from those of other limits.
    pub seed: u128,
    /// Sorted, so that reordering them in the file keeps the same counters.
    pub per: Vec<Selector>,
    /// Empty for all routes.
    pub routes: Vec<Route>,
    pub when: Vec<Condition>,
    pub terms: Terms,
    pub algorithm: Algorithm,
    pub starts: Starts,
    pub resets: Resets,
    pub cost: Cost,
    pub retries: Option<Retries>,
    pub each: Option<Each>,
    pub charge: Charge,
    pub count_refused: bool,
    pub action: Action,
    pub ban: Option<Ban>,
    pub alert_at: Vec<Percent>,
    /// The cause of this limit's refusals.
    pub cause: Cause,
    pub refusal: Refusal,
    pub headers: Vec<(HeaderName, Template)>,
    /// If false, the standard headers show the limit only when it refuses.
    pub advertise: bool,
    /// `per` holds `key` or `account`.
    pub is_per_caller: bool,
    pub counted_by: CountedBy,
    /// Deciding it may need the body, or its length.
    pub reads_body: bool,
    pub reads_length: bool,
    /// Filled in by [`Limit::list_inputs`].
    pub inputs: Vec<LimitInput>,
}

/// The [source](Selector::source) of a selector that deciding a limit may read.
#[derive(Debug)]
pub struct LimitInput {
    selector: Selector,
    /// Its values are read, not only counted.
    is_read: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Resets {
    #[default]
    Calendar,
    /// On the account's `billing_anchor`; by the calendar for an account that has none.
    Anniversary,
}

/// When a fixed window opens.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Starts {
    /// Windows follow one another, counted from the Unix epoch.
    #[default]
    Clock,
    /// At the caller's first request after its last window ended.
    FirstRequest,
}

/// What happens to a request that exceeds a limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Refuse,
    Shadow,
    Flag { score: Option<u32> },
    Delay { max_wait: Span, max_queue: usize },
}

/// So many refusals shut the caller out for so long.
#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Ban {
    pub after: Rate,
    #[serde(rename = "for")]
    pub duration: Span,
}

/// The origin's statuses that keep a charge.
#[derive(Clone, Debug)]
pub struct Charge(pub Vec<Statuses>);

/// An inclusive range of HTTP statuses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Statuses {
    first: u16,
    last: u16,
}

impl Statuses {
    pub const ALL: Self = Self { first: 100, last: 999 };
    const SUCCESS: Self = Self { first: 200, last: 299 };
    pub const BELOW_500: Self = Self { first: 100, last: 499 };

    fn parse(text: &str) -> Result<Self, String> {
        let text = text.to_ascii_lowercase();
        let range = |first, last| Ok(Self { first, last });
        match (text.parse(), text.strip_suffix("xx").map(str::parse::<u16>)) {
            _ if text == "always" => Ok(Self::ALL),
            (Ok(status @ 100..600), _) => range(status, status),
            (_, Some(Ok(class @ 1..6))) => range(class * 100, class * 100 + 99),
            _ => Err(format!(
                "`{text}` is not a status; write one such as 200, a class such as 2xx, or always"
            )),
        }
    }
}

text_value!(Statuses, Statuses::parse, "A status such as 200, a class such as 2xx, or always");

impl Charge {
    pub fn keeps(&self, status: StatusCode) -> bool {
        let is_upgrade = status == StatusCode::SWITCHING_PROTOCOLS;
        self.0.iter().any(|statuses| {
            (statuses.first..=statuses.last).contains(&status.as_u16())
                || (is_upgrade && *statuses == Statuses::SUCCESS)
        })
    }

    pub fn is_always(&self) -> bool {
        self.0.contains(&Statuses::ALL)
    }
}

impl Limit {
    /// Works out `inputs`, `reads_length` and `reads_body` from the other fields.
    pub(in crate::policy) fn list_inputs(&mut self) {
        let tested = self.when.iter().map(|condition| &condition.selector);
        let read = self.per.iter().chain(tested).chain(self.retries.iter().map(|its| &its.by));
        let parts = self.cost.parts();
        let of_cost =
            parts.iter().filter_map(|it| Some((it.selector()?, matches!(it, Cost::Sum(_)))));
        let elements = self.each.iter().flat_map(Each::selectors).map(|each| (each, false));
        let inputs = read.map(|selector| (selector, true)).chain(of_cost).chain(elements);
        self.inputs = inputs
            .map(|(selector, is_read)| LimitInput { selector: selector.source().clone(), is_read })
            .collect();
        self.reads_length = parts.iter().any(|part| matches!(part, Cost::RequestBytes(_)));
        self.reads_body = self.reads_length
            || self.retries.is_some()
            || self.selectors().any(Selector::reads_body);
    }

    /// The [source](Selector::source) of every selector that deciding this limit may read.
    pub fn selectors(&self) -> impl Iterator<Item = &Selector> {
        self.inputs.iter().map(|input| &input.selector)
    }

    /// What deciding this limit may look for in a JSON body.
    pub fn json_paths(&self) -> impl Iterator<Item = Wanted<'_>> {
        self.inputs.iter().filter_map(|LimitInput { selector, is_read }| {
            Some(Wanted { path: selector.json_path()?, is_read: *is_read })
        })
    }

    /// What deciding this limit looks for in each element.
    pub fn element_paths(&self) -> impl Iterator<Item = Wanted<'_>> {
        self.inputs.iter().filter_map(|input| match &input.selector {
            Selector::Element(path) => Some(Wanted { path, is_read: input.is_read }),
            _ => None,
        })
    }

    /// Whether a caller's use of this limit goes on a bill.
    #[inline]
    pub fn is_billed(&self, has_account: bool) -> bool {
        self.cause == Cause::Quota
            && self.action != Action::Shadow
            && is_billed(self.counted_by, has_account)
    }

    /// Whether callers are told of this limit in the standard headers.
    pub fn is_visible(&self) -> bool {
        matches!(self.action, Action::Refuse | Action::Delay { .. })
    }
}
