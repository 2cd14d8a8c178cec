//! How a store fails. Neither error is the caller's fault.

/// The disk or Redis is failing, and a later call may succeed. The text names the cause and holds no secret.
#[derive(Clone, Debug, thiserror::Error)]
#[error("the store is unavailable: {0}")]
pub struct Unavailable(pub String);

/// The store cannot be used until the operator changes something. The text is one sentence.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct OpenError(pub String);
