//! Exporting and importing everything under a prefix.
//!
//! Both use a `Keyspace`, which talks to Redis directly, with no node's caches or fallback.
//! `encoding` converts between records and what the Lua scripts store.

mod encoding;
mod export;
mod import;
mod keyspace;

pub use export::RedisExporter;
pub use import::RedisImporter;
