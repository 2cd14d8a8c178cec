//! Warnings about placeholders that have no value where they are used.

use crate::policy::compiled::Policy;
use crate::policy::limits::{Cause, Placeholder, Refusal, Template};
use crate::source::Warnings;

pub fn check(policy: &Policy, warnings: &mut Warnings<'_>) {
    for cause in Cause::ALL {
        check_refusal(&["refusals", cause.name()], policy.refusal(cause), cause, warnings);
    }
    for limit in &policy.limits {
        check_refusal(&["limits", &limit.name, "refusal"], &limit.refusal, limit.cause, warnings);
        for (name, template) in &limit.headers {
            let path = ["limits", &limit.name, "headers", name.as_str()];
            if template.placeholders().any(|placeholder| placeholder == Placeholder::RetryAfter) {
                warnings.add(&path, "`{retry_after}` is empty unless the request is refused; write `{reset_in}`, or move this header to `refusal: { headers: ... }`");
            }
            check_template(&path, template, limit.cause, warnings);
        }
    }
}

/// A limit inherits its cause's templates, so only those that are written at `path` are checked.
fn check_refusal(path: &[&str], refusal: &Refusal, cause: Cause, warnings: &mut Warnings<'_>) {
    let headers =
        refusal.headers.iter().map(|(name, template)| (vec!["headers", name.as_str()], template));
    let body = (!refusal.is_default_body).then(|| (vec!["body"], &refusal.body.template));
    for (steps, template) in headers.chain(body) {
        let path = [path, &steps].concat();
        if warnings.is_written(&path) {
            check_template(&path, template, cause, warnings);
        }
    }
}

fn check_template(path: &[&str], template: &Template, cause: Cause, warnings: &mut Warnings<'_>) {
    for placeholder in template.placeholders().filter(|&placeholder| !has_value(placeholder, cause))
    {
        let (name, cause) = (placeholder.name(), cause.name());
        warnings.add(
            path,
            format!("`{{{name}}}` has no value for `{cause}`, so it is always empty; remove it"),
        );
    }
}

fn has_value(placeholder: Placeholder, cause: Cause) -> bool {
    let is_by_limit = matches!(
        cause,
        Cause::Rate | Cause::Quota | Cause::Concurrent | Cause::Max | Cause::Banned
    );
    match placeholder {
        Placeholder::RequiredScope => cause == Cause::Scope,
        Placeholder::Rate => cause == Cause::Rate,
        Placeholder::RetryAfter => {
            is_by_limit
                || matches!(cause, Cause::StoreUnavailable | Cause::Busy | Cause::OriginUnavailable)
        }
        _ => is_by_limit,
    }
}
