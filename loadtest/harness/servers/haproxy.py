"""HAProxy, limiting with stick tables."""

from ..client import listens
from ..lab import HOST, Lab
from ..workload import KEY_HEADER, KEYS, Limits, account, key
from .proxy import Proxy

_TABLE = "stick-table type string len 32 size 10k"
# Unlike `deny`, `return` is sure to keep the connection open.
_REFUSE = "http-request return content-type text/plain string refused status"


def priced(lab: Lab, origin_port: int, limits: Limits) -> Proxy:
    accounts = lab.folder() / "accounts.map"
    accounts.write_text("".join(f"{key(n)} {account(n)}\n" for n in range(KEYS)))
    rate, quota = limits.rate_per_minute, limits.quota_per_month
    tables = f"""
        backend burst
            {_TABLE} expire 1m store http_req_rate(1s)
        backend rate
            {_TABLE} expire 2m store http_req_rate(1m)
        backend monthly
            {_TABLE} expire 24d store http_req_cnt
    """
    rules = f"""
        http-request set-var(txn.account) 'req.hdr({KEY_HEADER}),map_str({accounts})'
        {_REFUSE} 401 unless {{ var(txn.account) -m found }}
        http-request track-sc0 req.hdr({KEY_HEADER}) table burst
        http-request track-sc1 req.hdr({KEY_HEADER}) table rate
        http-request track-sc2 var(txn.account) table monthly
        {_REFUSE} 402 if {{ sc2_http_req_cnt gt {quota} }}
        {_REFUSE} 429 if {{ sc0_http_req_rate gt {limits.burst_per_second} }}
        {_REFUSE} 429 if {{ sc1_http_req_rate gt {rate} }}
        http-request set-header X-Headgate-Account %[var(txn.account)]
        http-after-response add-header X-RateLimit-Limit {rate}
        http-after-response add-header X-RateLimit-Remaining %[sc1_http_req_rate,neg,add({rate})]
        http-after-response add-header X-RateLimit-Reset %[date(60)]
        http-after-response add-header X-Quota-Limit {quota}
        http-after-response add-header X-Quota-Remaining %[sc2_http_req_cnt,neg,add({quota})]
        http-after-response add-header X-Quota-Reset 2027-01-01T00:00:00Z
    """
    return _start(lab, origin_port, tables, rules)


def per_second(lab: Lab, origin_port: int, rate: int) -> Proxy:
    """Counts only what it admits. http_req_rate counts refusals, so a flood would get nothing."""
    rules = f"""
        {_TABLE} expire 1m store gpc0_rate(1s)
        http-request track-sc0 req.hdr({KEY_HEADER})
        {_REFUSE} 429 if {{ sc0_gpc0_rate ge {rate} }}
        http-request sc-inc-gpc0(0)
    """
    return _start(lab, origin_port, "", rules)


def _start(lab: Lab, origin_port: int, tables: str, rules: str) -> Proxy:
    config, port = lab.folder() / "haproxy.cfg", lab.free_port()
    text = f"""
        global
            nbthread 1
            maxconn 400
        defaults
            mode http
            timeout connect 30s
            timeout client 1h
            timeout server 1h
        {tables}
        listen proxy
            bind {HOST}:{port}
            {rules}
            option forwardfor
            http-request set-header X-Forwarded-Proto http
            http-reuse always
            server origin {HOST}:{origin_port} pool-purge-delay 1h
    """
    config.write_text(text.rstrip(" "))
    process = lab.start("haproxy", [lab.tools["haproxy"], "-db", "-f", config], lab.cores.proxy)
    process.wait_until("listen", lambda: listens(port))
    return Proxy(process, port)
