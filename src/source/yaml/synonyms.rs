//! The words of nginx, Envoy, Kong, Traefik and other limiters, with what to write in their place.

use super::tree::Value;

/// Another tool's names for one of our fields or values.
struct Synonyms {
    /// Separated by spaces, in lower case, with no `_` or `-`.
    theirs: &'static str,
    /// The advice is given only where this field or value is valid.
    beside: &'static str,
    advice: &'static str,
}

const fn row(beside: &'static str, theirs: &'static str, advice: &'static str) -> Synonyms {
    Synonyms { theirs, beside, advice }
}

const ORIGIN: &str = "write the service's address as `origin: http://127.0.0.1:3000`";
const SHADOW: &str = "write `action: shadow` on a limit to try it without refusing anyone";
const STORE: &str = "write `store: memory`, a folder, or `store: redis://HOST:6379`";
const ON_FAILURE: &str = "write `on_failure: allow`, `deny` or `local` under `store`";
const TRUSTED: &str =
    "list the balancer's addresses in the top-level `trusted_proxies: [10.0.0.0/8]`";
const HIDE: &str =
    "write the top-level `headers: { style: none }`, or `advertise: false` on one limit";
const EXEMPT: &str =
    "to exempt addresses, write `when: { ip: { not_in: [10.0.0.0/8] } }` on the limit";
const DRY_RUN: &str = "dryrun limitreqdryrun shadow shadowmode monitor monitoronly observe logonly \
                       reportonly preview enforce enforced filterenforced";
const FAIL_OPEN: &str =
    "faulttolerant failuremodedeny failopen failclosed failuremode passonstoreerror";
const EXEMPTIONS: &str = "whitelist allowlist exempt exemptions excludedips allowips ipwhitelist \
                          ipallowlist bypass allow geo";
const HIDDEN: &str = "hideclientheaders enablexratelimitheaders standardheaders legacyheaders";
const PROXIES: &str = "setrealipfrom trustedips xffnumtrustedhops trustproxy forwardedheaders \
                       ipstrategy useremoteaddress realiprecursive proxies";

#[rustfmt::skip]
const FIELDS: &[Synonyms] = &[
    // The top level of a policy.
    row("origin", "upstream upstreams upstreamurl proxypass backend backends target cluster clusters \
                   service services reverseproxy url", ORIGIN),
    row("origin", "port bind address host listener listeners entrypoints proxylisten server",
        "write `listen: 0.0.0.0:8080`"),
    row("origin", "ratelimit ratelimits ratelimiting limitreq limitreqzone limitconn limitconnzone rules \
                   descriptors plugins middlewares policies zones throttle quotas routes locations location",
        "write each limit under `limits`, as in `limits: { api: { routes: [/v1/*], per: ip, rate: 10/s } }`"),
    row("origin", "redis redishost redisurl storage policy strategy datastore database", STORE),
    row("origin", "realipheader clientipheaders ipheader", "write `client_ip_header: X-Real-IP`, with `trusted_proxies`"),
    row("origin", PROXIES, TRUSTED),
    row("origin", DRY_RUN, SHADOW),
    row("origin", FAIL_OPEN, ON_FAILURE),
    row("origin", EXEMPTIONS, EXEMPT),
    row("origin", HIDDEN, HIDE),
    row("origin", "workerprocesses workers concurrency", "write `threads: 2`"),
    row("origin", "tls ssl sslcertificate sslcertificatekey certificates",
        "write `listen: { tls: { cert: FILE, key: FILE } }`"),
    row("origin", "keys apikeys consumers keyauth authentication accounts", "accounts and keys go in a file of their own; name it in the policy as `auth: { keys: keys.yaml }`"),
    row("origin", "scenarios", "this is a scenario file; run it with `headgate test`"),
    row("origin", "tiers consumergroups usageplans", "write them under `plans`"),
    row("origin", "errorlog loglevel logging", "write `log: { level: info, format: json }`"),
    row("origin", "limitreqstatus errorpage errors", "write `refusals: { rate: { status: 503 } }`"),
    row("origin", "clientmaxbodysize", "write `body: { max_size: 1MiB }`, which caps the bodies that limits read"),
    row("origin", "adminlisten metrics dashboard", "write `admin: 127.0.0.1:9090`"),
    // A limit.
    row("per", "key keys by keyby limitby identifier sourcecriterion descriptors descriptor variables \
                keygenerator characteristics scope", "write whom to count as `per: ip`, `per: key` or `per: header.NAME`"),
    row("per", "headername requestheadername header", "write `per: header.NAME`"),
    row("per", "requesthost", "write `per: host`"),
    row("per", "limit limits requests average period window windowms windowsize timewindow interval duration \
                unit requestsperunit ratelimit limitreq count rps rpm qps second seconds minute hour maxvalue \
                maxrequests points tokensperfill fillinterval refillrate",
        "write the number and its window together, as `rate: 100/min`"),
    row("per", "day week month year daily monthly", "write `quota: 1000/day`, or `/week`, `/month` or `/year`"),
    row("per", "maxtokens tokenbucket bucket bucketsize burstsize burstlimit size",
        "write `algorithm: bucket` with `capacity: 40`, beside a `rate`"),
    row("per", "windowtype strategy type", "write `algorithm: sliding`, `fixed` or `bucket`"),
    row("per", "nodelay", "remove it: a request is held only with `action: delay`. For nginx's `burst=N nodelay`, \
                           write `algorithm: bucket` and a `capacity` of N + 1"),
    row("per", "delay queue maxdelay throttle throttling", "write `action: delay` with `max_wait: 10s`"),
    row("per", "zone limitreqzone name", "remove it: a limit's name is its key under `limits`, and `per` says whom it counts"),
    row("per", "limitconn conn connections maxconn maxconnections concurrency inflight inflightreq amount",
        "write `concurrent: 10`"),
    row("per", "path paths location url urls uri endpoint endpoints prefix pathprefix match rule method methods",
        "write `routes: [POST /login, /v1/*]`"),
    row("per", "exclude excludes excluded skip ignore excludepaths",
        "write `except: [/health]` for routes, or `when: { ip: { not_in: [10.0.0.0/8] } }` for addresses"),
    row("per", "if condition conditions filter unless", "write `when: { header.X-Tier: free }`"),
    row("per", "status statuscode limitreqstatus errorcode rejectedcode responsecode", "write `refusal: { status: 503 }`"),
    row("per", "message errormessage rejectedmsg response body", "write `refusal: { body: Slow down }`"),
    row("per", "weight hitsaddend", "write `cost: 5`"),
    row("per", "blockduration bantime block mitigationtimeout", "write `ban: { after: 10/h, for: 1d }`"),
    row("per", "skipsuccessfulrequests skipfailedrequests", "list the statuses that count, as `charge: [401]` or `charge: [2xx]`"),
    row("per", "responseheaderstoadd addheader", "write `headers: { NAME: VALUE }`"),
    row("per", "policy redis redishost storage store", "remove it: all limits use the top-level `store: redis://HOST:6379`"),
    row("per", "mode", SHADOW),
    row("per", DRY_RUN, SHADOW),
    row("per", FAIL_OPEN, ON_FAILURE),
    row("per", EXEMPTIONS, EXEMPT),
    row("per", HIDDEN, HIDE),
    row("per", PROXIES, TRUSTED),
    // The smaller sections.
    row("on_failure", FAIL_OPEN, ON_FAILURE),
    row("on_failure", "host port password database db redis endpoints type", "write it all as one `url: redis://:PASSWORD@HOST:6379/0`"),
    row("response_timeout", "timeout readtimeout proxyreadtimeout responseheadertimeout", "write `response_timeout: 60s`"),
    row("response_timeout", "proxyconnecttimeout dialtimeout", "write `connect_timeout: 5s`"),
    row("response_timeout", "passhostheader", "write `preserve_host: true`"),
    row("response_timeout", "host port address servers server", "write `url: http://127.0.0.1:3000`"),
    row("proxy_protocol", "port host bind", "write `address: 0.0.0.0:8080`"),
    row("proxy_protocol", "ssl sslcertificate cert", "write `tls: { cert: FILE, key: FILE }`"),
    row("publishable", "keynames header headername keyinheader keyinquery", "write `from: [header.X-API-Key, query.api_key]`"),
    row("publishable", "anonymous", "list the routes under `optional`, or under `public`"),
    row("credentials", "alloworigins allowedorigins accesscontrolalloworiginlist", "write `origins: [https://app.example.com]`"),
    row("not_in", "regex matches match saferegex pattern like", "there are no patterns; write `starts_with`, `ends_with` or `contains`"),
    row("not_in", "exact equals is", "write `eq`"),
    row("not_in", "not neq nin", "write `ne` or `not_in`"),
    row("not_in", "prefix", "write `starts_with`"),
    row("not_in", "suffix", "write `ends_with`"),
    row("not_in", "exists presentmatch", "write `present: true`"),
];

#[rustfmt::skip]
const VALUES: &[Synonyms] = &[
    row("bucket", "leaky leakybucket gcra", "write `algorithm: bucket`, which admits the same requests; \
                   add `action: delay` to queue the excess as nginx does"),
    row("bucket", "token tokenbucket", "write `algorithm: bucket`, with a `capacity`"),
    row("bucket", "slidingwindow slidinglog slidingwindowlog slidingwindowcounter rolling rollingwindow movingwindow",
        "write `algorithm: sliding`"),
    row("bucket", "fixedwindow window", "write `algorithm: fixed`"),
    row("shadow", DRY_RUN, SHADOW),
    row("shadow", "log count allow warn audit simulate", SHADOW),
    row("shadow", "deny reject block drop limit error 429 nodelay", "write `action: refuse`, which is the default"),
    row("shadow", "queue wait throttle slowdown tarpit", "write `action: delay`"),
    row("shadow", "tag mark", "write `action: flag`"),
    row("shadow", "ban", "write `ban: { after: 10/h, for: 1d }`"),
    row("local", "open failopen pass true", "write `on_failure: allow`"),
    row("local", "closed failclosed reject block refuse false", "write `on_failure: deny`"),
    row("ietf", "draft6 draft7 draft8 draftversion03 standard ratelimit", "write `style: ietf`"),
    row("ietf", "legacy github", "write `style: x-ratelimit`"),
    row("ietf", "off false hide hidden", "write `style: none`"),
    row("anniversary", "rolling", "a quota follows the calendar; for a rolling window, write `rate: 1000/30d`"),
    row("http2", "h2 h2c grpc", "write `protocol: http2`"),
];

/// Advice for a known field whose value has the shape that another tool gives it.
pub fn for_shape(field: &str, value: &Value) -> Option<String> {
    Some(match (field, value) {
        ("rate" | "quota", Value::List(_)) => format!(
            "a limit has one `{field}`; give each its own limit, or write a shorter window as \
             `rate: 100/min` with `burst: 10/s`"
        ),
        ("rate" | "quota", Value::Map(_)) => {
            format!("write the number and its window together, as `{field}: 1000/day`")
        }
        ("burst", Value::Scalar { text, .. })
            if text.starts_with(char::is_numeric)
                && text.bytes().all(|byte| byte.is_ascii_digit()) =>
        {
            format!(
                "a `burst` is a second rate, such as `{text}/s`; to allow {text} at once as nginx and \
             Traefik do, write `algorithm: bucket` with `capacity: {text}`"
            )
        }
        ("limits" | "plans" | "accounts" | "webhooks", Value::List(_)) => format!(
            "`{field}` is a map, not a list; remove each `-`, and write each entry under its name"
        ),
        ("origin", Value::List(_)) => {
            "there is one origin; to balance between several, write the address of a balancer or a \
             name that resolves to them all"
                .into()
        }
        ("ban", Value::Scalar { .. }) => {
            "write when and for how long, as `ban: { after: 10/h, for: 1d }`".into()
        }
        ("when", Value::Scalar { .. } | Value::List(_)) => {
            "write each condition as a selector and its value, as `when: { header.X-Tier: free }`"
                .into()
        }
        _ => return None,
    })
}

/// Advice for an unknown field, in a map whose fields are `expected`.
pub fn for_field(field: &str, expected: &[&str]) -> Option<&'static str> {
    find(FIELDS, field, expected)
}

/// Advice for an unknown value, where one of `expected` belongs.
pub fn for_value(value: &str, expected: &[&str]) -> Option<&'static str> {
    find(VALUES, value, expected)
}

fn find(table: &[Synonyms], word: &str, expected: &[&str]) -> Option<&'static str> {
    let word = word.to_lowercase().replace(['_', '-', ' '], "");
    let fits = |row: &&Synonyms| {
        expected.contains(&row.beside) && row.theirs.split_whitespace().any(|theirs| theirs == word)
    };
    table.iter().find(fits).map(|row| row.advice)
}
