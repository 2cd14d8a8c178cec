//! Webhooks: events noticed on the workers, kept in the store, and sent from a thread of their own.

mod receiver;

pub use receiver::Receiver;
