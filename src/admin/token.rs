//! The bearer tokens, one of which every route of the API needs.

use axum::extract::{Request, State};
use http::header::AUTHORIZATION;
use http::{HeaderMap, StatusCode};
use subtle::ConstantTimeEq;

use super::error::ApiError;
use crate::auth::KeyHash;

/// What a request's token allows. [`authorize`] adds it to the request's extensions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Access {
    Full,
    Read,
}

/// Middleware that lets a request through only if its token allows its method.
pub async fn authorize(
    State(tokens): State<AdminTokens>,
    mut request: Request,
) -> Result<Request, ApiError> {
    let access = tokens.check(request.headers())?;
    if access == Access::Read && !request.method().is_safe() {
        let detail = "the read token cannot change anything; use HEADGATE_ADMIN_TOKEN";
        return Err(ApiError::new(StatusCode::FORBIDDEN, detail));
    }
    request.extensions_mut().insert(access);
    Ok(request)
}

/// `HEADGATE_ADMIN_TOKEN` and `HEADGATE_ADMIN_READ_TOKEN`. They are kept as hashes, so that the time
/// of a comparison does not depend even on a token's length.
#[derive(Clone)]
pub struct AdminTokens {
    full: Option<KeyHash>,
    read: Option<KeyHash>,
}

impl AdminTokens {
    pub fn new(full: Option<&str>, read: Option<&str>) -> Self {
        Self { full: full.map(KeyHash::of), read: read.map(KeyHash::of) }
    }

    pub fn is_empty(&self) -> bool {
        self.full.is_none() && self.read.is_none()
    }

    fn check(&self, headers: &HeaderMap) -> Result<Access, ApiError> {
        let refuse = |detail| ApiError::new(StatusCode::UNAUTHORIZED, detail);
        if self.is_empty() {
            return Err(refuse(
                "the admin API is off, since it has no token; start headgate with \
                 HEADGATE_ADMIN_TOKEN set, say to the output of `openssl rand -hex 32`",
            ));
        }
        let line = headers.get(AUTHORIZATION).and_then(|line| str::from_utf8(line.as_bytes()).ok());
        let (_, sent) = line
            .and_then(|line| line.split_once(' '))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
            .ok_or_else(|| refuse("send the admin token as `Authorization: Bearer TOKEN`"))?;
        let sent = KeyHash::of(sent.trim());
        let matches = |known: Option<KeyHash>| known.is_some_and(|own| own.0.ct_eq(&sent.0).into());
        // If both have one value, it gets the lesser access: it was given to someone as a read token.
        match (matches(self.read), matches(self.full)) {
            (true, _) => Ok(Access::Read),
            (_, true) => Ok(Access::Full),
            _ => Err(refuse("this is not the proxy's HEADGATE_ADMIN_TOKEN")),
        }
    }
}
