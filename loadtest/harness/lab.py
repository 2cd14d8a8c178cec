"""One case's temporary folder and processes, all gone when the case ends."""

import os
import socket
import subprocess
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from .machine import Cores
from .process import Process
from .tools import Tools

HOST = "127.0.0.1"


@dataclass(frozen=True)
class Lab:
    tools: Tools
    cores: Cores
    root: Path
    cleanup: ExitStack
    ports: set[int] = field(default_factory=set)

    def folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.root))

    def free_port(self) -> int:
        while True:
            with socket.create_server((HOST, 0)) as listener:
                port: int = listener.getsockname()[1]
            if port not in self.ports:
                self.ports.add(port)
                return port

    def start(
        self,
        name: str,
        command: Sequence[str | Path],
        core: int | Cores,
        env: Mapping[str, str] | None = None,
    ) -> Process:
        """Call from the main thread: the process is killed when the thread that started it ends."""
        log = self.folder() / "log"
        # HEADGATE_* variables would override the policy under test.
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("HEADGATE_")}
        cores = f"{core.proxy},{core.load}" if isinstance(core, Cores) else str(core)
        pinned: list[str | Path] = [self.tools["taskset"], "--cpu-list", cores, *command]
        with log.open("wb") as output:
            child = subprocess.Popen(
                [self.tools["setpriv"], "--pdeathsig", "KILL", *pinned],
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                cwd=log.parent,
                env={**inherited, **(env or {})},
            )
        process = Process(name, self.cleanup.enter_context(child), log)
        self.cleanup.callback(process.kill)
        return process


@contextmanager
def open_lab(tools: Tools, cores: Cores) -> Iterator[Lab]:
    with tempfile.TemporaryDirectory(prefix="headgate-loadtest-") as root, ExitStack() as cleanup:
        yield Lab(tools, cores, Path(root), cleanup)
