//! The headers that tell the caller how much of each limit is left.

use std::cell::RefCell;
use std::io::Write;

use jiff::tz::Offset;

use crate::gate::selection::Part;
use crate::gate::verdict::{CheckResult, Verdict};
use crate::http::Fields;
use crate::limit::Retry;
use crate::policy::{Action, Cause, EscapeContext, HeaderStyle, Placeholder, SendHeaders, escape};
use crate::store::CounterState;
use crate::time::Moment;

pub const RATE_HEADERS: [&str; 3] =
    ["X-RateLimit-Limit", "X-RateLimit-Remaining", "X-RateLimit-Reset"];
pub const QUOTA_HEADERS: [&str; 3] = ["X-Quota-Limit", "X-Quota-Remaining", "X-Quota-Reset"];
pub const IETF_HEADERS: [&str; 2] = ["RateLimit-Policy", "RateLimit"];

thread_local! {
    /// The time last written in RFC 3339. Most quotas reset together, and formatting is slow.
    static LAST_TIME: RefCell<Option<(i64, Offset, String)>> = const { RefCell::new(None) };
}

impl Verdict<'_> {
    /// Sets the limit headers of a response, whether the origin's or a refusal.
    pub(super) fn add_limit_headers(&self, headers: &mut Fields) {
        let settings = self.policy.headers;
        if settings.send == SendHeaders::Always || self.refuser().is_some() {
            if matches!(settings.style, HeaderStyle::XRatelimit | HeaderStyle::Both) {
                if let Some(result) = self.shown(Cause::Rate) {
                    let write = |out: &mut _| write_number(reset(&result).seconds_up(), out);
                    set_header_family(RATE_HEADERS, result.state, write, headers);
                }
                if let Some(result) = self.shown(Cause::Quota) {
                    let write = |out: &mut _| self.write_time(reset(&result), out);
                    set_header_family(QUOTA_HEADERS, result.state, write, headers);
                }
            }
            if matches!(settings.style, HeaderStyle::Ietf | HeaderStyle::Both) {
                self.add_ietf_headers(headers);
            }
        }
        for result in self
            .results()
            .filter(|result| !result.limit.headers.is_empty() && result.part == Part::Main)
        {
            if result.limit.action != Action::Shadow && !result.is_unlimited() {
                for (name, template) in &result.limit.headers {
                    headers.set(
                        name,
                        template
                            .render(|placeholder, out| self.fill(Some(result), placeholder, out)),
                    );
                }
            }
        }
    }

    /// The limit of one kind that the headers describe: the one that refuses, else the one with
    /// least remaining.
    pub fn shown(&self, kind: Cause) -> Option<CheckResult<'_>> {
        let mut shown: Option<CheckResult<'_>> = None;
        for result in
            self.results().filter(|result| result.limit.cause == kind && is_visible(result))
        {
            let outranks = |earlier: CheckResult<'_>| match (earlier.refuses(), result.refuses()) {
                (true, true) => {
                    result.limit.id == earlier.limit.id && result.state.retry > earlier.state.retry
                }
                (false, false) => result.state.remaining() < earlier.state.remaining(),
                (_, refuses) => refuses,
            };
            if shown.is_none_or(outranks) {
                shown = Some(result);
            }
        }
        shown
    }

    /// draft-ietf-httpapi-ratelimit-headers: structured lists (RFC 9651) with an item for each limit.
    fn add_ietf_headers(&self, headers: &mut Fields) {
        let (mut policies, mut remainders) = (Vec::new(), Vec::new());
        for result in self.results().filter(is_visible) {
            let mut name = Vec::new();
            escape(result.limit.name.as_bytes(), EscapeContext::Header, &mut name);
            name.extend_from_slice(if result.part == Part::Burst { b".burst" } else { b"" });
            for list in [&mut policies, &mut remainders] {
                list.extend_from_slice(if list.is_empty() { b"\"" } else { b", \"" });
                escape(&name, EscapeContext::JsonString, list);
            }
            let window = result.check.rule.window().unwrap_or_default().seconds_up();
            let wait = (reset(&result) - self.now).seconds_up();
            let _ = write!(policies, "\";q={};w={window}", result.state.allowed.floor());
            let _ = write!(remainders, "\";r={};t={wait}", result.state.remaining().floor());
        }
        if !policies.is_empty() {
            headers.set(IETF_HEADERS[0], &policies);
            headers.set(IETF_HEADERS[1], &remainders);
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
    pub(in crate::gate) fn fill(
        &self,
        result: Option<CheckResult<'_>>,
        placeholder: Placeholder,
        out: &mut Vec<u8>,
    ) {
        match (placeholder, result) {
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
            (Placeholder::Limit, Some(result)) => result.state.allowed.write_to(out),
            (Placeholder::Used, Some(result)) => result.state.used.write_to(out),
            (Placeholder::Remaining, Some(result)) => result.state.remaining().write_to(out),
            (Placeholder::Reset, Some(result)) => write_number(reset(&result).seconds_up(), out),
            (Placeholder::ResetIso, Some(result)) => self.write_time(reset(&result), out),
            (Placeholder::Name, Some(result)) => {
                out.extend_from_slice(result.limit.name.as_bytes())
            }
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
}

/// Whether the caller may be told of this rate or quota. A burst shows only when it refuses.
#[inline]
fn is_visible(result: &CheckResult<'_>) -> bool {
    let shows = result.part == Part::Main || (result.part == Part::Burst && result.refuses());
    shows
        && result.limit.is_visible()
        && result.limit.cause != Cause::Concurrent
        && !result.is_unlimited()
}

/// Inlined so that the names are constants, which are cheaper to look for and to copy.
#[inline(always)]
fn set_header_family(
    [limit, remaining, reset]: [&str; 3],
    state: &CounterState,
    write_reset: impl FnOnce(&mut Vec<u8>),
    headers: &mut Fields,
) {
    headers.remove(limit);
    headers.remove(remaining);
    headers.remove(reset);
    headers.add_own(limit, |out| state.allowed.write_to(out));
    headers.add_own(remaining, |out| state.remaining().write_to(out));
    headers.add_own(reset, write_reset);
}

pub fn write_number(number: impl itoa::Integer, out: &mut Vec<u8>) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

/// When the counter next gives something back, or enough for the request if it refused that.
fn reset(result: &CheckResult<'_>) -> Moment {
    match result.state.retry {
        Retry::At(moment) => moment.max(result.state.reset),
        Retry::Now | Retry::Never => result.state.reset,
    }
}
