//! Response headers whose values are templates: a limit's `headers`, and a refusal's.

use http::{HeaderName, HeaderValue};
use indexmap::IndexMap;

use super::selector::Header;
use super::template::{EscapeContext, Template};
use crate::source::{At, Problem};

/// Each header's name and value, as they are written.
pub type HeadersSpec = IndexMap<At<Header>, At<String>>;

pub fn compile(spec: &HeadersSpec) -> Result<Vec<(HeaderName, Template)>, Problem> {
    let compile_one = |(name, text): (&At<Header>, &At<String>)| {
        if matches!(
            name.0.as_str(),
            "content-length" | "transfer-encoding" | "connection" | "upgrade"
        ) {
            return Err(name.problem("this header frames the response, so a policy cannot set it"));
        }
        if HeaderValue::from_str(text).is_err() {
            return Err(
                text.problem("a header's value cannot hold a line break or a control character")
            );
        }
        let template =
            Template::text(text, EscapeContext::Header).map_err(|message| text.problem(message))?;
        Ok((name.0.clone(), template))
    };
    spec.iter().map(compile_one).collect()
}
