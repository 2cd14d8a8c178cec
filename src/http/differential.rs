//! Compares this module's parsing and framing with hyper's, for the fuzzer and for a seeded test.
//!
//! Whatever bytes come in, hyper must read what is forwarded as the same messages, no more and no
//! fewer. Where hyper also accepts the incoming bytes, it must find the same bodies in them.

use std::cell::RefCell;
use std::convert::Infallible;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use http::{HeaderMap, Method, Request, Response, Uri};
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper::rt::ReadBufCursor;

use super::fields::Fields;
use super::frame::Frame;
use super::framing::{Decoder, Encoder, Length};
use super::request::{HeadLimits, RequestHead};
use super::response::ResponseHead;

/// Within hyper's own limits.
const LIMITS: HeadLimits = HeadLimits { size: 32 << 10, fields: 90, uri: 8192 };
/// hyper yields after a few messages, so it is polled this many times for each.
const POLLS_PER_MESSAGE: usize = 64;

/// A complete message, less what concerns its connection.
#[derive(Debug, PartialEq)]
struct Message {
    /// The method and target, or the status.
    start: String,
    headers: HeaderMap,
    body: Vec<u8>,
    trailers: HeaderMap,
}

/// Takes pipelined requests, or a response. Gives the number of messages that were compared.
///
/// # Panics
///
/// If hyper reads them differently.
pub fn compare_with_hyper(input: &[u8]) -> usize {
    if input.starts_with(b"HTTP/") {
        let methods = [Method::GET, Method::HEAD];
        return methods.iter().map(|method| compare_response(input, method)).sum();
    }
    let (mut ours, mut forwarded, mut rest) = (Vec::new(), Vec::new(), input);
    let mut head = RequestHead::default();
    while let Ok(Some(parsed)) = head.parse(rest, LIMITS) {
        rest = &rest[parsed.size..];
        head.fields.remove_hop_by_hop();
        head.write_to(parsed.length, &mut forwarded);
        // A target's characters are for the origin to judge. hyper must then stop at this request.
        let Ok(target) = head.target.parse::<Uri>() else { break };
        let start = format!("{} {target}", head.method);
        let message = forward_body(start, &head.fields, parsed.length, &mut rest, &mut forwarded);
        let is_last = message.is_none() || !parsed.keeps_alive;
        ours.extend(message);
        if is_last {
            break;
        }
    }
    assert_eq!(hyper_requests(&forwarded, ours.len()), ours, "{}", forwarded.escape_ascii());
    for (theirs, ours) in hyper_requests(input, ours.len()).iter().zip(&ours) {
        assert_eq!(theirs.body, ours.body, "the incoming bytes are framed differently");
    }
    ours.len()
}

fn compare_response(input: &[u8], method: &Method) -> usize {
    let (mut head, mut forwarded) = (ResponseHead::default(), Vec::new());
    let Ok(Some(parsed)) = head.parse(input, method) else { return 0 };
    if head.status.is_informational() || head.fields.len() > LIMITS.fields {
        return 0;
    }
    head.fields.remove_hop_by_hop();
    head.write_to(parsed.length, &mut forwarded);
    let (start, mut rest) = (head.status.as_str().into(), &input[parsed.size..]);
    let ours = forward_body(start, &head.fields, parsed.length, &mut rest, &mut forwarded);
    assert_eq!(hyper_response(&forwarded, method), ours, "{}", forwarded.escape_ascii());
    if let (Some(theirs), Some(ours)) = (hyper_response(input, method), &ours) {
        assert_eq!(theirs.body, ours.body, "the incoming bytes are framed differently");
    }
    usize::from(ours.is_some())
}

/// `None` if the body is malformed or cut short. What came before that is still forwarded.
fn forward_body(
    start: String,
    fields: &Fields,
    length: Length,
    input: &mut &[u8],
    out: &mut Vec<u8>,
) -> Option<Message> {
    let (mut decoder, mut encoder) = (Decoder::new(length), Encoder::new(length));
    let mut message =
        Message { start, headers: fields.to_map(), body: Vec::new(), trailers: HeaderMap::new() };
    while !decoder.is_finished() {
        let (used, mut frame) = decoder.decode(input).ok()?;
        *input = &input[used..];
        match &mut frame {
            Some(Frame::Data(data)) => message.body.extend_from_slice(data),
            Some(Frame::End(Some(trailers))) => {
                trailers.remove_hop_by_hop();
                message.trailers = trailers.to_map();
            }
            Some(Frame::End(None)) => {}
            None => decoder.close().then_some(())?,
        }
        frame.iter().for_each(|frame| encoder.encode(frame, out));
    }
    Some(message)
}

fn hyper_requests(bytes: &[u8], expected: usize) -> Vec<Message> {
    let read = std::rc::Rc::new(RefCell::new(Vec::new()));
    let service = hyper::service::service_fn(|request: Request<Incoming>| {
        let read = read.clone();
        async move {
            let (head, body) = request.into_parts();
            let message =
                collect(format!("{} {}", head.method, head.uri), head.headers, body).await;
            read.borrow_mut().extend(message);
            Ok::<_, Infallible>(Response::new(Empty::<Bytes>::new()))
        }
    });
    let socket = Recording { unread: Bytes::copy_from_slice(bytes), awaits_request: false };
    let mut server = hyper::server::conn::http1::Builder::new();
    let connection = server.half_close(true).serve_connection(socket, service);
    poll_to_end(connection, (expected + 2) * POLLS_PER_MESSAGE + bytes.len());
    read.take()
}

fn hyper_response(bytes: &[u8], method: &Method) -> Option<Message> {
    let socket = Recording { unread: Bytes::copy_from_slice(bytes), awaits_request: true };
    let exchange = async {
        let (mut sender, connection) = hyper::client::conn::http1::handshake(socket).await.ok()?;
        let mut request = Request::new(Empty::<Bytes>::new());
        *request.method_mut() = method.clone();
        let read = async move {
            let (head, body) = sender.send_request(request).await.ok()?.into_parts();
            collect(head.status.as_str().into(), head.headers, body).await
        };
        futures_util::future::join(read, connection).await.0
    };
    poll_to_end(exchange, POLLS_PER_MESSAGE + bytes.len())?
}

async fn collect(start: String, mut headers: HeaderMap, body: Incoming) -> Option<Message> {
    headers.remove(http::header::CONTENT_LENGTH);
    headers.remove(http::header::TRANSFER_ENCODING);
    let body = body.collect().await.ok()?;
    let trailers = body.trailers().cloned().unwrap_or_default();
    Some(Message { start, headers, trailers, body: body.to_bytes().into() })
}

/// No runtime is needed, since the socket never blocks.
fn poll_to_end<T>(future: impl Future<Output = T>, max_polls: usize) -> Option<T> {
    let (mut future, mut cx) = (pin!(future), Context::from_waker(Waker::noop()));
    (0..max_polls).find_map(|_| match future.as_mut().poll(&mut cx) {
        Poll::Ready(value) => Some(value),
        Poll::Pending => None,
    })
}

/// A socket that plays back some bytes and closes, and discards what is written.
struct Recording {
    unread: Bytes,
    /// A client takes bytes that come before its request for an error.
    awaits_request: bool,
}

impl hyper::rt::Read for Recording {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        mut buffer: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        if self.awaits_request {
            return Poll::Pending;
        }
        let count = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread.split_to(count));
        Poll::Ready(Ok(()))
    }
}

impl hyper::rt::Write for Recording {
    fn poll_write(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.awaits_request = false;
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::{Index, select};
    use proptest::test_runner::{Config, RngSeed, TestRunner};

    use super::*;

    const MESSAGES: &[&str] = &[
        "GET /a?b=c HTTP/1.1\r\nHost: a\r\nAccept: */*\r\n\r\n",
        "HEAD http://a/b HTTP/1.0\r\nConnection: keep-alive\r\n\r\n",
        "POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 5\r\nConnection: x\r\nX: 1\r\n\r\nhello",
        "PUT / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n2;a=b\r\nhe\r\n0\r\nT: 1\r\n\r\n",
        "HTTP/1.1 200 OK\r\nContent-Length: 2\r\nA: b\r\n\r\nok",
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\nT: 1\r\n\r\n",
        "HTTP/1.1 304 Not Modified\r\nContent-Length: 2\r\n\r\n",
        "HTTP/1.0 200 OK\r\n\r\nuntil the end",
    ];
    /// What parsers are known to disagree on.
    const INSERTIONS: &[&str] = &[
        "",
        "\r",
        "\n",
        "\r\n",
        " ",
        "\t",
        "\0",
        "\x0b",
        "\x7f",
        "é",
        ":",
        ";",
        ",",
        "\"",
        "+",
        "-",
        "0",
        "f",
        "#",
        "Content-Length: 2\r\n",
        "Transfer-Encoding: chunked\r\n",
        "0\r\n\r\n",
        "Connection: content-length\r\n",
    ];

    #[test]
    fn hyper_reads_what_is_forwarded_as_the_same_messages() {
        assert!(MESSAGES.iter().all(|message| compare_with_hyper(message.as_bytes()) > 0));
        let edit = (any::<Index>(), 0..3usize, select(INSERTIONS));
        let inputs = (vec(select(MESSAGES), 1..4), vec(edit, 0..4));
        let (cases, compared) = (5000, Cell::new(0));
        let config = Config {
            cases,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..Config::default()
        };
        let check = |(messages, edits): (Vec<&str>, Vec<(Index, usize, &str)>)| {
            let mut input = messages.concat().into_bytes();
            for (at, removed, inserted) in edits {
                let at = at.index(input.len());
                input.splice(at..input.len().min(at + removed), inserted.bytes());
            }
            compared.update(|count| count + compare_with_hyper(&input));
            Ok(())
        };
        TestRunner::new(config).run(&inputs, check).unwrap();
        assert!(compared.get() > cases as usize / 2, "{compared:?}");
    }
}
