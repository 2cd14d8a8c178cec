"""Latency at a fixed rate, counted from when each request was due."""

from ..contenders import start_priced
from ..cost import Trial
from ..lab import Lab
from ..load import Generator
from ..options import Options
from ..rounds import interleave, medians
from ..servers import nginx
from ..servers.origin import Origin
from ..table import Column, Figures, Table
from ..workload import ROOMY, Traffic

COLUMNS = (
    Column("p50_us", "p50 us"),
    Column("p99_us", "p99 us"),
    Column("p99_us_least", "least"),
    Column("p99_us_most", "most"),
    Column("ratio", "ratio", 2),
    Column("p999_us", "p99.9 us"),
    Column("lateness_p99_us", "sent late, p99 us"),
    Column("per_second", "requests/s"),
)


def fixed_rate(lab: Lab, options: Options) -> Table:
    origin = Origin(lab)
    rate = options.rate or _nginx_maximum(lab, origin, options.seconds) // 2
    proxies = {**start_priced(lab, origin, ROOMY, options), "no proxy": origin.server}
    for proxy in proxies.values():
        Trial(lab, origin, proxy).warm_up()
    samples = interleave(
        proxies, options.rounds, lambda proxy: _measure(lab, proxy.port, rate, options.seconds)
    )
    title = f"Latency at {rate:,} requests a second (ratio: p99 against nginx)"
    return Table(title, COLUMNS, medians(samples, "p99_us", "nginx"))


def _nginx_maximum(lab: Lab, origin: Origin, seconds: int) -> int:
    trial = Trial(lab, origin, nginx.priced(lab, origin.port, ROOMY))
    trial.warm_up()
    return round(trial.measure(seconds)["per_second"])


def _measure(lab: Lab, port: int, rate: int, seconds: int) -> Figures:
    report = Generator(lab, port, Traffic(), rate=rate, seconds=seconds).finish().only(200)
    return {
        "p50_us": report.p50 * 1e6,
        "p99_us": report.p99 * 1e6,
        "p999_us": report.p999 * 1e6,
        "lateness_p99_us": report.lateness_p99 * 1e6,
        "per_second": report.requests / report.seconds,
    }
