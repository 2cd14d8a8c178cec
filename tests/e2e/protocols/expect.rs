//! `Expect: 100-continue`.

use super::rig::{Client, Steps, echo, request, setup};
use crate::support::{Ask, Headgate, Origin};

const POLICY: &str = "
body: { max_size: 1KiB }
limits:
  none: { routes: [/shut], per: ip, rate: 0/s }
  items: { routes: [/items], per: ip, rate: 10/h, cost: { count: '$[*]' } }
";

fn start() -> (Headgate, Origin) {
    let origin = echo();
    (setup(POLICY).origin(&origin).start(), origin)
}

fn expecting(target: &str, length: usize) -> Ask {
    let ask = Ask::new("POST", target).header("Content-Type", "application/json");
    ask.header("Expect", "100-continue").header("Content-Length", length)
}

#[test]
fn an_admitted_caller_is_invited_once_whether_or_not_the_policy_reads_the_body() {
    let (proxy, origin) = start();
    let mut caller = proxy.connect();
    for (target, remaining) in [("/", None), ("/items", Some("7"))] {
        assert_eq!(caller.send(&expecting(target, 8)).unwrap().status(), 100);
        caller.put("[1, 2,3]");
        let response = caller.message();
        assert_eq!(
            (response.text(), response.header("x-ratelimit-remaining")),
            ("[1, 2,3]", remaining)
        );
        assert_eq!(origin.last().header("expect"), None);
    }
}

#[test]
fn a_refused_caller_is_never_asked_for_its_body() {
    let (proxy, origin) = start();
    for (target, status) in [("/shut", 429), ("/items", 413)] {
        let mut caller = proxy.connect();
        assert_eq!(caller.send(&expecting(target, 2000)).unwrap().status(), status);
        assert!(caller.is_closed());
    }
    assert_eq!(origin.count(), 0);
}

#[test]
fn an_http2_caller_is_invited_too() {
    let (proxy, _origin) = start();
    let client = Client::to(proxy.address);
    for target in ["/", "/items"] {
        let ask = request("POST", target).header("content-type", "application/json");
        let mut stream = client.begin(ask.header("expect", "100-continue"));
        assert_eq!(stream.interim(), 100);
        stream.put("[1]");
        stream.end(&[]);
        assert_eq!(stream.message().text(), "[1]");
    }
}
