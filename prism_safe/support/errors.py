"""The exceptions. Everything that input can cause is an `Error`."""

from __future__ import annotations

from typing import Any

MORE_MEMORY = "use smaller constants, or give the process more memory"
OUT_OF_MEMORY = f"out of memory; {MORE_MEMORY}"


class Error(Exception):
    """Bad input or usage. The message names the place, the cause and the remedy.

    Attributes:
        result: What `learn`, `solve` or `shield` had found when this error ended it under way; else None.

    Example:
        >>> try:
        ...     prism_safe.load("conflict.prism", constants="N=3")
        ... except prism_safe.Error as error:
        ...     print(error)  # doctest: +ELLIPSIS
        constants: there is no constant 'N'; ...
    """

    result: Any = None


class LimitReached(Error):
    """A limit on time or work ended a step before it had an answer.

    Example:
        >>> try:
        ...     prism_safe.load("conflict.prism", max_states=2)
        ... except prism_safe.LimitReached as error:
        ...     print(error)  # doctest: +ELLIPSIS
        /...conflict.prism: the model has more than 2 states; raise max_states, ...
    """


class StormFailure(Error):
    """Storm refused a task, ran out of memory or crashed."""


class Infeasible(Error):
    """No shield exists. The message says why.

    Example:
        >>> try:
        ...     prism_safe.shield(prism_safe.load("conflict.prism"), require=["a", "c"])
        ... except prism_safe.Infeasible as error:
        ...     print(error)  # doctest: +ELLIPSIS
        No shield can meet require='a', require='c' together: ...
    """
