"""The work that every proxy is given: the keys, the limits and the requests."""

from dataclasses import dataclass

KEYS = 1000
CONNECTIONS = 64
KEY_HEADER = "X-API-Key"
KEY_TEMPLATE = "loadtest-0123456789abcd-{n}"
SIX_HEADERS = tuple(
    f"X-{kind}-{part}"
    for kind in ("RateLimit", "Quota")
    for part in ("Limit", "Remaining", "Reset")
)


@dataclass(frozen=True)
class Limits:
    burst_per_second: int
    rate_per_minute: int
    quota_per_month: int = 1_000_000_000


ROOMY = Limits(burst_per_second=1000, rate_per_minute=30_000)
"""Not reached by one core's load when that is spread over the keys."""
UNLEASED = Limits(burst_per_second=900, rate_per_minute=30_000)
"""As roomy, with a burst too small for leases, so that Redis decides every request."""
TIGHT = Limits(burst_per_second=1000, rate_per_minute=1)
"""Refuses a key for a minute after its first request. nginx has no longer window."""
LARGE = Limits(burst_per_second=1_000_000, rate_per_minute=30_000_000)
"""Not reached by one core's load on a single key."""


@dataclass(frozen=True)
class Traffic:
    """Requests numbered from 0 up to `cycle`, over and over. `{n}` stands for the number."""

    cycle: int = KEYS
    path: str = "/v1/items"
    header: str = f"{KEY_HEADER}: {KEY_TEMPLATE}"
    json: str = ""
    """With a body, the request is a POST."""

    @property
    def request(self) -> str:
        method, lines = "POST" if self.json else "GET", ["Host: api.test", self.header]
        if self.json:
            lines += ["Content-Type: application/json", f"Content-Length: {len(self.json)}"]
        return "\r\n".join([f"{method} {self.path} HTTP/1.1", *lines, "", self.json])


def numbered(template: str, number: int) -> str:
    return template.replace("{n}", f"{number:08}")


def key(number: int) -> str:
    return numbered(KEY_TEMPLATE, number)


def account(number: int) -> str:
    return numbered("account-{n}", number)
