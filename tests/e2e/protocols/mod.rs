//! What passes through the proxy, what it refuses to pass, and how it stops.

mod bodies;
mod clients;
mod cors;
mod expect;
mod faults;
mod grpc;
mod guards;
mod headers;
mod http1;
mod http2;
mod lifecycle;
mod origins;
mod proxy_protocol;
mod rig;
mod streams;
mod tls;
