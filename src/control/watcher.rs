//! Reloads when a file changes, and tidies memory between times.
//!
//! Changes are found by looking, since events miss swapped symlinks and network mounts. Events are
//! used only to tell that a writer has not finished.

use std::sync::Arc;
use std::time::Duration;

use super::Node;
use super::files::Seen;
#[cfg(target_os = "linux")]
use super::writers::Writers;

const TICK: Duration = Duration::from_millis(100);
const TICKS_BETWEEN_SWEEPS: u32 = 50;

/// Starts the threads, which end when the node stops.
pub fn watch(node: &Arc<Node>) -> std::io::Result<()> {
    let (mut writers, mut last_look) = (Writers::default(), Seen::default());
    writers.are_busy(&node.reloading.lock().seen);
    repeat("watcher", node, 1, move |node| {
        let seen = node.reloading.lock().seen.clone();
        let look = seen.look_again();
        // A change is taken up once it has stood still for a tick.
        if !writers.are_busy(&seen) && look != seen && look == last_look {
            // The reload has logged any failure.
            let _ = node.reload_unless(|| look.look_again() != look);
        }
        last_look = look;
        node.free_retired();
    })?;
    repeat("sweeper", node, TICKS_BETWEEN_SWEEPS, |node| node.store().sweep())
}

fn repeat(
    name: &str,
    node: &Arc<Node>,
    ticks: u32,
    mut job: impl FnMut(&Node) + Send + 'static,
) -> std::io::Result<()> {
    let node = node.clone();
    let run = move || {
        loop {
            std::thread::sleep(TICK * ticks);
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
struct Writers {}

#[cfg(not(target_os = "linux"))]
impl Writers {
    fn are_busy(&mut self, _: &Seen) -> bool {
        false
    }
}
