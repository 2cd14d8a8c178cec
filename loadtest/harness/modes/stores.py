"""What durability costs, and how much of the load reaches Redis."""

from dataclasses import dataclass

from ..cost import Trial, cost_table
from ..lab import Lab
from ..options import Options
from ..rounds import interleave, medians
from ..servers import headgate
from ..servers.origin import Origin
from ..servers.redis import Redis
from ..table import Column, Figures, Table
from ..workload import KEYS, LARGE, ROOMY, Limits, Traffic

REDIS_COLUMNS = (
    Column("scripts_per_request", "Redis calls", 4),
    Column("commands_per_request", "commands", 3),
    Column("redis_cpu_us", "Redis CPU us", 2),
    Column("redis_cpu_us_per_script", "Redis CPU us per call", 1),
    Column("cpu_us", "headgate CPU us", 1),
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
    loads = {"one busy account": (LARGE, 1), f"{KEYS:,} keys": (ROOMY, KEYS)}
    nodes = {
        f"{name}, leases {'on' if leases else 'off'}": _start(lab, origin, limits, keys, leases)
        for name, (limits, keys) in loads.items()
        for leases in (True, False)
    }
    samples = interleave(nodes, options.rounds, lambda node: node.measure(options.seconds))
    rows = medians(samples, "cpu_us")
    return Table("The Redis store, per request", REDIS_COLUMNS, rows)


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
            "redis_cpu_us_per_script": cpu / max(1, scripts) * 1e6,
        }


def _start(lab: Lab, origin: Origin, limits: Limits, keys: int, leases: bool) -> _Node:
    server = Redis(lab)
    # Falling back to local counts would pass for a saving in Redis calls.
    settings = f"leases: {str(leases).lower()}, on_failure: deny, timeout: 5s"
    policy = headgate.priced(limits, f'store: {{ url: "{server.url}", {settings} }}')
    trial = Trial(lab, origin, headgate.start(lab, origin.port, policy), Traffic(cycle=keys))
    trial.warm_up()
    return _Node(trial, server)
