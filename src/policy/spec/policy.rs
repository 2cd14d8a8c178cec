//! A policy as it is written, and the checks that turn it into a [`Policy`].

use std::collections::BTreeMap;
use std::num::NonZeroU16;
use std::path::Path;

use indexmap::IndexMap;
use jiff::tz::TimeZone;
use schemars::JsonSchema;
use serde::Deserialize;

use super::limit::LimitSpec;
use super::plan::{OverrideSpec, PRIORITY, compile_plan};
use super::store::StoreSpec;
use super::zone::Zone;
use crate::policy::limits::refusal::RefusalSpec;
use crate::policy::limits::selector::Header;
use crate::policy::settings::auth::AuthSpec;
use crate::policy::settings::listen::Admin;
use crate::policy::settings::reporting::{AccessLogSpec, AuditLogSpec};
use crate::policy::settings::webhook::WebhookSpec;
use crate::policy::units::Version;
use crate::policy::{
    Address, AdminAddress, BodyLimits, Cause, ClientIp, Cors, Headers, Limit, LimitId, Listen, Log,
    LogTarget, Network, Origin, OriginUrl, PageOrigin, Policy, Purpose, Refusal, Reporting, Route,
    Router, Selector, check_name,
};
use crate::source::{
    At, FileError, Json, List, Position, Problem, ShortOr, Source, filled, nearest,
};
use crate::store::Location;
use crate::time::Calendar;

const MAX_LIMITS: usize = 10_000;

/// A headgate policy.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(title = "headgate policy")]
pub struct PolicySpec {
    version: Option<Version>,
    listen: Option<At<ShortOr<Address, Listen>>>,
    admin: Option<ShortOr<AdminAddress, Admin>>,
    origin: Option<ShortOr<OriginUrl, Origin>>,
    store: Option<ShortOr<Location, StoreSpec>>,
    /// Worker threads. Default: one for each core.
    threads: Option<NonZeroU16>,
    #[serde(default)]
    log: Log,
    access_log: Option<ShortOr<LogTarget, AccessLogSpec>>,
    audit_log: Option<At<ShortOr<LogTarget, AuditLogSpec>>>,
    /// Each receiver of events, by a name of your choice.
    #[serde(default)]
    #[schemars(with = "BTreeMap<String, WebhookSpec>")]
    webhooks: IndexMap<At<String>, WebhookSpec>,
    /// Peers whose `client_ip_header` is believed.
    #[serde(default)]
    trusted_proxies: List<Network>,
    /// Where `trusted_proxies` put the caller's address: X-Forwarded-For (the default), Forwarded,
    /// or any header that holds one address.
    client_ip_header: Option<Header>,
    /// Where quotas' days and months begin. Default: UTC.
    #[serde(default, deserialize_with = "filled")]
    timezone: Option<Zone>,
    #[serde(default, deserialize_with = "filled")]
    auth: Option<AuthSpec>,
    /// Each limit, by name. Write {} for none.
    #[schemars(with = "BTreeMap<String, LimitSpec>")]
    limits: Option<IndexMap<At<String>, LimitSpec>>,
    /// Each plan, with what it gets in place of the limits as written, and its `priority`.
    #[serde(default)]
    #[schemars(with = "BTreeMap<String, Option<BTreeMap<String, OverrideSpec>>>")]
    plans: IndexMap<At<String>, IndexMap<At<String>, OverrideSpec>>,
    #[serde(default)]
    headers: Headers,
    /// What to answer for each cause, in place of the default.
    #[serde(default)]
    #[schemars(with = "std::collections::HashMap<Cause, RefusalSpec>")]
    refusals: IndexMap<Cause, RefusalSpec>,
    #[serde(default)]
    body: BodyLimits,
    cors: Option<At<Cors>>,
    /// A path on which callers read what they have left, without spending it.
    allowance_route: Option<At<Route>>,
    /// Not read. A place to define YAML anchors for use further down.
    #[serde(rename = "anchors")]
    _anchors: Option<Json>,
}

impl Policy {
    pub fn parse(source: &Source) -> Result<Self, FileError> {
        source.parse(|spec: PolicySpec| spec.compile(source.folder()))
    }
}

impl PolicySpec {
    pub fn compile(self, folder: &Path) -> Result<Policy, Problem> {
        let missing = match (&self.version, &self.limits) {
            (None, None) => {
                Some("the policy has no version and no `limits`; add `version: 1`, and some limits")
            }
            (None, _) => Some("the policy has no version; add `version: 1`"),
            (_, None) => {
                Some("the policy has no `limits`; add some, or write `limits: {}` to enforce none")
            }
            _ => None,
        };
        let limit_specs = self.limits.unwrap_or_default();
        let mut refusals = Cause::ALL.map(Refusal::default_for);
        for (&cause, spec) in &self.refusals {
            refusals[cause as usize] = refusals[cause as usize].amended(cause, spec)?;
        }
        let mut router = Router::default();
        let declares_auth = self.auth.is_some();
        let auth = self.auth.unwrap_or_default().compile(folder, &mut router)?;
        let plan_names: Vec<&str> = self.plans.keys().map(|name| name.as_str()).collect();
        let limits = compile_limits(limit_specs, &refusals, &plan_names, &mut router)?;

        let mut origin = in_full(self.origin, |origin: &mut Origin, url| origin.url = Some(url));
        origin.ca = origin.ca.map(|ca| folder.join(ca));
        if let Some(OriginUrl::Unix(path)) = &mut origin.url {
            *path = folder.join(&path);
        }
        let about_caller =
            |selector: &Selector| selector.names_caller() || *selector == Selector::Mode;
        let reads_ip = limits.iter().flat_map(Limit::selectors).any(|read| *read == Selector::Ip);
        let mut policy = Policy {
            listen: compile_listen(self.listen, folder, &self.trusted_proxies)?,
            admin: in_full(self.admin, |admin: &mut Admin, address| admin.address = address)
                .address,
            origin,
            store: in_full(self.store, |store: &mut StoreSpec, url| store.url = Some(url))
                .compile(folder)?,
            threads: self.threads,
            log: self.log,
            reporting: Reporting::compile(
                self.webhooks,
                self.access_log,
                self.audit_log,
                &limits,
                folder,
            )?,
            trusted_proxies: self.trusted_proxies.0,
            client_ip: ClientIp::new(self.client_ip_header, reads_ip),
            calendar: Calendar::new(self.timezone.map_or(TimeZone::UTC, |zone| zone.0)),
            reads_keys: declares_auth || limits.iter().flat_map(Limit::selectors).any(about_caller),
            auth,
            router,
            on_all_routes: limits
                .iter()
                .filter(|limit| limit.routes.is_empty())
                .map(|limit| limit.id)
                .collect(),
            banning_everywhere: limits
                .iter()
                .filter(|limit| bans_everywhere(limit))
                .map(|limit| limit.id)
                .collect(),
            cost_headers: limits.iter().filter_map(cost_header).collect(),
            limit_ids: limits.iter().map(|limit| (limit.name.clone(), limit.id)).collect(),
            limits,
            plans: Vec::new(),
            headers: self.headers,
            refusals,
            body: self.body,
            cors: self.cors.map(check_cors).transpose()?,
            allowance_route: self.allowance_route.map(check_allowance_route).transpose()?,
        };
        policy.plans = self
            .plans
            .iter()
            .map(|(name, spec)| compile_plan(name, spec, &policy))
            .collect::<Result<_, _>>()?;
        // Last, because the search for further mistakes ends at one that it cannot remove.
        missing
            .map_or(Ok(policy), |message| Err(Problem { message: message.into(), position: None }))
    }
}

fn compile_limits(
    specs: IndexMap<At<String>, LimitSpec>,
    refusals: &[Refusal],
    plans: &[&str],
    router: &mut Router,
) -> Result<Vec<Limit>, Problem> {
    let mut limits = Vec::with_capacity(specs.len());
    for (name, mut spec) in specs {
        check_name(&name)?;
        if name.value == PRIORITY {
            return Err(
                name.problem("`priority` is a plan's setting; give this limit another name")
            );
        }
        if limits.len() == MAX_LIMITS {
            return Err(name.problem(format!(
                "a policy has at most {MAX_LIMITS} limits; join some with `per: route`"
            )));
        }
        let id = LimitId(limits.len() as u16);
        for route in std::mem::take(&mut spec.except).0 {
            router.add(route, Purpose::Except(id));
        }
        let limit = spec.compile(id, &name, refusals)?;
        let about_plans =
            limit.when.iter().filter(|condition| condition.selector == Selector::Plan);
        if let Some(plan) = about_plans
            .flat_map(|condition| condition.literals())
            .find(|plan| !plans.contains(plan))
        {
            let advice = nearest(plan, plans.iter().copied());
            return Err(name.problem(format!(
                "`{}` tests for the plan `{plan}`, which is not in `plans`; {advice}",
                limit.name
            )));
        }
        for route in &limit.routes {
            router.add(route.clone(), Purpose::Limit(id));
        }
        limits.push(limit);
    }
    Ok(limits)
}

fn compile_listen(
    written: Option<At<ShortOr<Address, Listen>>>,
    folder: &Path,
    trusted_proxies: &[Network],
) -> Result<Listen, Problem> {
    let position = written.as_ref().map_or(Position::START, |written| written.position);
    let mut listen =
        in_full(written.map(|written| written.value), |listen: &mut Listen, address| {
            listen.address = address
        });
    if let Some(tls) = &mut listen.tls {
        (tls.cert, tls.key) = (folder.join(&tls.cert), folder.join(&tls.key));
    }
    let counts = [
        listen.max_connections,
        listen.max_connections_per_ip.unwrap_or(1),
        listen.max_uri_length,
        listen.max_streams as usize,
    ];
    let mistake = if listen.proxy_protocol && trusted_proxies.is_empty() {
        "`proxy_protocol` is read only from `trusted_proxies`; list the balancer's addresses there"
    } else if counts.contains(&0) {
        "a `max_` setting of 0 would refuse every request; write 1 or more"
    } else if !(1..=10_000).contains(&listen.max_headers) {
        "`max_headers` is out of range; write from 1 to 10000"
    } else if !(1 << 10..=1 << 20).contains(&listen.max_header_size.0) {
        "`max_header_size` is out of range; write from 1KiB to 1MiB"
    } else {
        return Ok(listen);
    };
    Err(Problem::new(position, mistake))
}

fn check_cors(cors: At<Cors>) -> Result<Cors, Problem> {
    if cors.credentials && cors.origins.contains(&PageOrigin::Any) {
        return Err(cors.problem(
            "`credentials` with `*` would let any page act as its visitor; list the origins",
        ));
    }
    Ok(cors.value)
}

fn check_allowance_route(written: At<Route>) -> Result<Route, Problem> {
    if written.is_open_ended() || !written.takes(&http::Method::GET) {
        return Err(
            written.problem("this is one path, read with GET; write one such as /allowance")
        );
    }
    let mut route = written.value;
    route.method = Some(http::Method::GET);
    Ok(route)
}

/// Whether a limit's ban can be checked on routes that the limit itself does not cover.
fn bans_everywhere(limit: &Limit) -> bool {
    let is_local = |selector: &Selector| {
        selector.reads_body() || matches!(selector.source(), Selector::Path(_))
    };
    limit.ban.is_some() && limit.is_visible() && !limit.per.iter().any(is_local)
}

fn cost_header(limit: &Limit) -> Option<http::HeaderName> {
    limit.cost.of_response()?.header().cloned()
}

/// A section that may be written as its address alone.
fn in_full<S, F: Default>(
    written: Option<ShortOr<S, F>>,
    set_address: impl FnOnce(&mut F, S),
) -> F {
    match written {
        Some(ShortOr::Full(full)) => full,
        Some(ShortOr::Short(address)) => {
            let mut full = F::default();
            set_address(&mut full, address);
            full
        }
        None => F::default(),
    }
}
