"""nginx, limiting with limit_req."""

from ..client import listens
from ..lab import HOST, Lab
from ..workload import KEYS, Limits, account, key
from .proxy import Proxy


def start(lab: Lab, name: str, core: int, http: str, server: str) -> Proxy:
    """One worker without a master, so that one process holds all the CPU time and memory."""
    folder, port = lab.folder(), lab.free_port()
    (folder / "nginx.conf").write_text(f"""
        daemon off;
        master_process off;
        pid nginx.pid;
        error_log stderr error;
        events {{ worker_connections 2048; }}
        http {{
            access_log off;
            server_tokens off;
            keepalive_requests 1000000000;
            keepalive_timeout 1h;
            client_body_temp_path body;
            proxy_temp_path proxy;
            fastcgi_temp_path fastcgi;
            uwsgi_temp_path uwsgi;
            scgi_temp_path scgi;
            {http}
            server {{
                listen {HOST}:{port} backlog=4096;
                {server}
            }}
        }}
    """)
    process = lab.start(name, [lab.tools["nginx"], "-p", folder, "-c", "nginx.conf"], core)
    process.wait_until("listen", lambda: listens(port))
    return Proxy(process, port)


def priced(lab: Lab, origin_port: int, limits: Limits, server: str = "") -> Proxy:
    """nginx has no quota, so a third zone counts by account. Nor can it say what remains."""
    accounts = "\n".join(f"{key(n)} {account(n)};" for n in range(KEYS))
    http = f"""
        map_hash_bucket_size 256;
        map_hash_max_size 8192;
        map $http_x_api_key $account {{ {accounts} }}
        limit_req_zone $http_x_api_key zone=burst:1m rate={limits.burst_per_second}r/s;
        limit_req_zone $http_x_api_key zone=rate:1m rate={limits.rate_per_minute}r/m;
        limit_req_zone $account zone=monthly:1m rate=1r/m;
    """
    location = f"""
        if ($account = "") {{ return 401; }}
        limit_req zone=burst {_at_once(limits.burst_per_second)};
        limit_req zone=rate {_at_once(limits.rate_per_minute)};
        limit_req zone=monthly {_at_once(limits.quota_per_month)};
        add_header X-RateLimit-Limit {limits.rate_per_minute} always;
        add_header X-RateLimit-Remaining {limits.rate_per_minute - 1} always;
        add_header X-RateLimit-Reset 1800000000 always;
        add_header X-Quota-Limit {limits.quota_per_month} always;
        add_header X-Quota-Remaining {limits.quota_per_month - 1} always;
        add_header X-Quota-Reset 2027-01-01T00:00:00Z always;
        proxy_set_header X-Headgate-Account $account;
    """
    return _proxy(lab, origin_port, http, location, server)


def per_second(lab: Lab, origin_port: int, rate: int, at_once: int) -> Proxy:
    http = f"limit_req_zone $http_x_api_key zone=rate:1m rate={rate}r/s;"
    return _proxy(lab, origin_port, http, f"limit_req zone=rate {_at_once(at_once)};")


def _at_once(count: int) -> str:
    return f"burst={count - 1} nodelay" if count > 1 else ""


def _proxy(lab: Lab, origin_port: int, http: str, location: str, more: str = "") -> Proxy:
    upstream = f"""
        upstream origin {{
            server {HOST}:{origin_port};
            keepalive 256;
            keepalive_requests 1000000000;
            keepalive_timeout 1h;
        }}
    """
    server = f"""
        {more}
        location / {{
            {location}
            limit_req_status 429;
            limit_req_log_level info;  # below error_log's level, so refusals write nothing
            proxy_pass http://origin;
            proxy_http_version 1.1;
            proxy_set_header Connection "";
            proxy_set_header Host $http_host;
            proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;
            proxy_set_header X-Forwarded-Proto http;
        }}
    """
    return start(lab, "nginx", lab.cores.proxy, http + upstream, server)
