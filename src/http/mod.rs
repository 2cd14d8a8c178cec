//! HTTP messages, and their HTTP/1 syntax. Nothing here does I/O.
//!
//! A message is always parsed and written out again, never copied through. So whatever one side
//! sends, the other gets one spelling, with a length that headgate worked out itself.

mod chunked;
mod fields;
mod framing;
pub mod multipart;
mod request;
mod response;
pub mod server;
pub mod tls;

pub use fields::Fields;
pub use framing::{Decoder, Encoder, Frame, Length};
pub use request::{HeadLimits, RequestHead};
pub use response::ResponseHead;

use http::StatusCode;

/// What keeps a message from being read. The text never repeats what was sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("This is not an HTTP request.")]
    Syntax,
    #[error("Only HTTP/1.0, HTTP/1.1 and HTTP/2 are served.")]
    Version,
    #[error("The request's target is not a path.")]
    Target,
    #[error("The request needs exactly one valid Host.")]
    Host,
    #[error("CONNECT is not served.")]
    Connect,
    #[error("The length of the body is ambiguous.")]
    AmbiguousLength,
    #[error("No Transfer-Encoding but chunked is served.")]
    TransferCoding,
    #[error("The chunks of the body cannot be read.")]
    Chunk,
    #[error("The URI is too long.")]
    UriTooLong,
    #[error("The headers are too large.")]
    HeadTooLarge,
    #[error("There are too many headers.")]
    TooManyFields,
}

impl Malformed {
    /// What a caller is answered.
    pub fn status(self) -> StatusCode {
        match self {
            Self::Version => StatusCode::HTTP_VERSION_NOT_SUPPORTED,
            Self::Connect | Self::TransferCoding => StatusCode::NOT_IMPLEMENTED,
            Self::UriTooLong => StatusCode::URI_TOO_LONG,
            Self::HeadTooLarge | Self::TooManyFields => StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            _ => StatusCode::BAD_REQUEST,
        }
    }
}

impl From<httparse::Error> for Malformed {
    fn from(error: httparse::Error) -> Self {
        match error {
            httparse::Error::TooManyHeaders => Self::TooManyFields,
            _ => Self::Syntax,
        }
    }
}

/// A head that was parsed: how many bytes it took, and what follows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Parsed {
    pub size: usize,
    pub length: Length,
    /// Whether the sender will use the connection again.
    pub keeps_alive: bool,
}

/// RFC 9112, 9.3.
fn keeps_alive(is_http_10: bool, fields: &Fields) -> bool {
    !fields.has_token("connection", "close")
        && (!is_http_10 || fields.has_token("connection", "keep-alive"))
}
