//! `headgate health`, so that an image needs no HTTP client for its health check.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use super::{Failure, say};
use crate::policy::{Address, AdminAddress};

const PATIENCE: Duration = Duration::from_secs(3);
const MAX_STATUS_LINE: u64 = 256;

#[derive(clap::Args)]
pub struct Args {
    /// The proxy's admin listener [default: 127.0.0.1:9090]
    #[arg(long, env = "HEADGATE_ADMIN", value_name = "ADDR", value_parser = Address::parse)]
    admin: Option<Address>,
}

pub fn run(Args { admin }: Args) -> Result<(), Failure> {
    let address = admin.unwrap_or(AdminAddress::USUAL).reachable();
    let line = status_line(address).map_err(|cause| {
        Failure(format!("no answer from the admin listener {address}: {cause}"))
    })?;
    match line.split(' ').nth(1).and_then(|status| status.parse::<u16>().ok()) {
        Some(200) => {
            say("ready");
            Ok(())
        }
        Some(status) => Err(Failure(format!("{address} is not ready: /readyz answered {status}"))),
        None => Err(Failure(format!("{address} did not answer in HTTP"))),
    }
}

fn status_line(address: SocketAddr) -> io::Result<String> {
    let mut socket = TcpStream::connect_timeout(&address, PATIENCE)?;
    socket.set_read_timeout(Some(PATIENCE))?;
    let request = format!("GET /readyz HTTP/1.1\r\nHost: {address}\r\nConnection: close\r\n\r\n");
    socket.write_all(request.as_bytes())?;
    let mut line = String::new();
    BufReader::new(socket.take(MAX_STATUS_LINE)).read_line(&mut line)?;
    Ok(line)
}
