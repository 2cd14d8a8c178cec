"""A Redis on the load's core, and what it says it has done."""

import re
from dataclasses import dataclass

from ..client import connect
from ..lab import HOST, Lab

_SCRIPT_COMMANDS = {"eval", "evalsha", "eval_ro", "evalsha_ro", "fcall", "fcall_ro"}


@dataclass(frozen=True)
class Work:
    scripts: int
    commands: int
    """All others, whether a client sent them or a script ran them."""
    cpu_seconds: float


class Redis:
    def __init__(self, lab: Lab) -> None:
        self._port = lab.free_port()
        self.url = f"redis://{HOST}:{self._port}"
        options = ["--bind", HOST, "--port", str(self._port), "--save", ""]
        process = lab.start("Redis", [lab.tools["redis-server"], *options], lab.cores.load)
        process.wait_until("answer", lambda: "redis_version" in self._info())

    def work(self) -> Work:
        info = self._info()
        calls = {name: int(n) for name, n in re.findall(r"cmdstat_(\S+):calls=(\d+)", info)}
        calls.pop("info", None)
        scripts = sum(calls.pop(name, 0) for name in _SCRIPT_COMMANDS)
        cpu = sum(map(float, re.findall(r"used_cpu_(?:sys|user):([\d.]+)", info)))
        return Work(scripts, sum(calls.values()), cpu)

    def _info(self) -> str:
        with connect(self._port) as connection, connection.makefile("rb") as reply:
            connection.sendall(b"INFO all\r\nQUIT\r\n")
            return reply.read().decode()
