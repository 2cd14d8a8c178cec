"""What a limit of 20 a second lets through: under a flood, and of a burst that is within it."""

import secrets
import time
from collections.abc import Iterator
from statistics import mean

from ..client import get
from ..errors import expect
from ..lab import Lab
from ..load import Generator
from ..options import Options
from ..rounds import interleave
from ..servers import haproxy, headgate, nginx
from ..servers.origin import TIMED_PATH, Origin
from ..servers.proxy import Proxy
from ..table import Column, Figures, Table
from ..windows import busiest
from ..workload import KEY_HEADER, Traffic

LIMIT = 20
FLOOD_RATE = 500
COLUMNS = (
    Column("worst_second", "worst second, certain"),
    Column("worst_second_at_origin", "worst second, at the origin"),
    Column("admitted_per_second", "admitted/s in the flood", 1),
    Column("burst_passed_percent", f"% of {LIMIT} at once passed"),
)


def twenty_a_second(lab: Lab, options: Options) -> Table:
    origin = Origin(lab)
    proxies = _start(lab, origin, options)
    for proxy in proxies.values():
        Generator(lab, proxy.port, Traffic(), requests=500).finish().only(200)
    leads = {proxy: _leads(options.rounds) for proxy in proxies.values()}

    def measure(proxy: Proxy) -> Figures:
        return _burst(lab, proxy) | _flood(lab, origin, proxy, next(leads[proxy]), options.seconds)

    samples = interleave(proxies, options.rounds, measure)
    rows = {name: _summarise(rounds) for name, rounds in samples.items()}
    title = f"A limit of {LIMIT} a second, flooded at {FLOOD_RATE} a second"
    return Table(title, COLUMNS, rows, _broken_guarantees(rows.get("headgate")))


def _start(lab: Lab, origin: Origin, options: Options) -> dict[str, Proxy]:
    proxies: dict[str, Proxy] = {}
    if "headgate" in options.proxies:
        policy = headgate.policy([f"callers: {{ per: header.{KEY_HEADER}, rate: {LIMIT}/s }}"])
        proxies["headgate"] = headgate.start(lab, origin.port, policy)
    if "nginx" in options.proxies:
        proxies["nginx"] = nginx.per_second(lab, origin.port, LIMIT, at_once=1)
        with_burst = nginx.per_second(lab, origin.port, LIMIT, at_once=LIMIT)
        proxies[f"nginx, burst={LIMIT - 1} nodelay"] = with_burst
    if "haproxy" in options.proxies:
        proxies["haproxy"] = haproxy.per_second(lab, origin.port, LIMIT)
    return proxies


def _leads(rounds: int) -> Iterator[float]:
    """Where a flood starts within a caller's first second matters to a limiter with periods."""
    return (0.9 * (1 - number / rounds) for number in range(rounds))


def _burst(lab: Lab, proxy: Proxy) -> Figures:
    traffic = Traffic(header=f"{KEY_HEADER}: {secrets.token_hex(8)}")
    report = Generator(lab, proxy.port, traffic, requests=LIMIT, connections=LIMIT).finish()
    return {"burst_passed_percent": 100 * report.only(200, 429).count(200) / LIMIT}


def _flood(lab: Lab, origin: Origin, proxy: Proxy, lead: float, seconds: int) -> Figures:
    """A new caller sends one request, waits for `lead` seconds and then floods."""
    caller = secrets.token_hex(8)
    traffic = Traffic(path=TIMED_PATH + caller, header=f"{KEY_HEADER}: {caller}")
    get(proxy.port, "/", {KEY_HEADER: caller})
    time.sleep(lead)
    generator = Generator(lab, proxy.port, traffic, rate=FLOOD_RATE, seconds=seconds, trace=True)
    admitted = generator.finish().only(200, 429).admitted
    arrivals = origin.arrivals(traffic.path)
    expect(
        len(arrivals) == len(admitted),
        f"{proxy.process.name} admitted {len(admitted)}, but the origin saw {len(arrivals)}",
    )
    return {
        "worst_second": busiest(admitted, 1),
        "worst_second_at_origin": busiest([(at, at) for at in arrivals], 1000),
        "admitted_per_second": len(admitted) / seconds,
    }


def _summarise(rounds: list[Figures]) -> Figures:
    return {
        key: (max if key.startswith("worst") else mean)([figures[key] for figures in rounds])
        for key in rounds[0]
    }


def _broken_guarantees(row: Figures | None) -> list[str]:
    failures = []
    if row and row["worst_second"] > LIMIT:
        failures.append(f"headgate admitted more than {LIMIT} in one second")
    if row and row["burst_passed_percent"] < 100:
        failures.append("headgate refused a caller who was within the limit")
    return failures
