"""The sources of load: wrk and h2load for as much as a proxy takes, the generator for the rest."""

import json
import re
import subprocess
from dataclasses import dataclass
from typing import Any

from .errors import expect
from .lab import HOST, Lab
from .process import PATIENCE_SECONDS, Process
from .tools import LOADTEST
from .workload import CONNECTIONS, Traffic, numbered

UNTIL_DONE_SECONDS = 1800
"""The bound on a run that is meant to end by its count or by being stopped."""


@dataclass(frozen=True)
class WrkReport:
    requests: int
    refused: int
    """Answers with a status of 400 or more."""
    failed: int
    seconds: float
    p99: float | None


def wrk(
    lab: Lab,
    port: int,
    traffic: Traffic,
    seconds: int,
    *,
    connections: int = CONNECTIONS,
    scheme: str = "http",
) -> WrkReport:
    command = [
        str(lab.tools["wrk"]),
        "--threads=1",
        f"--connections={connections}",
        f"--duration={seconds}",
        "--timeout=30",
        f"--script={LOADTEST / 'rotate.lua'}",
        f"{scheme}://{HOST}:{port}",
        *("--", traffic.request, str(traffic.cycle)),
    ]
    return WrkReport(**_report(lab.start("wrk", command, lab.cores.load), seconds))


def h2load(lab: Lab, port: int, traffic: Traffic, seconds: int) -> WrkReport:
    """HTTP/2 over TLS, on 8 connections of 8 streams. Every request is number 0."""
    command = [
        str(lab.tools["h2load"]),
        *("--clients=8", "--max-concurrent-streams=8", f"--duration={seconds}"),
        f"--header={numbered(traffic.header, 0)}",
        f"https://{HOST}:{port}{traffic.path}",
    ]
    process = lab.start("h2load", command, lab.cores.load)
    process.child.wait(seconds + PATIENCE_SECONDS)
    output = process.log.read_text()
    found = re.search(r"(\d+) done, (\d+) succeeded, \d+ failed, (\d+) errored", output)
    if not found or "protocol: h2" not in output:
        raise process.error("made no HTTP/2 requests")
    done, succeeded, errored = map(int, found.groups())
    return WrkReport(done, done - succeeded, errored, seconds, None)


@dataclass(frozen=True)
class Report:
    """What the generator saw; generator/tally.rs describes the fields. Times are in seconds."""

    seconds: float
    statuses: dict[str, int]
    failures: dict[str, int]
    reconnects: int
    resent: int
    p50: float
    p99: float
    p999: float
    worst: float
    lateness_p99: float
    started: float
    admitted: list[list[float]]

    @property
    def requests(self) -> int:
        return sum(self.statuses.values()) + sum(self.failures.values())

    def count(self, status: int) -> int:
        return self.statuses.get(str(status), 0)

    def only(self, *statuses: int) -> "Report":
        expect(
            0 < self.requests == sum(map(self.count, set(statuses))),
            f"expected only {set(statuses)}, got {self.statuses | self.failures}",
        )
        return self


class Generator:
    """Starts at once, and runs in the background."""

    def __init__(
        self,
        lab: Lab,
        port: int,
        traffic: Traffic,
        *,
        seconds: int = UNTIL_DONE_SECONDS,
        requests: int | None = None,
        rate: int | None = None,
        connections: int = CONNECTIONS,
        trace: bool = False,
    ) -> None:
        plan = {
            "address": f"{HOST}:{port}",
            "request": traffic.request,
            "cycle": traffic.cycle,
            "seconds": seconds,
            "requests": requests,
            "rate": rate,
            "connections": connections,
            "trace": str(trace).lower(),
        }
        arguments = [f"{name}={value}" for name, value in plan.items() if value is not None]
        command = [str(lab.tools["generator"]), *arguments]
        self._process = lab.start("the generator", command, lab.cores.load)
        self._seconds = seconds

    def finish(self) -> Report:
        return Report(**_report(self._process, self._seconds))

    def stop(self) -> Report:
        """Lets the requests in flight end, so that every one is counted."""
        return Report(**_report(self._process, 0, b"stop\n"))


def _report(process: Process, seconds: int, say: bytes | None = None) -> dict[str, Any]:
    try:
        process.child.communicate(say, seconds + PATIENCE_SECONDS)
    except subprocess.TimeoutExpired:
        raise process.error("did not finish") from None
    if process.child.returncode != 0:
        raise process.error("failed")
    report: dict[str, Any] = json.loads(process.log.read_text().splitlines()[-1])
    return report
