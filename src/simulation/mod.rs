//! A seeded simulation: random histories are played against the real gate and each real store, on a
//! manual clock, and checked against a model that shares no code with them.
//!
//! A seed gives a `History`: a first `Config` and a list of `Step`s. The `Player` takes each step on
//! both the `System` and the `Model`, and compares each decision, header, alert and bill. A history
//! that fails is shrunk, and printed with its seed. `scripts/simulate` plays any number of seeds.

mod accounts;
mod config;
mod history;
mod model;
mod outages;
mod player;
mod seeds;
mod system;
