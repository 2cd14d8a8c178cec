"""Single requests to the servers that a load test started."""

import http.client
import socket
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass

from .lab import HOST

TIMEOUT_SECONDS = 60


@dataclass(frozen=True)
class Answer:
    status: int
    headers: http.client.HTTPMessage
    body: str


def get(port: int, path: str, headers: Mapping[str, str] | None = None) -> Answer:
    with closing(http.client.HTTPConnection(HOST, port, timeout=TIMEOUT_SECONDS)) as connection:
        connection.request("GET", path, headers=headers or {})
        response = connection.getresponse()
        return Answer(response.status, response.headers, response.read().decode())


def connect(port: int) -> socket.socket:
    return socket.create_connection((HOST, port), TIMEOUT_SECONDS)


def listens(port: int) -> bool:
    with connect(port):
        return True
