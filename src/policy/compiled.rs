//! The validated, immutable policy that requests are checked against.

use std::collections::HashMap;
use std::num::NonZeroU16;
use std::sync::Arc;

use http::HeaderName;

use super::limit_id::LimitId;
use super::limits::{Cause, Limit, LimitOverride, Refusal};
use super::routing::{Route, Router};
use super::settings::{
    AdminAddress, Auth, BodyLimits, ClientIp, Cors, Headers, Listen, Log, Origin, Reporting,
};
use super::units::Network;
use crate::billing::PlanName;
use crate::source::{Problem, nearest};
use crate::store::StoreSettings;
use crate::time::Calendar;

/// One policy file, compiled. A reload replaces it whole.
#[derive(Debug)]
pub struct Policy {
    pub listen: Listen,
    pub admin: AdminAddress,
    pub origin: Origin,
    pub store: StoreSettings,
    pub threads: Option<NonZeroU16>,
    pub log: Log,
    pub reporting: Reporting,
    pub trusted_proxies: Vec<Network>,
    pub client_ip: ClientIp,
    pub calendar: Calendar,
    pub auth: Auth,
    /// Whether anything in the policy needs a request's key, even with no keys file.
    pub reads_keys: bool,
    pub router: Router,
    /// In the order of the file, indexed by [`LimitId`].
    pub limits: Vec<Limit>,
    pub(super) limit_ids: HashMap<Arc<str>, LimitId>,
    pub on_all_routes: Vec<LimitId>,
    /// Limits whose bans shut a caller out of every route.
    pub banning_everywhere: Vec<LimitId>,
    /// Headers in which the origin reports costs. Callers never see them.
    pub cost_headers: Vec<HeaderName>,
    pub plans: Vec<Plan>,
    pub headers: Headers,
    pub(super) refusals: [Refusal; Cause::ALL.len()],
    pub body: BodyLimits,
    pub cors: Option<Cors>,
    pub allowance_route: Option<Route>,
}

/// A named set of overrides that accounts and keys can be assigned to.
#[derive(Debug)]
pub struct Plan {
    pub name: Arc<str>,
    /// The same name, as a bill keeps it.
    pub billed_as: PlanName,
    /// In a queue, the higher goes first.
    pub priority: i32,
    pub overrides: LimitOverrides,
}

/// A plan's or an account's overrides, sorted by limit.
#[derive(Clone, Debug, Default)]
pub struct LimitOverrides(pub(super) Box<[(LimitId, LimitOverride)]>);

impl LimitOverrides {
    pub fn get(&self, limit: LimitId) -> Option<&LimitOverride> {
        self.0.binary_search_by_key(&limit, |(id, _)| *id).ok().map(|index| &self.0[index].1)
    }
}

impl Policy {
    pub fn limit(&self, id: LimitId) -> &Limit {
        &self.limits[usize::from(id.0)]
    }

    /// The index in `plans` of the plan with this name.
    pub fn plan_index(&self, name: &str) -> Result<usize, Problem> {
        let names = || self.plans.iter().map(|plan| &*plan.name);
        names().position(|known| known == name).ok_or_else(|| Problem {
            message: format!("the policy has no plan named `{name}`; {}", nearest(name, names())),
            position: None,
        })
    }

    pub fn limit_named(&self, name: &str) -> Option<&Limit> {
        self.limit_ids.get(name).map(|&id| self.limit(id))
    }

    pub fn refusal(&self, cause: Cause) -> &Refusal {
        &self.refusals[cause as usize]
    }
}
