//! Flow-control settings, for both roles.

/// The most that a peer may send ahead, on one stream and on a whole connection.
pub const STREAM_WINDOW: u32 = 256 << 10;
pub const CONNECTION_WINDOW: u32 = 4 << 20;
/// The most that is queued for one stream.
pub const SEND_BUFFER: usize = 128 << 10;
