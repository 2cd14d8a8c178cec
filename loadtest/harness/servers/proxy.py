"""What every running proxy has."""

from dataclasses import dataclass

from ..process import Process


@dataclass(frozen=True)
class Proxy:
    process: Process
    port: int
