"""Moves one large body through a proxy to a slow reader, playing both the caller and the origin."""

import time
from concurrent.futures import ThreadPoolExecutor
from socket import socket

from .client import TIMEOUT_SECONDS, connect
from .errors import expect
from .process import MIB
from .workload import KEY_HEADER, key

STALL_SECONDS = 2
BYTES_PER_SECOND = 400 * MIB
_REQUEST = f"/body HTTP/1.1\r\nHost: api.test\r\n{KEY_HEADER}: {key(0)}"
_OK = "HTTP/1.1 200 OK"


def upload(port: int, listener: socket, size: int) -> None:
    with connect(port) as caller, ThreadPoolExecutor() as pool:
        sending = pool.submit(_send, caller, f"PUT {_REQUEST}", size)
        with _accept(listener) as origin:
            _receive(origin, "PUT", size)
            sending.result()
            _send(origin, _OK, 0)
            _receive(caller, _OK, 0)


def download(port: int, listener: socket, size: int) -> None:
    with ThreadPoolExecutor() as pool, connect(port) as caller:
        _send(caller, f"GET {_REQUEST}", 0)
        with _accept(listener) as origin:
            _receive(origin, "GET", 0)
            sending = pool.submit(_send, origin, _OK, size)
            _receive(caller, _OK, size)
            sending.result()


def _accept(listener: socket) -> socket:
    listener.settimeout(TIMEOUT_SECONDS)
    connection, _ = listener.accept()
    connection.settimeout(TIMEOUT_SECONDS)
    return connection


def _send(connection: socket, head: str, size: int) -> None:
    connection.sendall(f"{head}\r\nContent-Length: {size}\r\n\r\n".encode())
    block = memoryview(bytes(MIB))
    for sent in range(0, size, MIB):
        connection.sendall(block[: size - sent])


def _receive(connection: socket, start: str, size: int) -> None:
    """Reads no body at first, then reads at a set pace: a proxy that buffers would fill up."""
    with connection.makefile("rb") as stream:
        first = stream.readline().decode()
        expect(first.startswith(start), f"expected {start}, got {first!r}")
        while stream.readline().strip():
            pass
        begin, received, block = time.monotonic() + STALL_SECONDS, 0, memoryview(bytearray(MIB))
        while received < size:
            time.sleep(max(0, begin + received / BYTES_PER_SECOND - time.monotonic()))
            count = stream.readinto(block[: size - received])
            expect(count > 0, f"the body ended after {received} of {size} bytes")
            received += count
