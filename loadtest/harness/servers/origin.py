"""The origin: an nginx on the load's core that answers at once and counts what it served."""

from ..client import get
from ..lab import Lab
from . import nginx

ECHO_PATH = "/echo"
"""Answers with the X-Forwarded-For and the account that it was sent."""
TIMED_PATH = "/timed/"
"""Requests below this have their arrival recorded."""
LARGE_PATH = "/large"
"""Answers with 1 MiB."""
EVENTS_PATH = "/events"
"""Answers with 100 server-sent events, in chunks. The last reports the usage."""
EVENTS = (
    'data: {"id":"c1","choices":[{"index":0,"delta":{"content":"a word"}}],"usage":null}\n\n' * 99
    + 'data: {"id":"c1","choices":[],"usage":{"total_tokens":99}}\n\n'
)


class Origin:
    def __init__(self, lab: Lab) -> None:
        self._arrivals = lab.folder() / "arrivals"
        self._status_requests = 0
        files = lab.folder()
        (files / LARGE_PATH[1:]).write_bytes(bytes(1 << 20))
        (files / EVENTS_PATH[1:]).write_text(EVENTS)
        locations = f"""
            default_type application/json;
            location / {{ return 200 '{{"id":42,"name":"an item","in_stock":true}}'; }}
            location = {LARGE_PATH} {{ root "{files}"; sendfile on; }}
            location = {EVENTS_PATH} {{
                root "{files}";
                default_type text/event-stream;
                ssi on;  # so that no length is stated
                ssi_types text/event-stream;
            }}
            location = /status {{ stub_status; }}
            location = {ECHO_PATH} {{
                return 200 "$http_x_forwarded_for $http_x_headgate_account";
            }}
            location {TIMED_PATH} {{
                access_log "{self._arrivals}" arrival;
                return 200 '{{}}';
            }}
        """
        log_format = "log_format arrival '$uri $msec';"
        self.server = nginx.start(lab, "the origin", lab.cores.load, log_format, locations)
        self.port = self.server.port

    def served(self) -> int:
        self._status_requests += 1
        _accepted, _handled, requests = get(self.port, "/status").body.splitlines()[2].split()
        return int(requests) - self._status_requests

    def arrivals(self, path: str) -> list[int]:
        """In Unix milliseconds."""
        # nginx logs a request after answering it, and before it takes up the next.
        self.served()
        lines = (line.split() for line in self._arrivals.read_text().splitlines())
        return [int(time.replace(".", "")) for logged, time in lines if logged == path]
