"""The soak's callers beside its main load."""

import http.client
import threading
import time
from collections import Counter
from contextlib import closing

from ..client import TIMEOUT_SECONDS
from ..lab import HOST
from ..workload import KEY_HEADER, key

PAUSE_SECONDS = 0.005
"""Keeps a client that is answered at once within its rate."""


class RepeatingClient:
    """Sends one request after another, each on a new connection, until it is stopped."""

    def __init__(self, port: int, method: str, path: str, status: int, body: str = "") -> None:
        self.outcomes: Counter[str] = Counter()
        """`expected`, or else what went wrong."""
        self.may_begin = threading.Event()
        self.has_response = threading.Event()
        """Set from a response's head to its end."""
        self._port, self._request, self._expected = port, (method, path), (status, body)
        self._is_stopped = False
        self._thread = threading.Thread(target=self._run, daemon=True)
        self.may_begin.set()
        self._thread.start()

    def stop(self) -> None:
        self._is_stopped = True
        self.may_begin.set()
        self._thread.join()

    @property
    def unexpected(self) -> int:
        return self.outcomes.total() - self.outcomes["expected"]

    def _run(self) -> None:
        while self.may_begin.wait() and not self._is_stopped:
            try:
                self.outcomes[self._ask()] += 1
            except (OSError, http.client.HTTPException) as error:
                self.outcomes[type(error).__name__] += 1
            self.has_response.clear()
            time.sleep(PAUSE_SECONDS)

    def _ask(self) -> str:
        connection = http.client.HTTPConnection(HOST, self._port, timeout=TIMEOUT_SECONDS)
        with closing(connection):
            connection.request(*self._request, headers={KEY_HEADER: key(0)})
            response = connection.getresponse()
            self.has_response.set()
            status, body = self._expected
            is_expected = response.status == status and response.read().decode().startswith(body)
            return "expected" if is_expected else str(response.status)
