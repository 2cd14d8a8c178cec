"""A log reader that can stall."""

import os
import threading
from pathlib import Path

from .lab import Lab


class StallingReader:
    """Copies a named pipe to a file, while `reading` is set."""

    def __init__(self, lab: Lab, copy_to: Path, reading: threading.Event) -> None:
        self.path = lab.folder() / "pipe"
        os.mkfifo(self.path)
        threading.Thread(target=self._copy, args=(copy_to, reading), daemon=True).start()

    def _copy(self, target: Path, reading: threading.Event) -> None:
        with self.path.open("rb", buffering=0) as pipe, target.open("ab", buffering=0) as copy:
            while reading.wait() and (data := pipe.read(1 << 16)):
                copy.write(data)
