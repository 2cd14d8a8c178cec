//! The headers that tell the caller where it stands, and the origin who is calling.

use std::cell::RefCell;
use std::io::Write;

use jiff::tz::Offset;

use super::naming::Part;
use super::{Met, Verdict};
use crate::limit::{Moment, Retry};
use crate::message::Fields;
use crate::policy::{Action, Cause, HeaderStyle, Landing, Placeholder, SendHeaders, escape};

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
                self.stamp_three(Cause::Rate, &RATE_HEADERS, Placeholder::Reset, headers);
                self.stamp_three(Cause::Quota, &QUOTA_HEADERS, Placeholder::ResetIso, headers);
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

    /// The rates and quotas that the caller may be told of. A burst shows only when it refuses.
    fn visible(&self) -> impl Iterator<Item = Met<'_>> + Clone {
        self.met().filter(|met| {
            let shows = met.part == Part::Main || (met.part == Part::Burst && met.refuses());
            shows
                && met.limit.is_visible()
                && met.limit.cause != Cause::Concurrent
                && !met.is_unlimited()
        })
    }

    /// The limit of one kind that the headers describe: the one that refuses, else the one with
    /// least remaining.
    pub fn shown(&self, kind: Cause) -> Option<Met<'_>> {
        let of_kind = self.visible().filter(|met| met.limit.cause == kind);
        if self.refused.is_some() {
            let refusing = of_kind.clone().filter(Met::refuses);
            if let Some(met) =
                refusing.min_by_key(|met| (met.limit.id, std::cmp::Reverse(met.reading.retry)))
            {
                return Some(met);
            }
        }
        of_kind.min_by_key(|met| met.reading.remaining())
    }

    fn stamp_three(
        &self,
        kind: Cause,
        names: &[&str; 3],
        reset: Placeholder,
        headers: &mut Fields,
    ) {
        let Some(met) = self.shown(kind) else { return };
        for (name, placeholder) in
            names.iter().zip([Placeholder::Limit, Placeholder::Remaining, reset])
        {
            headers.remove(name);
            headers.add_with(name, |out| self.fill(Some(met), placeholder, out));
        }
    }

    /// draft-ietf-httpapi-ratelimit-headers: structured lists (RFC 9651) with an item for each limit.
    fn stamp_ietf(&self, headers: &mut Fields) {
        let (mut policies, mut standings) = (Vec::new(), Vec::new());
        for met in self.visible() {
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
        let mut digits = itoa::Buffer::new();
        match (placeholder, met) {
            (Placeholder::RetryAfter, _) => {
                out.extend_from_slice(
                    self.retry_after().map_or("", |seconds| digits.format(seconds)).as_bytes(),
                );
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
            (Placeholder::Reset, Some(met)) => {
                out.extend_from_slice(digits.format(reset(&met).seconds_up()).as_bytes())
            }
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
        let names = [
            ("X-Headgate-Account", self.caller.account.map(|account| &*account.name)),
            ("X-Headgate-Key-Id", self.caller.key.map(|key| &*key.id)),
            ("X-Headgate-Plan", self.caller.plan.map(|plan| &*plan.name)),
            ("X-Headgate-Mode", self.caller.kind.mode.map(|mode| mode.name())),
        ];
        for (header, name) in names {
            name.inspect(|name| headers.add(header, name));
        }
        if let Some(met) = self.shown(Cause::Quota) {
            let remaining = met.reading.remaining();
            headers.add_with("X-Headgate-Quota-Remaining", |out| remaining.write_to(out));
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

/// When the counter next gives something back, or enough for the request if it refused that.
fn reset(met: &Met<'_>) -> Moment {
    match met.reading.retry {
        Retry::At(moment) => moment.max(met.reading.reset),
        Retry::Now | Retry::Never => met.reading.reset,
    }
}
