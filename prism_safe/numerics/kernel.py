"""Compilation of the hot loops."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
from numba.core.registry import cpu_target

from prism_safe.numerics.kernel_cache import KernelCache
from prism_safe.support.limits import interruptible

Function = TypeVar("Function", bound=Callable[..., Any])

_BRIEF_TRANSITIONS = 50_000  # on a smaller graph, even the most sweeps that a kernel makes take a moment


def kernel(function: Function) -> Function:
    """Compile a function when it is first called."""
    return _compiled(function)


def inner_kernel(function: Function) -> Function:
    """Compile a step of a hot loop into its callers, which spares counting references to its arrays."""
    return _compiled(function, inline="always")


def sweeping(function: Function) -> Function:
    """For a kernel that sweeps its first argument, a graph, many times: the run's deadline does not wait for it."""

    def call(g: Any, *arguments: Any, **keywords: Any) -> Any:
        work = partial(function, g, *arguments, **keywords)
        return interruptible(work) if len(g.targets) > _BRIEF_TRANSITIONS else work()

    return cast(Function, call)


def _compiled(function: Function, **options: object) -> Function:
    dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
    if not numba.config.DISABLE_JIT:
        dispatcher._cache = KernelCache(f"{function.__module__}.{function.__name__}")
        compile_for = (
            dispatcher._compile_for_args
        )  # compiling takes seconds, which a deadline does not wait for
        dispatcher._compile_for_args = lambda *arguments: interruptible(partial(compile_for, *arguments))
    return cast(Function, dispatcher)


def warm_up() -> None:
    """numba needs a third of a second before its first kernel. This lets a waiting caller spend it early."""
    cpu_target.target_context.refresh()
