"""How a model that was found in an environment or a function relates to that system's own states and steps."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from prism_safe.model.variables import Variables
from prism_safe.support.arrays import Floats
from prism_safe.support.errors import Error

REWARD = "reward"  # the structure with the system's own rewards


class Step(NamedTuple):
    """One step of the system, as the functions of labels and costs get it. The states are in the user's form."""

    state: Any
    action: Any
    successor: Any
    reward: float
    terminated: bool
    info: Mapping[str, Any]


@dataclass(frozen=True)
class StepFunctions:
    """The user's functions. Without one for the `state`, that is the observation."""

    state: Callable[[Any], Any] | None = None
    labels: Mapping[str, Callable[[Step], object]] = field(default_factory=dict)
    costs: Mapping[str, Callable[[Step], float]] = field(default_factory=dict)

    @property
    def are_lost(self) -> bool:
        """Whether the functions of the labels were left behind in another process."""
        return _lost in self.labels.values()

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle them as cloudpickle does, which takes lambdas too. If that fails, they are left behind."""
        with suppress(Exception):
            import cloudpickle

            return pickle.loads, (cloudpickle.dumps(_Rebuilt((self.state, self.labels, self.costs))),)
        return StepFunctions, (
            self.state and _lost,
            dict.fromkeys(self.labels, _lost),
            dict.fromkeys(self.costs, _lost),
        )


class _Rebuilt(NamedTuple):
    fields: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return StepFunctions, self.fields


def _lost(_: object) -> Any:
    raise Error(
        "the functions of this problem could not be pickled with it; make the problem in this process"
    )


@dataclass(frozen=True, eq=False)
class Origin:
    """A state of such a model is the system's, then a flag for each label of the last step, and then one for the end.

    Attributes:
        variables: What turns a state of the system into the values of the first variables.
        actions: Each action in the user's form, by its name in the model.
        flags: The variable of each label, and of "done".
        horizon: The most steps of an episode, if there is a limit.
        rewards: The system's reward on each transition, or None if the state does not fix it.
        varying_rewards: Those of a transition that stands for outcomes with different rewards.
        wrappers: If the model was found by exploring, the names of the environment's wrappers, from the outside in.
        dynamics: Those of them that could change its steps, and so are part of the model.
        is_table: Whether it is the innermost environment's own table.
    """

    variables: Variables
    functions: StepFunctions
    actions: Mapping[str, Any]
    flags: Mapping[str, str]
    horizon: int | None
    rewards: Floats | None
    varying_rewards: Mapping[int, tuple[float, ...]]
    wrappers: tuple[str, ...] | None = None
    dynamics: tuple[str, ...] = ()
    is_table: bool = False
