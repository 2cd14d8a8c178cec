//! What opens the circuit breaker, and what must not.

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::rig::setup;
use crate::support::{Headgate, Origin, get, post, respond, wait_until};

fn start(origin: &Origin, settings: &str) -> Headgate {
    let policy = format!("limits: {{}}\ntrusted_proxies: [127.0.0.1]\norigin: {{ {settings} }}");
    setup(&policy).origin(origin).start()
}

#[test]
fn no_caller_or_route_opens_it_while_the_origin_serves_others() {
    let origin = Origin::answering(|request, to| match request.target().split('/').nth(1) {
        Some("crash") => Err(ErrorKind::Other.into()),
        Some("garbage") => to.write("SSH-2.0\r\n"),
        Some("hang") => Ok(()),
        _ => respond(to, 200, &[], "ok"),
    });
    let proxy = start(&origin, "response_timeout: 1s, breaker: { failures: 2, cooldown: 1h }");
    for (route, status, times) in [("crash", 502, 9), ("garbage", 502, 9), ("hang", 504, 2)] {
        for number in 0..times {
            let ask = post(&format!("/{route}/{number}"), "")
                .header("X-Forwarded-For", format!("192.0.2.{number}"));
            assert_eq!(proxy.send(&ask).status(), status);
        }
        assert_eq!(proxy.send(&get("/")).status(), 200, "after {route}");
    }
    assert!(origin.seen().iter().any(|request| request.line == "OPTIONS * HTTP/1.1"));
}

#[test]
fn it_opens_for_an_origin_that_is_hung_or_drops_every_connection() {
    for (origin, status) in
        [(Origin::answering(|_, _| Ok(())), 504), (Origin::raw(|_| Ok(())), 502)]
    {
        let timeout = if status == 504 { "100ms" } else { "1h" };
        let settings =
            format!("response_timeout: {timeout}, breaker: {{ failures: 3, cooldown: 1h }}");
        assert_eq!(start(&origin, &settings).statuses(&get("/"), 4), [status, status, status, 503]);
    }
}

#[test]
fn a_caller_that_takes_every_trial_request_cannot_keep_it_open() {
    let is_up = Arc::new(AtomicBool::new(false));
    let flag = is_up.clone();
    let origin = Origin::answering(move |request, to| match request.target() {
        target if target == "/crash" || !flag.load(SeqCst) => Err(ErrorKind::Other.into()),
        _ => respond(to, 200, &[], "ok"),
    });
    let proxy = start(&origin, "breaker: { failures: 1, cooldown: 200ms }");
    assert_eq!(proxy.send(&get("/")).status(), 502);
    proxy.wait_for_log("the breaker is open");
    is_up.store(true, SeqCst);
    wait_until("a trial request", || proxy.send(&post("/crash", "")).status() == 502);
    assert_eq!(proxy.metric("origin_up"), 1.0);
    assert_eq!(proxy.send(&get("/")).status(), 200);
}
