//! The routes under `/api/v1/`, and the token that they all need.

use std::sync::Arc;

use http::header::AUTHORIZATION;
use http::{HeaderMap, Method, Request, StatusCode};
use hyper::body::Incoming;
use subtle::ConstantTimeEq;

use super::counters::{self, Change};
use super::input::Input;
use super::{Admin, Answer, ApiError, Traffic, overview, policy, usage};
use crate::auth::KeyHash;

const BASE: &str = "/api/v1";
const OPENAPI: &str = include_str!("../../docs/openapi.yaml");

#[derive(Clone, Copy)]
enum Operation {
    Usage,
    Standing,
    Credit,
    Reset,
    Unban,
    Reload,
    History,
    Rollback,
    Status,
    Traffic,
    Accounts,
    NearestQuota,
    OpenApi,
}

const ROUTES: &[(Method, &str, Operation)] = &[
    (Method::GET, "/usage", Operation::Usage),
    (Method::GET, "/standing", Operation::Standing),
    (Method::POST, "/credit", Operation::Credit),
    (Method::POST, "/reset", Operation::Reset),
    (Method::POST, "/unban", Operation::Unban),
    (Method::POST, "/reload", Operation::Reload),
    (Method::GET, "/history", Operation::History),
    (Method::POST, "/rollback", Operation::Rollback),
    (Method::GET, "/status", Operation::Status),
    (Method::GET, "/traffic", Operation::Traffic),
    (Method::GET, "/accounts", Operation::Accounts),
    (Method::GET, "/nearest-quota", Operation::NearestQuota),
    (Method::GET, "/openapi.yaml", Operation::OpenApi),
];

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
    let (node, mut input) = (&admin.node, Input::read(request).await?);
    match operation {
        Operation::Usage => usage::report(node, input).await,
        Operation::Standing => counters::standing(node, input).await,
        Operation::Credit => counters::change(node, Change::credit(&mut input)?, input).await,
        Operation::Reset => counters::change(node, Change::Reset, input).await,
        Operation::Unban => counters::change(node, Change::Unban, input).await,
        Operation::Reload => policy::reload(node, input).await,
        Operation::History => policy::history(node, input).await,
        Operation::Rollback => policy::roll_back(node, input).await,
        Operation::Status => overview::status(node, input),
        Operation::Traffic => Traffic::report(admin, input).await,
        Operation::Accounts => overview::accounts(node, input).await,
        Operation::NearestQuota => overview::nearest_quota(node, input).await,
        Operation::OpenApi => Ok(super::answer(StatusCode::OK, "application/yaml", OPENAPI)),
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::{Json, Source};

    #[test]
    fn the_openapi_file_lists_exactly_the_routes() {
        let Json(file) = Source::new("openapi.yaml", OPENAPI).parse(Ok).unwrap();
        let listed = file["paths"].as_object().unwrap().iter().flat_map(|(path, methods)| {
            methods.as_object().unwrap().keys().map(move |method| format!("{method} {path}"))
        });
        let served = (ROUTES.iter())
            .map(|(method, path, _)| format!("{} {BASE}{path}", method.as_str().to_lowercase()));
        assert_eq!(Vec::from_iter(listed), Vec::from_iter(served));
    }
}
