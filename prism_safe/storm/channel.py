"""Python objects over a socket. The data of numpy arrays goes across without being copied into the pickle."""

from __future__ import annotations

import pickle
import socket
import struct
from typing import Any

from prism_safe.support.limits import NEVER, Deadline

_LENGTH = struct.Struct("<Q")
_PATIENCE = 0.25  # seconds between looks at the deadline, and at signals that another thread received


def encode(message: object) -> list[bytes | memoryview]:
    """Return the pieces to send for a message: its pickle after a length, and then the data of each array."""
    buffers: list[pickle.PickleBuffer] = []
    body = pickle.dumps(message, protocol=5, buffer_callback=buffers.append)
    views = [buffer.raw() for buffer in buffers]
    head = pickle.dumps((body, [view.nbytes for view in views]))
    return [_LENGTH.pack(len(head)) + head, *views]


def send(connection: socket.socket, pieces: list[bytes | memoryview], deadline: Deadline = NEVER) -> None:
    """Send the pieces that `encode` made, and check the deadline while waiting."""
    connection.settimeout(_PATIENCE)
    for piece in pieces:
        rest = memoryview(piece)
        while rest:
            try:
                rest = rest[connection.send(rest) :]
            except TimeoutError:
                deadline.check()


def receive(connection: socket.socket, deadline: Deadline = NEVER) -> Any:
    """Return the next message, or raise `EOFError` if the other side has gone."""
    connection.settimeout(_PATIENCE)
    (length,) = _LENGTH.unpack(_read(connection, _LENGTH.size, deadline))
    body, sizes = pickle.loads(_read(connection, length, deadline))
    return pickle.loads(body, buffers=[_read(connection, size, deadline) for size in sizes])


def _read(connection: socket.socket, size: int, deadline: Deadline) -> bytearray:
    data = bytearray(size)
    rest = memoryview(data)
    while rest:
        try:
            count = connection.recv_into(rest)
        except TimeoutError:
            deadline.check()
            continue
        if count == 0:
            raise EOFError
        rest = rest[count:]
    return data
