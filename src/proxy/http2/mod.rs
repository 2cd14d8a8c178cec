//! HTTP/2, over the `h2` crate. An [`Http2Stream`] holds the two bodies of a stream in either role.
//! An [`Http2Client`] is a connection to the origin, and an [`Http2Upstream`] one request on it.

pub mod settings;
mod stream;
mod upstream;

pub use stream::{Http2Stream, header_map};
pub use upstream::{Http2Client, Http2Upstream};
