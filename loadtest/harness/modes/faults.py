"""Three nodes on a Cluster that stalls, restarts, fails over and is resharded under load."""

import secrets
import sys
import time
from collections.abc import Callable
from functools import partial

from ..lab import Lab
from ..load import Generator, Report
from ..options import Options
from ..servers import headgate
from ..servers.cluster import Cluster
from ..servers.origin import Origin
from ..table import Column, Table
from ..windows import busiest
from ..workload import KEY_HEADER, ROOMY, Traffic, key

NODES = 3
BILLED_RATE, FLOOD_RATE = 300, 50
"""Requests a second from each generator to each node."""
LIMIT, WINDOW_SECONDS = 100, 10
"""Of the two flooded rates."""
QUOTA = 1000
RESHARDED_SLOTS = 100
COLUMNS = (Column("measured", "measured"), Column("least", "at least"), Column("most", "at most"))
FLOODED_LIMITS = (
    f"alone: {{ routes: [/alone], per: key, rate: {LIMIT}/{WINDOW_SECONDS}s }}",
    f"shared: {{ routes: [/shared], per: key, rate: {LIMIT}/{WINDOW_SECONDS}s }}",
    f"spent: {{ routes: [/spent], per: account, quota: {QUOTA}/year }}",
)


def faults(lab: Lab, options: Options) -> Table:
    origin, cluster, secret = Origin(lab), Cluster(lab), secrets.token_hex(32)
    store = f'store: {{ url: "{cluster.url}", on_failure: local }}'
    policy = headgate.priced(ROOMY, store, more_limits=FLOODED_LIMITS)
    nodes = [headgate.start(lab, origin.port, policy, secret=secret) for _ in range(NODES)]
    served_before = origin.served()

    def flood(node: headgate.Headgate, path: str, caller: int) -> Generator:
        traffic = Traffic(cycle=1, path=path, header=f"{KEY_HEADER}: {key(caller)}")
        return Generator(lab, node.port, traffic, rate=FLOOD_RATE, connections=8, trace=True)

    started = time.monotonic()
    generators = {
        "billed": [Generator(lab, node.port, Traffic(), rate=BILLED_RATE) for node in nodes],
        "alone": [flood(nodes[0], "/alone", 1)],
        "shared": [flood(node, "/shared", 2) for node in nodes],
        "spent": [flood(node, "/spent", 3) for node in nodes],
    }
    schedule = _schedule(cluster)
    for number, (name, fault) in enumerate(schedule, 1):
        due = started + options.seconds * number / (len(schedule) + 1)
        time.sleep(max(due - time.monotonic(), 0.5))
        print(f"  {name}", file=sys.stderr)
        fault()
    time.sleep(max(started + options.seconds - time.monotonic(), 1))
    reports = {name: [one.stop() for one in group] for name, group in generators.items()}

    for node in nodes:
        node.process.child.terminate()
    exits = [node.process.child.wait() for node in nodes]
    outages = sum(node.process.log.read_text().count("is unavailable") for node in nodes)
    reader = headgate.start(lab, origin.port, policy, secret=secret)
    everything = [report for group in reports.values() for report in group]
    admitted, spent = _count(everything, 200), _count(reports["spent"], 200)
    refused = _count(everything, 429) + _count(everything, 402)
    sent_within_limits = sum(report.requests for report in reports["billed"])
    # Each figure, then the least and the most that docs/redis.md allows.
    figures = {
        "outages that nodes logged": (outages, 1, None),
        "admitted": (admitted, None, None),
        "served by the origin": (origin.served() - served_before, admitted, admitted),
        "billed": (reader.usage() - spent, admitted, admitted),
        "errors": (sum(report.requests for report in everything) - admitted - refused, 0, 0),
        "refused within their limits": (sent_within_limits - _count(reports["billed"], 200), 0, 0),
        "worst window, one node": (_worst_window(reports["alone"]), None, LIMIT),
        "worst window, three nodes": (_worst_window(reports["shared"]), None, NODES * LIMIT),
        "quota admitted, three nodes": (spent, None, NODES * QUOTA),
        "nodes that stopped with an error": (sum(status != 0 for status in exits), 0, 0),
    }
    rows = {
        name: {c.key: float(n) for c, n in zip(COLUMNS, row, strict=True) if n is not None}
        for name, row in figures.items()
    }
    failures = [
        f"{name}: {row['measured']:,.0f} is out of bounds"
        for name, row in rows.items()
        if not row.get("least", 0) <= row["measured"] <= row.get("most", row["measured"])
    ]
    title = f"Redis faults, with rates of {LIMIT} in {WINDOW_SECONDS} s and a quota of {QUOTA:,}"
    return Table(title, COLUMNS, rows, failures)


def _schedule(cluster: Cluster) -> list[tuple[str, Callable[[], None]]]:
    def stall_each(seconds: float) -> None:
        for primary in cluster.primaries:
            primary.stall(seconds)

    return [
        ("stalls of 150 ms", partial(stall_each, 0.15)),
        ("stalls of 1.5 s", partial(stall_each, 1.5)),
        ("a restart from the append-only file", cluster.primaries[1].restart),
        ("a reshard", partial(cluster.reshard, RESHARDED_SLOTS)),
        ("a failover", cluster.fail_over),
        ("stalls of 150 ms", partial(stall_each, 0.15)),
        ("stalls of 1.5 s", partial(stall_each, 1.5)),
    ]


def _count(reports: list[Report], status: int) -> int:
    return sum(report.count(status) for report in reports)


def _worst_window(reports: list[Report]) -> int:
    spans = [[one.started + at for at in span] for one in reports for span in one.admitted]
    return busiest(spans, WINDOW_SECONDS)
