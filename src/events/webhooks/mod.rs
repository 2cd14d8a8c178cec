//! Webhooks: events are detected on the workers, kept in the store, and sent by a background thread.
//!
//! Each worker's [`ThresholdDetector`] turns requests into events and queues them for the thread
//! that [`Webhooks`] owns. There the `Dispatcher` stores one `Delivery` for each [`Receiver`] that
//! wants the event, and makes the attempts as they fall due.

mod detector;
mod dispatcher;
mod event;
mod metrics;
mod outbox;
#[cfg(test)]
mod probe;
mod receiver;
mod resets;
mod service;
#[cfg(test)]
mod tests;

pub use detector::ThresholdDetector;
#[cfg(test)]
pub use probe::AlertProbe;
pub use receiver::Receiver;
pub use service::Webhooks;
