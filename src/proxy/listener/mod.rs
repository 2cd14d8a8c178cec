//! The callers' side. A [`ConnectionSource`] gives a worker its sockets, within the limits of
//! [`ConnectionCounts`]. `connection` reads the PROXY header and does the TLS handshake; `http1` or
//! `http2` then reads each request's head and starts its exchange. What cannot become a request is
//! answered with a `Rejection`.

mod accept;
mod connection;
mod counts;
mod http1;
mod http2;
mod linger;
mod proxy_protocol;

pub use accept::ConnectionSource;
pub use counts::ConnectionCounts;
