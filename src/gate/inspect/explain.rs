//! What a request would meet, and why: the gate's own selection, with its reasons kept.

use bytes::Bytes;

use crate::gate::request::caller::is_public;
use crate::gate::request::context::{RequestContext, SelectorScope};
use crate::gate::selection::checks::{Checks, Selection, Skipped, candidates};
use crate::gate::{Caller, Gate, Refused, Request, Rules, Verdict, check_key};
use crate::limit::{Amount, Rule};
use crate::policy::{Condition, Limit, Purpose, Route, Selector};

pub struct Explanation<'a> {
    /// What the gate decides, given the store's counts.
    pub verdict: Verdict<'a>,
    pub needs_key: bool,
    /// The scopes that the request's routes need.
    pub scopes: Vec<&'a str>,
    /// One for each limit, in the file's order.
    pub findings: Vec<(&'a Limit, LimitFinding<'a>)>,
}

pub enum LimitFinding<'a> {
    Applies(AppliedLimit<'a>),
    OtherRoutes,
    Excepted(Route),
    /// It is per key or account, and the request is on a public route with no key.
    NoKey,
    Unlimited,
    /// The first condition that does not hold, and the values that it was tried on.
    Unmet(&'a Condition, Vec<String>),
    /// A value that the limit needs cannot be read, so the request is refused.
    Unreadable(Refused<'static>),
}

/// How a limit applies.
pub struct AppliedLimit<'a> {
    /// `None` for a limit on all routes.
    pub route: Option<Route>,
    /// Each `per` selector with its values.
    pub owner: Vec<(&'a Selector, Vec<String>)>,
    pub rule: Rule,
    pub cost: Amount,
}

impl Gate {
    /// Decides and charges a request as [`Gate::decide`] does. If a `caller` is given, it is taken
    /// for the owner of the request's key. A request that is refused for its key still has its
    /// limits explained.
    pub async fn explain<'a>(
        &'a self,
        rules: &'a Rules,
        request: Request<'_>,
        mut body: Bytes,
        caller: Option<Caller<'a>>,
    ) -> Explanation<'a> {
        let policy = &rules.policy;
        let mut verdict = self.undecided(rules, request);
        let mut facts = RequestContext::new(policy, request);
        let is_public = is_public(policy, &facts);
        let identified = match caller {
            Some(caller) => {
                verdict.caller = caller;
                check_key(&mut verdict, &mut facts, is_public)
            }
            None => self.identify(rules, &mut verdict, &mut facts, &mut body).await,
        };
        let candidates = candidates(policy, &facts);
        let mut findings = Vec::new();
        for limit in &policy.limits {
            let finding = if candidates.contains(&limit.id) {
                let found = self.examine(limit, &verdict, &mut facts, &mut body).await;
                found.unwrap_or_else(LimitFinding::Unreadable)
            } else {
                off_route(limit, &facts)
            };
            findings.push((limit, finding));
        }
        match identified {
            Ok(()) => {
                if let Err(refused) = self.admit(&mut verdict, &mut facts, &mut body).await {
                    verdict.refused = Some(refused);
                }
            }
            Err(refused) => self.refuse_unauthenticated(&mut verdict, &facts, refused).await,
        }
        verdict.admitted = verdict.refused.is_none();
        let scopes = facts.matches.hits.iter().filter_map(|hit| match hit.listing.purpose {
            Purpose::Scope(index) if !is_public => Some(policy.auth.scopes[index].as_str()),
            _ => None,
        });
        let mut scopes: Vec<&str> = scopes.collect();
        scopes.sort_unstable();
        scopes.dedup();
        Explanation { verdict, needs_key: rules.keys.is_some() && !is_public, scopes, findings }
    }

    async fn examine<'a>(
        &self,
        limit: &'a Limit,
        verdict: &Verdict<'a>,
        facts: &mut RequestContext<'_>,
        body: &mut Bytes,
    ) -> Result<LimitFinding<'a>, Refused<'static>> {
        let (policy, caller) = (verdict.policy, &verdict.caller);
        let before_body = Selection::new(policy, &self.hasher, facts, caller, verdict.now);
        let mut skipped = before_body.skips(limit, false)?;
        if skipped.is_none() {
            for selector in limit.selectors() {
                facts.prepare(selector, policy, body).await?;
            }
        }
        let selection = Selection::new(policy, &self.hasher, facts, caller, verdict.now);
        let mut checks = Checks::new();
        if skipped.is_none() {
            skipped = selection.skips(limit, true)?;
            selection.add(limit, &mut checks)?;
        }
        let hit = facts.matches.first(Purpose::Limit(limit.id));
        let values = |selector: &Selector| match selector {
            // With no keys file, these would be the key itself.
            Selector::Key | Selector::Account if facts.unnamed_key.is_some() => {
                vec!["the key that was sent".into()]
            }
            _ => facts
                .values(selector, SelectorScope { caller, hit })
                .into_iter()
                .map(Into::into)
                .collect(),
        };
        Ok(match (skipped, checks.first()) {
            (Some(Skipped::NoKey), _) => LimitFinding::NoKey,
            (Some(Skipped::When(unmet)), _) => LimitFinding::Unmet(unmet, values(&unmet.selector)),
            (Some(Skipped::Unlimited), _) | (None, None) => LimitFinding::Unlimited,
            (None, Some(check)) => LimitFinding::Applies(AppliedLimit {
                route: hit.map(|hit| hit.listing.route.clone()),
                owner: limit.per.iter().map(|selector| (selector, values(selector))).collect(),
                rule: check.rule,
                cost: check.cost,
            }),
        })
    }
}

fn off_route<'a>(limit: &Limit, facts: &RequestContext<'_>) -> LimitFinding<'a> {
    let is_listed = limit.routes.is_empty() || facts.matches.has(Purpose::Limit(limit.id));
    match facts.matches.first(Purpose::Except(limit.id)) {
        Some(hit) if is_listed => LimitFinding::Excepted(hit.listing.route.clone()),
        _ => LimitFinding::OtherRoutes,
    }
}
