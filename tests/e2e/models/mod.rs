//! The policies in `policies/`, as `init` writes them, in front of the example origin.
//!
//! These run on the real clock, so they hold a limit of one second only to its lower bound. The
//! models' scenarios hold every edge and reset exactly.

mod all;
mod checklynx;
mod fetchin;
mod fraud_velocity;
mod jopay;
mod llm;
mod matchstra;
mod pipl;
mod rig;
mod scan_to_pay;
mod union_bank;
mod vonpay;
