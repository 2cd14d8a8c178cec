//! Who a caller is: keys, accounts and addresses.

mod address;
mod authenticator;
mod editor;
mod identity;
mod issue;
mod keys;
mod spec;
mod verifier;

pub use address::{X_FORWARDED_FOR, caller_address, counted_address};
pub use authenticator::{AuthError, Authenticator};
pub use editor::{AccountEntry, Editor, KeyEntry, Listing};
pub use identity::Identity;
pub use issue::{Hashing, Issued};
pub use keys::{Account, Key, KeyHash, KeyNames, KeyState, Keys, SlowHash, Status};
pub use spec::{Expiry, KeysSpec};
