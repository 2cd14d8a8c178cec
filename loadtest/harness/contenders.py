"""Starts the proxies to compare on the same work, and checks that each really does it."""

from .client import get
from .errors import expect
from .lab import HOST, Lab
from .options import Options
from .servers import haproxy, headgate, nginx
from .servers.origin import ECHO_PATH, Origin
from .servers.proxy import Proxy
from .workload import KEY_HEADER, SIX_HEADERS, TIGHT, Limits, account, key


def start_priced(lab: Lab, origin: Origin, limits: Limits, options: Options) -> dict[str, Proxy]:
    proxies: dict[str, Proxy] = {}
    policy = headgate.priced(limits)
    if "headgate" in options.proxies:
        proxies["headgate"] = headgate.start(lab, origin.port, policy)
    if options.baseline:
        proxies["baseline"] = headgate.start(lab, origin.port, policy, binary=options.baseline)
    if "nginx" in options.proxies:
        proxies["nginx"] = nginx.priced(lab, origin.port, limits)
    if "haproxy" in options.proxies:
        proxies["haproxy"] = haproxy.priced(lab, origin.port, limits)
    for name, proxy in proxies.items():
        _check_work(name, proxy, limits)
    return proxies


def _check_work(name: str, proxy: Proxy, limits: Limits) -> None:
    stranger = get(proxy.port, ECHO_PATH, {KEY_HEADER: "unknown"})
    expect(stranger.status == 401, f"{name} answered an unknown key with {stranger.status}")
    first, second = (get(proxy.port, ECHO_PATH, {KEY_HEADER: key(7)}) for _ in range(2))
    expect(
        first.body == f"{HOST} {account(7)}",
        f"{name} did not pass on the address and the account: {first.status} {first.body}",
    )
    status = 429 if limits == TIGHT else 200
    expect(second.status == status, f"{name} answered {second.status} in place of {status}")
    missing = [header for header in SIX_HEADERS if not second.headers[header]]
    expect(not missing, f"{name} answered {status} without {', '.join(missing)}")
