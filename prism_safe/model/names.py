"""From the user's words to the model's numbers: states by their values, and choices by their names."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from prism_safe.model.model import Model
from prism_safe.support.arrays import Ints
from prism_safe.support.errors import Error
from prism_safe.support.wording import listing, suggestion

UNNAMED = "[]"
GIVING_UP = "!"  # follows the name of an action with which a scheduler gives up on a success

_STATES: WeakKeyDictionary[Model, dict[tuple[Any, ...], int]] = WeakKeyDictionary()
_ACTIONS: WeakKeyDictionary[Model, tuple[tuple[str, ...], Ints]] = WeakKeyDictionary()


def state_numbers(model: Model) -> dict[tuple[Any, ...], int]:
    """Return the number of each state, keyed by its values in the order of the variables."""
    if model not in _STATES:
        rows = zip(*(values.tolist() for values in model.variables.values()), strict=True)
        _STATES[model] = dict(zip(rows, range(model.mdp.states), strict=False)) or {(): 0}
    return _STATES[model]


def find_state(model: Model, valuation: Mapping[str, Any]) -> int:
    """Return the state with these values, or raise an `Error` that says what is wrong with them."""
    given = valuation
    if model.defaults and isinstance(valuation, Mapping):
        valuation = {**model.defaults, **valuation}
    try:
        if len(valuation) == len(model.variables):
            return state_numbers(model)[tuple(valuation[name] for name in model.variables)]
    except (LookupError, TypeError):
        # A state may always be entered with a label, as a puddle is with "wet". Then that need not be said.
        if (
            model.origin
            and isinstance(given, Mapping)
            and all(np.isscalar(one) for one in given.values())
            and valuation.keys() == model.variables.keys()
        ):
            fits = np.logical_and.reduce([model.variables[name] == value for name, value in given.items()])
            if np.count_nonzero(fits) == 1:
                return int(fits.argmax())
    raise Error(_fault(model, valuation))


def check_start(model: Model, state: int) -> None:
    """Raise an `Error` unless the state in which an environment starts is a start state of the model."""
    if state not in (starts := model.initial_distribution):
        others = f" or one of {len(starts) - 1:,} others" * (len(starts) > 1)
        raise Error(
            f"the environment starts in {model.describe(state)}, but {model.name} starts in "
            f"{model.describe(next(iter(starts)))}{others}; the guarantee holds only if they agree"
        )


def _fault(model: Model, valuation: Mapping[str, Any]) -> str:
    """Return a message that says why a valuation names no state."""
    variables = f"the variables are {listing(model.variables)}"
    if not isinstance(valuation, Mapping):
        return f"a state is a mapping from variables to values, not {valuation!r}; {variables}"
    for name in valuation:
        if name not in model.variables:
            remedy = suggestion(str(name), model.variables, variables)
            return f"{model.name} has no variable {name!r}; {remedy}"
    if missing := [name for name in model.variables if name not in valuation]:
        return f"the state has no value for {listing(missing)}; in {model.name} {variables}"
    values = ", ".join(f"{name}={_shown(valuation[name])}" for name in model.variables)
    return f"{model.name} has no reachable state ({values}); check the values and the constants"


def _shown(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    return str(value) if isinstance(value, np.generic) else repr(value)


def action_numbers(model: Model) -> tuple[tuple[str, ...], Ints]:
    """Return names that tell all choices of a state apart, and for each choice the number of its name.

    A choice without an action is `[]`. Where choices of one state share a name, they are `go#1`, `go#2`, ...
    """
    if model not in _ACTIONS:
        keys = model.mdp.sources.astype(np.int64) * len(model.action_names) + model.actions
        order = np.argsort(keys, kind="stable")
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        sizes = np.diff(firsts, append=len(keys))
        ranks = np.empty_like(keys)
        ranks[order] = (np.arange(len(keys)) - np.repeat(firsts, sizes) + 1) * np.repeat(sizes > 1, sizes)
        width = int(ranks.max()) + 1
        kinds, numbers = np.unique(model.actions.astype(np.int64) * width + ranks, return_inverse=True)
        pairs = (divmod(kind, width) for kind in kinds.tolist())
        names = tuple((model.action_names[a] or UNNAMED) + (f"#{rank}" if rank else "") for a, rank in pairs)
        _ACTIONS[model] = names, numbers.astype(np.int32)
    return _ACTIONS[model]


def action_name(model: Model, choice: int) -> str:
    """Return the name that tells a choice from the others of its state, such as `go` or `go#2`."""
    names, numbers = action_numbers(model)
    return names[numbers[choice]]


def find_choice(model: Model, state: int, action: str | int) -> int:
    """Return the choice of a state that has this name. The actions of a table are named by their numbers."""
    choices = {action_name(model, choice): choice for choice in model.mdp.choices_of(state)}
    if isinstance(action, str | int | np.integer) and (name := str(action) or UNNAMED) in choices:
        return choices[name]
    raise Error(f"state {model.describe(state)} has no action {action!r}; its actions are {listing(choices)}")


def unused(name: str, taken: Any) -> str:
    """Return `name`, with as many underscores before it as it takes not to be among the `taken` names."""
    return unused(f"_{name}", taken) if name in taken else name
