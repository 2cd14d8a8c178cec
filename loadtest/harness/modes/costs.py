"""What it costs to read a request's JSON body, and to meter a response's events."""

import json
import socket
from dataclasses import dataclass

from ..client import TIMEOUT_SECONDS, connect
from ..cost import Trial, cost_table
from ..errors import expect
from ..lab import HOST, Lab
from ..options import Options
from ..process import MIB
from ..rounds import interleave, medians
from ..servers import headgate, nginx
from ..servers.origin import Origin
from ..table import Column, Figures, Table
from ..workload import KEY_HEADER, ROOMY, Traffic, key

BODY_SIZE = 16 * 1024
NGINX_BUFFER = "client_body_buffer_size 32k;"
"""So that nginx does not write the body to a file."""
EVENTS = 20_000
TOKENS = 7
USAGE_COST = "{ response: $.usage.total_tokens, missing: { response_events: 1 } }"
LARGE_BODY_COSTS = {
    "one member": "{ sum: $.units }",
    "count of all": '{ count: "$.values[*]" }',
    "sum of all": '{ sum: "$.values[*]" }',
}


def _reading(cost: str) -> str:
    limit = f"read: {{ per: account, quota: 1000000000/month, cost: {cost} }}"
    return headgate.priced(ROOMY, more_limits=(limit,))


def _order() -> str:
    """An order of many small lines, with the member that is read at its end."""
    lines: list[dict[str, object]] = []
    order: dict[str, object] = {"lines": lines, "note": "", "units": 1}
    while len(_compact(order)) < BODY_SIZE - 200:
        number = len(lines)
        line = {"sku": f"item-{number:06}", "name": "A plain name for an item", "count": number % 9}
        lines.append({**line, "price": 12.5 + number, "gift": False})
    order["note"] = "x" * (BODY_SIZE - len(_compact(order)))
    return _compact(order)


def _compact(value: object) -> str:
    return json.dumps(value, separators=(",", ":"))


def json_body(lab: Lab, options: Options) -> Table:
    origin, traffic = Origin(lab), Traffic(json=_order())
    proxies = {
        "headgate, reading one member": headgate.start(
            lab, origin.port, _reading(LARGE_BODY_COSTS["one member"])
        ),
        "headgate, reading nothing": headgate.start(lab, origin.port, headgate.priced(ROOMY)),
        "nginx": nginx.priced(lab, origin.port, ROOMY, NGINX_BUFFER),
    }
    trials = {name: Trial(lab, origin, proxy, traffic) for name, proxy in proxies.items()}
    return cost_table("A 16 KiB JSON body", trials, "nginx", options)


def large_body(lab: Lab, _: Options) -> Table:
    origin = Origin(lab)
    rows = {}
    for name, cost in LARGE_BODY_COSTS.items():
        proxy = headgate.start(lab, origin.port, _reading(cost))
        _post(proxy.port, _compact({"values": [1], "units": 1}))
        proxy.process.reset_peak_memory()
        before = proxy.process.memory()
        _post(proxy.port, _compact({"values": [1] * 499_988, "units": 1}))
        rows[name] = {"added_mib": (proxy.process.peak_memory() - before) / MIB}
    failures = [f"{name} added over 16 MiB" for name, row in rows.items() if row["added_mib"] > 16]
    return Table("1 MB of small numbers", [Column("added_mib", "added MiB", 1)], rows, failures)


def _post(port: int, body: str) -> None:
    request = Traffic(header=f"{KEY_HEADER}: {key(0)}", json=body).request
    with connect(port) as caller:
        caller.sendall(request.encode())
        status = caller.recv(4096).partition(b"\r\n")[0]
    expect(b" 200 " in status, f"a large body got {status!r}")


def _chunk(data: str) -> bytes:
    event = f"data: {data}\n\n"
    return f"{len(event):x}\r\n{event}\r\n".encode()


def _event(choices: list[object], usage: object) -> bytes:
    head = {"id": "chatcmpl-0123456789abcdef0123456789", "object": "chat.completion.chunk"}
    tail = {"created": 1800000000, "model": "a-model", "choices": choices, "usage": usage}
    return _chunk(_compact(head | tail))


@dataclass(frozen=True)
class Stream:
    """Plays both the origin and the caller of one proxy."""

    proxy: headgate.Headgate
    listener: socket.socket
    is_metered: bool

    def measure(self, events_per_write: int) -> Figures:
        token = _event([{"index": 0, "delta": {"content": " word"}, "finish_reason": None}], None)
        used = self.proxy.usage()
        with connect(self.proxy.port) as caller:
            caller.sendall(Traffic(header=f"{KEY_HEADER}: {key(0)}").request.encode())
            with self.listener.accept()[0] as origin:
                origin.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                origin.recv(65536)
                head = "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nConnection: close\r\n"
                origin.sendall(f"{head}Transfer-Encoding: chunked\r\n\r\n".encode())
                before = self.proxy.process.cpu()
                for _ in range(EVENTS // events_per_write):
                    origin.sendall(token * events_per_write)
                    _read_until(caller, b"\n\n", events_per_write)
                origin.sendall(_event([], {"total_tokens": TOKENS}) + b"0\r\n\r\n")
                _read_until(caller, b"\r\n0\r\n\r\n", 1)
                cpu = self.proxy.process.cpu() - before
        charged = self.proxy.usage() - used
        expect(charged == (TOKENS if self.is_metered else 1), f"a stream was charged {charged}")
        return {"cpu_us": cpu.seconds / EVENTS * 1e6}


def _read_until(caller: socket.socket, marker: bytes, count: int) -> None:
    received = b""
    while received.count(marker) < count:
        more = caller.recv(MIB)
        expect(bool(more), "the stream ended early")
        received += more


def _streams(lab: Lab, options: Options, title: str, events_per_write: int) -> Table:
    streams = {}
    for name, cost in {"relayed": "1", "metered": USAGE_COST}.items():
        listener = lab.cleanup.enter_context(socket.create_server((HOST, 0)))
        listener.settimeout(TIMEOUT_SECONDS)
        policy = headgate.policy(
            [f"monthly: {{ per: account, quota: 1000000000/month, cost: {cost} }}"],
            f"auth: {{ from: [header.{KEY_HEADER}], keys: {headgate.KEYS_FILE} }}",
        )
        proxy = headgate.start(lab, listener.getsockname()[1], policy, keys=1)
        streams[name] = Stream(proxy, listener, is_metered=name == "metered")
    samples = interleave(streams, options.rounds, lambda stream: stream.measure(events_per_write))
    columns = [Column("cpu_us", "CPU us an event", 3), Column("ratio", "ratio", 3)]
    rows = medians(samples, "cpu_us", "relayed")
    return Table(f"{title} (ratio: against relayed)", columns, rows)


def stream(lab: Lab, options: Options) -> Table:
    return _streams(lab, options, "Events that come one at a time", 1)


def stream_burst(lab: Lab, options: Options) -> Table:
    return _streams(lab, options, "Events that come 50 at a time", 50)
