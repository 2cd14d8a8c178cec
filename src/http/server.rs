//! A plain HTTP/1 server for the admin listener and the demo's origin.
//!
//! `axum::serve` is not used, since it caps neither connections nor the time to send a head.

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tower_service::Service;

const MAX_CONNECTIONS: usize = 256;
const MAX_HEAD_SIZE: usize = 64 << 10;
/// Also the longest that a connection may sit between requests.
const HEADER_TIMEOUT: Duration = Duration::from_secs(10);

/// Serves until it is dropped.
pub async fn serve(listener: TcpListener, router: Router) {
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(permit) = slots.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            // Most likely no file descriptor is free, and trying again at once would spin.
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        let router = router.clone();
        let service = hyper::service::service_fn(move |request| router.clone().call(request));
        let mut builder = http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT);
        let connection =
            builder.max_buf_size(MAX_HEAD_SIZE).serve_connection(TokioIo::new(stream), service);
        tokio::spawn(async move {
            // A connection that the client broke needs no handling.
            let _ = connection.await;
            drop(permit);
        });
    }
}
