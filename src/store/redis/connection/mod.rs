//! Reaching Redis.
//!
//! A [`RedisConnector`] opens a `Connection` to one server of a `RedisUrl`. The [`SlotRouter`] knows
//! which [`Primary`] owns each [`Slot`], and follows a Cluster's redirections. [`SlotMap`] and
//! [`Sentinels`] find the primaries. Every failure is a [`CallError`], which says who can fix it.

mod cluster;
mod connector;
mod error;
mod router;
mod sentinel;
mod server_info;
mod tls;
mod url;

pub use cluster::{Slot, SlotMap};
pub use connector::RedisConnector;
pub use error::{CallError, most_specific, within};
pub use router::{Primary, SlotRouter};
pub use sentinel::Sentinels;
pub use server_info::ServerRun;
pub use url::{Host, Topology};
