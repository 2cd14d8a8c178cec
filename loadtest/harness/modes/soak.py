"""Full load through reloads and binary replacements: nothing may fail, leak or go uncounted."""

import shutil
import signal
import sys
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
from ..servers.origin import Origin
from ..table import Column, Figures, Table
from ..workload import CONNECTIONS, KEYS, ROOMY, Traffic

REPLACEMENTS_AT = (0.8, 0.9)
"""Shares of the run. A replacement hides a leak, so they come after a long stretch without."""
EARLY, LATE = (0.3, 0.45), (0.65, 0.8)
"""The stretches whose memory is compared. In five minutes, the windows are full by the first."""
LEVEL_SHARE, LEVEL_MIB = 0.1, 4
"""Memory is level if it grows by less than the greater of these."""
REJECTED_METRIC = "headgate_reload_failures_total"

COLUMNS = (
    Column("seconds", "seconds"),
    Column("requests", "requests"),
    Column("failed", "failed"),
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
    origin, binary = Origin(lab), lab.folder() / "headgate"
    shutil.copy(lab.tools["headgate"], binary)
    proxy = headgate.start(lab, origin.port, headgate.priced(ROOMY), binary=binary)
    load = Generator(lab, proxy.port, Traffic(), seconds=options.seconds + UNTIL_DONE_SECONDS)
    operator = _Operator(proxy, binary)
    operator.work(options.seconds, options.reloads)
    report = load.stop()
    row = operator.figures() | {
        "seconds": report.seconds,
        "requests": report.requests,
        "failed": report.requests - report.count(200),
        "origin_count": origin.served(),
        "usage": proxy.usage(),
        "reconnects": report.reconnects,
        "resent": report.resent,
        "p99_ms": report.p99 * 1e3,
        "worst_ms": report.worst * 1e3,
    }
    failures = judge(row)
    if row["failed"]:
        failures.append(f"the answers were {report.statuses | report.failures}")
    return Table("Soak", COLUMNS, {"headgate": row}, failures)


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
        f"memory grew by {growth:.1f} MiB": growth < max(LEVEL_MIB, LEVEL_SHARE * row["early_mib"]),
    }
    return [failure for failure, holds in checks.items() if not holds]


@dataclass
class _Operator:
    """Edits the files and replaces the binary, on a schedule."""

    proxy: Headgate
    binary: Path
    reloads: int = 0
    invalid_reloads: int = 0
    replacements: int = 0
    memory: dict[float, int] = field(default_factory=dict)
    """By the share of the run gone by."""

    def work(self, seconds: int, reloads: int) -> None:
        events = [(step / 200, "memory") for step in range(201)]
        events += [((number + 0.5) / reloads, "reload") for number in range(reloads)]
        events += [(share, "replace") for share in REPLACEMENTS_AT]
        started = time.monotonic()
        for share, event in sorted(events):
            time.sleep(max(0, started + share * seconds - time.monotonic()))
            if event == "memory":
                self.memory[share] = self.proxy.process.memory()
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
        return headgate.priced(replace(ROOMY, rate_per_minute=ROOMY.rate_per_minute + self.reloads))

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
        process.child.send_signal(signal.SIGUSR2)
        process.wait_until("run the new binary", lambda: self.binary.samefile(process.proc / "exe"))
        self.proxy.wait_until_ready()
        self.replacements += 1
