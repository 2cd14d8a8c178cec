//! The sections of a policy other than limits and plans, one to a file. Most are deserialized
//! straight into the type that the proxy reads, such as [`Listen`] and [`Origin`]. [`Auth`] and
//! [`Reporting`] are compiled from a `Spec` type.

pub(super) mod auth;
mod body;
mod client_ip;
mod cors;
mod headers;
mod jwt;
pub(super) mod listen;
mod log;
mod origin;
pub(super) mod reporting;
mod signature;
mod url;
pub(super) mod webhook;

pub use auth::{Auth, KeyKind, KeyMode, KeySource, KeyType};
pub use body::BodyLimits;
pub use client_ip::ClientIp;
pub use cors::{Cors, PageOrigin};
pub use headers::{HeaderStyle, Headers, SendHeaders};
pub use jwt::{Jwt, KeySetLocation};
pub use listen::{Address, AdminAddress, Listen};
pub use log::{Log, LogFormat, LogLevel};
pub use origin::{Breaker, Origin, OriginUrl, Protocol};
pub use reporting::{LogTarget, Reporting};
pub use signature::{SignatureEncoding, Signer};
pub use webhook::{EventKind, Webhook};
