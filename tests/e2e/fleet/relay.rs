//! A TCP relay on loopback that stalls and drops traffic on demand. The store's tests use this too.

#![allow(dead_code, reason = "each test binary uses a part of it")]

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Condvar, Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

/// What the relay does to the traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    None,
    /// Bytes take this long to pass, in each direction.
    Delay(Duration),
    /// Nothing passes. What was sent arrives when the fault ends, even from a closed connection.
    Stall,
    /// Commands reach the server, and its replies are lost. A connection that lost any is closed
    /// when the fault ends.
    LoseReplies,
    /// Every connection is closed, old or new, and what was in transit is lost.
    Drop,
}

/// Relays to one port until it is dropped.
pub struct Relay {
    pub port: u16,
    shared: Arc<Shared>,
}

struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    fault: Fault,
    is_stopped: bool,
    connections: Vec<Arc<Pair>>,
}

struct Pair {
    sockets: [TcpStream; 2],
    has_lost_replies: Mutex<bool>,
}

impl Relay {
    pub fn to(target: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let state = State { fault: Fault::None, is_stopped: false, connections: Vec::new() };
        let shared = Arc::new(Shared { state: Mutex::new(state), changed: Condvar::new() });
        let relay = Self { port: listener.local_addr().unwrap().port(), shared: shared.clone() };
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let mut state = shared.state.lock().unwrap();
                if state.is_stopped {
                    return;
                }
                if state.fault != Fault::Drop
                    && let Ok(server) = TcpStream::connect(("127.0.0.1", target))
                {
                    let sockets = [client, server];
                    let pair = Arc::new(Pair { sockets, has_lost_replies: Mutex::new(false) });
                    state.connections.retain(|pair| Arc::strong_count(pair) > 1);
                    state.connections.push(pair.clone());
                    (0..2).for_each(|from| pump(shared.clone(), pair.clone(), from));
                }
            }
        });
        relay
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub fn set(&self, fault: Fault) {
        let mut state = self.shared.state.lock().unwrap();
        state.fault = fault;
        for pair in &state.connections {
            if fault == Fault::Drop || *pair.has_lost_replies.lock().unwrap() {
                pair.sockets.iter().for_each(|socket| _ = socket.shutdown(Shutdown::Both));
            }
        }
        self.shared.changed.notify_all();
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.set(Fault::Drop);
        self.shared.state.lock().unwrap().is_stopped = true;
        // This wakes the thread that accepts.
        _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

/// Copies one direction. Reading has its own thread, so that a delay does not limit throughput.
fn pump(shared: Arc<Shared>, pair: Arc<Pair>, from: usize) {
    let (sender, chunks) = mpsc::channel();
    let reading = pair.clone();
    thread::spawn(move || {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(length @ 1..) = (&reading.sockets[from]).read(&mut buffer)
            && sender.send((Instant::now(), buffer[..length].to_vec())).is_ok()
        {}
    });
    thread::spawn(move || {
        let mut to = &pair.sockets[1 - from];
        _ = to.set_nodelay(true);
        for (arrived, chunk) in chunks {
            let state = shared.state.lock().unwrap();
            let state =
                shared.changed.wait_while(state, |state| state.fault == Fault::Stall).unwrap();
            let delay = match state.fault {
                Fault::LoseReplies if from == 1 => {
                    *pair.has_lost_replies.lock().unwrap() = true;
                    continue;
                }
                Fault::Delay(delay) => delay,
                _ => Duration::ZERO,
            };
            drop(state);
            thread::sleep(delay.saturating_sub(arrived.elapsed()));
            if to.write_all(&chunk).is_err() {
                break;
            }
        }
        _ = to.shutdown(Shutdown::Write);
    });
}
