//! Calls a running proxy's admin listener, blocking until it answers.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use http::header::AUTHORIZATION;
use http::{Method, Request, Response, StatusCode};
use serde::de::DeserializeOwned;
use tokio::runtime::Runtime;

use crate::http::client::{HttpClient, Plaintext, RequestError, ResponseBody};
use crate::policy::Address;

const MAX_RESPONSE_SIZE: usize = 1 << 30;

/// Why a call to the admin listener failed.
#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error("no proxy is listening at {0}")]
    NotListening(SocketAddr),
    #[error("cannot ask the proxy at {0}: {1}")]
    Failed(SocketAddr, RequestError),
    /// The API's own error, with its status and `detail`.
    #[error("the proxy at {0} says: {2}")]
    Refused(SocketAddr, StatusCode, String),
    #[error("what answers at {0} is not headgate's admin listener")]
    NotHeadgate(SocketAddr),
}

/// A client of one proxy's admin listener.
pub struct AdminClient {
    pub address: SocketAddr,
    pub token: Option<String>,
    pub timeout: Duration,
}

impl AdminClient {
    pub fn new(listener: Address, timeout: Duration) -> Self {
        Self { address: listener.reachable(), token: None, timeout }
    }

    pub fn get<T: DeserializeOwned>(&self, target: &str) -> Result<T, ClientError> {
        self.call(Method::GET, target, None)
    }

    /// Sends `body` as JSON, and parses the response. A 204 is read as `null`, which suits `()`.
    pub fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        target: &str,
        body: Option<&serde_json::Value>,
    ) -> Result<T, ClientError> {
        let body = body.map(|body| body.to_string().into()).unwrap_or_default();
        self.runtime()?.block_on(async {
            let response = self.send(method, target, body).await?;
            self.parse(self.reject_errors(response).await?).await
        })
    }

    /// The status of a `GET`, whatever it is.
    pub fn status_of(&self, target: &str) -> Result<StatusCode, ClientError> {
        Ok(self.runtime()?.block_on(self.send(Method::GET, target, Bytes::new()))?.status())
    }

    fn runtime(&self) -> Result<Runtime, ClientError> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime.map_err(|error| self.failed(RequestError::Connect(error)))
    }

    async fn send(
        &self,
        method: Method,
        target: &str,
        body: Bytes,
    ) -> Result<Response<ResponseBody>, ClientError> {
        let url = format!("http://{}{target}", self.address);
        let mut request = Request::builder().method(method).uri(url);
        if let Some(token) = &self.token {
            request = request.header(AUTHORIZATION, format!("Bearer {token}"));
        }
        let request = request.body(body).map_err(|_| self.failed(RequestError::Invalid))?;
        let client =
            HttpClient { tls: None, plaintext: Plaintext::Anywhere, timeout: self.timeout };
        client.send(request).await.map_err(|error| self.failed(error))
    }

    async fn reject_errors(
        &self,
        response: Response<ResponseBody>,
    ) -> Result<Response<ResponseBody>, ClientError> {
        #[derive(serde::Deserialize)]
        struct ProblemDetails {
            detail: String,
        }
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let ProblemDetails { detail } = self.parse(response).await?;
        Err(ClientError::Refused(self.address, status, detail))
    }

    async fn parse<T: DeserializeOwned>(
        &self,
        response: Response<ResponseBody>,
    ) -> Result<T, ClientError> {
        let has_content = response.status() != StatusCode::NO_CONTENT;
        let body = response.into_body().read_to_end(MAX_RESPONSE_SIZE).await;
        let body = body.map_err(|error| self.failed(error))?;
        serde_json::from_slice(if has_content { &body } else { b"null" })
            .map_err(|_| ClientError::NotHeadgate(self.address))
    }

    fn failed(&self, error: RequestError) -> ClientError {
        match error {
            RequestError::Connect(cause) if cause.kind() == ErrorKind::ConnectionRefused => {
                ClientError::NotListening(self.address)
            }
            error => ClientError::Failed(self.address, error),
        }
    }
}
