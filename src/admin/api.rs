//! The routes under `/api/v1/`, and the token that they all need.

use std::sync::Arc;

use http::header::AUTHORIZATION;
use http::{HeaderMap, Method, Request, StatusCode};
use hyper::body::Incoming;
use subtle::ConstantTimeEq;

use super::input::Input;
use super::{Admin, Answer, ApiError, usage};
use crate::auth::KeyHash;

const BASE: &str = "/api/v1";

#[derive(Clone, Copy)]
enum Operation {
    Usage,
}

const ROUTES: &[(Method, &str, Operation)] = &[(Method::GET, "/usage", Operation::Usage)];

pub async fn answer(admin: &Arc<Admin>, request: Request<Incoming>) -> Result<Answer, ApiError> {
    admin.token.check(request.headers())?;
    let wanted = request.uri().path().strip_prefix(BASE);
    let route = ROUTES.iter().find(|(_, path, _)| wanted == Some(path));
    let (method, _, operation) = route.ok_or_else(|| {
        ApiError::not_found(format!("there is no such route; {BASE}/openapi.yaml lists them"))
    })?;
    if request.method() != method {
        return Err(ApiError::wrong_method(method));
    }
    let (node, input) = (&admin.node, Input::read(request).await?);
    match operation {
        Operation::Usage => usage::report(node, input).await,
    }
}

/// Kept as a hash, so that the time of a comparison does not depend even on the token's length.
pub struct Token(Option<KeyHash>);

impl Token {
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
