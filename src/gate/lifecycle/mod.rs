//! The phases of a request, one type each. A phase's method consumes it and gives the next.
//!
//! [`Session`] comes first, and gives a [`Decision`]. A [`Permit`] is a request that may go to the
//! origin, a [`Pending`] a response on its way back, and a [`LocalResponse`] one that headgate
//! makes itself. Dropping a phase settles its charges and gives the [`Observer`] its [`LogEntry`].

mod in_flight;
mod local_response;
mod observer;
mod pending;
mod permit;
mod session;

pub use local_response::LocalResponse;
pub use observer::{LogEntry, Observer};
pub use pending::Pending;
pub use permit::Permit;
pub use session::{Decision, Session};
