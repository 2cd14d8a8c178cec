//! The headers that tell the caller how much of each limit is left.

use std::cell::RefCell;
use std::io::Write;

use jiff::tz::Offset;

use crate::gate::selection::Part;
use crate::gate::verdict::{CheckResult, Verdict};
use crate::http::Fields;
use crate::limit::{Amount, Retry, Rule};
use crate::policy::{Action, Cause, EscapeContext, HeaderStyle, Placeholder, SendHeaders, escape};
use crate::time::{Moment, Span};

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
                if let Some(result) = self.advertised(Cause::Rate) {
                    let write = |out: &mut _| write_number(reset(&result).seconds_up(), out);
                    set_header_family(RATE_HEADERS, &result, write, headers);
                }
                if let Some(result) = self.advertised(Cause::Quota) {
                    let write = |out: &mut _| self.write_time(reset(&result), out);
                    set_header_family(QUOTA_HEADERS, &result, write, headers);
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

    /// The limit of one kind that the standard headers describe.
    #[inline]
    fn advertised(&self, kind: Cause) -> Option<CheckResult<'_>> {
        self.tightest(|result| result.limit.cause == kind && is_advertised(result))
    }

    /// The limit of one kind that the origin is told about, whether or not it is advertised.
    pub fn shown(&self, kind: Cause) -> Option<CheckResult<'_>> {
        self.tightest(|result| result.limit.cause == kind && is_visible(result))
    }

    /// Among the wanted limits, the one that refuses, or else the one with least remaining.
    #[inline]
    fn tightest(&self, is_wanted: impl Fn(&CheckResult<'_>) -> bool) -> Option<CheckResult<'_>> {
        let mut shown: Option<CheckResult<'_>> = None;
        for result in self.results().filter(is_wanted) {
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
    /// Its revisions up to 11 name the parameters `r` and `t`, and revision 12 names them `a` and `w`.
    fn add_ietf_headers(&self, headers: &mut Fields) {
        let (mut policies, mut remainders) = (Vec::new(), Vec::new());
        for result in self.results().filter(is_advertised) {
            let mut name = Vec::new();
            escape(result.limit.name.as_bytes(), EscapeContext::Header, &mut name);
            name.extend_from_slice(if result.part == Part::Burst { b".burst" } else { b"" });
            for list in [&mut policies, &mut remainders] {
                list.extend_from_slice(if list.is_empty() { b"\"" } else { b", \"" });
                escape(&name, EscapeContext::JsonString, list);
            }
            let left = result.state.remaining().floor();
            let _ = match quota_and_window(&result) {
                (quota, Some(window)) => {
                    let wait = (reset(&result) - self.now).seconds_up();
                    write!(policies, "\";q={quota};w={window}")
                        .and(write!(remainders, "\";r={left};t={wait};a={left};w={wait}"))
                }
                (quota, None) => {
                    write!(policies, "\";q={quota}").and(write!(remainders, "\";r={left};a={left}"))
                }
            };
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
            (Placeholder::Used, Some(result)) => used(&result).write_to(out),
            (Placeholder::Remaining, Some(result)) => remaining(&result).write_to(out),
            (Placeholder::Cost, Some(result)) => result.check.cost.write_to(out),
            (Placeholder::Rate, Some(result)) => {
                if let Rule::Sliding(rate)
                | Rule::Fixed(rate)
                | Rule::FromFirst(rate)
                | Rule::Bucket { rate, .. } = result.check.rule
                {
                    let _ = write!(out, "{rate}");
                }
            }
            (
                Placeholder::Reset
                | Placeholder::ResetIso
                | Placeholder::ResetIn
                | Placeholder::ResetInMs,
                Some(result),
            ) if never_resets(&result) => {}
            (Placeholder::ResetIn, Some(result)) => {
                Amount::from_millionths(self.millis_until_reset(&result).saturating_mul(1000))
                    .write_to(out)
            }
            (Placeholder::ResetInMs, Some(result)) => {
                write_number(self.millis_until_reset(&result), out)
            }
            (Placeholder::Reset, Some(result)) => write_number(reset(&result).seconds_up(), out),
            (Placeholder::ResetIso, Some(result)) => self.write_time(reset(&result), out),
            (Placeholder::Name, Some(result)) => {
                out.extend_from_slice(result.limit.name.as_bytes())
            }
        }
    }

    /// Rounded up, so that a caller who waits this long is not early.
    fn millis_until_reset(&self, result: &CheckResult<'_>) -> u64 {
        u64::try_from((reset(result) - self.now).micros()).unwrap_or(0).div_ceil(1000)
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
        && matches!(result.limit.cause, Cause::Rate | Cause::Quota)
        && !result.is_unlimited()
}

#[inline]
fn is_advertised(result: &CheckResult<'_>) -> bool {
    is_visible(result) && (result.limit.advertise || result.refuses())
}

fn never_resets(result: &CheckResult<'_>) -> bool {
    matches!(result.check.rule, Rule::Quota { period, .. } if period.is_lifetime())
}

/// A bucket refills continuously, and the fraction of a unit in it cannot be spent.
#[inline]
fn remaining(result: &CheckResult<'_>) -> Amount {
    let exact = result.state.remaining();
    let is_bucket = matches!(result.check.rule, Rule::Bucket { .. });
    if is_bucket && exact < result.state.allowed { Amount::units(exact.floor()) } else { exact }
}

/// Rounded so that it and [`remaining`] add up to the limit.
fn used(result: &CheckResult<'_>) -> Amount {
    result.state.used + (result.state.remaining() - remaining(result))
}

/// The `q` and `w` of `RateLimit-Policy`, whose ratio is the rate that a caller can keep up. A
/// bucket's window is the time that it takes to fill. `w` is in whole seconds, so `q` is scaled
/// where rounding up a bucket's window, or one under a second, would understate the rate.
fn quota_and_window(result: &CheckResult<'_>) -> (u64, Option<u64>) {
    let allowed = result.state.allowed;
    let second = Span::SECOND.micros() as u128;
    let (rate, seconds) = match result.check.rule {
        Rule::Bucket { rate, .. } if !rate.units.is_zero() => {
            let to_fill = u128::from(allowed.millionths()) * rate.window.micros() as u128;
            (rate, to_fill.div_ceil(u128::from(rate.units.millionths()) * second).max(1))
        }
        Rule::Sliding(rate) | Rule::Fixed(rate) | Rule::FromFirst(rate)
            if rate.window < Span::SECOND =>
        {
            (rate, 1)
        }
        _ if never_resets(result) => return (allowed.floor(), None),
        rule => return (allowed.floor(), rule.window().map(Span::seconds_up)),
    };
    let quota = u128::from(rate.units.millionths()) * seconds / rate.window.micros() as u128;
    // RFC 9651, 3.3.1: an integer has at most 15 digits.
    let clamp = |number: u128| number.min(999_999_999_999_999) as u64;
    (clamp(quota), Some(clamp(seconds)))
}

/// Inlined so that the names are constants, which are cheaper to look for and to copy.
#[inline(always)]
fn set_header_family(
    [limit, left, reset]: [&str; 3],
    result: &CheckResult<'_>,
    write_reset: impl FnOnce(&mut Vec<u8>),
    headers: &mut Fields,
) {
    headers.remove(limit);
    headers.remove(left);
    headers.remove(reset);
    headers.add_own(limit, |out| result.state.allowed.write_to(out));
    headers.add_own(left, |out| remaining(result).write_to(out));
    if !never_resets(result) {
        headers.add_own(reset, write_reset);
    }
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
