"""The decorators that compile hot loops, the *kernels*, with numba."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numba

from prism_safe.numerics.kernel_cache import attach
from prism_safe.support.limits import interruptible
from prism_safe.support.wording import Waiting

Function = TypeVar("Function", bound=Callable[..., Any])

BRIEF_TRANSITIONS = 50_000  # on a smaller graph, even the most sweeps that a kernel makes take a moment
# A kernel that names none of these need not count references, and that is a third of the time to compile it.
_ALLOCATING = {"copy", "empty", "full", "ones", "zeros"}


def kernel(function: Function) -> Function:
    """Compile a function when it is first called."""
    return _compiled(function)


def inner_kernel(function: Function) -> Function:
    """Compile a step of a hot loop into its callers, which spares counting references to its arrays."""
    return _compiled(function, inline="always")


def sub_kernel(function: Function) -> Function:
    """Compile a function that only kernels call. Python must not, since it has no entry for that."""
    return _compiled(function, no_cpython_wrapper=True)


def in_python(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a kernel's own Python function, which also takes exact numbers."""
    return getattr(function, "py_func", function)


def sweeping(function: Function) -> Function:
    """Make a kernel `interruptible` on large graphs. It is for one that sweeps its first argument many times."""

    @wraps(function, updated=())
    def call(g: Any, *arguments: Any, **keywords: Any) -> Any:
        work = partial(function, g, *arguments, **keywords)
        return interruptible(work) if len(g.targets) > BRIEF_TRANSITIONS else work()

    return cast(Function, call)


def for_types_of(function: Function, *examples: Any) -> Function:
    """Return a kernel's code for exactly the types of the examples, which spares each call the slow dispatch."""
    compile_for = getattr(function, "compile", None)
    code = compile_for and compile_for(tuple(map(numba.typeof, examples)))
    return cast(Function, code) if callable(code) else function


def _compiled(function: Function, **options: Any) -> Function:
    allocates = not _ALLOCATING.isdisjoint(function.__code__.co_names)
    options |= {"_nrt": allocates, "no_cfunc_wrapper": True}
    options = {name: value for name, value in options.items() if name == "inline" or _is_an_option(name)}
    dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
    if not numba.config.DISABLE_JIT:
        attach(dispatcher, f"{function.__module__}.{function.__name__}")
    if compile_for := getattr(dispatcher, "_compile_for_args", None):

        def compile_meanwhile(*arguments: Any) -> Any:
            """Compile in a thread, since that takes seconds and a deadline must not wait for it."""
            try:
                return interruptible(partial(compile_for, *arguments))
            finally:
                Waiting.reason = None

        dispatcher._compile_for_args = compile_meanwhile
    return cast(Function, dispatcher)


def _is_an_option(name: str) -> bool:
    """Return whether this numba has a private option. Those used here only shorten compilation."""
    try:
        from numba.core.registry import cpu_target

        return hasattr(cpu_target.options, name)
    except (ImportError, AttributeError):
        return False


def warm_up() -> None:
    """Set up numba's runtime now, while the caller is waiting anyway, and not before the first kernel."""
    with suppress(ImportError, AttributeError, TypeError):
        from numba.core.registry import cpu_target
        from numba.core.runtime import rtsys

        rtsys.initialize(cpu_target.target_context)
        importlib.import_module("numba.np.arrayobj")
