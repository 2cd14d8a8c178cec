//! Corrects the charges made at admission, once it is known what they should have been.
//!
//! An [`Outcome`] says how far a request got, and so what each of its checks is due, and
//! [`Corrections`] take that to the store. A
//! [`BodyMeter`] watches the response's body for the costs that its head did not report. A
//! [`ConcurrencyPermit`] holds the request's `concurrent` slots until the response ends.

mod charges;
mod concurrency;
mod content;
mod meter;
mod outcome;

pub use charges::Corrections;
pub use concurrency::ConcurrencyPermit;
pub use content::accept_only_readable_codings;
pub use meter::BodyMeter;
pub use outcome::{ForwardFailure, Outcome, Response};
