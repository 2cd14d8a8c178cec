"""What size costs in memory: at rest, in idle connections, in one-off callers, in large bodies."""

import http.client
import resource
import time
from ipaddress import IPv4Address
from socket import create_server, socket

from .. import transfer
from ..client import connect, get
from ..cost import Trial
from ..errors import expect
from ..lab import HOST, Lab
from ..load import Generator
from ..options import Options
from ..process import MIB
from ..rounds import interleave, medians
from ..servers import headgate
from ..servers.origin import Origin
from ..table import Column, Figures, Table
from ..workload import KEYS, ROOMY, Traffic, numbered

IDLE_CONNECTIONS = 10_000
CALLERS = 1_000_000
BODY_BYTES = 2048 * MIB
SETTLE_SECONDS = 1
SAVE_SECONDS = 6
"""Long enough for the store to save its rate windows once more."""


def idle(lab: Lab, options: Options) -> Table:
    count = IDLE_CONNECTIONS // options.shrink
    files, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    expect(files > count + 200, f"{count} connections need a `ulimit -Hn` above {files}")
    origin = Origin(lab)
    proxy = headgate.start(lab, origin.port, headgate.priced(ROOMY))
    time.sleep(SETTLE_SECONDS)
    at_rest = proxy.process.memory()
    Trial(lab, origin, proxy).warm_up()
    time.sleep(SETTLE_SECONDS)
    before = proxy.process.memory()
    connections = [_used_connection(lab, proxy.port, number) for number in range(count)]
    time.sleep(SETTLE_SECONDS)
    after = proxy.process.memory()
    closed = sum(not _is_open(connection) for connection in connections)
    expect(not closed, f"{closed} of the connections were closed before they were measured")
    columns = (
        Column("idle_mib", f"started with {KEYS:,} keys, MiB", 1),
        Column("used_mib", "after every key was used, MiB", 1),
        Column("connected_mib", f"with {count:,} idle connections, MiB", 1),
        Column("bytes_per_connection", "bytes per idle connection"),
    )
    row = {
        "idle_mib": at_rest / MIB,
        "used_mib": before / MIB,
        "connected_mib": after / MIB,
        "bytes_per_connection": (after - before) / count,
    }
    return Table("Idle memory", columns, {"headgate": row})


def _used_connection(lab: Lab, port: int, number: int) -> socket:
    connection = lab.cleanup.enter_context(connect(port))
    connection.sendall(numbered(Traffic().request, number % KEYS).encode())
    with http.client.HTTPResponse(connection) as response:
        response.begin()
        response.read()
    expect(response.status == 200, f"connection {number + 1} got {response.status}")
    return connection


def _is_open(connection: socket) -> bool:
    connection.setblocking(False)
    try:
        connection.recv(1)
    except BlockingIOError:
        return True
    return False


def callers(lab: Lab, options: Options) -> Table:
    count = CALLERS // options.shrink
    samples = interleave(
        {"headgate": Origin(lab)},
        options.rounds,
        lambda origin: _meet_callers(lab, origin, count, options.seconds),
    )
    columns = (
        Column("bytes_per_caller", "bytes per caller"),
        Column("peak_bytes_per_caller", "at the peak"),
        Column("worst_ms", "worst latency meanwhile, ms", 1),
        Column("worst_ms_least", "least", 1),
        Column("worst_ms_most", "most", 1),
        Column("calm_worst_ms", "worst latency with one caller, ms", 1),
    )
    return Table(f"{count:,} one-off callers", columns, medians(samples, "worst_ms"))


def _meet_callers(lab: Lab, origin: Origin, count: int, calm_seconds: int) -> Figures:
    limit = "callers: { per: ip, rate: 100000000/h }"
    proxy = headgate.start(lab, origin.port, headgate.policy([limit], f"trusted_proxies: [{HOST}]"))
    one, each = (Traffic(cycle, header="X-Forwarded-For: {ip}") for cycle in (1, count))

    def send(traffic: Traffic, **until: int) -> float:
        """With few connections, the worst latency is a pause and not a queue."""
        load = Generator(lab, proxy.port, traffic, connections=8, trace=False, **until)
        return load.finish().only(200).worst

    send(one, requests=2000)
    calm = send(one, seconds=calm_seconds)
    before = proxy.process.memory()
    worst = max(send(each, requests=count), send(one, seconds=SAVE_SECONDS))
    after, peak = proxy.process.memory(), proxy.process.peak_memory()
    _check_remembered(proxy.port, count)
    proxy.process.kill()
    return {
        "bytes_per_caller": (after - before) / count,
        "peak_bytes_per_caller": (peak - before) / count,
        "worst_ms": worst * 1e3,
        "calm_worst_ms": calm * 1e3,
    }


def _check_remembered(port: int, count: int) -> None:
    """The memory means nothing unless callers have counters of their own and still hold them."""
    for number in (1, count // 2):
        address = IPv4Address("10.0.0.0") + number
        headers = get(port, "/", {"X-Forwarded-For": str(address)}).headers
        used = int(headers["X-RateLimit-Limit"]) - int(headers["X-RateLimit-Remaining"])
        expect(used == 2, f"a caller's second request was counted as number {used}")


def bodies(lab: Lab, options: Options) -> Table:
    size, rows = BODY_BYTES // options.shrink, {}
    for name, move in (("upload", transfer.upload), ("download", transfer.download)):
        listener = lab.cleanup.enter_context(create_server((HOST, 0)))
        proxy = headgate.start(lab, listener.getsockname()[1], headgate.priced(ROOMY))
        time.sleep(SETTLE_SECONDS)
        proxy.process.reset_peak_memory()
        before, started = proxy.process.memory(), time.monotonic()
        move(proxy.port, listener, size)
        rows[name] = {
            "added_mib": (proxy.process.peak_memory() - before) / MIB,
            "seconds": time.monotonic() - started,
        }
    columns = (Column("added_mib", "memory added at the peak, MiB", 1), Column("seconds", "s", 1))
    return Table(f"A body of {size // MIB:,} MiB to a slow reader", columns, rows)
