"""What durability costs, and how much of the load reaches Redis."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ..cost import Trial, cost_table
from ..lab import Lab
from ..options import Options
from ..rounds import interleave, medians
from ..servers import cluster, headgate, nginx
from ..servers.origin import Origin
from ..servers.redis import Redis
from ..table import Column, Figures, Table
from ..workload import KEYS, LARGE, ROOMY, UNLEASED, Limits, Traffic

REDIS_COLUMNS = (
    Column("scripts_per_request", "Redis calls", 4),
    Column("commands_per_request", "commands", 3),
    Column("redis_cpu_us", "Redis CPU us", 2),
    Column("redis_ratio", "against nginx", 2),
    Column("cpu_us", "proxy CPU us", 1),
    Column("ratio", "against nginx", 2),
    Column("per_second", "requests/s"),
)


def durable(lab: Lab, options: Options) -> Table:
    origin = Origin(lab)
    policies = {
        "memory": headgate.priced(ROOMY, "store: memory"),
        "durable": headgate.priced(ROOMY),
    }
    trials = {
        name: Trial(lab, origin, headgate.start(lab, origin.port, policy))
        for name, policy in policies.items()
    }
    return cost_table("The durable store", trials, "memory", options)


def redis(lab: Lab, options: Options) -> Table:
    origin = Origin(lab)
    yardstick = Trial(lab, origin, nginx.priced(lab, origin.port, UNLEASED))
    yardstick.warm_up()
    trials: dict[str, Callable[[int], Figures]] = {
        "nginx": yardstick.measure,
        f"{KEYS:,} keys, no leases": _start(lab, origin, UNLEASED, KEYS, True).measure,
        "the same on a Cluster": _start(lab, origin, UNLEASED, KEYS, True, slots=True).measure,
        "one busy account, leases on": _start(lab, origin, LARGE, 1, True).measure,
        "one busy account, leases off": _start(lab, origin, LARGE, 1, False).measure,
    }
    if options.baseline:
        baseline = _start(lab, origin, UNLEASED, KEYS, True, options.baseline)
        trials[f"{KEYS:,} keys, baseline"] = baseline.measure
    samples = interleave(trials, options.rounds, lambda measure: measure(options.seconds))
    for rounds in samples.values():
        for own, base in zip(rounds, samples["nginx"], strict=True):
            if "redis_cpu_us" in own:
                own["redis_ratio"] = own["redis_cpu_us"] / base["cpu_us"]
    return Table("The Redis store, per request", REDIS_COLUMNS, medians(samples, "cpu_us", "nginx"))


@dataclass(frozen=True)
class _Node:
    trial: Trial
    redis: Redis

    def measure(self, seconds: int) -> Figures:
        before, served = self.redis.work(), self.trial.origin.served()
        figures = self.trial.measure(seconds)
        # wrk leaves out the requests that were in flight when it stopped; Redis does not.
        after, requests = self.redis.work(), self.trial.origin.served() - served
        scripts, cpu = after.scripts - before.scripts, after.cpu_seconds - before.cpu_seconds
        return figures | {
            "scripts_per_request": scripts / requests,
            "commands_per_request": (after.commands - before.commands) / requests,
            "redis_cpu_us": cpu / requests * 1e6,
        }


def _start(
    lab: Lab,
    origin: Origin,
    limits: Limits,
    keys: int,
    leases: bool,
    binary: Path | None = None,
    slots: bool = False,
) -> _Node:
    server = cluster.one_primary(lab) if slots else Redis(lab)
    # Falling back to local counts would pass for a saving in Redis calls.
    settings = f"leases: {str(leases).lower()}, on_failure: deny, timeout: 5s"
    policy = headgate.priced(limits, f'store: {{ url: "{server.url}", {settings} }}')
    proxy = headgate.start(lab, origin.port, policy, binary=binary)
    trial = Trial(lab, origin, proxy, Traffic(cycle=keys))
    trial.warm_up()
    return _Node(trial, server)
