//! Who is calling, and on which terms.

use crate::auth::{Account, Identity, Key};
use crate::policy::{KeyKind, Limit, Plan, Policy, Selector, Terms};
use crate::time::Calendar;

/// An [`Identity`] as one policy sees it. Everything is absent for a caller with no key.
#[derive(Clone, Copy, Debug, Default)]
pub struct Caller<'a> {
    pub account: Option<&'a Account>,
    pub key: Option<&'a Key>,
    pub plan: Option<&'a Plan>,
    pub kind: KeyKind,
    /// See [`Identity::unnamed_key`].
    pub unnamed_key: Option<&'a str>,
    /// What this was made from, for a caller that sent a request.
    pub identity: Option<&'a Identity>,
}

impl<'a> Caller<'a> {
    #[inline]
    pub fn new(policy: &'a Policy, identity: &'a Identity) -> Self {
        let Identity { key, kind, unnamed_key, .. } = identity;
        let known = identity.account().map(|account| Self::of(policy, account, key.as_deref()));
        Self {
            kind: *kind,
            unnamed_key: unnamed_key.as_deref(),
            identity: Some(identity),
            ..known.unwrap_or_default()
        }
    }

    /// An account, calling with one of its keys or with any.
    #[inline]
    pub fn of(policy: &'a Policy, account: &'a Account, key: Option<&'a Key>) -> Self {
        let plan = key.and_then(|key| key.plan).or(account.plan).map(|index| &policy.plans[index]);
        Self { account: Some(account), key, plan, ..Self::default() }
    }

    pub fn has_key(&self) -> bool {
        self.account.is_some() || self.unnamed_key.is_some()
    }

    /// The calendar of this caller's periods on a quota. One that callers share has the policy's.
    #[inline]
    pub fn calendar(&self, limit: &Limit, policy: &'a Policy) -> &'a Calendar {
        let own = self.account.and_then(|account| account.calendar.as_deref());
        own.filter(|_| limit.is_per_caller).unwrap_or(&policy.calendar)
    }

    /// The limit as written, then the plan's overrides, then the account's.
    pub fn terms(&self, limit: &Limit) -> Terms {
        let by_plan = self.plan.and_then(|plan| plan.overrides.get(limit.id));
        let by_account = self.account.and_then(|account| account.overrides.get(limit.id));
        limit.terms.with(by_plan).with(by_account)
    }

    /// The terms that all callers on this caller's counter have in common: without the overrides
    /// that only some of them have.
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
}
