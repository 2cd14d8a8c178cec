"""A Redis Cluster of three primaries, one of which has a replica. All have an append-only file."""

from ..lab import HOST, Lab
from .redis import Redis

SLOTS = 16_384
NODE_TIMEOUT_MS = 4000
"""How long a primary is silent before its replica takes over. It must outlast the stalls."""


class Cluster:
    def __init__(self, lab: Lab) -> None:
        self._bus_ports = [lab.free_port() for _ in range(4)]
        self._members = [_start(lab, port) for port in self._bus_ports]
        *self.primaries, self.replica = self._members
        for index, primary in enumerate(self.primaries):
            first, end = index * SLOTS // 3, (index + 1) * SLOTS // 3
            primary.run("CLUSTER", "ADDSLOTSRANGE", first, end - 1)
            primary.run("CLUSTER", "SET-CONFIG-EPOCH", index + 1)
        for member, bus_port in zip(self._members, self._bus_ports, strict=True):
            for other in self._members:
                other.run("CLUSTER", "MEET", HOST, member.port, bus_port)
        follow = ("CLUSTER", "REPLICATE", _id(self.primaries[0]))
        self.replica.process.wait_until("follow", lambda: self.replica.run(*follow) == "OK")
        self.replica.process.wait_until("form a Cluster", self._is_formed)
        self.url = "redis+cluster://" + ",".join(f"{HOST}:{one.port}" for one in self.primaries)

    def fail_over(self) -> None:
        """Kills the first primary, waits for its replica to be elected, and starts it again."""
        dead, heir = self.primaries[0], self.replica
        dead.process.kill()
        heir.process.wait_until("take over", lambda: "role:master" in heir.run("INFO"))
        dead.restart()
        self.primaries[0], self.replica = heir, dead
        dead.process.wait_until("follow", self._is_formed)

    def reshard(self, slots: int) -> None:
        """Moves slots that have keys from the second primary to the third, as redis-cli does."""
        _, source, target = self.primaries
        source_id, target_id = _id(source), _id(target)
        used = sorted(
            {source.run("CLUSTER", "KEYSLOT", key) for key in source.run("KEYS", "*:q:*")}
        )
        for slot in used[:slots]:
            target.run("CLUSTER", "SETSLOT", slot, "IMPORTING", source_id)
            source.run("CLUSTER", "SETSLOT", slot, "MIGRATING", target_id)
            while keys := source.run("CLUSTER", "GETKEYSINSLOT", slot, 10):
                source.run("MIGRATE", HOST, target.port, "", 0, 60_000, "KEYS", *keys)
            for primary in (target, source):
                primary.run("CLUSTER", "SETSLOT", slot, "NODE", target_id)

    def _is_formed(self) -> bool:
        return "master_link_status:up" in self.replica.run("INFO") and all(
            "cluster_state:ok" in member.run("CLUSTER", "INFO")
            and "slave" in member.run("CLUSTER", "NODES")
            for member in self._members
        )


def one_primary(lab: Lab) -> Redis:
    """A Cluster of one server with no persistence, to measure what a Cluster's slots cost."""
    server = Redis(lab, "--cluster-enabled", "yes", "--cluster-port", str(lab.free_port()))
    server.run("CLUSTER", "ADDSLOTSRANGE", 0, SLOTS - 1)
    server.process.wait_until("form", lambda: "cluster_state:ok" in server.run("CLUSTER", "INFO"))
    server.url = server.url.replace("redis", "redis+cluster")
    return server


def _start(lab: Lab, bus_port: int) -> Redis:
    return Redis(
        lab,
        *("--cluster-enabled", "yes", "--cluster-port", str(bus_port)),
        *("--cluster-node-timeout", str(NODE_TIMEOUT_MS), "--cluster-require-full-coverage", "no"),
        *("--appendonly", "yes", "--repl-diskless-sync-delay", "0"),
    )


def _id(member: Redis) -> str:
    return str(member.run("CLUSTER", "MYID"))
