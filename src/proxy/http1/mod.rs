//! HTTP/1.0 and 1.1. An [`Http1Connection`] buffers and frames messages in either role, and an
//! [`Http1Upstream`] uses one to send requests to the origin.

mod connection;
mod read_buffer;
mod upstream;

pub use connection::Http1Connection;
pub use read_buffer::BUFFER_SIZE;
pub use upstream::Http1Upstream;
