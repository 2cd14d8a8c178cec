//! The schedule: idle connections take requests as they fall due, and latency counts from then.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant, UNIX_EPOCH};

use crate::connection::{Connection, TIMEOUT};
use crate::plan::Plan;
use crate::tally::{MAX_TRACED, Tally};

/// How long past its end a fixed-rate run goes on with the requests that it is behind by.
const CATCH_UP: Duration = Duration::from_secs(10);
/// Keeps the run from hammering a server that is down.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(1);

struct Load<'a> {
    plan: &'a Plan,
    start: Instant,
    sent: u64,
    idle: VecDeque<Connection>,
    in_flight: VecDeque<Flight>,
    tally: Tally,
}

/// Times count from the start of the run.
struct Flight {
    connection: Connection,
    due: Duration,
    sent: Duration,
}

pub fn run(plan: &Plan, stop: &AtomicBool) -> io::Result<Tally> {
    let mut load = Load {
        plan,
        idle: (0..plan.connections.get())
            .map(|_| Connection::open(plan.address))
            .collect::<Result<_, _>>()?,
        start: Instant::now(),
        sent: 0,
        in_flight: VecDeque::new(),
        tally: Tally { started: UNIX_EPOCH.elapsed().unwrap_or_default(), ..Tally::default() },
    };
    while !stop.load(Ordering::Relaxed) && load.send_due() {
        load.collect_answers();
    }
    while !load.in_flight.is_empty() {
        load.collect_answers();
    }
    for connection in load.idle {
        load.tally.reconnects += connection.reconnects;
        load.tally.resent += connection.resent;
    }
    Ok(load.tally)
}

impl Load<'_> {
    /// Returns false once the run has nothing more to send.
    fn send_due(&mut self) -> bool {
        for _ in 0..self.idle.len() {
            let now = self.start.elapsed();
            let due = self.plan.due(self.sent).unwrap_or(now);
            let end = self.plan.duration;
            if self.sent == self.plan.requests || due >= end || now >= end + CATCH_UP {
                return false;
            }
            let Some(mut connection) = self.idle.pop_front_if(|_| due <= now) else {
                break;
            };
            self.plan.template.render(self.sent % self.plan.cycle, &mut connection.request);
            self.sent += 1;
            let outcome = connection.send();
            let flight = Flight { connection, due, sent: now };
            match outcome {
                Ok(()) => self.in_flight.push_back(flight),
                Err(cause) => self.record(flight, Err(cause)),
            }
        }
        true
    }

    fn collect_answers(&mut self) {
        // The origin shares this core.
        thread::yield_now();
        let now = self.start.elapsed();
        for _ in 0..self.in_flight.len() {
            let Some(mut flight) = self.in_flight.pop_front() else {
                break;
            };
            match flight.connection.poll().transpose() {
                Some(outcome) => self.record(flight, outcome),
                None if now > flight.sent + TIMEOUT => {
                    self.record(flight, Err(ErrorKind::TimedOut.into()))
                }
                None => self.in_flight.push_back(flight),
            }
        }
    }

    fn record(&mut self, mut flight: Flight, outcome: io::Result<u16>) {
        let tally = &mut self.tally;
        tally.elapsed = self.start.elapsed();
        tally.lateness.record(flight.sent - flight.due);
        tally.latency.record(tally.elapsed - flight.due);
        match outcome {
            Ok(status) => {
                *tally.statuses.entry(status).or_default() += 1;
                if self.plan.trace && status == 200 && tally.admitted.len() < MAX_TRACED {
                    tally.admitted.push(flight.sent..tally.elapsed);
                }
            }
            Err(cause) => {
                *tally.failures.entry(cause.to_string()).or_default() += 1;
                flight.connection.close();
                thread::sleep(PAUSE_AFTER_FAILURE);
            }
        }
        self.idle.push_back(flight.connection);
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::{TcpListener, TcpStream};

    use super::*;

    const OK: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";

    /// Runs one connection with one-byte requests against `serve`.
    fn run_against(options: &[&str], serve: impl FnOnce(TcpListener) + Send + 'static) -> Tally {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = format!("address={}", listener.local_addr().unwrap());
        let fixed = [address.as_str(), "request=x", "connections=1", "seconds=600"];
        let plan = Plan::parse(fixed.iter().chain(options).map(|text| text.to_string())).unwrap();
        thread::spawn(|| serve(listener));
        run(&plan, &AtomicBool::new(false)).unwrap()
    }

    fn answer(stream: &mut TcpStream, after: Duration, response: &[u8]) {
        stream.read_exact(&mut [0]).unwrap();
        thread::sleep(after);
        stream.write_all(response).unwrap();
    }

    #[test]
    fn one_stall_counts_against_every_request_that_was_due_during_it() {
        let tally = run_against(&["rate=1000", "requests=100"], |listener| {
            let (mut stream, _) = listener.accept().unwrap();
            answer(&mut stream, Duration::from_millis(200), OK);
            (1..100).for_each(|_| answer(&mut stream, Duration::ZERO, OK));
        });
        assert_eq!(tally.statuses[&200], 100);
        assert!(tally.latency.quantile(0.01) >= Duration::from_millis(100));
    }

    #[test]
    fn a_request_is_sent_again_only_if_none_of_its_answer_came() {
        let tally = run_against(&["requests=3"], |listener| {
            answer(&mut listener.accept().unwrap().0, Duration::ZERO, OK);
            let (mut second, _) = listener.accept().unwrap();
            answer(&mut second, Duration::ZERO, OK);
            answer(&mut second, Duration::ZERO, &OK[..OK.len() - 1]);
        });
        assert_eq!((tally.statuses[&200], tally.resent), (2, 1));
        assert_eq!(tally.failures.values().sum::<u64>(), 1);
    }
}
