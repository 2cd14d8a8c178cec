//! `headgate health`, so that an image needs no HTTP client for its health check.

use std::time::Duration;

use super::client::AdminClient;
use super::{Failure, say};
use crate::policy::{Address, AdminAddress};

const TIMEOUT: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub struct Args {
    /// The proxy's admin listener [default: 127.0.0.1:9090]
    #[arg(long, env = "HEADGATE_ADMIN", value_name = "ADDR", value_parser = Address::parse)]
    admin: Option<Address>,
}

pub fn run(Args { admin }: Args) -> Result<(), Failure> {
    let client = AdminClient::new(admin.unwrap_or(AdminAddress::USUAL), TIMEOUT);
    let address = client.address;
    let status = client.status_of("/readyz").map_err(|cause| {
        Failure(format!("no answer from the admin listener {address}: {cause}"))
    })?;
    match status.as_u16() {
        200 => {
            say("ready");
            Ok(())
        }
        status => Err(Failure(format!("{address} is not ready: /readyz answered {status}"))),
    }
}
