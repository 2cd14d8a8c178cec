//! Several proxies on one Redis.

mod servers;

use crate::support::{wait_for, wait_until};
