//! Whether the origin has ever accepted a connection.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::net::{TcpStream, UnixStream};

use crate::policy::OriginUrl;

/// Within the one second that Kubernetes gives a probe by default.
const CONNECT_TIMEOUT: Duration = Duration::from_millis(800);

/// Once true it stays true: taking every pod out of service would not help an origin that fails.
#[derive(Default)]
pub struct OriginReadiness(AtomicBool);

impl OriginReadiness {
    pub fn record_connection(&self) {
        self.0.store(true, Relaxed);
    }

    /// Until it is true, each call tries to connect, and sends nothing.
    pub async fn check(&self, origin: &OriginUrl) -> bool {
        let connect = async {
            match origin {
                OriginUrl::Unix(path) => UnixStream::connect(path).await.is_ok(),
                OriginUrl::Tcp { authority, tls } => {
                    TcpStream::connect(OriginUrl::host_and_port(authority, *tls)).await.is_ok()
                }
            }
        };
        if !self.0.load(Relaxed) && tokio::time::timeout(CONNECT_TIMEOUT, connect).await == Ok(true)
        {
            self.record_connection();
        }
        self.0.load(Relaxed)
    }
}
