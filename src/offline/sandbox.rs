//! A gate that keeps nothing.

use std::sync::Arc;

use tokio::runtime::Runtime;

use crate::gate::Gate;
use crate::policy::Policy;
use crate::store::{Location, OpenError, Secret, Store, StoreSettings};
use crate::time::{Clock, ManualClock};

/// A gate with empty counters in memory, whatever store the policy names, and a runtime for it.
pub struct Sandbox {
    pub gate: Gate,
    pub runtime: Runtime,
}

/// The machine's fault, not the policy's.
#[derive(Debug, thiserror::Error)]
pub enum SandboxError {
    #[error(transparent)]
    Store(#[from] OpenError),
    #[error("cannot start a runtime: {0}")]
    Runtime(#[from] std::io::Error),
}

impl Sandbox {
    pub fn new(policy: &Policy, clock: &ManualClock) -> Result<Self, SandboxError> {
        let settings = StoreSettings { location: Location::Memory, ..policy.store.clone() };
        // Nothing is kept, and a fixed secret makes every run of one input agree.
        let secret = Some(Secret::from_text("replay"));
        let store = Store::open(&settings, secret, Clock::Manual(clock.clone()))?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
        Ok(Self { gate: Gate::new(Arc::new(store)), runtime })
    }
}
