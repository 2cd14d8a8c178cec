//! An HTTP/1.1 load generator that holds a fixed rate and corrects for coordinated omission.
//!
//! It polls its sockets and the clock, and never sleeps. An async runtime's timers are rounded to a
//! millisecond, which is longer than the latencies being measured, and the kernel's cost more per
//! wake-up than a request does. It needs only `hdrhistogram`, so `loadtest/run` builds it in seconds.

mod connection;
mod histogram;
mod load;
mod plan;
mod response;
mod tally;

use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, Ordering};
use std::{env, io, thread};

use plan::Plan;

static STOP: AtomicBool = AtomicBool::new(false);

fn main() -> ExitCode {
    match run() {
        Ok(report) => {
            println!("{report}");
            ExitCode::SUCCESS
        }
        Err(cause) => {
            eprintln!("generator: {cause}");
            ExitCode::FAILURE
        }
    }
}

fn run() -> Result<String, String> {
    let plan =
        Plan::parse(env::args().skip(1)).map_err(|cause| format!("{cause}\n{}", plan::USAGE))?;
    thread::spawn(|| {
        if io::stdin().lines().next().is_some() {
            STOP.store(true, Ordering::Relaxed);
        }
    });
    let tally = load::run(&plan, &STOP)
        .map_err(|cause| format!("cannot connect to {}: {cause}", plan.address))?;
    Ok(tally.to_json())
}
