//! What the client's and the server's settings share.

use std::sync::{Arc, LazyLock};

use rustls::crypto::{CryptoProvider, ring};

pub const ALPN_HTTP1: &[u8] = b"http/1.1";
pub const ALPN_HTTP2: &[u8] = b"h2";

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but needs only a C compiler")]
pub static PROVIDER: LazyLock<Arc<CryptoProvider>> =
    LazyLock::new(|| ring::default_provider().into());
