//! Reaching Redis. A [`Connector`] opens a [`Connection`] to what a [`RedisUrl`] names, and every
//! failure becomes a [`CallError`], which says who can fix it.

mod connector;
mod error;
mod url;

pub use connector::{Connection, Connector};
pub use error::{CallError, within};
pub use url::{RedisUrl, Topology};
