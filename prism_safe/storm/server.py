"""The child process's side of `worker`: it runs the functions that it is sent, one after another."""

from __future__ import annotations

import importlib
import os
import socket
import sys

from prism_safe.storm import channel, failures
from prism_safe.support.errors import Error


def serve(descriptor: int) -> None:
    """Answer requests until the parent goes."""
    connection = socket.socket(fileno=descriptor)
    sys.set_int_max_str_digits(0)  # exact results cross to and from Storm as text
    _warm_up()
    while True:
        try:
            channel.send(connection, _answer(*channel.receive(connection)))
        except (EOFError, ConnectionError):
            os._exit(0)


def _answer(function: str, arguments: tuple) -> list[bytes | memoryview]:
    """Run a function, and return the encoded reply: its value, an error, and Storm's own words for that error."""
    try:
        module, _, name = function.partition(":")
        return channel.encode((getattr(importlib.import_module(module), name)(*arguments), None, None))
    except Error as error:
        return channel.encode((None, error, None))
    except Exception as error:
        return channel.encode((None, failures.of_exception(error), f"{type(error).__name__}: {error}"))


def _warm_up() -> None:
    """Import Storm before the first request comes, and turn its log off."""
    try:
        import numpy  # noqa: F401
        from stormpy import developer
    except (ImportError, MemoryError):
        return  # the first request meets the same error, and reports it
    developer.set_log_level(developer.LogLevel.OFF)
