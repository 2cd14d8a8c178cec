//! Calls a running proxy's admin listener, blocking until it answers.

use std::fmt;
use std::io::{self, BufReader, ErrorKind, Read};
use std::marker::PhantomData;
use std::net::SocketAddr;
use std::ops::ControlFlow;
use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, IF_NONE_MATCH};
use http::request::Builder;
use http::{Method, Request, Response, StatusCode};
use serde::de::{DeserializeOwned, Deserializer, SeqAccess, Visitor};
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
        self.exchange(self.request(method, target), body)
    }

    /// A `PUT` that fails if the resource exists.
    pub fn create<T: DeserializeOwned>(
        &self,
        target: &str,
        body: &serde_json::Value,
    ) -> Result<T, ClientError> {
        self.exchange(self.request(Method::PUT, target).header(IF_NONE_MATCH, "*"), Some(body))
    }

    fn exchange<T: DeserializeOwned>(
        &self,
        request: Builder,
        body: Option<&serde_json::Value>,
    ) -> Result<T, ClientError> {
        let body = body.map(|body| body.to_string().into()).unwrap_or_default();
        self.runtime()?.block_on(async {
            let response = self.send(request, body).await?;
            self.parse(self.reject_errors(response).await?).await
        })
    }

    /// Gives each element of a JSON array to `visit` as it arrives, until that breaks off.
    pub fn for_each<T: DeserializeOwned>(
        &self,
        target: &str,
        visit: impl FnMut(T) -> ControlFlow<()>,
    ) -> Result<(), ClientError> {
        let runtime = self.runtime()?;
        let response = runtime.block_on(async {
            self.reject_errors(self.send(self.request(Method::GET, target), Bytes::new()).await?)
                .await
        })?;
        let body = response.into_body();
        let mut reader = BlockingBody { body, runtime, unread: Bytes::new(), failure: None };
        let mut elements = Elements { visit, was_stopped: false, element: PhantomData };
        let parsed = serde_json::Deserializer::from_reader(BufReader::new(&mut reader))
            .deserialize_seq(&mut elements);
        match (parsed, reader.failure) {
            (Err(_), Some(error)) => Err(self.failed(error)),
            (Err(_), None) if !elements.was_stopped => Err(ClientError::NotHeadgate(self.address)),
            _ => Ok(()),
        }
    }

    /// The status of a `GET`, whatever it is.
    pub fn status_of(&self, target: &str) -> Result<StatusCode, ClientError> {
        Ok(self
            .runtime()?
            .block_on(self.send(self.request(Method::GET, target), Bytes::new()))?
            .status())
    }

    fn runtime(&self) -> Result<Runtime, ClientError> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime.map_err(|error| self.failed(RequestError::Connect(error)))
    }

    fn request(&self, method: Method, target: &str) -> Builder {
        Request::builder().method(method).uri(format!("http://{}{target}", self.address))
    }

    async fn send(
        &self,
        mut request: Builder,
        body: Bytes,
    ) -> Result<Response<ResponseBody>, ClientError> {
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

/// A response's body, for a parser that blocks.
struct BlockingBody {
    body: ResponseBody,
    runtime: Runtime,
    unread: Bytes,
    /// Why the last read failed.
    failure: Option<RequestError>,
}

impl Read for BlockingBody {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.unread.is_empty() {
            match self.runtime.block_on(self.body.chunk()) {
                Ok(Some(chunk)) => self.unread = chunk,
                Ok(None) => return Ok(0),
                Err(error) => {
                    self.failure = Some(error);
                    return Err(ErrorKind::ConnectionAborted.into());
                }
            }
        }
        (&self.unread.split_to(buffer.len().min(self.unread.len()))[..]).read(buffer)
    }
}

/// Visits a JSON array without collecting it.
struct Elements<T, F> {
    visit: F,
    was_stopped: bool,
    element: PhantomData<T>,
}

impl<'de, T: DeserializeOwned, F: FnMut(T) -> ControlFlow<()>> Visitor<'de>
    for &mut Elements<T, F>
{
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut array: A) -> Result<(), A::Error> {
        while !self.was_stopped
            && let Some(element) = array.next_element()?
        {
            self.was_stopped = (self.visit)(element).is_break();
        }
        Ok(())
    }
}
