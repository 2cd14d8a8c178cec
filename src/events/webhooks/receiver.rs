//! One signed POST to one receiver.

use std::io;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_TYPE, HOST, USER_AGENT};
use http::{Request, StatusCode};
use http_body_util::Full;
use hyper_util::rt::TokioIo;
use ring::hmac;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use crate::http::tls;
use crate::policy::{SignatureEncoding, Webhook};
use crate::source::{FileError, Source};

const MAX_RESPONSE_HEAD: usize = 64 << 10;

/// A webhook, with the TLS settings that verify its server.
#[derive(Clone)]
pub struct Receiver {
    pub(super) webhook: Webhook,
    tls: Option<Arc<ClientConfig>>,
}

impl Receiver {
    pub fn new(webhook: &Webhook, ca: Option<&Source>) -> Result<Self, FileError> {
        let tls = webhook.url.is_https().then(|| tls::client(ca)).transpose()?;
        Ok(Self { webhook: webhook.clone(), tls: tls.map(Arc::new) })
    }

    /// Only a 2xx is a delivery. A redirect could lead anywhere, so it is not followed.
    pub(super) async fn deliver(&self, body: &str) -> io::Result<()> {
        let timeout_after = self.webhook.timeout;
        match timeout(timeout_after.duration(), self.post(body)).await {
            Ok(Ok(status)) if status.is_success() => Ok(()),
            Ok(Ok(status)) => Err(io::Error::other(format!("it answered {}", status.as_u16()))),
            Ok(Err(error)) => Err(error),
            Err(_) => Err(io::Error::other(format!("it did not answer within {timeout_after}"))),
        }
    }

    async fn post(&self, body: &str) -> io::Result<StatusCode> {
        let request = self.request(body).map_err(io::Error::other)?;
        let socket = self.connect().await?;
        let Some(config) = self.tls.clone() else { return send(socket, request).await };
        let name = ServerName::try_from(self.webhook.url.host().to_owned());
        let stream = TlsConnector::from(config).connect(name.map_err(io::Error::other)?, socket);
        send(stream.await?, request).await
    }

    /// Each address gets a share of the time, so that a silent one leaves some for the others.
    async fn connect(&self) -> io::Result<TcpStream> {
        let url = &self.webhook.url;
        let found = lookup_host((url.host(), url.port())).await?;
        // Whatever `localhost` is made to mean, nothing leaves the machine unencrypted.
        let addresses: Vec<_> =
            found.filter(|to| url.is_https() || to.ip().is_loopback()).collect();
        let mut failure = io::Error::other("its name has no address");
        for address in &addresses {
            let share = self.webhook.timeout.duration() / addresses.len() as u32;
            match timeout(share, TcpStream::connect(address)).await {
                Ok(Ok(socket)) => return Ok(socket),
                Ok(Err(error)) => failure = error,
                Err(elapsed) => failure = elapsed.into(),
            }
        }
        Err(failure)
    }

    fn request(&self, body: &str) -> http::Result<Request<Full<Bytes>>> {
        let Webhook { url, key, signature_header, signature_encoding, .. } = &self.webhook;
        let tag = hmac::sign(&key.0, body.as_bytes());
        let signature = match signature_encoding {
            SignatureEncoding::Base64 => STANDARD.encode(tag),
            SignatureEncoding::Hex => hex::encode(tag),
        };
        let query = url.0.query().map(|query| format!("?{query}")).unwrap_or_default();
        Request::post(format!("{}{query}", url.0.path()))
            .header(HOST, url.0.authority().map_or("", |authority| authority.as_str()))
            .header(USER_AGENT, concat!("headgate/", env!("CARGO_PKG_VERSION")))
            .header(CONTENT_TYPE, "application/json")
            .header(CONNECTION, "close")
            .header(signature_header, signature)
            .body(Full::new(Bytes::copy_from_slice(body.as_bytes())))
    }
}

/// The response's body is never read.
async fn send(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    request: Request<Full<Bytes>>,
) -> io::Result<StatusCode> {
    let mut builder = hyper::client::conn::http1::Builder::new();
    builder.title_case_headers(true).max_buf_size(MAX_RESPONSE_HEAD);
    let (mut sender, connection) =
        builder.handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
    let mut response = std::pin::pin!(sender.send_request(request));
    let response = tokio::select! {
        response = &mut response => response,
        _ = connection => response.await,
    };
    response.map(|response| response.status()).map_err(io::Error::other)
}
