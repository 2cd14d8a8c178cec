//! The signals that reload, stop or replace a running proxy.

use std::sync::Arc;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::error;

use super::successor;
use crate::control::Node;
use crate::proxy::Stop;

pub struct Signals {
    terminate: Signal,
    interrupt: Signal,
    reload: Signal,
    replace: Signal,
}

impl Signals {
    pub fn catch() -> std::io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            reload: signal(SignalKind::hangup())?,
            replace: signal(SignalKind::user_defined2())?,
        })
    }

    pub async fn exit(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }

    pub async fn until_stop(&mut self, node: &Arc<Node>) -> Stop {
        loop {
            tokio::select! {
                _ = self.terminate.recv() => return Stop::Exit,
                _ = self.interrupt.recv() => return Stop::Exit,
                _ = self.reload.recv() => {
                    let node = node.clone();
                    // The reload logs how it went.
                    tokio::select! {
                        _ = tokio::task::spawn_blocking(move || node.reload()) => {}
                        () = self.exit() => return Stop::Exit,
                    }
                }
                _ = self.replace.recv() => {
                    let checked = tokio::select! {
                        checked = successor::check(node.clone()) => checked,
                        () = self.exit() => return Stop::Exit,
                    };
                    match checked {
                        Ok(()) => return Stop::Replace,
                        Err(cause) => error!("the new binary was not started: {cause}"),
                    }
                }
            }
        }
    }
}
