"""How many lines a second `headgate replay` decides, on two cores, in each kind of log."""

import gzip
import json
import resource
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from ipaddress import IPv4Address
from pathlib import Path

from ..errors import expect
from ..lab import Lab
from ..options import Options
from ..process import MIB, PATIENCE_SECONDS
from ..rounds import interleave, medians
from ..servers import headgate
from ..table import Column, Figures, Table
from ..workload import KEYS, Limits, account

LINES = 2_000_000
"""About 400 MiB in each format."""
LINES_PER_SECOND = 1000
ADDRESSES = 10_000
START = datetime(2026, 1, 31, 12, tzinfo=UTC)
SLOW = timedelta(seconds=2)
AGENT = "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0"

BY_ADDRESS = headgate.policy(
    [
        "requests: { per: ip, rate: 600/min, burst: 20/s }",
        "monthly: { per: ip, quota: 1000000/month }",
    ]
)
BY_KEY = headgate.priced(Limits(burst_per_second=20, rate_per_minute=600))

COLUMNS = (
    Column("per_second", "lines/s"),
    Column("per_second_least", "least"),
    Column("per_second_most", "most"),
    Column("cpu_us", "CPU us per line", 2),
    Column("refused_percent", "refused, %", 1),
    Column("file_mib", "file, MiB"),
)


@dataclass(frozen=True)
class _Request:
    time: datetime
    caller: int
    path: str


@dataclass(frozen=True)
class _Log:
    path: Path
    policy: Path
    lines: int


def formats(lab: Lab, options: Options) -> Table:
    lines, logs = LINES // options.shrink, {}
    for name, line_of, policy in (("combined", _combined, BY_ADDRESS), ("headgate", _own, BY_KEY)):
        logs[name] = _write(lab.folder(), lines, line_of, policy)
        logs[f"{name}, gzipped"] = _gzipped(logs[name])
    samples = interleave(logs, options.rounds, lambda log: _replay(lab, log))
    return Table(f"Replaying {lines:,} lines", COLUMNS, medians(samples, "per_second"))


def _requests(count: int) -> Iterator[_Request]:
    """One caller sends a tenth, which is over the limits, and one in twenty is logged late."""
    for number in range(count):
        logged = START + timedelta(seconds=number / LINES_PER_SECOND)
        yield _Request(
            time=logged - SLOW if number % 20 == 7 else logged,
            caller=0 if number % 10 == 0 else number * 7919 % ADDRESSES,
            path=f"/v1/items/{number * 104_729 % 1_000_003}",
        )


def _combined(request: _Request) -> str:
    return (
        f"{IPv4Address(0x0A00_0001 + request.caller)} - - [{request.time:%d/%b/%Y:%H:%M:%S} +0000] "
        f'"GET {request.path}?page=2 HTTP/1.1" 200 512 "https://app.example.com/" "{AGENT}"\n'
    )


def _own(request: _Request) -> str:
    owner = request.caller % KEYS
    return (
        f'{{"version":1,"time":"{request.time:%Y-%m-%dT%H:%M:%S.%f}Z",'
        f'"ip":"~{request.caller:016x}","method":"GET","path":"{request.path}","query":"page=2",'
        f'"account":"{account(owner)}","key_id":"key-{owner}",'
        f'"verdict":"admitted","status":200,"origin_ms":1.250}}\n'
    )


def _write(folder: Path, lines: int, line_of: Callable[[_Request], str], policy: str) -> _Log:
    log = _Log(folder / "access.log", folder / headgate.POLICY_FILE, lines)
    log.policy.write_text(policy)
    (folder / headgate.KEYS_FILE).write_text(headgate.keys_file(KEYS))
    with log.path.open("w") as file:
        file.writelines(map(line_of, _requests(lines)))
    return log


def _gzipped(log: _Log) -> _Log:
    path = log.path.with_suffix(".log.gz")
    with log.path.open("rb") as plain, gzip.open(path, "wb", compresslevel=6) as packed:
        shutil.copyfileobj(plain, packed)
    return _Log(path, log.policy, log.lines)


def _replay(lab: Lab, log: _Log) -> Figures:
    """From the process's start to its exit, so loading the policy and the keys counts too."""
    command: list[str | Path] = [lab.tools["headgate"], "replay", log.policy, log.path]
    started, cpu_before = time.monotonic(), _cpu_of_children()
    process = lab.start("headgate replay", [*command, "--format=json"], lab.cores)
    try:
        status = process.child.wait(PATIENCE_SECONDS)
    except subprocess.TimeoutExpired:
        raise process.error(f"did not finish within {PATIENCE_SECONDS} s") from None
    seconds, cpu_seconds = time.monotonic() - started, _cpu_of_children() - cpu_before
    if status != 0:
        raise process.error(f"exited with status {status}")
    report = json.loads(process.log.read_text())
    judged = min(report["requests"], *(limit["met"] for limit in report["limits"]))
    expect(judged == log.lines, f"{judged:,} of {log.lines:,} lines met every limit")
    expect(not report["late_lines"], f"{report['late_lines']:,} lines were decided out of order")
    expect(report["admitted"] > report["refused"] > 0, f"{report['refused']:,} lines were refused")
    return {
        "per_second": log.lines / seconds,
        "cpu_us": cpu_seconds / log.lines * 1e6,
        "refused_percent": report["refused"] / log.lines * 100,
        "file_mib": log.path.stat().st_size / MIB,
    }


def _cpu_of_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
