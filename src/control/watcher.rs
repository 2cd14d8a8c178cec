//! Reloads when a file changes, and periodically frees expired counters.
//!
//! Changes are found by polling, since inotify misses swapped symlinks and network mounts. It is
//! used only to tell that a writer has not finished.

use std::sync::Arc;
use std::time::Duration;

use super::files::FileStamps;
use super::node::Node;
#[cfg(target_os = "linux")]
use super::writers::OpenWriters;
use crate::auth::StoredAccounts;

const TICK: Duration = Duration::from_millis(100);
const TICKS_BETWEEN_SWEEPS: u32 = 50;

/// Starts the threads, which end when the node stops.
pub fn watch(node: &Arc<Node>) -> std::io::Result<()> {
    let (mut writers, mut previous) = (OpenWriters::default(), FileStamps::default());
    writers.are_busy(&node.last_read_stamps());
    repeat("watcher", node, move |node| {
        let stamps = node.last_read_stamps();
        let current = stamps.restat();
        // A change is loaded once the files have been unchanged for a tick.
        let was_modified = || current.restat() != current;
        if !writers.are_busy(&stamps) && current == previous {
            if current == stamps {
                node.retry_if_due(was_modified);
            } else {
                // The reload has logged any failure.
                let _ = node.reload_unless(was_modified);
            }
        }
        previous = current;
        node.free_retired();
    })?;
    let mut ticks = (1..=TICKS_BETWEEN_SWEEPS).cycle();
    repeat("sweeper", node, move |node| {
        let rules = &node.config().loaded.rules;
        if node.gate.stored_accounts(rules).is_some_and(StoredAccounts::take_news) {
            node.gate.on_terms_changed(rules);
        }
        match ticks.next() {
            Some(TICKS_BETWEEN_SWEEPS) => node.store().sweep(),
            _ => node.store().follow_clock(),
        }
    })
}

fn repeat(
    name: &str,
    node: &Arc<Node>,

    mut job: impl FnMut(&Node) + Send + 'static,
) -> std::io::Result<()> {
    let node = node.clone();
    let run = move || {
        loop {
            std::thread::sleep(TICK);
            if node.is_stopping() {
                return;
            }
            job(&node);
        }
    };
    std::thread::Builder::new().name(name.into()).spawn(run).map(drop)
}

/// Only Linux reports that a writer has closed a file.
#[cfg(not(target_os = "linux"))]
#[derive(Default)]
struct OpenWriters {}

#[cfg(not(target_os = "linux"))]
impl OpenWriters {
    fn are_busy(&mut self, _: &FileStamps) -> bool {
        false
    }
}
