//! Requests that stay in flight for as long as a test wants.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::{Connection, Origin, respond, wait_for, wait_until};

/// An origin that pauses `/silent` before its response and `/half` within it, until released.
pub struct Holding {
    pub origin: Origin,
    is_released: Arc<AtomicBool>,
}

impl Holding {
    pub fn start() -> Self {
        let is_released = Arc::new(AtomicBool::new(false));
        let flag = is_released.clone();
        let origin = Origin::answering(move |request, connection| {
            let pause = || wait_until("the release", || flag.load(SeqCst));
            match request.target() {
                "/half" => {
                    connection.write("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\no")?;
                    pause();
                    return connection.write("k");
                }
                "/silent" => pause(),
                _ => {}
            }
            respond(connection, 200, &[], "ok")
        });
        Self { origin, is_released }
    }

    pub fn release(&self) {
        self.is_released.store(true, SeqCst);
    }
}

impl Drop for Holding {
    fn drop(&mut self) {
        self.release();
    }
}

/// Waits until one of two connections has something to read, and puts that one first.
pub fn first_answered(mut pair: [Connection; 2]) -> [Connection; 2] {
    let is_answered = |connection: &Connection| {
        connection.socket().set_nonblocking(true).unwrap();
        let peeked = connection.socket().peek(&mut [0]);
        connection.socket().set_nonblocking(false).unwrap();
        peeked.is_ok()
    };
    let first = wait_for("an answer", || pair.iter().position(is_answered));
    pair.swap(0, first);
    pair
}
