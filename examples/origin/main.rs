//! An ordinary in-memory service with the endpoints of the APIs modelled in `policies/`.
//!
//! It limits nothing and checks no key: it trusts the `X-Headgate-*` headers, as a service that
//! only the proxy can reach may. Run it with `cargo run --example origin -- --listen 127.0.0.1:3000`.

#[path = "server.rs"]
mod example;

use std::{convert::Infallible, io, net::SocketAddr, process::ExitCode};

use clap::Parser;
use tokio::net::TcpListener;

/// An example service to put headgate in front of.
#[derive(Parser)]
struct Options {
    /// The address to listen on; port 0 takes any free port
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:3000")]
    listen: SocketAddr,
    /// What the webhooks sent to /hooks must be signed with
    #[arg(long, env = "WEBHOOK_SECRET", hide_env_values = true, default_value = example::SAMPLE_SECRET)]
    webhook_secret: String,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let options = Options::parse();
    let Err(error) = run(&options).await;
    eprintln!("cannot listen on {}: {error}; choose another address with --listen", options.listen);
    ExitCode::FAILURE
}

async fn run(options: &Options) -> io::Result<Infallible> {
    let listener = TcpListener::bind(options.listen).await?;
    println!("listening on http://{}", listener.local_addr()?);
    Ok(example::serve(listener, &options.webhook_secret).await)
}
