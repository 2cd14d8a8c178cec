//! headgate: a rate-limiting reverse proxy. The supported interface is the command line.
#![allow(dead_code, unused_imports)]

mod auth;
mod clock;
mod gate;
mod limit;
mod policy;
mod source;
mod store;
