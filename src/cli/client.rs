//! Asks a running proxy's admin listener.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, HOST};
use http::{Request, Response};
use http_body_util::{BodyExt, Empty, Limited};
use hyper_util::rt::TokioIo;
use serde::de::DeserializeOwned;
use tokio::net::TcpStream;

use crate::policy::Address;

const MAX_ANSWER_SIZE: usize = 1 << 30;

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error("no proxy is listening at {0}")]
    Absent(SocketAddr),
    #[error("cannot ask the proxy at {0}: {1}")]
    Broken(SocketAddr, io::Error),
    #[error("the proxy at {0} says: {1}")]
    Refused(SocketAddr, String),
    #[error("what answers at {0} is not headgate's admin listener")]
    Stranger(SocketAddr),
}

pub struct Client {
    pub address: SocketAddr,
    pub token: Option<String>,
    pub timeout: Duration,
}

impl Client {
    pub fn new(listener: Address, timeout: Duration) -> Self {
        Self { address: listener.reachable(), token: None, timeout }
    }

    pub fn get<T: DeserializeOwned>(&self, target: &str) -> Result<T, ClientError> {
        #[derive(serde::Deserialize)]
        struct Problem {
            detail: String,
        }
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let exchange = async { tokio::time::timeout(self.timeout, self.exchange(target)).await? };
        let response = runtime.and_then(|runtime| runtime.block_on(exchange));
        let response = response.map_err(|error| match error.kind() {
            ErrorKind::ConnectionRefused => ClientError::Absent(self.address),
            _ => ClientError::Broken(self.address, error),
        })?;
        let stranger = |_| ClientError::Stranger(self.address);
        if response.status().is_success() {
            return serde_json::from_slice(response.body()).map_err(stranger);
        }
        let Problem { detail } = serde_json::from_slice(response.body()).map_err(stranger)?;
        Err(ClientError::Refused(self.address, detail))
    }

    async fn exchange(&self, target: &str) -> io::Result<Response<Bytes>> {
        let mut request = Request::get(target).header(HOST, self.address.to_string());
        if let Some(token) = &self.token {
            request = request.header(AUTHORIZATION, format!("Bearer {token}"));
        }
        let request = request.body(Empty::<Bytes>::new()).map_err(io::Error::other)?;
        let stream = TokioIo::new(TcpStream::connect(self.address).await?);
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(stream).await.map_err(io::Error::other)?;
        tokio::spawn(connection);
        let (head, body) =
            sender.send_request(request).await.map_err(io::Error::other)?.into_parts();
        let body = Limited::new(body, MAX_ANSWER_SIZE).collect().await.map_err(io::Error::other)?;
        Ok(Response::from_parts(head, body.to_bytes()))
    }
}
