"""What reports cost when many accounts have a year of bills on record."""

import json
import os
import secrets
import sqlite3
import subprocess
import time
from collections.abc import Callable
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from statistics import median

from ..errors import expect
from ..lab import Lab
from ..load import UNTIL_DONE_SECONDS, Generator
from ..options import Options
from ..process import MIB
from ..servers import headgate
from ..servers.origin import Origin
from ..servers.redis import Redis
from ..table import Column, Figures, Table
from ..workload import KEY_HEADER, Traffic, account

ACCOUNTS = 100_000
MONTHS = 13
DAYS_USED = 20
"""In each earlier month. A day's use is one unit."""
RETENTION_MICROS = 397 * 86_400 * 10**6
UNIT = 10**6
SETTLE_SECONDS = 6
"""Long enough for the store to finish what it does at a start."""
MAX_MS = 100
MAX_EXPORT_MIB = 50

COLUMNS = (
    Column("account_ms", "one account's usage, ms", 1),
    Column("refresh_ms", "the dashboard's refresh, ms", 1),
    Column("first_refresh_ms", "the first after a start, ms", 1),
    Column("export_seconds", "a month's export, s", 1),
    Column("export_mib", "its size, MiB", 1),
    Column("export_added_mib", "memory added at its peak, MiB", 1),
    Column("copy_seconds", "store copy from the folder, s", 1),
)


def folder(lab: Lab, options: Options) -> Table:
    return _report(lab, options, "a folder", lambda: str(lab.folder() / "copy"))


def redis(lab: Lab, options: Options) -> Table:
    return _report(lab, options, "Redis", lambda: Redis(lab).url)


def _report(lab: Lab, options: Options, name: str, make_store: Callable[[], str]) -> Table:
    count, origin, secret = ACCOUNTS // options.shrink, Origin(lab), secrets.token_hex(32)
    source, store = _make_history(lab, origin, count, secret), make_store()
    started = time.monotonic()
    copy = lab.start(
        "store copy", [lab.tools["headgate"], "store", "copy", source, store], lab.cores
    )
    _wait_for_success(copy.child)
    row = {"copy_seconds": time.monotonic() - started}
    proxy = headgate.start(lab, origin.port, _policy(store), count, secret=secret)
    time.sleep(SETTLE_SECONDS)
    # The export comes first, since memory that anything else had freed would hide its own.
    row |= _export(proxy, count)
    names = [account(number * count // options.rounds) for number in range(options.rounds)]
    row["first_refresh_ms"] = _milliseconds(_refresh, proxy, names[0])
    row["refresh_ms"] = median(_milliseconds(_refresh, proxy, one) for one in names)
    row["account_ms"] = median(_milliseconds(_one_account, proxy, one) for one in names)
    bounds = dict.fromkeys(("account_ms", "refresh_ms", "first_refresh_ms"), MAX_MS)
    bounds["export_added_mib"] = MAX_EXPORT_MIB
    failures = [f"{key} is not under {most}" for key, most in bounds.items() if row[key] >= most]
    title = f"{count:,} accounts with {MONTHS} months on record, in {name}"
    return Table(title, COLUMNS, {"headgate": row}, failures)


def _policy(store: str) -> str:
    return headgate.policy(
        ["monthly: { per: account, quota: 10/month, overage: 5 USD/1000 }"],
        f"auth: {{ from: [header.{KEY_HEADER}], keys: {headgate.KEYS_FILE} }}",
        f"store: {json.dumps(store)}",
    )


def _make_history(lab: Lab, origin: Origin, count: int, secret: str) -> Path:
    """Real requests make this month's bills, and copies of those rows make the earlier months."""
    store = lab.folder() / "data"
    proxy = headgate.start(lab, origin.port, _policy(str(store)), count, secret=secret)
    Generator(lab, proxy.port, Traffic(count), trace=False, requests=count).finish().only(200)
    proxy.process.child.terminate()
    _wait_for_success(proxy.process.child)
    with closing(sqlite3.connect(store / "headgate.db")) as database, database:
        # The first two bytes of a counter's id stand for its account.
        database.create_function("sibling", 1, lambda counter: counter[:2] + os.urandom(14))
        database.execute("PRAGMA cache_size = -262144")
        database.execute("CREATE TEMP TABLE month AS SELECT * FROM quotas")
        for back in range(1, MONTHS):
            _add_month(database, _month_start(back), _month_start(back - 1))
    return store


def _add_month(database: sqlite3.Connection, start: datetime, end: datetime) -> None:
    first_day = int(start.timestamp()) // 86_400
    values = {
        "start": int(start.timestamp()) * 10**6,
        "end": int(end.timestamp()) * 10**6,
        "retention": RETENTION_MICROS,
        "used": DAYS_USED * UNIT,
        "latest_day": first_day + DAYS_USED - 1,
        "past_days": " ".join(f"{first_day + day}:{UNIT}" for day in range(DAYS_USED - 1)),
    }
    database.execute(
        "UPDATE month SET id = sibling(id), used = :used, opened = :start, bill_start = :start,"
        " bill_end = :end, period_end = :end, expires = :end + :retention,"
        " latest_day = :latest_day, past_days = :past_days",
        values,
    )
    database.execute("INSERT INTO quotas SELECT * FROM month ORDER BY id")


def _month_start(back: int) -> datetime:
    now = datetime.now(UTC)
    year, month = divmod(now.year * 12 + now.month - 1 - back, 12)
    return datetime(year, month + 1, 1, tzinfo=UTC)


def _wait_for_success(child: "subprocess.Popen[bytes]") -> None:
    try:
        status = child.wait(UNTIL_DONE_SECONDS)
    except subprocess.TimeoutExpired:
        status = None
    expect(status == 0, f"headgate ended with status {status} while the store was being made")


def _export(proxy: headgate.Headgate, count: int) -> Figures:
    proxy.process.reset_peak_memory()
    before, started = proxy.process.memory(), time.monotonic()
    body = proxy.admin(f"/api/v1/usage?period={_month_start(1):%Y-%m}")
    seconds, added = time.monotonic() - started, proxy.process.peak_memory() - before
    amounts = [row["overage_amount"] for row in json.loads(body)]
    expect(amounts == ["0.05"] * count, f"the export has {len(amounts):,} rows, or a wrong amount")
    return {
        "export_seconds": seconds,
        "export_mib": len(body) / MIB,
        "export_added_mib": added / MIB,
    }


def _one_account(proxy: headgate.Headgate, name: str) -> None:
    rows = json.loads(proxy.admin(f"/api/v1/usage?account={name}"))
    expect(len(rows) == MONTHS, f"{name} has {len(rows)} months on record")


def _refresh(proxy: headgate.Headgate, name: str) -> None:
    """Everything that the dashboard polls while it shows an account, one call after another."""
    bill = f"usage?account={name}&period=current"
    routes = (
        "status",
        "traffic",
        "nearest-quota",
        "owed",
        f"standing?account={name}",
        bill,
        f"{bill}&by=day",
    )
    for route in routes:
        expect(bool(json.loads(proxy.admin(f"/api/v1/{route}"))), f"{route} gave nothing")
    # Nobody has been refused, so this one is empty.
    proxy.admin("/api/v1/most-refused?details=true")


def _milliseconds(
    ask: Callable[[headgate.Headgate, str], None], proxy: headgate.Headgate, name: str
) -> float:
    started = time.monotonic()
    ask(proxy, name)
    return (time.monotonic() - started) * 1e3
