//! headgate's own log, on standard error.

use std::io::IsTerminal;

use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::policy::{Log, LogFormat, LogLevel};

pub fn start(settings: Log) {
    let level = match settings.level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    // Libraries' events are left out, since they can hold headers and addresses.
    let log = tracing_subscriber::registry().with(Targets::new().with_target("headgate", level));
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    let is_coloured = std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    match settings.format {
        LogFormat::Text => log.with(lines.with_ansi(is_coloured)).init(),
        LogFormat::Json => log.with(lines.json().flatten_event(true)).init(),
    }
}
