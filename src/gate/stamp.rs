//! The headers that tell the caller where it stands, and the origin who is calling.

use std::cell::RefCell;
use std::io::Write;

use jiff::tz::Offset;

use super::naming::Part;
use super::{Caller, Met, Verdict};
use crate::http::Fields;
use crate::limit::Retry;
use crate::policy::{Action, Cause, HeaderStyle, Landing, Placeholder, SendHeaders, escape};
use crate::store::Reading;
use crate::time::Moment;

pub const RATE_HEADERS: [&str; 3] =
    ["X-RateLimit-Limit", "X-RateLimit-Remaining", "X-RateLimit-Reset"];
pub const QUOTA_HEADERS: [&str; 3] = ["X-Quota-Limit", "X-Quota-Remaining", "X-Quota-Reset"];
pub const IETF_HEADERS: [&str; 2] = ["RateLimit-Policy", "RateLimit"];

thread_local! {
    /// The time last written in RFC 3339. Most quotas reset together, and formatting is slow.
    static LAST_TIME: RefCell<Option<(i64, Offset, String)>> = const { RefCell::new(None) };
}

/// Whether a header could pass for one of those that headgate sends the origin. Servers that follow
/// CGI read `_` as `-`.
pub fn is_reserved(name: &[u8]) -> bool {
    matches!(name, [b'x' | b'X', b'-' | b'_', rest @ ..] if rest.len() > 8
        && matches!(rest[8], b'-' | b'_')
        && rest[..8].eq_ignore_ascii_case(b"headgate"))
}

impl Verdict<'_> {
    /// Sets the limit headers of a response, whether the origin's or a refusal.
    pub fn stamp(&self, headers: &mut Fields) {
        let settings = self.policy.headers;
        if settings.send == SendHeaders::Always || self.refuser().is_some() {
            if matches!(settings.style, HeaderStyle::XRatelimit | HeaderStyle::Both) {
                if let Some(met) = self.shown(Cause::Rate) {
                    let write = |out: &mut _| write_number(reset(&met).seconds_up(), out);
                    stamp_three(RATE_HEADERS, met.reading, write, headers);
                }
                if let Some(met) = self.shown(Cause::Quota) {
                    let write = |out: &mut _| self.write_time(reset(&met), out);
                    stamp_three(QUOTA_HEADERS, met.reading, write, headers);
                }
            }
            if matches!(settings.style, HeaderStyle::Ietf | HeaderStyle::Both) {
                self.stamp_ietf(headers);
            }
        }
        for met in self.met().filter(|met| !met.limit.headers.is_empty() && met.part == Part::Main)
        {
            if met.limit.action != Action::Shadow && !met.is_unlimited() {
                for (name, template) in &met.limit.headers {
                    headers.set(
                        name,
                        template.render(|placeholder, out| self.fill(Some(met), placeholder, out)),
                    );
                }
            }
        }
    }

    /// The limit of one kind that the headers describe: the one that refuses, else the one with
    /// least remaining.
    pub fn shown(&self, kind: Cause) -> Option<Met<'_>> {
        let mut shown: Option<Met<'_>> = None;
        for met in self.met().filter(|met| met.limit.cause == kind && is_visible(met)) {
            let outranks = |earlier: Met<'_>| match (earlier.refuses(), met.refuses()) {
                (true, true) => {
                    met.limit.id == earlier.limit.id && met.reading.retry > earlier.reading.retry
                }
                (false, false) => met.reading.remaining() < earlier.reading.remaining(),
                (_, refuses) => refuses,
            };
            if shown.is_none_or(outranks) {
                shown = Some(met);
            }
        }
        shown
    }

    /// draft-ietf-httpapi-ratelimit-headers: structured lists (RFC 9651) with an item for each limit.
    fn stamp_ietf(&self, headers: &mut Fields) {
        let (mut policies, mut standings) = (Vec::new(), Vec::new());
        for met in self.met().filter(is_visible) {
            let mut name = Vec::new();
            escape(met.limit.name.as_bytes(), Landing::Header, &mut name);
            name.extend_from_slice(if met.part == Part::Burst { b".burst" } else { b"" });
            for list in [&mut policies, &mut standings] {
                list.extend_from_slice(if list.is_empty() { b"\"" } else { b", \"" });
                escape(&name, Landing::JsonString, list);
            }
            let window = met.check.rule.window().unwrap_or_default().seconds_up();
            let wait = (reset(&met) - self.now).seconds_up();
            let _ = write!(policies, "\";q={};w={window}", met.reading.allowed.floor());
            let _ = write!(standings, "\";r={};t={wait}", met.reading.remaining().floor());
        }
        if !policies.is_empty() {
            headers.set(IETF_HEADERS[0], &policies);
            headers.set(IETF_HEADERS[1], &standings);
        }
    }

    /// Whole seconds until every limit admits the same request: rounded up, and never 0.
    pub fn retry_after(&self) -> Option<u64> {
        let refused = self.refused.as_ref()?;
        match (refused.retry, refused.cause) {
            (Retry::At(moment), _) => Some((moment - self.now).seconds_up().max(1)),
            (_, Cause::StoreUnavailable | Cause::Busy) => Some(1),
            (_, Cause::OriginUnavailable) => Some(self.policy.origin.breaker.cooldown.seconds_up()),
            (Retry::Now | Retry::Never, _) => None,
        }
    }

    /// Appends a placeholder's value for one counter, or nothing if it has none.
    pub(super) fn fill(&self, met: Option<Met<'_>>, placeholder: Placeholder, out: &mut Vec<u8>) {
        match (placeholder, met) {
            (Placeholder::RetryAfter, _) => {
                self.retry_after().inspect(|&seconds| write_number(seconds, out));
            }
            (Placeholder::RequiredScope, _) => {
                out.extend_from_slice(
                    self.refused
                        .as_ref()
                        .and_then(|refused| refused.scope)
                        .unwrap_or_default()
                        .as_bytes(),
                );
            }
            (_, None) => {}
            (Placeholder::Limit, Some(met)) => met.reading.allowed.write_to(out),
            (Placeholder::Used, Some(met)) => met.reading.used.write_to(out),
            (Placeholder::Remaining, Some(met)) => met.reading.remaining().write_to(out),
            (Placeholder::Reset, Some(met)) => write_number(reset(&met).seconds_up(), out),
            (Placeholder::ResetIso, Some(met)) => self.write_time(reset(&met), out),
            (Placeholder::Name, Some(met)) => out.extend_from_slice(met.limit.name.as_bytes()),
        }
    }

    fn write_time(&self, moment: Moment, out: &mut Vec<u8>) {
        let seconds = moment.seconds_up();
        let timestamp = Moment::from_seconds(seconds).timestamp();
        let offset = self.policy.calendar.zone().to_offset(timestamp);
        LAST_TIME.with_borrow_mut(|last| {
            last.take_if(|(known, known_offset, _)| (*known, *known_offset) != (seconds, offset));
            let (.., text) =
                last.get_or_insert_with(|| (seconds, offset, self.policy.calendar.rfc3339(moment)));
            out.extend_from_slice(text.as_bytes());
        });
    }

    /// Adds the headers that tell the origin about the caller.
    pub fn inform_origin(&self, headers: &mut Fields) {
        let Caller { account, key, plan, kind } = self.caller;
        account.inspect(|account| headers.add("X-Headgate-Account", &*account.name));
        key.inspect(|key| headers.add("X-Headgate-Key-Id", &*key.id));
        plan.inspect(|plan| headers.add("X-Headgate-Plan", &*plan.name));
        kind.mode.inspect(|mode| headers.add("X-Headgate-Mode", mode.name()));
        if let Some(met) = self.shown(Cause::Quota) {
            let remaining = met.reading.remaining();
            headers.add_own("X-Headgate-Quota-Remaining", |out| remaining.write_to(out));
        }
        if self.flags().next().is_some() {
            let flags: Vec<&str> = self.flags().map(|limit| &*limit.name).collect();
            headers.add("X-Headgate-Flags", flags.join(", "));
            self.score().inspect(|score| headers.add("X-Headgate-Score", score.to_string()));
        }
    }

    /// The highest score among the limits that flag this request.
    pub fn score(&self) -> Option<u32> {
        let scores = self.flags().filter_map(|limit| match limit.action {
            Action::Flag { score } => score,
            _ => None,
        });
        scores.max()
    }
}

/// Whether the caller may be told of this rate or quota. A burst shows only when it refuses.
#[inline]
fn is_visible(met: &Met<'_>) -> bool {
    let shows = met.part == Part::Main || (met.part == Part::Burst && met.refuses());
    shows && met.limit.is_visible() && met.limit.cause != Cause::Concurrent && !met.is_unlimited()
}

/// Inlined so that the names are constants, which are cheaper to look for and to copy.
#[inline(always)]
fn stamp_three(
    [limit, remaining, reset]: [&str; 3],
    reading: &Reading,
    write_reset: impl FnOnce(&mut Vec<u8>),
    headers: &mut Fields,
) {
    headers.remove(limit);
    headers.remove(remaining);
    headers.remove(reset);
    headers.add_own(limit, |out| reading.allowed.write_to(out));
    headers.add_own(remaining, |out| reading.remaining().write_to(out));
    headers.add_own(reset, write_reset);
}

pub fn write_number(number: impl itoa::Integer, out: &mut Vec<u8>) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

/// When the counter next gives something back, or enough for the request if it refused that.
fn reset(met: &Met<'_>) -> Moment {
    match met.reading.retry {
        Retry::At(moment) => moment.max(met.reading.reset),
        Retry::Now | Retry::Never => met.reading.reset,
    }
}
