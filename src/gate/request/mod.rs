//! Reads a request as the policy sees it.
//!
//! A [`RequestContext`] wraps a [`Request`] with its route matches and, once a selector needs it,
//! the body from a [`BodySource`]. It gives each selector's values for a [`Caller`].

mod access;
pub(super) mod body;
mod caller;
mod context;
mod cost;
mod format;
mod given;
mod head;
mod values;

pub use access::{check_access, check_standing, check_status};
pub use body::BodySource;
pub use caller::Caller;
pub use context::{KeyRule, RequestContext};
pub use format::ResponseFormat;
pub use given::CallerSource;
pub use head::{Request, SavedRequest};
pub use values::SelectorScope;
