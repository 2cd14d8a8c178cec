//! The access logs of other servers and proxies.
//!
//! [`ServerLogs`] recognises each line's format by its shape. The file for that format reads the
//! line into an `Entry`, and `RecordBuilder` turns the entry into a `Record` under one policy.

mod alb;
mod builder;
mod caddy;
mod cloudfront;
mod combined;
mod detect;
mod entry;
mod envoy;
mod haproxy;
mod text;
mod traefik;

pub use detect::ServerLogs;
