//! The signals that reload, stop or replace a running proxy, or reopen its logs.

use std::pin::pin;
use std::sync::Arc;

use futures_util::future::{Fuse, FusedFuture, FutureExt};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::error;

use super::successor;
use crate::control::Node;
use crate::proxy::{Proxy, Stop};

/// The signals that a proxy handles, caught from its start so that none is missed.
pub struct Signals {
    terminate: Signal,
    interrupt: Signal,
    reload: Signal,
    reopen: Signal,
    replace: Signal,
}

impl Signals {
    pub fn catch() -> std::io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            reload: signal(SignalKind::hangup())?,
            reopen: signal(SignalKind::user_defined1())?,
            replace: signal(SignalKind::user_defined2())?,
        })
    }

    pub async fn exit(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }

    /// Handles signals until the proxy is to stop accepting. A reload or a replacement that is in
    /// progress holds up no other signal.
    pub async fn until_stop(&mut self, node: &Arc<Node>, proxy: &Proxy) -> Stop {
        let (mut reloading, mut replacing) = (pin!(Fuse::terminated()), pin!(Fuse::terminated()));
        loop {
            tokio::select! {
                _ = self.terminate.recv() => return Stop::Exit,
                _ = self.interrupt.recv() => return Stop::Exit,
                _ = self.reopen.recv() => node.events.reopen_logs(),
                _ = self.reload.recv(), if reloading.is_terminated() => {
                    let node = node.clone();
                    reloading.set(tokio::task::spawn_blocking(move || node.reload()).fuse());
                }
                // The reload has logged how it went.
                _ = &mut reloading => {}
                _ = self.replace.recv(), if replacing.is_terminated() => {
                    replacing.set(successor::prepare(node, proxy).fuse());
                }
                prepared = &mut replacing => match prepared {
                    Ok(()) => return Stop::Replace,
                    Err(cause) => error!("the new binary was not started: {cause}"),
                },
            }
        }
    }
}
