"""Compilation of the hot loops. Compiled code is cached on disk, so only the first run waits for it."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.registry import cpu_target

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function. A kernel calls kernels of its own file only: the cache tracks no others."""
    return _compiled(function)


def inner_kernel(function: Function) -> Function:
    """Compile a step of a hot loop into its callers, which spares counting references to its arrays."""
    return _compiled(function, inline="always")


def _compiled(function: Function, **options: object) -> Function:
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function))
    except RuntimeError:  # no folder can take the cache
        return cast(Function, numba.njit(nogil=True, error_model="numpy", **options)(function))


def warm_up() -> None:
    """numba needs a third of a second before its first kernel. This lets a waiting caller spend it early."""
    cpu_target.target_context.refresh()


class _CompileNotice(event.Listener):
    """Says once what the first run is waiting for."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("prism_safe."):
            self.said = True
            logging.getLogger("prism_safe").warning(
                "compiling the numerical kernels; they are cached, so only the first run waits for this"
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
