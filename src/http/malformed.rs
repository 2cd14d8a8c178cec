//! Why a message cannot be parsed.

use http::StatusCode;

/// The sender's mistake. The text never repeats what was sent.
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
