//! headgate: a rate-limiting reverse proxy. The supported interface is the command line.
#![allow(dead_code, unused_imports)]

mod clock;
mod limit;
mod store;
