"""Loads a deployment at a fixed rate, and holds its answers against what its headers promised."""

import http.client
import itertools
import re
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from urllib.parse import SplitResult, urlsplit

from ..errors import LoadTestError, expect
from ..promises import Exchange, broken_remaining, read_promises, read_retry_after
from ..table import Column, Table
from ..windows import busiest

MAX_RATE = 1000
MAX_REQUESTS = 100_000
MAX_WAIT_SECONDS = 120
MAX_BODY_BYTES = 1 << 20
MAX_EXTRA_REQUESTS = 50
"""Sent after the load, to get a fresh refusal whose Retry-After can be tried."""
CONNECTIONS = 32
TIMEOUT_SECONDS = 10


@dataclass(frozen=True)
class Target:
    url: SplitResult
    headers: dict[str, str]

    @staticmethod
    def parse(url: str, header: str, key: str) -> "Target":
        try:
            parts = urlsplit(url)
            valid = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
        except ValueError:
            valid = False
        expect(
            valid and bool(re.fullmatch(r"[!-~]+", url)) and "@" not in parts.netloc,
            "--url should look like https://api.example.com/v1/items",
        )
        expect(bool(re.fullmatch(r"[\w-]+", header, re.ASCII)), "--header is not a header's name")
        expect(bool(re.fullmatch(r"[ -~]+", key)), "--key should be printable ASCII")
        bearer = header.lower() == "authorization" and " " not in key
        value = f"Bearer {key}" if bearer else key
        return Target(parts, {header: value, "User-Agent": "headgate-probe"})

    def connection(self) -> http.client.HTTPConnection:
        secure = self.url.scheme == "https"
        kind = http.client.HTTPSConnection if secure else http.client.HTTPConnection
        return kind(self.url.netloc, timeout=TIMEOUT_SECONDS)

    def ask(self, connection: http.client.HTTPConnection) -> Exchange:
        path = self.url._replace(scheme="", netloc="", fragment="").geturl() or "/"
        sent = time.monotonic()
        try:
            connection.request("GET", path, headers=self.headers)
            response = connection.getresponse()
            answered = time.monotonic()
            response.read(MAX_BODY_BYTES)
        except (OSError, http.client.HTTPException) as cause:
            connection.close()
            return Exchange(sent, time.monotonic(), failure=str(cause) or type(cause).__name__)
        if not response.isclosed():
            connection.close()
        promises, wait = read_promises(response.headers), read_retry_after(response.headers)
        return Exchange(sent, answered, response.status, promises, wait)

    def ask_once(self) -> Exchange:
        with closing(self.connection()) as connection:
            return self.ask(connection)


def probe(target: Target, rate: int, seconds: int) -> Table:
    expect(rate <= MAX_RATE, f"--rate can be at most {MAX_RATE}")
    expect(rate * seconds <= MAX_REQUESTS, f"--rate times --seconds can be at most {MAX_REQUESTS}")
    first = target.ask_once()
    if first.failure:
        raise LoadTestError(f"cannot reach {target.url.netloc}: {first.failure}")
    expect(first.status != 401, "the key got 401; check --key, and --header for where it goes")
    exchanges = [first, *_load(target, rate, seconds, first.sent)]
    figures, failures = _summarise(exchanges, seconds)
    if any(exchange.refused for exchange in exchanges):
        label, admitted = _try_retry_after(target)
        figures[label] = admitted
        if admitted == 0:
            failures.append("a request sent after waiting out Retry-After was not admitted")
    shown = {label: figure for label, figure in figures.items() if figure is not None}
    columns = [Column(label, label) for label in shown]
    title = f"{rate:,} requests a second for {seconds} s"
    return Table(title, columns, {target.url.netloc: shown}, failures)


def _load(target: Target, rate: int, seconds: int, start: float) -> list[Exchange]:
    numbers, stopped = itertools.count(1), threading.Event()
    exchanges: list[Exchange] = []

    def send() -> None:
        with closing(target.connection()) as connection:
            # A slow deployment gets fewer requests, not a longer run.
            while (number := next(numbers)) < rate * seconds and time.monotonic() < start + seconds:
                if stopped.wait(start + number / rate - time.monotonic()):
                    return
                exchanges.append(target.ask(connection))

    with ThreadPoolExecutor(CONNECTIONS) as pool:
        try:
            for sender in [pool.submit(send) for _ in range(min(rate, CONNECTIONS))]:
                sender.result()
        finally:
            stopped.set()
    return exchanges


def _summarise(
    exchanges: list[Exchange], seconds: int
) -> tuple[dict[str, float | None], list[str]]:
    admitted = [(exchange.sent, exchange.answered) for exchange in exchanges if exchange.admitted]
    refused = [exchange for exchange in exchanges if exchange.refused]
    figures: dict[str, float | None] = {
        "sent": len(exchanges),
        "sent a second": len(exchanges) / seconds,
        "admitted": len(admitted),
        "refused (429, 402)": len(refused),
    }
    statuses = Counter(exchange.status for exchange in exchanges if not exchange.failure)
    figures |= {f"status {status}": count for status, count in sorted(statuses.items())}
    figures["most admitted in one second"] = busiest(admitted, 1)
    in_order = sorted(exchanges, key=lambda exchange: exchange.sent)
    for promise in (promise for exchange in in_order for promise in exchange.promises):
        if f"{promise.name}: limit" not in figures:
            figures[f"{promise.name}: limit"] = promise.limit
            figures[f"{promise.name}: remaining when first shown"] = promise.remaining
            if promise.window:
                label = f"{promise.name}: most admitted in its window of {promise.window:,} s"
                figures[label] = busiest(admitted, promise.window)
    problems = Counter(f"no answer ({each.failure})" for each in exchanges if each.failure)
    problems["refused while the headers said that some remained"] = broken_remaining(exchanges)
    problems["refused with Retry-After: 0"] = sum(each.retry_after == 0 for each in refused)
    figures["refused without Retry-After"] = sum(each.retry_after is None for each in refused)
    figures |= problems
    figures["answers with limit headers to check"] = sum(bool(each.promises) for each in exchanges)
    failures = [f"{count} {problem}" for problem, count in problems.items() if count]
    if not admitted and not refused:
        failures.append("no request was admitted or met a limit; see the statuses")
    return figures, failures


def _try_retry_after(target: Target) -> tuple[str, int | None]:
    """What was tried, and how many of the one retry were admitted."""
    tries = (target.ask_once() for _ in range(MAX_EXTRA_REQUESTS))
    last = next((exchange for exchange in tries if not exchange.admitted), None)
    if not last or not last.refused or last.retry_after is None:
        return "", None
    if last.retry_after > MAX_WAIT_SECONDS:
        return "Retry-After too long to try, s", last.retry_after
    time.sleep(last.retry_after)
    label = f"admitted of 1 sent after Retry-After: {last.retry_after}"
    return label, int(target.ask_once().admitted)
