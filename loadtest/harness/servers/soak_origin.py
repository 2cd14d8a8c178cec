"""The soak's origin: nginx in HTTP/1.1 and HTTP/2, with routes that are slow, stream and crash."""

import time

from ..lab import HOST, Lab
from . import nginx

SLOW_PATH, STREAM_PATH, CRASH_PATH = "/slow", "/stream", "/crash"
SLOW_BODY = "data: an event\n\n" * 150
"""What the slow route and the stream send, over about two seconds."""
FLUSH_SECONDS = 0.1


class SoakOrigin:
    def __init__(self, lab: Lab) -> None:
        folder, http2_port = lab.folder(), lab.free_port()
        (folder / "body").write_text(SLOW_BODY)
        self._served = folder / "served"
        http = """
            log_format mark '.';
            map $status $is_served { 200 1; }
        """
        server = f"""
            listen {HOST}:{http2_port} http2;
            keepalive_requests 1000;  # nginx's default
            access_log "{self._served}" mark buffer=64k
                flush={round(FLUSH_SECONDS * 1000)}ms if=$is_served;
            location / {{ return 200 '{{"id":42,"name":"an item","in_stock":true}}'; }}
            location = {CRASH_PATH} {{ return 444; }}
            location = {SLOW_PATH} {{ alias "{folder}/body"; limit_rate 1000; }}
            location = {STREAM_PATH} {{
                alias "{folder}/body";
                limit_rate 1000;
                default_type text/event-stream;
                ssi on;  # so that no length is stated
                ssi_types text/event-stream;
            }}
        """
        http1_port = nginx.start(lab, "the origin", lab.cores.load, http, server).port
        self._ports = {"http1": http1_port, "http2": http2_port}

    def setting(self, protocol: str) -> str:
        """The policy's line that leads here."""
        return f"origin: {{ url: 'http://{HOST}:{self._ports[protocol]}', protocol: {protocol} }}"

    def served(self) -> int:
        """Requests answered with 200."""
        time.sleep(5 * FLUSH_SECONDS)
        return self._served.stat().st_size // len(".\n")
