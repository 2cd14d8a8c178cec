//! What each limit must know of a request, and whether a record holds it.

use http::Method;

use super::record::{LogKind, LoggedAddress, Record};
use crate::events::{Pseudonym, REMOVED, cost_name};
use crate::gate::{RequestContext, Rules};

use crate::limit::Amount;
use crate::policy::{Allowance, Cost, Limit, LimitId, Policy, Purpose, Selected, Selector};
use crate::time::Span;

/// The fields that one limit needs.
pub struct RequiredFields<'r> {
    policy: &'r Policy,
    limit: LimitId,
    needs: Vec<RequiredField<'r>>,
}

struct RequiredField<'r> {
    kind: FieldKind<'r>,
    /// As the report names it.
    name: String,
    /// Needed only on the routes that have this cost.
    cost: Option<&'r Cost>,
    /// Some record lacked it.
    was_missed: bool,
}

enum FieldKind<'r> {
    /// To count by, for which a hash will do.
    Owner(&'r Selector),
    /// To test or to add up.
    Value(&'r Selector),
    /// What a cost is counted from, or else the logged cost of this name.
    Count(&'r Selector, String),
    /// The logged cost of this name, which the response showed.
    Reported(String),
    Body,
    /// Some plan or account has its own numbers for the limit.
    Caller,
    Duration,
    FineTime,
}

impl<'r> RequiredField<'r> {
    fn new(name: impl ToString, kind: FieldKind<'r>) -> Self {
        Self { kind, name: name.to_string(), cost: None, was_missed: false }
    }

    /// `is_logged` says whether the log has this cost, to stand in for what it is counted from.
    fn of_cost(cost: &'r Cost, is_logged: bool) -> Vec<Self> {
        let logged = cost_name(cost).unwrap_or_default();
        let of_part = |part: &'r Cost| match part {
            Cost::Count(Selected { selector, .. }) if is_logged && std::ptr::eq(part, cost) => {
                Some(Self::new(selector, FieldKind::Count(selector, logged.clone())))
            }
            Cost::RequestBytes(_) => Some(Self::new("the body", FieldKind::Body)),
            _ => part.selector().map(|selector| Self::new(selector, FieldKind::Value(selector))),
        };
        let needs = match cost {
            Cost::ByRoute(costs) => {
                return costs.values().flat_map(|cost| Self::of_cost(cost, is_logged)).collect();
            }
            Cost::Response(late) => {
                let report = late.report.as_ref().map(|report| format!("the origin's {report}"));
                let name = report.unwrap_or_else(|| "the response's size".into());
                vec![Self::new(name, FieldKind::Reported(logged))]
            }
            _ => cost.parts().into_iter().filter_map(of_part).collect(),
        };
        needs.into_iter().map(|need| Self { cost: Some(cost), ..need }).collect()
    }
}

impl<'r> RequiredFields<'r> {
    pub fn of(limit: &'r Limit, rules: &'r Rules) -> Self {
        let owners = limit
            .per
            .iter()
            .map(|selector| RequiredField::new(selector, FieldKind::Owner(selector)));
        let tested = limit
            .when
            .iter()
            .map(|test| RequiredField::new(&test.selector, FieldKind::Value(&test.selector)));
        let mut needs: Vec<_> = owners
            .chain(tested)
            .chain(RequiredField::of_cost(&limit.cost, limit.each.is_none()))
            .collect();
        if let Some(retries) = &limit.retries {
            needs.push(RequiredField::new(&retries.by, FieldKind::Owner(&retries.by)));
        }
        if limit.retries.is_some() || limit.each.is_some() {
            needs.push(RequiredField::new("the body", FieldKind::Body));
        }
        let accounts = rules.keys.iter().flat_map(|keys| keys.accounts());
        let plans = rules.policy.plans.iter().map(|plan| &plan.overrides);
        let mut overrides = plans.chain(accounts.map(|account| &account.overrides));
        if !limit.is_per_caller && overrides.any(|overrides| overrides.get(limit.id).is_some()) {
            needs.push(RequiredField::new("plan", FieldKind::Caller));
        }
        match limit.terms.allowance {
            Allowance::Concurrent(_) => {
                needs.push(RequiredField::new("when responses ended", FieldKind::Duration))
            }
            Allowance::Rate { rate, burst, .. } if burst.unwrap_or(rate).window < Span::SECOND => {
                needs.push(RequiredField::new("times finer than a second", FieldKind::FineTime));
            }
            _ => {}
        }
        Self { policy: &rules.policy, limit: limit.id, needs }
    }

    /// Whether the record holds all that the limit needs. Counts that it logged are given to `context`.
    pub fn are_in<'c>(
        &mut self,
        record: &Record,
        context: &mut RequestContext<'c>,
        knows_caller: bool,
    ) -> bool
    where
        'r: 'c,
    {
        let (policy, limit, mut is_lacking) = (self.policy, self.limit, false);
        let costs = context.costs(policy.limit(limit));
        let is_charged = |own: &Cost| costs.iter().any(|(cost, _)| std::ptr::eq(*cost, own));
        let applies = |need: &&mut RequiredField<'_>| need.cost.is_none_or(is_charged);
        for RequiredField { kind, name, was_missed, .. } in self.needs.iter_mut().filter(applies) {
            let has = |selector: &Selector, wanted| {
                logged_as(record, selector, name, knows_caller, policy, limit) >= wanted
            };
            let is_known = match &*kind {
                FieldKind::Owner(selector) => has(selector, Logged::Hashed),
                FieldKind::Value(selector) => has(selector, Logged::Plainly),
                FieldKind::Count(selector, _) if has(selector, Logged::Hashed) => true,
                FieldKind::Count(selector, logged) => {
                    let count = record.costs.text(logged).and_then(|count| count.parse().ok());
                    count.inspect(|count| context.give().counts.push((selector, *count))).is_some()
                }
                // A request that got no response has no reported cost, and keeps its reservation.
                FieldKind::Reported(logged) => {
                    let cost =
                        record.costs.text(logged).and_then(|it| Amount::parse_rounding_up(it).ok());
                    cost.inspect(|cost| context.give().late_costs.push((limit, *cost))).is_some()
                        || record.was_unanswered()
                }
                FieldKind::Body => record.body.is_some(),
                FieldKind::Caller => knows_caller,
                FieldKind::Duration => false,
                FieldKind::FineTime => record.format != LogKind::Server { has_fine_time: false },
            };
            *was_missed |= !is_known;
            is_lacking |= !is_known;
        }
        !is_lacking
    }

    pub fn missed(&self) -> Vec<String> {
        let missed = self.needs.iter().filter(|need| need.was_missed).map(|need| need.name.clone());
        missed.collect::<indexmap::IndexSet<_>>().into_iter().collect()
    }
}

/// How a record holds a selector's value. A value that is known to be absent counts as plain.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Logged {
    Not,
    Hashed,
    Plainly,
}

fn logged_as(
    record: &Record,
    selector: &Selector,
    name: &str,
    knows_caller: bool,
    policy: &Policy,
    limit: LimitId,
) -> Logged {
    let plainly_if = |is_known| if is_known { Logged::Plainly } else { Logged::Not };
    let of_value = |value: &str| match record.format {
        LogKind::Headgate if value == REMOVED => Logged::Not,
        LogKind::Headgate if Pseudonym::parse(value).is_some() => Logged::Hashed,
        _ => Logged::Plainly,
    };
    let in_query = |wanted: &str| {
        let pairs = form_urlencoded::parse(record.query().as_bytes());
        pairs.filter(|(name, _)| name == wanted).map(|(_, value)| of_value(&value)).min()
    };
    match selector {
        Selector::Route | Selector::Global => Logged::Plainly,
        Selector::Path(wanted) => {
            let matches = policy.router.find(&record.method, record.path());
            let hit = matches.first(Purpose::Limit(limit));
            hit.and_then(|hit| matches.segment(hit, wanted)).map_or(Logged::Plainly, of_value)
        }
        Selector::Ip => match record.address {
            LoggedAddress::Unknown => Logged::Not,
            LoggedAddress::Hashed(_) => Logged::Hashed,
            LoggedAddress::Real(_) => Logged::Plainly,
        },
        Selector::Key | Selector::Account | Selector::Plan | Selector::Mode => {
            plainly_if(knows_caller)
        }
        Selector::Claim(_) => Logged::Not,
        Selector::Header(_) | Selector::Cookie(_) => {
            record.values.text(name).map_or(Logged::Not, of_value)
        }
        Selector::Query(wanted) => in_query(wanted).unwrap_or(Logged::Plainly),
        Selector::Param(wanted) => in_query(wanted).unwrap_or_else(|| {
            plainly_if(record.body.is_some() || matches!(record.method, Method::GET | Method::HEAD))
        }),
        Selector::Host | Selector::Lower(_) => {
            let source = selector.source();
            // The hashes of two spellings differ.
            plainly_if(
                logged_as(record, source, &source.to_string(), knows_caller, policy, limit)
                    == Logged::Plainly,
            )
        }
        Selector::Json(_) | Selector::Element(_) | Selector::Body(..) => {
            plainly_if(record.body.is_some())
        }
    }
}
