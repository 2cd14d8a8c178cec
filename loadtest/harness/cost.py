"""CPU per request under all the load that a proxy takes, with the answers checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from .errors import expect
from .lab import Lab
from .load import Generator, WrkReport, wrk
from .options import Options
from .process import MIB
from .rounds import interleave, medians
from .servers.origin import Origin
from .servers.proxy import Proxy
from .table import Column, Figures, Table
from .workload import CONNECTIONS, Traffic

COLUMNS = (
    Column("user_us", "user us", 1),
    Column("cpu_us", "CPU us", 2),
    Column("cpu_us_least", "least", 1),
    Column("cpu_us_most", "most", 1),
    Column("ratio", "ratio", 3),
    Column("per_second", "requests/s"),
    Column("p99_ms", "p99 ms", 2),
    Column("memory_mib", "MiB", 1),
)


@dataclass(frozen=True)
class Trial:
    """One proxy and the traffic to measure it with."""

    lab: Lab
    origin: Origin
    proxy: Proxy
    traffic: Traffic = field(default_factory=Traffic)
    status: int = 200
    load: Callable[[Lab, int, Traffic, int], WrkReport] = wrk

    def warm_up(self) -> None:
        """Makes every counter and fills the origin pool, so that no round pays for that."""
        count = max(2 * self.traffic.cycle, 2000)
        report = Generator(self.lab, self.proxy.port, self.traffic, requests=count).finish()
        report.only(200, self.status)

    def measure(self, seconds: int) -> Figures:
        process = self.proxy.process
        served, before = self.origin.served(), process.cpu()
        report = self.load(self.lab, self.proxy.port, self.traffic, seconds)
        cpu = process.cpu() - before
        self._check(report, self.origin.served() - served)
        return {
            "requests": report.requests,
            "user_us": cpu.user_seconds / report.requests * 1e6,
            "cpu_us": cpu.seconds / report.requests * 1e6,
            "per_second": report.requests / report.seconds,
            "memory_mib": process.memory() / MIB,
        } | ({} if report.p99 is None else {"p99_ms": report.p99 * 1e3})

    def _check(self, report: WrkReport, served: int) -> None:
        admitted = report.requests - report.refused
        if self.status == 200:
            as_meant = report.refused == 0
        else:
            # Each key gets one request through each minute.
            as_meant = admitted <= self.traffic.cycle * (1 + report.seconds // 60)
        if report.failed or not report.requests or not as_meant:
            raise self.proxy.process.error(
                f"should answer {self.status}, but admitted {admitted}, "
                f"refused {report.refused} and failed {report.failed}"
            )
        # wrk leaves requests in flight when it stops, in this round and in the one before.
        expect(
            admitted <= served <= admitted + 2 * CONNECTIONS,
            f"{self.proxy.process.name} admitted {admitted}, but the origin saw {served}",
        )


def cost_table(title: str, trials: Mapping[str, Trial], base: str, options: Options) -> Table:
    for trial in trials.values():
        trial.warm_up()
    samples = interleave(trials, options.rounds, lambda trial: trial.measure(options.seconds))
    return Table(f"{title} (ratio: against {base})", COLUMNS, medians(samples, "cpu_us", base))
