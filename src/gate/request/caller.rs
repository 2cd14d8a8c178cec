//! Who is calling, and whether their key may make this request.

use crate::auth::{Account, Key, Status};
use crate::gate::request::context::RequestContext;
use crate::gate::{Refused, Rules};
use crate::policy::{
    Cause, KeyKind, KeyMode, KeyType, Limit, Network, Plan, Policy, Purpose, Selector, Terms,
};
use crate::time::Moment;

/// Everything is absent for a caller with no key, and all but `kind` where there is no keys file.
#[derive(Clone, Copy, Debug, Default)]
pub struct Caller<'a> {
    pub account: Option<&'a Account>,
    pub key: Option<&'a Key>,
    pub plan: Option<&'a Plan>,
    pub kind: KeyKind,
}

impl<'a> Caller<'a> {
    pub fn new(
        rules: &'a Rules,
        account: &'a Account,
        key: Option<&'a Key>,
        kind: KeyKind,
    ) -> Self {
        let plan =
            key.and_then(|key| key.plan).or(account.plan).map(|index| &rules.policy.plans[index]);
        Self { account: Some(account), key, plan, kind }
    }

    /// The limit as written, then the plan's changes, then the account's.
    pub fn terms(&self, limit: &Limit) -> Terms {
        let by_plan = self.plan.and_then(|plan| plan.overrides.get(limit.id));
        let by_account = self.account.and_then(|account| account.overrides.get(limit.id));
        limit.terms.with(by_plan).with(by_account)
    }

    /// The terms without the changes that others on the same counter may lack.
    pub(in crate::gate) fn owners_terms(&self, limit: &Limit, policy: &'a Policy) -> Terms {
        let per = |selector| limit.per.contains(selector);
        let owner = match self.account {
            _ if per(&Selector::Key) => *self,
            Some(_) if limit.is_per_caller && per(&Selector::Plan) => *self,
            Some(account) if limit.is_per_caller => {
                Self { plan: account.plan.map(|index| &policy.plans[index]), ..*self }
            }
            _ if per(&Selector::Plan) => Self { account: None, ..*self },
            _ => Self::default(),
        };
        owner.terms(limit)
    }

    /// Whether the key may be used at all, from this address and at this time.
    pub(in crate::gate) fn check_status(
        &self,
        policy: &Policy,
        facts: &RequestContext<'_>,
        now: Moment,
    ) -> Result<(), Cause> {
        if self.key.and_then(|key| key.expires).is_some_and(|expires| expires <= now) {
            return Err(Cause::ExpiredKey);
        }
        if self.kind.mode.is_some_and(|mode| !policy.auth.serves(mode)) {
            return Err(Cause::KeyType);
        }
        let Some(account) = self.account else { return Ok(()) };
        match (account.status, &account.allow_ips) {
            (Status::Inactive, _) => Err(Cause::InactiveAccount),
            (Status::PendingApproval, _) if self.kind.mode != Some(KeyMode::Test) => {
                Err(Cause::NotApproved)
            }
            (_, Some(allowed)) if !Network::any_holds(allowed, facts.request.address) => {
                Err(Cause::IpNotAllowed)
            }
            _ => Ok(()),
        }
    }

    /// Whether the key may call the routes that the request matches.
    pub(in crate::gate) fn check_access(
        &self,
        policy: &'a Policy,
        facts: &RequestContext<'_>,
    ) -> Result<(), Refused<'a>> {
        if self.kind.key_type == KeyType::Publishable && !facts.matches.has(Purpose::Publishable) {
            return Err(Refused::because(Cause::KeyType));
        }
        let Some(held) = self.key.and_then(|key| key.scopes.as_deref()) else { return Ok(()) };
        let mut needed = facts.matches.hits.iter().filter_map(|hit| match hit.listing.purpose {
            Purpose::Scope(index) => Some(&policy.auth.scopes[index]),
            _ => None,
        });
        match needed.find(|scope| !held.contains(scope)) {
            Some(scope) => Err(Refused { scope: Some(scope), ..Refused::because(Cause::Scope) }),
            None => Ok(()),
        }
    }
}

/// Whether the request may go without a key. Where a public route and one that needs a key both
/// match, the more specific decides, so that `public: /v1/*` does not open a scope's `/v1/admin`.
pub fn is_public(policy: &Policy, facts: &RequestContext<'_>) -> bool {
    let mut is_listed = false;
    for hit in &facts.matches.hits {
        match hit.listing.purpose {
            Purpose::KeyRequired | Purpose::Scope(_) if hit.variant.is_some() || !is_listed => {
                return false;
            }
            Purpose::Public => is_listed = true,
            _ => {}
        }
    }
    is_listed || policy.auth.is_public_by_default
}
