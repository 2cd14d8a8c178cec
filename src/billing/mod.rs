//! What is billed and what is owed. Nothing here does I/O or reads a clock.
//!
//! A [`Price`] times a number of units gives [`Money`], which is exact.

mod money;

pub use money::{Currency, Money, Price};
