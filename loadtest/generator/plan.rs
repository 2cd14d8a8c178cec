//! What to send, where and how fast, read from the command line.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::num::{NonZeroU16, NonZeroU64};
use std::str::FromStr;
use std::time::Duration;

pub const USAGE: &str = "\
usage: generator NAME=VALUE...
  address=IP:PORT  where to connect
  request=TEXT     the whole request; {n} is its number in eight digits, {ip} an address made from it
  cycle=N          numbers start again at N (default 1)
  connections=N    default 64
  rate=N           requests a second (default: each follows the last answer)
  seconds=N        stop after this long (default 10); a line on standard input stops it sooner
  requests=N       stop after this many
  trace=true       report when each request answered with 200 was sent and answered";

pub struct Plan {
    pub address: SocketAddr,
    pub template: Template,
    pub cycle: NonZeroU64,
    pub connections: NonZeroU16,
    pub rate: Option<NonZeroU64>,
    pub duration: Duration,
    pub requests: u64,
    pub trace: bool,
}

impl Plan {
    pub fn parse(arguments: impl Iterator<Item = String>) -> Result<Self, String> {
        let mut given = Arguments(arguments.collect());
        let request: String = given.take("request")?.ok_or("request is missing")?;
        let plan = Self {
            address: given.take("address")?.ok_or("address is missing")?,
            template: Template::parse(&request),
            cycle: given.take("cycle")?.unwrap_or(NonZeroU64::MIN),
            connections: given.take("connections")?.unwrap_or(DEFAULT_CONNECTIONS),
            rate: given.take("rate")?,
            duration: Duration::from_secs(given.take::<u32>("seconds")?.unwrap_or(10).into()),
            requests: given.take("requests")?.unwrap_or(u64::MAX),
            trace: given.take("trace")?.unwrap_or(false),
        };
        match given.0.first() {
            Some(unknown) => Err(format!("`{unknown}` is unknown or repeated")),
            None => Ok(plan),
        }
    }

    /// How long after the start request `number` is due, at a fixed rate.
    pub fn due(&self, number: u64) -> Option<Duration> {
        self.rate.map(|rate| Duration::from_secs_f64(number as f64 / rate.get() as f64))
    }
}

const DEFAULT_CONNECTIONS: NonZeroU16 = NonZeroU16::MIN.saturating_add(63);

struct Arguments(Vec<String>);

impl Arguments {
    fn take<T: FromStr>(&mut self, name: &str) -> Result<Option<T>, String> {
        let prefix = format!("{name}=");
        let Some(index) = self.0.iter().position(|given| given.starts_with(&prefix)) else {
            return Ok(None);
        };
        let given = self.0.remove(index);
        match given[prefix.len()..].parse() {
            Ok(value) => Ok(Some(value)),
            Err(_) => Err(format!("`{given}` is not a valid {name}")),
        }
    }
}

pub struct Template(Vec<Piece>);

enum Piece {
    Text(String),
    Number,
    Address,
}

impl Template {
    fn parse(text: &str) -> Self {
        let mut pieces = Vec::new();
        for between_numbers in text.split("{n}") {
            for literal in between_numbers.split("{ip}") {
                pieces.extend([Piece::Text(literal.to_owned()), Piece::Address]);
            }
            pieces.pop();
            pieces.push(Piece::Number);
        }
        pieces.pop();
        Self(pieces)
    }

    pub fn render(&self, number: u64, request: &mut Vec<u8>) {
        const TEN_SLASH_EIGHT: u32 = 10 << 24;
        request.clear();
        for piece in &self.0 {
            // Writing to a Vec cannot fail.
            let _ = match piece {
                Piece::Text(text) => request.write_all(text.as_bytes()),
                Piece::Number => write!(request, "{number:08}"),
                Piece::Address => {
                    let host = (number % (1 << 24)) as u32;
                    write!(request, "{}", Ipv4Addr::from(TEN_SLASH_EIGHT | host))
                }
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_template_fills_in_numbers_and_addresses() {
        let mut request = Vec::new();
        Template::parse("{n} from {ip}, {n}.").render(65_793, &mut request);
        assert_eq!(request, b"00065793 from 10.1.1.1, 00065793.");
    }

    #[test]
    fn a_wrong_argument_is_named() {
        for wrong in ["rate=0", "speed=9"] {
            let arguments = ["address=127.0.0.1:1", "request=x", wrong].map(String::from);
            let cause = Plan::parse(arguments.into_iter()).err().unwrap();
            assert!(cause.contains(wrong), "{cause}");
        }
    }
}
