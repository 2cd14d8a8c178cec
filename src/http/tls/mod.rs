//! TLS settings, from PEM files: [`server`] makes a [`ListenerTls`], and [`client`] the settings for
//! the origin and for other servers. Their errors say what to do about the file.

mod certificate;
mod client;
mod provider;
mod server;

pub use client::{client, has_system_roots, with_advice};
pub use provider::{ALPN_HTTP1, ALPN_HTTP2};
pub use server::{ListenerTls, TlsVersion, server};
