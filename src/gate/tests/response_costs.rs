//! Costs that the response shows: reservations, streams, `missing`, and gRPC statuses.

use std::io::Write;

use flate2::Compression;
use flate2::write::{GzEncoder, ZlibEncoder};
use http::StatusCode;

use super::rig::{Ask, Rig, get, post};
use crate::gate::{ForwardFailure, Pending};
use crate::http::{Fields, Frame, Length, ResponseHead};
use crate::policy::Cause;

const JSON: &[(&str, &str)] = &[("Content-Type", "application/json")];
const EVENTS: &[(&str, &str)] = &[("Content-Type", "text/event-stream")];
const TOKENS: &str = "{ response: $.usage.n, reserve: 50, missing: [7, { response_events: 1 }] }";

/// A quota of 1,000 at this cost.
fn quota(cost: &str) -> Rig {
    Rig::limit(&format!(
        "per: ip, quota: 1000/day, cost: {cost}, headers: {{ X-Used: '{{used}}' }}"
    ))
}

fn used(rig: &Rig) -> String {
    let permit = rig.permit(&get("/"));
    let result = permit.verdict().results().next().unwrap();
    (result.state.used - result.check.cost).to_string()
}

fn start<'r>(rig: &'r Rig, ask: &Ask, status: u16, headers: &[(&str, &str)]) -> Pending<'r> {
    let (status, fields) =
        (StatusCode::from_u16(status).unwrap(), headers.iter().copied().collect());
    rig.respond(rig.permit(ask), &mut ResponseHead { status, fields }, Length::Chunked)
}

fn feed(pending: &mut Pending<'_>, body: impl AsRef<[u8]>) {
    body.as_ref().chunks(3).for_each(|piece| pending.on_frame(&mut Frame::Data(piece)));
}

fn end(rig: &Rig, mut pending: Pending<'_>, trailers: &[(&str, &str)]) -> Fields {
    let mut frame = Frame::End(Some(Box::new(trailers.iter().copied().collect())));
    pending.on_frame(&mut frame);
    rig.run(pending.finish()).unwrap();
    let Frame::End(Some(relayed)) = frame else { panic!("the trailers are gone") };
    *relayed
}

fn cost_of(cost: &str, headers: &[(&str, &str)], body: impl AsRef<[u8]>) -> String {
    let rig = quota(cost);
    let mut pending = start(&rig, &post("{\"max\": 100}"), 200, headers);
    feed(&mut pending, body);
    end(&rig, pending, &[]);
    used(&rig)
}

#[test]
fn a_body_reports_a_path_a_list_or_weights() {
    let body = r#"{"in": 10, "out": "2.5", "parts": [1, 2], "none": null}"#;
    for (cost, expected) in [
        ("{ response: $.in }", "10"),
        ("{ response: [$.in, $.out, $.absent, $.none] }", "12.5"),
        ("{ response: { $.in: 0.5, $.out: 4 } }", "15"),
        ("{ response: $.parts }", "3"),
        ("{ response: '$.parts[*]', reserve: 0 }", "3"),
        ("[1, { response: $.in }, { request_bytes: 0.25 }]", "14"),
        ("{ response_bytes: 2 }", "110"),
    ] {
        assert_eq!(cost_of(cost, JSON, body), expected, "{cost}");
    }
}

#[test]
fn in_a_stream_each_path_takes_the_last_value_that_any_event_gave_it() {
    let cost = "{ response: [$..input, $..output] }";
    let events = [r#"{"message":{"input":25,"output":1}}"#, "{}", r#"{"output":15,"input":null}"#];
    let stream: String = events.iter().map(|data| format!("event: x\ndata: {data}\n\n")).collect();
    assert_eq!(cost_of(cost, EVENTS, &stream), "40");
    assert_eq!(cost_of("{ response_events: 2 }", EVENTS, &stream), "6");
    assert_eq!(cost_of(cost, &[("Content-Type", "application/x-ndjson")], events.join("\n")), "40");
}

#[test]
fn a_response_with_no_valid_cost_is_charged_by_missing_or_else_keeps_its_reservation() {
    for body in
        ["<html>", "{}", r#"{"usage":{"n":-1}}"#, r#"{"usage":{"n":"x"}}"#, r#"{"usage":{"n":3}"#]
    {
        assert_eq!(cost_of(TOKENS, JSON, body), "8", "{body}");
        let reserving =
            "{ response: $.usage.n, reserve: [{ sum: $.max }, { sum: $.x, default: 5 }] }";
        assert_eq!(cost_of(reserving, JSON, body), "105", "{body}");
    }
    assert_eq!(cost_of(TOKENS, EVENTS, "data: {}\n\ndata: {}\n\ndata: [DONE]\n\n"), "10");
    assert_eq!(cost_of(TOKENS, &[("Content-Encoding", "br")], r#"{"usage":{"n":3}}"#), "7");
}

#[test]
fn compression_is_no_discount() {
    let body = format!(
        "data: {{\"text\":\"{}\"}}\n\ndata: {{\"usage\":{{\"n\":3}}}}\n\n",
        "x".repeat(400)
    );
    let (mut gzip, mut zlib) = (
        GzEncoder::new(Vec::new(), Compression::fast()),
        ZlibEncoder::new(Vec::new(), Compression::fast()),
    );
    gzip.write_all(body.as_bytes()).and_then(|()| zlib.write_all(body.as_bytes())).unwrap();
    for (coding, bytes) in [("gzip", gzip.finish().unwrap()), ("deflate", zlib.finish().unwrap())] {
        let headers = [EVENTS[0], ("Content-Encoding", coding)];
        assert_eq!(cost_of(TOKENS, &headers, &bytes), "3");
        let by_size = "{ response: $.absent, missing: { response_bytes: 1 } }";
        assert_eq!(cost_of(by_size, &headers, &bytes), body.len().to_string());
        assert_eq!(cost_of("{ response_bytes: 1 }", &headers, &bytes), bytes.len().to_string());
    }
    for (cost, asked, forwarded) in [
        (TOKENS, "br, GZIP;q=0.5, zstd, *", "GZIP;q=0.5"),
        (TOKENS, "br", "identity"),
        (TOKENS, "gzip,deflate", "gzip,deflate"),
        ("{ response_bytes: 1 }", "br", "br"),
    ] {
        let mut headers: Fields = [("Accept-Encoding", asked)].into_iter().collect();
        quota(cost).permit(&get("/")).add_origin_headers(&mut headers);
        assert_eq!(headers.text("accept-encoding"), Some(forwarded));
    }
}

#[test]
fn hanging_up_is_no_discount() {
    let usage = |tokens| format!("data: {{\"usage\":{{\"n\":{tokens}}}}}\n\n");
    for (body, expected) in [
        (String::new(), "7"),
        (usage(1) + "data: {}\n\n", "9"),
        (usage(600), "600"),
        (usage(1) + "data: [DONE]\n\n", "1"),
    ] {
        let rig = quota(TOKENS);
        feed(&mut start(&rig, &get("/"), 200, EVENTS), &body);
        assert_eq!(used(&rig), expected, "{body}");
    }
    let rig = quota(TOKENS);
    drop(rig.permit(&get("/")));
    assert_eq!(used(&rig), "0");
    drop(rig.start(&get("/")));
    assert_eq!(used(&rig), "7");

    let rig = quota("{ response_bytes: 1 }");
    feed(&mut start(&rig, &get("/"), 200, &[]), "twelve bytes");
    assert_eq!(used(&rig), "12");
}

#[test]
fn a_reservation_must_fit_and_holds_its_room_until_the_cost_is_known() {
    for terms in [
        "quota: 100/day",
        "rate: 100/h",
        "rate: 100/h, algorithm: fixed",
        "rate: 100/h, algorithm: bucket",
    ] {
        let rig = Rig::limit(&format!("per: ip, {terms}, cost: {{ response: $.n, reserve: 60 }}"));
        let mut first = start(&rig, &get("/"), 200, JSON);
        assert_ne!(rig.status(&get("/")), 200, "{terms}");
        feed(&mut first, r#"{"n":40}"#);
        end(&rig, first, &[]);
        assert_eq!(rig.passed(&get("/"), 2), 1, "{terms}");
    }
}

#[test]
fn a_status_that_is_not_charged_costs_nothing_whatever_the_body_says() {
    let rig = quota(TOKENS);
    let mut pending = start(&rig, &get("/"), 500, JSON);
    feed(&mut pending, r#"{"usage":{"n":3}}"#);
    end(&rig, pending, &[]);
    assert_eq!(used(&rig), "0");

    let rig = quota(&format!("{TOKENS}, charge: always"));
    rig.fail(rig.permit(&get("/")), ForwardFailure::NoResponse(Cause::OriginTimeout));
    assert_eq!(used(&rig), "7");
}

#[test]
fn a_cost_header_is_also_looked_for_in_trailers_and_is_removed() {
    let rig = quota("{ response_header: X-Cost, reserve: 20, missing: 5 }");
    let relayed = end(&rig, start(&rig, &get("/"), 200, &[]), &[("X-Cost", "3"), ("X-Other", "1")]);
    assert_eq!((used(&rig), relayed.len()), ("3".into(), 1));
    end(&rig, start(&rig, &get("/"), 200, &[]), &[]);
    assert_eq!(used(&rig), "8");
    drop(start(&rig, &get("/"), 200, &[("X-Cost", "2")]));
    assert_eq!(used(&rig), "10");
    assert_eq!(rig.send(&get("/")).header("X-Used"), "15");
}

#[test]
fn a_grpc_call_is_charged_by_its_grpc_status() {
    let call = get("/").header("Content-Type", "application/grpc");
    for (charge, code, expected) in [
        ("", "0", "1"),
        ("", "5", "1"),
        ("", "14", "0"),
        ("", "99", "0"),
        (", charge: [2xx]", "3", "0"),
        (", charge: [401]", "16", "1"),
        (", charge: [401]", "0", "0"),
    ] {
        let (in_trailers, in_head) = (quota(&format!("1{charge}")), quota(&format!("1{charge}")));
        end(&in_trailers, start(&in_trailers, &call, 200, &[]), &[("grpc-status", code)]);
        drop(start(&in_head, &call, 200, &[("grpc-status", code)]));
        assert_eq!([used(&in_trailers), used(&in_head)], [expected; 2], "{code}{charge}");
    }
    let rig = quota("1, charge: [2xx]");
    drop(start(&rig, &call, 200, &[]));
    drop(start(&rig, &get("/"), 101, &[]));
    assert_eq!(used(&rig), "2", "a call that is cancelled, and an upgrade, stay charged");
}
