//! An ordinary in-memory service with the endpoints of the APIs modelled in `policies/`.
//!
//! It limits nothing and checks no key: it trusts the `X-Headgate-*` headers, as a service that
//! only the proxy can reach may. Run it with `cargo run --example origin -- --listen 127.0.0.1:3000`.

mod checklynx;
mod fault;
mod fetchin;
mod fraud;
mod jopay;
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

use std::{convert::Infallible, io, net::SocketAddr, process::ExitCode, sync::Arc, time::Duration};

use bytes::Bytes;
use clap::Parser;
use http::StatusCode;
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};

use crate::{fault::Fault, request::Request, service::Service};

const MAX_BODY_BYTES: usize = 1 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);
/// The pause after a failed accept, so that running out of descriptors does not spin.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// An example service to put headgate in front of.
#[derive(Parser)]
struct Options {
    /// The address to listen on; port 0 takes any free port
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:3000")]
    listen: SocketAddr,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let Options { listen } = Options::parse();
    let Err(error) = serve(listen).await;
    eprintln!("cannot listen on {listen}: {error}; choose another address with --listen");
    ExitCode::FAILURE
}

async fn serve(address: SocketAddr) -> io::Result<Infallible> {
    let listener = TcpListener::bind(address).await?;
    println!("listening on http://{}", listener.local_addr()?);
    let service = Arc::new(Mutex::new(Service::new()));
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
) -> Result<http::Response<Full<Bytes>>, Infallible> {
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
