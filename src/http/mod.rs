//! HTTP messages, and their HTTP/1 syntax, with TLS settings and what the admin side needs of HTTP.
//!
//! A [`RequestHead`] or [`ResponseHead`] holds [`Fields`], and gives the [`Length`] of its body. A
//! [`Decoder`] cuts that body into [`Frame`]s, and an [`Encoder`] writes them. None of these does I/O.
//!
//! A message is always parsed and written out again, never copied through. So whatever one side
//! sends, the other gets one canonical form, with a length that headgate worked out itself.

pub mod basic;
mod chunked;
pub mod client;
#[cfg(any(test, feature = "internals"))]
pub mod differential;
mod fields;
mod frame;
mod framing;
mod malformed;
pub mod multipart;
mod request;
mod response;
pub mod server;
pub mod tls;

pub use fields::Fields;
pub use frame::Frame;
pub use framing::{Decoder, Encoder, Length, Parsed};
pub use malformed::Malformed;
pub use request::{HeadLimits, RequestHead};
pub use response::ResponseHead;
