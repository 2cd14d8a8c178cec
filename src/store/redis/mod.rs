//! The store of a fleet: counters in Redis, decided by one script on Redis's clock.
//!
//! [`RedisStore`] owns a `Client`, which all threads share, and a background thread that runs the
//! `Supervisor`. `admit`, `settle`, `usage`, `accounts` and `documents` implement the store's contract on the
//! client, by turning each operation into steps for the script.
//!
//! | Folder | Job | Imports |
//! |---|---|---|
//! | `connection` | URLs, connecting, and classifying errors | |
//! | `protocol` | Key names, the Lua scripts, and their arguments and replies | `connection` |
//! | `cache` | What a node decides without Redis while it is up: leases and refusals | `protocol` |
//! | `outage` | The circuit breaker, local counters, and what Redis has yet to be told | both |

mod accounts;
mod admit;
mod cache;
mod call;
mod client;
mod connection;
mod cross_slot;
mod documents;
mod outage;
mod protocol;
mod settle;
mod store;
mod supervisor;
mod usage;

pub use store::{RedisStore, check};
