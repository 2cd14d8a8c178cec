//! Responses that come before the request's body has ended.

use std::thread::sleep;
use std::time::Duration;

use super::rig::{Client, NO_LIMITS, Rig, Server, Steps, chunk, counting, request, setup};
use crate::support::{Ask, Origin, get, respond};

#[test]
fn an_upload_goes_on_after_an_early_202_and_both_connections_are_kept() {
    let part = counting(40_000);
    for (header, value, part, end) in [
        ("Content-Length", "160000", part.clone(), ""),
        ("Transfer-Encoding", "chunked", chunk("part"), "0\r\n\r\n"),
    ] {
        let rig = Rig::new(NO_LIMITS);
        let (mut caller, mut origin) = rig.open(&Ask::new("POST", "/").header(header, value));
        respond(&mut origin, 202, &[], "").unwrap();
        let response = caller.message();
        assert_eq!((response.status(), response.header("connection")), (202, None));
        for sent in [&*part, &part, &part, &part, end] {
            caller.put(sent);
            origin.expect(sent);
        }
        caller.put(get("/next").bytes());
        assert_eq!(origin.head().target(), "/next");
    }
}

#[test]
fn an_upload_goes_on_after_an_early_response_in_http2() {
    let rig = Rig::new("limits: {}\norigin: { protocol: http2 }");
    let mut caller = Client::to(rig.proxy.address).begin(request("POST", "/"));
    let mut served = Server::over(rig.idle.accept()).accept();
    served.respond(&[], true);
    assert_eq!(caller.head().status(), 200);
    caller.put("late");
    caller.end(&[]);
    assert_eq!(served.message().text(), "late");
}

#[test]
fn an_upload_that_stalls_after_an_early_response_is_given_up() {
    let rig = Rig::new("limits: {}\nlisten: { body_timeout: 200ms }");
    let (mut caller, mut origin) = rig.open(&Ask::new("POST", "/").header("Content-Length", 9));
    origin.answer_ok();
    assert_eq!(caller.message().text(), "ok");
    assert!(origin.is_closed());
}

#[test]
fn a_caller_that_needs_eight_seconds_to_send_a_refused_upload_reads_its_429() {
    let origin = Origin::plain();
    let proxy = setup("limits: { none: { per: ip, rate: 0/s } }").origin(&origin).start();
    let (mut caller, part) = (proxy.connect(), counting(8000));
    let mut stream = Client::to(proxy.address).begin(request("POST", "/"));
    caller.put(Ask::new("POST", "/").header("Content-Length", 80 * part.len()).bytes());
    for _ in 0..80 {
        sleep(Duration::from_millis(100));
        caller.put(&part);
        stream.put(&part);
    }
    stream.end(&[]);
    assert_eq!((caller.message().status(), stream.message().status()), (429, 429));
}
