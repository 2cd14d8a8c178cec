//! The routes for accounts and their keys. `read` answers from the node's own copy of them, `write`
//! turns a request into an [`auth::Change`](crate::auth::Change), and `audit` records it.

mod audit;
mod owner;
mod params;
pub mod read;
pub mod write;

pub use owner::AccountOwner;
