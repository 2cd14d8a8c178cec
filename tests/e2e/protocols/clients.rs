//! Real clients: curl, and nghttp from Debian's nghttp2-client.

use std::process::Command;

use super::rig::{Authority, NO_LIMITS, counting, echo, setup};
use super::tls::{https_url, with_tls};
use crate::support::{Headgate, Origin, PATIENCE, Ran};

/// Runs in the proxy's folder, and trusts `ca.pem` there.
pub fn curl(proxy: &Headgate, args: &[&str]) -> Ran {
    let mut command = Command::new("curl");
    command.args(["-q", "-4sS", "--noproxy", "*", "--cacert", "ca.pem", "--max-time"]);
    Ran::of(
        command.arg(PATIENCE.as_secs().to_string()).args(args).current_dir(proxy.folder.path("")),
    )
}

fn nghttp(proxy: &Headgate, args: &[&str]) -> String {
    let mut command = Command::new("nghttp");
    command.arg(format!("--timeout={}", PATIENCE.as_secs()));
    Ran::of(command.args(args).current_dir(proxy.folder.path(""))).ok()
}

#[test]
fn curl_and_nghttp_send_and_receive_in_every_version_with_and_without_tls() {
    // Past 1 MiB, curl asks before it sends.
    let (origin, body) = (echo(), counting(1100 << 10));
    let plain = setup(NO_LIMITS).origin(&origin).file("body", &body).start();
    let secure = with_tls(&Authority::new(), "", "").origin(&origin).file("body", &body).start();
    let (http, https) = ((&plain, plain.url("/")), (&secure, https_url(&secure)));
    for ((proxy, url), flag, version) in [
        (&http, "--http1.0", "1.1"),
        (&http, "--http1.1", "1.1"),
        (&http, "--http2", "1.1"),
        (&http, "--http2-prior-knowledge", "2"),
        (&https, "--http1.0", "1.1"),
        (&https, "--http1.1", "1.1"),
        (&https, "--http2", "2"),
    ] {
        let out = curl(proxy, &[flag, "--data-binary", "@body", "-w", "%{http_version}", url]).ok();
        assert_eq!(out.strip_prefix(&body), Some(version), "{flag} {url}");
    }
    for (proxy, url) in [&http, &https] {
        assert!(nghttp(proxy, &["--data=body", url]) == body, "{url}");
    }
}

#[test]
fn a_limit_is_exact_across_the_streams_of_one_nghttp_connection() {
    let origin = Origin::plain();
    let proxy = setup("limits: { all: { per: ip, rate: 30/h } }").origin(&origin).start();
    let frames = nghttp(&proxy, &["--verbose", "--null-out", "--multiply=100", &proxy.url("/")]);
    assert_eq!(
        [":status: 200", ":status: 429"].map(|status| frames.matches(status).count()),
        [30, 70]
    );
    assert_eq!(origin.count(), 30);
}

#[test]
fn curl_reads_a_refusal_that_comes_in_the_middle_of_its_upload() {
    let origin = Origin::plain();
    let setup = setup("limits: { none: { per: ip, rate: 0/s } }").origin(&origin);
    let proxy = setup.file("body", vec![0; 8 << 20]).start();
    for flag in ["--http1.1", "--http2-prior-knowledge"] {
        let args = [flag, "-H", "Expect:", "-T", "body", "-w", "%{http_code}", &proxy.url("/")];
        let out = curl(&proxy, &args).ok();
        assert!(out.starts_with('{') && out.ends_with("429"), "{flag}: {out}");
    }
}
