"""The machine under the test: its cores, its limits and what to say about it."""

import os
import platform
import re
import resource
from dataclasses import dataclass
from pathlib import Path

from .errors import expect


@dataclass(frozen=True)
class Cores:
    proxy: int
    load: int
    """Shared by everything but the proxy."""


def choose_cores() -> Cores:
    allowed = sorted(os.sched_getaffinity(0))
    expect(len(allowed) > 1, "this needs two cores, one for the proxy and one for the load")
    *others, proxy = allowed
    # Two hardware threads of one core would slow each other down.
    apart = [core for core in others if _siblings(core) != _siblings(proxy)]
    return Cores(proxy, (apart or others)[0])


def raise_file_limit() -> None:
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


def describe() -> dict[str, str | int | None]:
    model = re.search(r"^model name\s*: (.+)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    return {
        "cpu": model[1] if model else platform.machine(),
        "cores": os.cpu_count(),
        "kernel": f"{platform.system()} {platform.release().partition('-')[0]}",
    }


def _siblings(core: int) -> str:
    file = Path(f"/sys/devices/system/cpu/cpu{core}/topology/thread_siblings_list")
    return file.read_text() if file.exists() else str(core)
