//! Blocking ends of an HTTP/2 connection.

use std::future::poll_fn;
use std::net::{SocketAddr, TcpStream};
use std::sync::mpsc::{Receiver, channel};

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};
use http::request::Builder;
use http::{HeaderMap, HeaderName, Request, Response};

use super::{RUNTIME, finish};
use crate::support::{Connection, Message, PATIENCE};

pub fn request(method: &str, target: &str) -> Builder {
    Request::builder().method(method).uri(format!("http://api.test{target}"))
}

fn watched(socket: TcpStream) -> tokio::net::TcpStream {
    socket.set_nonblocking(true).unwrap();
    socket.set_nodelay(true).unwrap();
    finish(async { tokio::net::TcpStream::from_std(socket).unwrap() })
}

fn lines(map: &HeaderMap) -> Vec<(String, String)> {
    map.iter().map(|(name, value)| (name.to_string(), value.to_str().unwrap().into())).collect()
}

fn map(lines: &[(&'static str, &str)]) -> HeaderMap {
    lines
        .iter()
        .map(|(name, value)| (HeaderName::from_static(name), value.parse().unwrap()))
        .collect()
}

pub struct Client(SendRequest<Bytes>);

impl Client {
    pub fn to(address: SocketAddr) -> Self {
        let socket = watched(TcpStream::connect(address).unwrap());
        let (sender, connection) = finish(h2::client::handshake(socket)).unwrap();
        RUNTIME.spawn(connection);
        Self(sender)
    }

    /// Sends a head that a body is to follow.
    pub fn begin(&self, request: Builder) -> Stream {
        self.start(request, false)
    }

    /// Sends a request that has no body.
    pub fn ask(&self, request: Builder) -> Stream {
        self.start(request, true)
    }

    fn start(&self, request: Builder, ends: bool) -> Stream {
        let mut sender = finish(self.0.clone().ready()).unwrap();
        let (response, sending) = sender.send_request(request.body(()).unwrap(), ends).unwrap();
        Stream { response: Some(response), sending: Some(sending), ..Stream::default() }
    }
}

pub struct Server(Receiver<(Request<RecvStream>, SendResponse<Bytes>)>);

impl Server {
    pub fn over(connection: Connection) -> Self {
        let (socket, (sender, receiver)) = (watched(connection.0.into_inner()), channel());
        RUNTIME.spawn(async move {
            let mut connection = h2::server::handshake(socket).await.unwrap();
            while let Some(Ok(stream)) = connection.accept().await {
                let _ = sender.send(stream);
            }
        });
        Self(receiver)
    }

    #[track_caller]
    pub fn accept(&self) -> Stream {
        let (request, responder) = self.0.recv_timeout(PATIENCE).unwrap();
        let (parts, body) = request.into_parts();
        let line = format!("{} {} HTTP/2", parts.method, parts.uri);
        let head = Message { line, headers: lines(&parts.headers), ..Message::default() };
        Stream { head, responder: Some(responder), receiving: Some(body), ..Stream::default() }
    }
}

/// Either end of a stream. Dropping it cancels what is unfinished.
#[derive(Default)]
pub struct Stream {
    head: Message,
    response: Option<ResponseFuture>,
    responder: Option<SendResponse<Bytes>>,
    sending: Option<SendStream<Bytes>>,
    receiving: Option<RecvStream>,
}

impl Stream {
    /// The status of the next 1xx response.
    #[track_caller]
    pub fn interim(&mut self) -> u16 {
        let response = self.response.as_mut().unwrap();
        finish(poll_fn(|cx| response.poll_informational(cx))).unwrap().unwrap().status().as_u16()
    }

    #[track_caller]
    pub fn head(&mut self) -> Message {
        if let Some(response) = self.response.take() {
            let (parts, body) = finish(response).unwrap().into_parts();
            self.head.line = format!("HTTP/2 {}", parts.status);
            (self.head.headers, self.receiving) = (lines(&parts.headers), Some(body));
        }
        self.head.clone()
    }

    /// The next piece of the body, or `None` at its end.
    #[track_caller]
    pub fn data(&mut self) -> Result<Option<Bytes>, h2::Error> {
        self.head();
        let body = self.receiving.as_mut().unwrap();
        let data = finish(body.data()).transpose()?;
        body.flow_control().release_capacity(data.as_ref().map_or(0, Bytes::len))?;
        Ok(data)
    }

    /// The head, with what is left of the body and the trailers.
    #[track_caller]
    pub fn message(&mut self) -> Message {
        let mut message = self.head();
        while let Some(data) = self.data().unwrap() {
            message.body.extend(data);
        }
        let trailers = finish(self.receiving.as_mut().unwrap().trailers()).unwrap();
        Message { trailers: lines(&trailers.unwrap_or_default()), ..message }
    }

    /// Sends the head of a 200 response.
    pub fn respond(&mut self, headers: &[(&'static str, &str)], ends: bool) {
        let mut response = Response::new(());
        *response.headers_mut() = map(headers);
        self.sending =
            Some(self.responder.as_mut().unwrap().send_response(response, ends).unwrap());
    }

    pub fn put(&mut self, data: &str) {
        self.sending.as_mut().unwrap().send_data(data.to_owned().into(), false).unwrap();
    }

    pub fn end(&mut self, trailers: &[(&'static str, &str)]) {
        let sending = self.sending.as_mut().unwrap();
        match trailers {
            [] => sending.send_data(Bytes::new(), true).unwrap(),
            _ => sending.send_trailers(map(trailers)).unwrap(),
        }
    }

    /// Waits for the other end to reset the stream.
    #[track_caller]
    pub fn reset(&mut self) -> Reason {
        let reset = poll_fn(|cx| match (&mut self.sending, &mut self.responder) {
            (Some(sending), _) => sending.poll_reset(cx),
            (None, responder) => responder.as_mut().unwrap().poll_reset(cx),
        });
        finish(reset).unwrap()
    }
}
