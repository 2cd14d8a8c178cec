//! Who a caller is: keys, accounts and addresses.

mod address;
mod keys;
mod spec;
mod verifier;

pub use address::{X_FORWARDED_FOR, client_address, counted_address};
pub use keys::{Account, Key, KeyHash, Keys, SlowHash, Status};
pub use spec::KeysSpec;
pub use verifier::{Busy, Verifier};
