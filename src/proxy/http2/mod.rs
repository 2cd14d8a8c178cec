//! HTTP/2, towards callers and towards the origin.

mod caller;
mod origin;
mod stream;

pub use caller::{PREFACE, serve};
pub use origin::{Connection, Origin};

/// The most that a peer may send ahead, on one stream and on a whole connection.
const STREAM_WINDOW: u32 = 256 << 10;
const CONNECTION_WINDOW: u32 = 4 << 20;
/// The most that is queued for one stream.
const SEND_BUFFER: usize = 128 << 10;
