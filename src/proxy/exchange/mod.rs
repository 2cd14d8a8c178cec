//! One request, from its head to the last byte of its response.
//!
//! A [`Call`] holds the request's state. `request` takes it through the gate, `forward` sends it
//! to the origin and waits for the response's head, and `response` relays the response.
//! `metered` shows its body to the gate, if a cost depends on that.

mod buffered_body;
mod call;
mod forward;
mod grpc;
mod headers;
mod metered;
mod redirect;
mod rejection;
mod request;
mod response;

pub use call::{Call, Heads};
pub use rejection::Rejection;
