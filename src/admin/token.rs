//! The bearer token that every route of the API needs.

use axum::extract::{Request, State};
use http::header::AUTHORIZATION;
use http::{HeaderMap, StatusCode};
use subtle::ConstantTimeEq;

use super::error::ApiError;
use crate::auth::KeyHash;

/// Middleware that lets a request through only if it has the token.
pub async fn authorize(
    State(token): State<AdminToken>,
    request: Request,
) -> Result<Request, ApiError> {
    token.check(request.headers()).map(|()| request)
}

/// Kept as a hash, so that the time of a comparison does not depend even on the token's length.
#[derive(Clone)]
pub struct AdminToken(Option<KeyHash>);

impl AdminToken {
    pub fn new(token: Option<&str>) -> Self {
        Self(token.map(KeyHash::of))
    }

    fn check(&self, headers: &HeaderMap) -> Result<(), ApiError> {
        let refuse = |detail| ApiError::new(StatusCode::UNAUTHORIZED, detail);
        let expected = self.0.ok_or_else(|| {
            refuse(
                "the admin API is off, since it has no token; start headgate with \
                 HEADGATE_ADMIN_TOKEN set, say to the output of `openssl rand -hex 32`",
            )
        })?;
        let line = headers.get(AUTHORIZATION).and_then(|line| str::from_utf8(line.as_bytes()).ok());
        let (_, sent) = line
            .and_then(|line| line.split_once(' '))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
            .ok_or_else(|| refuse("send the admin token as `Authorization: Bearer TOKEN`"))?;
        let is_right = bool::from(KeyHash::of(sent.trim()).0.ct_eq(&expected.0));
        is_right.then_some(()).ok_or_else(|| refuse("this is not the proxy's HEADGATE_ADMIN_TOKEN"))
    }
}
