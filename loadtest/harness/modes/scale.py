"""What size costs in time: ten times the routes or keys, and reloading a large keys file."""

import time

from ..client import get
from ..cost import Trial, cost_table
from ..errors import expect
from ..lab import Lab
from ..load import Generator
from ..options import Options
from ..process import MIB
from ..servers import headgate
from ..servers.origin import Origin
from ..table import Column, Table
from ..workload import KEY_HEADER, KEYS, LARGE, Traffic, key, numbered

ROUTES = 1000
MANY_KEYS = 100_000
RELOAD_RATE = 2000


def routes(lab: Lab, options: Options) -> Table:
    """Each route has a limit of its own. Both policies get the same requests."""
    origin, many = Origin(lab), max(10, ROUTES // options.shrink)
    few = many // 10
    traffic = Traffic(cycle=few, path="/v1/{n}/items/42")
    trials = {}
    for count in (few, many):
        limit = "route-{n}: { routes: [GET /v1/{n}/items/:id], per: key, rate: 30000000/min }"
        more = tuple(numbered(limit, n) for n in range(count))
        proxy = headgate.start(lab, origin.port, headgate.priced(LARGE, more_limits=more))
        trials[f"{count:,} routes"] = Trial(lab, origin, proxy, traffic)
    return cost_table("Ten times the routes", trials, f"{few:,} routes", options)


def keys(lab: Lab, options: Options) -> Table:
    """The size of the table of keys and the number of busy callers cost separately."""
    origin, many = Origin(lab), MANY_KEYS // options.shrink
    few = many // 10
    trials = {}
    for count, busy in ((few, few), (many, few), (many, many)):
        proxy = headgate.start(lab, origin.port, headgate.priced(LARGE), count)
        trials[f"{count:,} keys, {busy:,} in use"] = Trial(lab, origin, proxy, Traffic(cycle=busy))
    return cost_table("Ten times the keys", trials, next(iter(trials)), options)


def reload(lab: Lab, options: Options) -> Table:
    origin, count = Origin(lab), MANY_KEYS // options.shrink
    proxy = headgate.start(lab, origin.port, headgate.priced(LARGE), count)
    traffic, edited = Traffic(cycle=min(count, KEYS)), headgate.keys_file(count + 1)
    Trial(lab, origin, proxy, traffic).warm_up()
    calm = Generator(lab, proxy.port, traffic, rate=RELOAD_RATE, seconds=options.seconds).finish()
    load = Generator(lab, proxy.port, traffic, rate=RELOAD_RATE)
    time.sleep(0.5)
    started = time.monotonic()
    proxy.reload(headgate.KEYS_FILE, edited)
    seconds = time.monotonic() - started
    # Freeing the old keys comes afterwards, and can stall traffic too.
    time.sleep(1)
    during = load.stop().only(200)
    status = get(proxy.port, "/", {KEY_HEADER: key(count)}).status
    expect(status == 200, f"the key that the reload added got {status}")
    columns = (
        Column("reload_seconds", "from the edit until in force, s", 2),
        Column("worst_ms", "worst latency meanwhile, ms", 1),
        Column("p99_ms", "p99 meanwhile, ms", 1),
        Column("calm_worst_ms", "worst latency with no reload, ms", 1),
        Column("peak_mib", "peak memory, MiB", 1),
    )
    row = {
        "reload_seconds": seconds,
        "worst_ms": during.worst * 1e3,
        "p99_ms": during.p99 * 1e3,
        "calm_worst_ms": calm.only(200).worst * 1e3,
        "peak_mib": proxy.process.peak_memory() / MIB,
    }
    title = f"Reloading {count:,} keys at {RELOAD_RATE:,} requests a second"
    return Table(title, columns, {"headgate": row})
