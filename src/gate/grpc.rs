//! The status of a gRPC call, which its HTTP status does not give.

use http::StatusCode;

use crate::http::Fields;

/// A `grpc-status`, from a response's head or its trailers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GrpcStatus(pub u8);

impl GrpcStatus {
    const UNKNOWN: Self = Self(2);

    pub fn of(fields: &Fields) -> Option<Self> {
        Some(fields.text("grpc-status")?.trim().parse().map_or(Self::UNKNOWN, Self))
    }

    /// The HTTP status that `google/rpc/code.proto` maps this one to.
    pub fn as_http(self) -> StatusCode {
        const BY_CODE: [u16; 17] =
            [200, 499, 500, 400, 504, 404, 409, 403, 429, 400, 409, 400, 501, 500, 503, 500, 401];
        let status = BY_CODE.get(usize::from(self.0)).and_then(|&it| StatusCode::from_u16(it).ok());
        status.unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
    }
}
