"""A problem as a Gymnasium environment."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray

from prism_safe.gym.adversary import Harmful, worst_choices
from prism_safe.model.model import Valuation
from prism_safe.model.names import action_name
from prism_safe.model.problem import Problem, Safety
from prism_safe.shields import phases, runtime
from prism_safe.shields.turns import agent_actions
from prism_safe.support.arrays import Bools
from prism_safe.support.errors import Error
from prism_safe.support.wording import listing

Observation = NDArray[np.int64]


class PrismEnv(gymnasium.Env[Observation, Any]):
    """Simulates a problem's model. The reward is the objective's if that is maximised, and else minus its cost.

    An episode terminates at the goal, and is truncated at a horizon. For a probability, the reward is 1 for a success
    that is wanted, or -1 for the outcome that is not. A failure cost is part of the reward, and `info["failure_cost"]`.

    In an interval model, the probabilities of a choice lie equally far into their intervals.
    An action that a state does not have is replaced by its first one, and flagged as `info["replaced"]`. `info`
    also has the state's `labels`, its `action_mask`, and whether the episode has `violated` a constraint.

    In a game, each turn is a step. At another player's turn the agent's one action is `pass`, and `info["action"]`
    then names the choice that the player took.

    Args:
        problem: From `load`. With `gymnasium.make("prism_safe.gym:PrismEnv-v0", problem=...)`, it is a keyword.
        render_mode: With "ansi", `render` gives the state as text.
        adversary: How the other players of a game choose. "worst" makes the first constraint's risk greatest: against
            the safest agent, or inside `Shielded` against the riskiest that the shield admits. "random" takes each
            action equally often. A function gets the state's values and the names of its actions, and returns one.

    Attributes:
        variables: The names of the values in an observation.
        actions: The name of each action.

    Example:
        >>> env = PrismEnv(prism_safe.load("conflict.prism"))
        >>> observation, info = env.reset(seed=0)
        >>> env.step(env.actions.index("b"))[1]
        -4.0
    """

    variables: tuple[str, ...]
    actions: tuple[str, ...]

    metadata = {"render_modes": ["ansi"], "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        problem: Problem,
        render_mode: str | None = None,
        adversary: str | Callable[[Valuation, list[str]], str] = "worst",
    ) -> None:
        if not (callable(adversary) or (isinstance(adversary, str) and adversary in ("worst", "random"))):
            raise Error(
                f'adversary has to be "worst", "random" or a function of a state and its actions, not {adversary!r}'
            )
        self._adversary = adversary
        self._harmful: Harmful | None = None  # computed at the first turn of the worst adversary
        # While `Shielded` takes a step: the names of the actions that do most harm inside its shield.
        self._against_shield: Callable[[], list[str]] | None = None
        if render_mode not in (None, "ansi"):
            raise Error(f'render_mode has to be "ansi" or None, not {render_mode!r}')
        self.render_mode = render_mode
        if not isinstance(problem, Problem):
            raise Error(f"expected a problem, not {problem!r}; make one with prism_safe.load(...)")
        self._problem, model = problem, problem.model
        self.variables, (self.actions, self._numbers) = tuple(model.variables), agent_actions(model)
        self._values = np.array(list(model.variables.values()), np.int64).reshape(-1, model.mdp.states).T
        self._labels = {name: model.where(f'"{name}"') for name in model.label_names}
        self._costs = problem.transition_costs()
        self._starts = list(model.initial_distribution)
        self._start_shares = np.array(list(model.initial_distribution.values()), np.float64).cumsum()[:-1]
        low, high = self._values.min(axis=0), self._values.max(axis=0)
        # Learners divide by the width of the space, so it is never 0.
        self.observation_space = gymnasium.spaces.Box(low, np.maximum(high, low + 1), dtype=np.int64)
        self.action_space = gymnasium.spaces.Discrete(len(self.actions))
        self._place: runtime.Place | None = None
        self._violated = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Start an episode in an initial state."""
        super().reset(seed=seed)
        self._violated = False
        drawn = (
            self._start_shares.searchsorted(self.np_random.random(), side="right")
            if len(self._starts) > 1
            else 0
        )
        return self._enter(runtime.BEFORE, self._starts[drawn])

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        """Take an action. A state that can never be left, and is no goal, truncates the episode."""
        place, problem, mdp = self._current(), self._problem, self._problem.model.mdp
        choices = mdp.choices_of(place.state)
        number = action_index(action, 0, len(self.actions))
        choice = next((c for c in choices if self._numbers[c] == number), choices[0])
        is_theirs = problem.model.is_opposed(place.state)
        if is_theirs:
            choice = self._their_choice(place)
        first, last = mdp.entry_offsets[choice], mdp.entry_offsets[choice + 1]
        passed = (
            mdp.probabilities[first : last - 1].cumsum().searchsorted(self.np_random.random(), side="right")
        )
        observation, info = self._enter(place, int(mdp.targets[first + passed]))
        info["replaced"] = bool(self._numbers[choice] != number)
        if is_theirs:
            info["action"] = action_name(problem.model, choice)
        state, phase, *_ = self._current()
        objective, was_paying = problem.objective, phases.paying(problem, place.phase)
        reward = 0.0 - float(self._costs[first + passed]) * bool(was_paying)
        if objective and objective.event:
            reward = self._outcome(objective.event, place)
        elif objective and objective.failed is not None and objective.failed[state] and was_paying:
            reward, info["failure_cost"] = reward - objective.failure_cost, objective.failure_cost
        first, last = mdp.entry_offsets[mdp.choice_offsets[state : state + 2]]
        stuck = bool((mdp.targets[first:last] == state).all())
        if objective is None or objective.goal is None:  # with no goal, it ends when all is decided
            return observation, reward, phase == phases.OVER or stuck, False, info
        arrived = not phases.paying(problem, phase)
        if objective.horizon is not None:
            at_goal = bool(phases.meets_goal(problem, place.memory, state))  # only a system of steps has both
            return observation, reward, at_goal, arrived and not at_goal, info
        if stuck and objective.goal_monitor:  # staying may still complete the goal
            stuck = runtime.entering(problem, self._current(), state)[0] == self._current()
        return observation, reward, arrived, stuck and not arrived, info

    def _their_choice(self, place: runtime.Place) -> int:
        """Return the choice that the adversary takes at another player's turn."""
        model = self._problem.model
        choices = {action_name(model, choice): choice for choice in model.mdp.choices_of(place.state)}
        if callable(self._adversary):
            name = self._adversary(model.valuation(place.state), list(choices))
            if not (isinstance(name, str) and name in choices):
                raise Error(
                    f"the adversary returned {name!r} in state {model.describe(place.state)}; "
                    f"it has to return one of {listing(choices)}"
                )
            return choices[name]
        best: list[int] = []
        if self._adversary == "worst" and self._against_shield:
            best = [choices[name] for name in self._against_shield() if name in choices]
        if self._adversary == "worst" and not best:
            if self._harmful is None:
                self._harmful = worst_choices(self._problem)
            best = self._harmful.get(place[:3], [])
        best = best or list(choices.values())
        return best[self.np_random.integers(len(best))]

    def _outcome(self, event: Safety, before: runtime.Place) -> float:
        number, now = len(self._problem.probabilities), self._current()
        if (
            phases.verdict(before.phase, number) != phases.START
            or phases.verdict(now.phase, number) == phases.START
        ):
            return 0.0
        missed = runtime.entering(self._problem, before, now.state)[1] >> number & 1
        return float(1 - missed if event.must_succeed else -missed)

    def render(self) -> Any:
        """The state, its labels and its actions."""
        if self.render_mode is None:
            return None
        state = self._current().state
        labels = "".join(f' "{name}"' for name, holds in self._labels.items() if holds[state])
        actions = ", ".join(itertools.compress(self.actions, self.action_masks()))
        return f"{self._problem.model.describe(state)}{labels}{' violated' * self._violated}\nactions: {actions}\n"

    def action_masks(self) -> Bools:
        """The actions that the present state has."""
        groups, state = self._problem.model.mdp.choice_offsets, self._current().state
        mask = np.zeros(len(self.actions), np.bool_)
        mask[self._numbers[groups[state] : groups[state + 1]]] = True
        return mask

    def _valuation(self, observation: object = None) -> Valuation:
        """The present state, whatever wrappers have made of the observation."""
        return self._problem.model.valuation(self._current().state)

    def _current(self) -> runtime.Place:
        if self._place is None:
            raise Error("no episode has begun; call reset() first")
        return self._place

    def _enter(self, place: runtime.Place, state: int) -> tuple[Observation, dict[str, Any]]:
        self._place, violates = runtime.entering(self._problem, place, state)
        self._violated |= bool(violates & (1 << len(self._problem.probabilities)) - 1)
        labels = {name for name, holds in self._labels.items() if holds[state]}
        info = {
            "labels": labels,
            "violated": self._violated,
            "action_mask": self.action_masks().astype(np.int8),
        }
        return self._values[state].copy(), info


def action_index(action: Any, first: int, count: int) -> int:
    """Return the position of an action in a discrete space of so many actions from a `first` one on."""
    number = action
    if not isinstance(action, int | np.integer) or isinstance(action, bool):
        array = np.asarray(action)
        number = array.item() if array.size == 1 and array.dtype.kind in "iu" else first - 1
    if not first <= number < first + count:
        space = gymnasium.spaces.Discrete(count, start=first)
        raise Error(f"{action!r} is not an action of {space}; give a whole number in its range")
    return int(number) - first
