"""What a million accounts in the store cost, and what a cached token costs against a key."""

import base64
import hashlib
import json
import secrets
import subprocess
import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from http.client import HTTPConnection
from statistics import median

from ..client import TIMEOUT_SECONDS, get
from ..cost import Trial, cost_table
from ..errors import expect
from ..lab import HOST, Lab
from ..options import Options
from ..servers import headgate
from ..servers.origin import Origin
from ..servers.redis import Redis
from ..table import Column, Figures, Table
from ..workload import KEY_HEADER, KEYS, LARGE, Traffic, account, key

ACCOUNTS = 1_000_000
IMPORT_BATCH = 2000
SIGNUPS = 200
FILE_AUTH = f"keys: {headgate.KEYS_FILE}"
SIZE_COLUMNS = (
    Column("create_ms", "create an account, median ms", 2),
    Column("create_worst_ms", "worst", 1),
    Column("key_ms", "issue a key, median ms", 2),
    Column("start_seconds", "start, s", 2),
    Column("bytes_each", "bytes an account"),
)


@dataclass(frozen=True)
class _Deployment:
    """A store that outlasts the proxies that are started on it."""

    lab: Lab
    origin: Origin
    store: str
    secret: str

    def start(self) -> headgate.Headgate:
        policy = headgate.priced(LARGE, f"store: {self.store}", "plans: { standard: {} }")
        policy = policy.replace(FILE_AUTH, "accounts: store")
        return headgate.start(self.lab, self.origin.port, policy, 0, secret=self.secret)


def _deployment(lab: Lab, origin: Origin, url: str | None = None) -> _Deployment:
    store = f'{{ url: "{url}", on_failure: deny, timeout: 5s }}' if url else str(lab.folder())
    return _Deployment(lab, origin, store, secrets.token_hex(32))


def size(lab: Lab, options: Options) -> Table:
    origin, count = Origin(lab), ACCOUNTS // options.shrink
    rows = {
        "folder": _measure_size(_deployment(lab, origin), count),
        "Redis": _measure_size(_deployment(lab, origin, Redis(lab).url), count),
    }
    return Table(f"{count:,} accounts in the store, with a key each", SIZE_COLUMNS, rows)


def _measure_size(deployment: _Deployment, count: int) -> Figures:
    proxy = deployment.start()
    empty = proxy.process.memory()
    _import(proxy, count)
    creations = [_call(proxy, "PUT", f"accounts/new-{n}", {}) for n in range(SIGNUPS)]
    keys = [_call(proxy, "POST", f"accounts/new-{n}/keys", {}) for n in range(SIGNUPS)]
    proxy.process.kill()

    started = time.monotonic()
    proxy = deployment.start()
    status = get(proxy.port, "/", {KEY_HEADER: key(count - 1)}).status
    seconds = time.monotonic() - started
    expect(status == 200, f"the last account's key got {status} after a restart")
    figures = {
        "create_ms": median(creations) * 1e3,
        "create_worst_ms": max(creations) * 1e3,
        "key_ms": median(keys) * 1e3,
        "start_seconds": seconds,
        "bytes_each": (proxy.process.memory() - empty) / count,
    }
    proxy.process.kill()
    return figures


def requests(lab: Lab, options: Options) -> Table:
    """Both proxies get the same keys. The file has only those, which favours it."""
    origin, count = Origin(lab), ACCOUNTS // options.shrink
    stored = _deployment(lab, origin).start()
    _import(stored, count)
    filed = headgate.start(lab, origin.port, headgate.priced(LARGE))
    trials = {
        f"{KEYS:,} accounts in a keys file": Trial(lab, origin, filed),
        f"{KEYS:,} of {count:,} in the store": Trial(lab, origin, stored),
    }
    return cost_table("Accounts in the store", trials, next(iter(trials)), options)


def tokens(lab: Lab, options: Options) -> Table:
    """A token is far longer than a key, so it is also compared with a padded request."""
    origin, key_set = Origin(lab), lab.folder() / "jwks.json"
    token, public_key = _sign(lab)
    key_set.write_text(json.dumps({"keys": [public_key]}))
    jwt = f"{FILE_AUTH}, jwt: {{ jwks: {key_set}, issuer: loadtest, audience: api }}"
    proxy = headgate.start(lab, origin.port, headgate.priced(LARGE).replace(FILE_AUTH, jwt))
    keyed = Traffic(cycle=1)
    padding = "x" * (len(token) - len(key(0)) - len("\r\nX-Padding: "))
    traffic = {
        "a key": keyed,
        "a key, in a request as long": replace(
            keyed, header=f"{keyed.header}\r\nX-Padding: {padding}"
        ),
        f"an RS256 token of {len(token)} bytes": replace(keyed, header=f"{KEY_HEADER}: {token}"),
    }
    trials = {name: Trial(lab, origin, proxy, sent) for name, sent in traffic.items()}
    return cost_table("A cached token", trials, "a key", options)


def _import(proxy: headgate.Headgate, count: int) -> None:
    for first in range(0, count, IMPORT_BATCH):
        numbers = range(first, min(first + IMPORT_BATCH, count))
        _call(proxy, "POST", "import", {"accounts": {account(n): _fields(n) for n in numbers}})


def _fields(number: int) -> dict[str, object]:
    """As a signup leaves an account."""
    sha256 = hashlib.sha256(key(number).encode()).hexdigest()
    keys = [{"id": "main", "prefix": "hg_", "sha256": sha256}]
    return {"plan": "standard", "billing_anchor": "2026-01-31", "keys": keys}


def _call(proxy: headgate.Headgate, method: str, path: str, fields: Mapping[str, object]) -> float:
    """Returns the seconds that it took, with connecting."""
    body, headers = json.dumps(fields), {"Authorization": f"Bearer {proxy.admin_token}"}
    started = time.monotonic()
    with closing(HTTPConnection(HOST, proxy.admin_port, timeout=TIMEOUT_SECONDS)) as connection:
        connection.request(method, f"/api/v1/{path}", body.encode(), headers)
        response = connection.getresponse()
        answer = response.read().decode()
    expect(response.status in (200, 201), f"{method} {path} got {response.status}: {answer}")
    return time.monotonic() - started


def _sign(lab: Lab) -> tuple[str, dict[str, str]]:
    """A token, and the public key that verifies it as a JWK."""
    private = str(lab.folder() / "key.pem")

    def openssl(*arguments: str, stdin: str = "") -> bytes:
        command = [str(lab.tools["openssl"]), *arguments]
        return subprocess.run(command, input=stdin.encode(), capture_output=True, check=True).stdout

    openssl("genrsa", "-out", private, "2048")
    modulus = openssl("rsa", "-in", private, "-noout", "-modulus").decode().partition("=")[2]
    header = {"alg": "RS256", "typ": "JWT", "kid": "main"}
    claims = {"iss": "loadtest", "aud": "api", "sub": "user-1", "exp": int(time.time()) + 86400}
    signed = ".".join(_base64url(json.dumps(part).encode()) for part in (header, claims))
    signature = _base64url(openssl("dgst", "-sha256", "-sign", private, stdin=signed))
    public = {"kty": "RSA", "kid": "main", "n": _base64url(bytes.fromhex(modulus)), "e": "AQAB"}
    return f"{signed}.{signature}", public


def _base64url(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()
