//! A small HTTP/1.1 client for what is not callers' traffic: webhooks, key sets and the CLI.
//!
//! Each request has a connection of its own. Redirects are not followed and proxies are not used.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONNECTION, HOST, USER_AGENT};
use http::{HeaderValue, Request, Response, Uri};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, lookup_host};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

const MAX_RESPONSE_HEAD: usize = 64 << 10;

/// Sends requests whose URIs are absolute.
#[derive(Clone)]
pub struct HttpClient {
    /// Verifies `https` servers. Without it, an `https` request fails.
    pub tls: Option<Arc<ClientConfig>>,
    pub plaintext: Plaintext,
    /// For connecting and receiving the response's head, and again for each read of its body.
    pub timeout: Duration,
}

/// Where an `http` request may go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Plaintext {
    /// Whatever the host's name resolves to, nothing leaves the machine unencrypted.
    LoopbackOnly,
    Anywhere,
}

/// Why a request got no response. The text never repeats the URL, which may be a credential.
#[derive(Debug, thiserror::Error)]
pub enum RequestError {
    /// Our own fault: nothing was sent.
    #[error("the request has an invalid URL or header")]
    Invalid,
    /// The name, the connection or TLS failed, so the server has not seen the request.
    #[error("{0}")]
    Connect(io::Error),
    /// The server broke off, or does not speak HTTP. It may have seen the request.
    #[error("{0}")]
    Protocol(#[from] hyper::Error),
    #[error("it did not answer within {0:?}")]
    Timeout(Duration),
    #[error("its response is larger than {0} bytes")]
    TooLarge(usize),
}

/// A response's unread body. Dropping it closes the connection.
pub struct ResponseBody {
    body: Incoming,
    timeout: Duration,
    _connection: JoinSet<hyper::Result<()>>,
}

impl HttpClient {
    /// Returns when the response's head has arrived.
    pub async fn send(
        &self,
        request: Request<Bytes>,
    ) -> Result<Response<ResponseBody>, RequestError> {
        within(self.timeout, self.connect_and_send(request)).await
    }

    async fn connect_and_send(
        &self,
        request: Request<Bytes>,
    ) -> Result<Response<ResponseBody>, RequestError> {
        let url = request.uri().clone();
        let request = to_origin_form(request).ok_or(RequestError::Invalid)?;
        let host = url.host().unwrap_or_default().trim_matches(['[', ']']);
        if url.scheme_str() != Some("https") {
            let socket = self.connect(host, url.port_u16().unwrap_or(80), self.plaintext).await?;
            return self.exchange(socket, request).await;
        }
        let name = ServerName::try_from(host.to_owned()).ok();
        let (config, name) = self.tls.clone().zip(name).ok_or(RequestError::Invalid)?;
        let socket = self.connect(host, url.port_u16().unwrap_or(443), Plaintext::Anywhere).await?;
        let stream = TlsConnector::from(config).connect(name, socket).await;
        self.exchange(stream.map_err(RequestError::Connect)?, request).await
    }

    /// Each address gets a share of the timeout, so that a silent one leaves time for the others.
    async fn connect(
        &self,
        host: &str,
        port: u16,
        allowed: Plaintext,
    ) -> Result<TcpStream, RequestError> {
        let found = lookup_host((host, port)).await.map_err(RequestError::Connect)?;
        let addresses: Vec<_> =
            found.filter(|to| allowed == Plaintext::Anywhere || to.ip().is_loopback()).collect();
        let mut failure = io::Error::other("its name has no address that may be used");
        for address in &addresses {
            let share = self.timeout / addresses.len() as u32;
            match timeout(share, TcpStream::connect(address)).await {
                Ok(Ok(socket)) => return Ok(socket),
                Ok(Err(error)) => failure = error,
                Err(elapsed) => failure = elapsed.into(),
            }
        }
        Err(RequestError::Connect(failure))
    }

    async fn exchange(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        request: Request<Full<Bytes>>,
    ) -> Result<Response<ResponseBody>, RequestError> {
        let mut builder = hyper::client::conn::http1::Builder::new();
        builder.title_case_headers(true).max_buf_size(MAX_RESPONSE_HEAD);
        let (mut sender, connection) = builder.handshake(TokioIo::new(stream)).await?;
        let mut task = JoinSet::new();
        task.spawn(connection);
        let response = sender.send_request(request).await?;
        Ok(response.map(|body| ResponseBody { body, timeout: self.timeout, _connection: task }))
    }
}

impl ResponseBody {
    /// The next part of the body, or `None` at its end. A body that is cut short is an error.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, RequestError> {
        while let Some(frame) =
            within(self.timeout, async { Ok(self.body.frame().await.transpose()?) }).await?
        {
            if let Ok(data) = frame.into_data() {
                return Ok(Some(data));
            }
        }
        Ok(None)
    }

    /// The whole body, which must arrive within the timeout.
    pub async fn read_to_end(mut self, max_size: usize) -> Result<Vec<u8>, RequestError> {
        within(self.timeout, async {
            let mut bytes = Vec::new();
            while let Some(chunk) = self.chunk().await? {
                if bytes.len() + chunk.len() > max_size {
                    return Err(RequestError::TooLarge(max_size));
                }
                bytes.extend_from_slice(&chunk);
            }
            Ok(bytes)
        })
        .await
    }
}

async fn within<T>(
    limit: Duration,
    work: impl Future<Output = Result<T, RequestError>>,
) -> Result<T, RequestError> {
    timeout(limit, work).await.map_err(|_| RequestError::Timeout(limit))?
}

/// Moves the URI's authority to `Host` (RFC 9112, 3.2.1).
fn to_origin_form(request: Request<Bytes>) -> Option<Request<Full<Bytes>>> {
    let (mut head, body) = request.into_parts();
    let host = HeaderValue::from_str(head.uri.authority()?.as_str()).ok()?;
    let query = head.uri.query().map(|query| format!("?{query}")).unwrap_or_default();
    head.uri = Uri::try_from(format!("{}{query}", head.uri.path())).ok()?;
    let agent = HeaderValue::from_static(concat!("headgate/", env!("CARGO_PKG_VERSION")));
    let close = HeaderValue::from_static("close");
    head.headers.extend([(HOST, host), (USER_AGENT, agent), (CONNECTION, close)]);
    Some(Request::from_parts(head, Full::new(body)))
}
