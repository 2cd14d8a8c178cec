//! Serves the APIs over HTTP/1. The end-to-end tests include this file too, as `crate::example`.

mod checklynx;
mod fault;
mod fetchin;
mod fraud;
mod hooks;
mod jopay;
mod llm;
mod matchstra;
mod pipl;
mod records;
mod reply;
mod request;
mod scan_to_pay;
mod service;
#[cfg(test)]
mod testing;
mod union_bank;
mod vonpay;
mod watchlist;

use std::{convert::Infallible, sync::Arc, time::Duration};

use bytes::Bytes;
use http::StatusCode;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};

pub use self::hooks::SAMPLE_SECRET;
use self::{fault::Fault, request::Request, service::Service};

const MAX_BODY_BYTES: usize = 1 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);
/// The pause after a failed accept, so that running out of descriptors does not spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub async fn serve(listener: TcpListener, webhook_secret: &str) -> Infallible {
    let service = Arc::new(Mutex::new(Service::new(webhook_secret)));
    loop {
        match listener.accept().await {
            Ok((stream, _)) => drop(tokio::spawn(converse(stream, service.clone()))),
            Err(error) => {
                eprintln!("cannot accept a connection: {error}");
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

async fn converse(stream: TcpStream, service: Arc<Mutex<Service>>) {
    let handler = service_fn(|request| respond(request, &service));
    // An error here is a caller who hung up or spoke bad HTTP, which hyper has already answered.
    let _ = http1::Builder::new()
        .timer(TokioTimer::new())
        .serve_connection(TokioIo::new(stream), handler)
        .await;
}

async fn respond(
    request: http::Request<Incoming>,
    service: &Mutex<Service>,
) -> Result<http::Response<reply::Body>, Infallible> {
    let (head, body) = request.into_parts();
    let reply = match read_body(body).await {
        Ok(body) => {
            let request = Request::new(head, body, jiff::Timestamp::now());
            service.lock().answer(&request)
        }
        Err(fault) => fault.into(),
    };
    Ok(reply.into_response())
}

async fn read_body(body: Incoming) -> Result<Bytes, Fault> {
    let reading = Limited::new(body, MAX_BODY_BYTES).collect();
    match tokio::time::timeout(BODY_TIMEOUT, reading).await {
        Ok(Ok(body)) => Ok(body.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(Fault::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            "body_too_large",
            format!("the body is over {MAX_BODY_BYTES} bytes"),
        )),
        Ok(Err(error)) => Err(Fault::invalid(format!("cannot read the body: {error}"))),
        Err(_) => Err(Fault::new(
            StatusCode::REQUEST_TIMEOUT,
            "body_too_slow",
            format!("the body took over {} seconds", BODY_TIMEOUT.as_secs()),
        )),
    }
}
