"""A Redis on the load's core, the commands that the load tests send it, and the work it reports."""

import re
import signal
import time
from dataclasses import dataclass
from typing import Any, BinaryIO

from ..client import connect
from ..errors import LoadTestError
from ..lab import HOST, Lab
from ..process import Process

_SCRIPT_COMMANDS = {"eval", "evalsha", "eval_ro", "evalsha_ro", "fcall", "fcall_ro"}


@dataclass(frozen=True)
class Work:
    scripts: int
    commands: int
    """All others, whether a client sent them or a script ran them."""
    cpu_seconds: float


class RedisError(OSError):
    """An error reply. Like a refused connection, it means "not yet" to `Process.wait_until`."""


class Redis:
    def __init__(self, lab: Lab, *options: str) -> None:
        self.port = lab.free_port()
        self.url = f"redis://{HOST}:{self.port}"
        self._lab = lab
        place = ["--bind", HOST, "--port", str(self.port), "--dir", str(lab.folder())]
        self._options = [*place, "--save", "", *options]
        self.process = self._start()

    def restart(self) -> None:
        """Kills it if it is running, and starts it on the same port and files."""
        self.process.kill()
        self.process = self._start()

    def stall(self, seconds: float) -> None:
        self.process.child.send_signal(signal.SIGSTOP)
        time.sleep(seconds)
        self.process.child.send_signal(signal.SIGCONT)

    def run(self, *words: str | int) -> Any:  # noqa: ANN401  Each command has its own reply.
        encoded = [str(word).encode() for word in words]
        parts = b"".join(b"$%d\r\n%b\r\n" % (len(word), word) for word in encoded)
        with connect(self.port) as connection, connection.makefile("rb") as reply:
            connection.sendall(b"*%d\r\n%b" % (len(encoded), parts))
            return _read(reply)

    def work(self) -> Work:
        info = self.run("INFO", "all")
        calls = {name: int(n) for name, n in re.findall(r"cmdstat_(\S+):calls=(\d+)", info)}
        calls.pop("info", None)
        scripts = sum(calls.pop(name, 0) for name in _SCRIPT_COMMANDS)
        cpu = sum(map(float, re.findall(r"used_cpu_(?:sys|user):([\d.]+)", info)))
        return Work(scripts, sum(calls.values()), cpu)

    def _start(self) -> Process:
        lab = self._lab
        process = lab.start("Redis", [lab.tools["redis-server"], *self._options], lab.cores.load)
        process.wait_until("answer", lambda: self.run("PING") == "PONG")
        return process


def _read(reply: BinaryIO) -> object:
    line = reply.readline().decode().rstrip()
    kind, rest = line[:1], line[1:]
    if kind in ("-", ""):
        raise RedisError(rest or "Redis closed the connection")
    if kind == "+":
        return rest
    if kind == ":":
        return int(rest)
    if kind == "$":
        return None if rest == "-1" else reply.read(int(rest) + 2)[:-2].decode()
    if kind == "*":
        return [_read(reply) for _ in range(int(rest))]
    raise LoadTestError(f"Redis replied {line!r}")
