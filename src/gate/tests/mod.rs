//! The gate as callers meet it, on a manual clock.

mod actions;
mod changes;
mod costs;
mod delay;
mod field_cases;
mod headers;
mod keys;
mod lifecycle;
mod replies;
mod request_costs;
mod response_costs;
mod rig;
mod selectors;
mod slipping;
mod spellings;
mod unsettled;
