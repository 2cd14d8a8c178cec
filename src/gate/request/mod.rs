pub mod body;
pub mod caller;
pub mod context;
pub mod recorded;
