//! From YAML to a checked, compiled, immutable [`Policy`]. Every mistake is found here, none per request.

mod auth;
mod condition;
mod events;
mod limit;
mod network;
mod options;
mod overrides;
mod path;
mod refusal;
mod route;
mod router;
mod selector;
mod spec;
mod template;
mod terms;
pub mod units;

use std::collections::HashMap;
use std::num::NonZeroU16;
use std::sync::Arc;

use http::HeaderName;

pub use auth::{Auth, KeyKind, KeyMode, KeySource, KeyType};
pub use condition::Condition;
pub use events::{EventKind, LogTarget, Reporting, SignatureEncoding, Webhook};
pub use limit::{Action, Algorithm, Ban, Charge, Cost, Limit, LimitId, Resets};
pub use network::{Address, AdminAddress, Breaker, Listen, Origin, OriginUrl, Protocol};
pub use options::{
    BodyLimits, Cors, HeaderStyle, Headers, Log, LogFormat, LogLevel, PageOrigin, SendHeaders,
};
pub use overrides::FlagOverrides;
pub use refusal::{Body, Cause, Refusal};
pub use route::Route;
pub use router::{Hit, Matches, Purpose, Router};
pub use selector::{JsonSelector, Selector};
pub use spec::{PolicySpec, check_name};
pub use template::{EscapeContext, Placeholder, Template, escape};
pub use terms::{Allowance, LimitOverride, OverrideSpec, Terms};
pub use units::{Network, Percent, Quota, Size};

use crate::source::{At, FileError, Problem, Source, nearest};
use crate::store::StoreSettings;
use crate::time::Calendar;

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
    pub calendar: Calendar,
    pub auth: Auth,
    /// Whether anything in the policy needs a request's key, even with no keys file.
    pub reads_keys: bool,
    pub router: Router,
    /// In the order of the file, indexed by [`LimitId`].
    pub limits: Vec<Limit>,
    limit_ids: HashMap<Arc<str>, LimitId>,
    pub on_all_routes: Vec<LimitId>,
    /// Limits whose bans shut a caller out of every route.
    pub banning_everywhere: Vec<LimitId>,
    /// Headers in which the origin reports costs. Callers never see them.
    pub cost_headers: Vec<HeaderName>,
    pub plans: Vec<Plan>,
    pub headers: Headers,
    refusals: [Refusal; Cause::ALL.len()],
    pub body: BodyLimits,
    pub cors: Option<Cors>,
    pub allowance_route: Option<Route>,
}

#[derive(Debug)]
pub struct Plan {
    pub name: Arc<str>,
    /// In a queue, the higher goes first.
    pub priority: i32,
    pub overrides: LimitOverrides,
}

/// What a plan or an account gets in place of some limits' own terms, sorted by limit.
#[derive(Debug, Default)]
pub struct LimitOverrides(Box<[(LimitId, LimitOverride)]>);

impl LimitOverrides {
    pub fn get(&self, limit: LimitId) -> Option<&LimitOverride> {
        self.0.binary_search_by_key(&limit, |(id, _)| *id).ok().map(|index| &self.0[index].1)
    }
}

impl Policy {
    pub fn parse(source: &Source) -> Result<Self, FileError> {
        source.parse(|spec: PolicySpec| spec.compile(source.folder()))
    }

    pub fn limit(&self, id: LimitId) -> &Limit {
        &self.limits[usize::from(id.0)]
    }

    pub fn limit_named(&self, name: &str) -> Option<&Limit> {
        self.limit_ids.get(name).map(|&id| self.limit(id))
    }

    pub fn refusal(&self, cause: Cause) -> &Refusal {
        &self.refusals[cause as usize]
    }

    /// Checks a plan's or an account's changes against the limits that they name.
    pub fn overrides<'a>(
        &self,
        written: impl Iterator<Item = (&'a At<String>, &'a OverrideSpec)>,
    ) -> Result<LimitOverrides, Problem> {
        let compile = |(name, spec): (&At<String>, &OverrideSpec)| {
            let limit = self.limit_named(name).ok_or_else(|| {
                let advice = nearest(name, self.limits.iter().map(|limit| &*limit.name));
                name.problem(format!("the policy has no limit named `{}`; {advice}", name.value))
            })?;
            Ok((limit.id, LimitOverride::compile(spec, limit)?))
        };
        let mut overrides = written.map(compile).collect::<Result<Box<[_]>, Problem>>()?;
        overrides.sort_by_key(|(id, _)| *id);
        Ok(LimitOverrides(overrides))
    }
}
