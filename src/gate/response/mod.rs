//! Turns a [`Verdict`](super::verdict::Verdict) into headers and bodies: the limit headers, a
//! refusal, CORS, and the headers that the origin is sent.

mod challenge;
mod cors;
mod headers;
mod origin_headers;
mod refusal;

pub use cors::preflight;
pub use origin_headers::is_reserved;
