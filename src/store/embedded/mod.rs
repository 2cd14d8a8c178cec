//! The default store: counters in memory, and a folder for what must last.
//!
//! [`EmbeddedStore`] decides on the memory store's tables, and appends each quota charge to the
//! `Journal` before its response leaves. The `Maintenance` threads have the `Checkpointer` save
//! changed counters to the SQLite `Database`, and then delete the journal up to that point.
//! At the start, `recovery` reads both back from the `Folder`.

mod accounts;
mod checkpointer;
mod database;
mod encoding;
mod export;
mod folder;
mod import;
mod journal;
mod maintenance;
mod quota_row;
mod record;
mod recovery;
mod rows;
mod store;
#[cfg(test)]
mod tests;
mod usage;
mod windows;

pub use export::FolderExporter;
pub use folder::wait_until_free;
pub use import::FolderImporter;
#[cfg(feature = "internals")]
pub use record::{BatchBuffer, decode as decode_journal};
pub use store::EmbeddedStore;
