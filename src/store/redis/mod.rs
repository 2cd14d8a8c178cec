//! The store of a fleet: counters in Redis, decided by one script on Redis's clock.
//!
//! [`RedisStore`] owns a `Client`, which all threads share, and a background thread that runs the
//! `Supervisor` and `Discovery`. `admit`, `settle`, `usage`, `accounts` and `documents` implement the
//! contracts on the client, by turning each request into steps for the script.
//!
//! | Folder | Job | Imports |
//! |---|---|---|
//! | `connection` | URLs, connecting, and classifying errors | |
//! | `protocol` | Key names, the Lua scripts, and their arguments and replies | `connection` |
//! | `cache` | What a node decides without Redis while it is up: leases and refusals | `protocol` |
//! | `outage` | The circuit breaker, local counters, and what Redis has yet to be told | both |
//! | `client` | Queues operations, sends them in batches, and applies `on_failure` | all four |

mod accounts;
mod admit;
mod cache;
mod client;
mod connection;
mod contract;
mod cross_slot;
mod discovery;
mod documents;
mod outage;
mod protocol;
mod settle;
mod store;
mod supervisor;
mod transfer;
mod usage;

pub use store::{RedisStore, check};
pub use transfer::{RedisExporter, RedisImporter};
