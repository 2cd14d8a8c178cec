//! The `X-Headgate-` headers, which tell the origin about the caller.

use crate::gate::request::Caller;
use crate::gate::verdict::Verdict;
use crate::http::Fields;
use crate::policy::{Action, Cause};

/// Whether a header could pass for one of those that headgate sends the origin. Servers that follow
/// CGI read `_` as `-`.
pub fn is_reserved(name: &[u8]) -> bool {
    matches!(name, [b'x' | b'X', b'-' | b'_', rest @ ..] if rest.len() > 8
        && matches!(rest[8], b'-' | b'_')
        && rest[..8].eq_ignore_ascii_case(b"headgate"))
}

impl Verdict<'_> {
    /// Adds the headers that tell the origin about the caller.
    pub(in crate::gate) fn add_origin_headers(&self, headers: &mut Fields) {
        let Caller { account, key, plan, kind, .. } = self.caller;
        account.inspect(|account| headers.add("X-Headgate-Account", &*account.name));
        key.inspect(|key| headers.add("X-Headgate-Key-Id", &*key.id));
        plan.inspect(|plan| headers.add("X-Headgate-Plan", &*plan.name));
        kind.mode.inspect(|mode| headers.add("X-Headgate-Mode", mode.name()));
        if let Some(result) = self.shown(Cause::Quota) {
            let remaining = result.state.remaining();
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
