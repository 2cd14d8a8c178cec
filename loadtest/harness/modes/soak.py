"""Full load through reloads and binary replacements: nothing may fail, leak or go uncounted."""

import os
import shutil
import signal
import sys
import threading
import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median

from ..errors import expect
from ..lab import Lab
from ..load import UNTIL_DONE_SECONDS, Generator
from ..options import Options
from ..process import MIB
from ..servers import headgate
from ..servers.headgate import KEYS_FILE, POLICY_FILE, Headgate
from ..servers.soak_origin import CRASH_PATH, SLOW_BODY, SLOW_PATH, STREAM_PATH, SoakOrigin
from ..stalling import StallingReader
from ..table import Column, Figures, Table
from ..workload import CONNECTIONS, KEYS, ROOMY, Traffic
from .soak_clients import RepeatingClient

REPLACEMENTS_AT = (0.8, 0.9)
"""Shares of the run. A replacement hides a leak, so they come after a long stretch without."""
EARLY, LATE = (0.3, 0.45), (0.65, 0.8)
"""The stretches whose memory is compared. In five minutes, the windows are full by the first."""
LEVEL_SHARE, LEVEL_MIB = 0.1, 4
"""Memory is level if it grows by less than the greater of these."""
STALL = (0.05, 0.85)
"""The stretch in which the logs are not read. It holds both of those, and a replacement."""
DROPPED_METRIC = 'headgate_events_dropped_total{sink="access_log"}'
REJECTED_METRIC = "headgate_reload_failures_total"

COLUMNS = (
    Column("seconds", "seconds"),
    Column("requests", "requests"),
    Column("failed", "failed"),
    Column("slow", "slow responses"),
    Column("streams", "event streams"),
    Column("crashes", "requests that crashed the origin"),
    Column("dropped_lines", "log lines dropped"),
    Column("origin_count", "seen by the origin"),
    Column("usage", "usage on record"),
    Column("reloads", "reloads"),
    Column("invalid_reloads", "of them invalid"),
    Column("replacements", "binary replacements"),
    Column("reconnects", "connections closed by headgate"),
    Column("resent", "requests resent as one closed"),
    Column("p99_ms", "p99, ms", 1),
    Column("worst_ms", "worst latency, ms", 1),
    Column("early_mib", "memory early, MiB", 1),
    Column("late_mib", "memory late, MiB", 1),
)


def soak(lab: Lab, options: Options) -> Table:
    origin, binary, reading = SoakOrigin(lab), lab.folder() / "headgate", threading.Event()
    shutil.copy(lab.tools["headgate"], binary)
    reading.set()
    log = lab.folder() / "log"
    out, err = (StallingReader(lab, copy, reading).path for copy in (Path(os.devnull), log))
    starter = binary.with_name("start")
    starter.write_text(f'#!/bin/sh\nexec "{binary}" "$@" >"{out}" 2>"{err}"\n')
    starter.chmod(0o755)
    proxy = headgate.start(lab, None, _policy(origin, 0), binary=starter)
    proxy = replace(proxy, process=replace(proxy.process, log=log))
    load = Generator(lab, proxy.port, Traffic(), seconds=options.seconds + UNTIL_DONE_SECONDS)
    slow = RepeatingClient(proxy.port, "GET", SLOW_PATH, 200, SLOW_BODY)
    streams = RepeatingClient(proxy.port, "GET", STREAM_PATH, 200, SLOW_BODY)
    crashes = RepeatingClient(proxy.port, "POST", CRASH_PATH, 502)
    operator = _Operator(proxy, binary, origin, streams, reading)
    operator.work(options.seconds, options.reloads)
    for client in (slow, streams, crashes):
        client.stop()
    report = load.stop()
    row = operator.figures() | {
        "seconds": report.seconds,
        "requests": report.requests + slow.outcomes.total() + streams.outcomes.total(),
        "failed": report.requests - report.count(200) + slow.unexpected + streams.unexpected,
        "slow": slow.outcomes["expected"],
        "streams": streams.outcomes["expected"],
        "crashes": crashes.outcomes["expected"],
        "origin_count": origin.served(),
        "usage": proxy.usage(),
        "reconnects": report.reconnects,
        "resent": report.resent,
        "p99_ms": report.p99 * 1e3,
        "worst_ms": report.worst * 1e3,
    }
    failures = judge(row)
    if row["failed"] or crashes.unexpected:
        others = [dict(client.outcomes) for client in (slow, streams, crashes)]
        failures.append(f"the answers were {report.statuses | report.failures}, and {others}")
    return Table("Soak", COLUMNS, {"headgate": row}, failures)


def _policy(origin: SoakOrigin, reloads: int) -> str:
    """The origin is reached over HTTP/2 for ten reloads, and then over HTTP/1.1 for five."""
    limits = replace(ROOMY, rate_per_minute=ROOMY.rate_per_minute + reloads)
    protocol = "http2" if reloads % 15 < 10 else "http1"
    return headgate.priced(
        limits, origin.setting(protocol), "access_log: stdout", "log: { level: debug }"
    )


def judge(row: Figures) -> list[str]:
    growth = row["late_mib"] - row["early_mib"]
    checks = {
        "some requests failed": row["failed"] == 0 < row["requests"],
        "the usage on record is not the origin's count": row["usage"] == row["origin_count"],
        "the origin's count is not what callers saw admitted": (
            row["origin_count"] == row["requests"] - row["failed"]
        ),
        "more connections were closed than the replacements explain": (
            row["reconnects"] <= CONNECTIONS * row["replacements"]
        ),
        "a kind of traffic or the stall never happened": all(
            row[name] > 0 for name in ("slow", "streams", "crashes", "dropped_lines")
        ),
        f"memory grew by {growth:.1f} MiB": growth < max(LEVEL_MIB, LEVEL_SHARE * row["early_mib"]),
    }
    return [failure for failure, holds in checks.items() if not holds]


@dataclass
class _Operator:
    """Edits the files, stalls the logs and replaces the binary, on a schedule."""

    proxy: Headgate
    binary: Path
    origin: SoakOrigin
    streams: RepeatingClient
    reading_logs: threading.Event
    dropped_lines: float = 0
    reloads: int = 0
    invalid_reloads: int = 0
    replacements: int = 0
    memory: dict[float, int] = field(default_factory=dict)
    """By the share of the run gone by."""

    def work(self, seconds: int, reloads: int) -> None:
        events = [(step / 200, "memory") for step in range(201)]
        events += [((number + 0.5) / reloads, "reload") for number in range(reloads)]
        events += [(share, "replace") for share in REPLACEMENTS_AT]
        events += zip(STALL, ("stall", "resume"), strict=True)
        started = time.monotonic()
        for share, event in sorted(events):
            time.sleep(max(0, started + share * seconds - time.monotonic()))
            if event == "memory":
                self.memory[share] = self.proxy.process.memory()
            elif event == "stall":
                self.reading_logs.clear()
            elif event == "resume":
                self.reading_logs.set()
            elif event == "reload":
                self._reload()
            else:
                self._replace_binary()

    def figures(self) -> Figures:
        early, late = (
            median(size for share, size in self.memory.items() if start <= share <= end)
            for start, end in (EARLY, LATE)
        )
        return {
            "reloads": self.reloads,
            "invalid_reloads": self.invalid_reloads,
            "replacements": self.replacements,
            "dropped_lines": self.dropped_lines,
            "early_mib": early / MIB,
            "late_mib": late / MIB,
        }

    def _reload(self) -> None:
        """Of every ten, two are bad policies, one is bad keys, three are good keys."""
        step = self.reloads % 5
        self.reloads += 1
        if step == 0:
            self._reject(POLICY_FILE, self._policy().replace("/min", "/fortnite"))
        elif step == 2 and self.reloads % 2:
            self._reject(KEYS_FILE, self._keys().replace("sha256", "sha265"))
        elif step in (2, 3):
            self.proxy.reload(KEYS_FILE, self._keys())
        else:
            self.proxy.reload(POLICY_FILE, self._policy())
        if self.reloads % 10 == 0:
            print(f"  {self.reloads} reloads", file=sys.stderr)

    def _policy(self) -> str:
        return _policy(self.origin, self.reloads)

    def _keys(self) -> str:
        return headgate.keys_file(KEYS + self.reloads)

    def _reject(self, name: str, text: str) -> None:
        proxy = self.proxy
        generation, rejected = proxy.generation(), proxy.metric(REJECTED_METRIC)
        proxy.replace_file(name, text)
        proxy.process.wait_until(f"reject {name}", lambda: proxy.metric(REJECTED_METRIC) > rejected)
        expect(proxy.generation() == generation, f"a bad {name} was applied")
        self.invalid_reloads += 1

    def _replace_binary(self) -> None:
        process = self.proxy.process
        Path(shutil.copy(self.binary, self.binary.with_suffix(".new"))).replace(self.binary)
        # The last edit may have been a bad one, and the replacement would then be declined.
        self.proxy.replace_file(POLICY_FILE, self._policy())
        self.proxy.replace_file(KEYS_FILE, self._keys())
        self.dropped_lines += self.proxy.metric(DROPPED_METRIC)
        # A stream that begins after the signal is cut off by design, so none does.
        process.wait_until("relay a stream", self._hold_new_streams)
        process.child.send_signal(signal.SIGUSR2)
        process.wait_until("run the new binary", lambda: self.binary.samefile(process.proc / "exe"))
        self.proxy.wait_until_ready()
        self.streams.may_begin.set()
        self.replacements += 1

    def _hold_new_streams(self) -> bool:
        """Only while one is in flight."""
        self.streams.may_begin.clear()
        if self.streams.has_response.is_set():
            return True
        self.streams.may_begin.set()
        return False
