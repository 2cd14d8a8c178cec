//! What both versions of HTTP and both sides of the proxy have in common.
//!
//! An exchange sees its caller as a [`Downstream`] and the origin as an [`Upstream`]. Each has a
//! [`BodyStream`], and [`relay`] moves a body from one to the other. A [`Deadline`] times the waits.

mod body;
mod buffer_pool;
mod deadline;
mod socket;
mod splice;

pub use body::{
    BodyStream, Downstream, Hangup, RelayState, TransportError, UnprocessedBody, Upstream, relay,
};
pub use buffer_pool::BufferPool;
pub use deadline::Deadline;
pub use socket::{
    Io, Peer, PeerScheme, Rewind, is_silent, plain_tcp_socket, receive_now, send_now,
    set_tcp_options, tcp_socket,
};
pub use splice::{MIN_SPLICE, SpliceSink, SpliceSource};
