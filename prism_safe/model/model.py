"""A built model: the MDP together with the names that the user's text gave it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction

from prism_safe.model.mdp import Mdp
from prism_safe.model.origin import Origin
from prism_safe.model.outcomes import Outcomes, unordered
from prism_safe.model.ranges import Range
from prism_safe.support.arrays import Bools, Floats, Ints
from prism_safe.support.wording import state_text

Valuation = dict[str, int | bool]


@dataclass(frozen=True, eq=False)
class Model:
    """An MDP with the names of its variables, actions, labels and rewards.

    It holds the whole reachable state space. The states of a PRISM model are numbered as Storm numbers them.
    """

    name: str  # the file, as messages name it
    mdp: Mdp
    variables: Mapping[str, Ints | Bools]  # a value for each state, in PRISM's order of variables
    action_names: tuple[str, ...]  # the first is "", for choices without a name
    actions: Ints  # for each choice, an index into `action_names`
    reward_names: tuple[str, ...]
    costs: Callable[[str], Floats]  # a reward structure's state plus action reward for each choice
    where: Callable[[str], Bools]  # the states in which a PRISM expression holds
    label_names: tuple[str, ...] = ()  # the user's own, which `where` knows in double quotes
    starts: Mapping[int, Fraction] | None = None  # several start states, with their probabilities
    outcome_rewards: Floats | None = None  # for a model with an origin, the objective's on each transition
    # For each transition that merges outcomes with different rewards, those rewards.
    varying_rewards: Mapping[int, tuple[float, ...]] = field(default_factory=dict)
    # The values of the variables that a user may leave out when naming a state.
    defaults: Mapping[str, int | bool] = field(default_factory=dict)
    # For each action with which a run settles, the original action, which an environment knows.
    twins: Mapping[str, str] = field(default_factory=dict)
    origin: Origin | None = None  # for a model from an environment or a function, how it relates to that
    intervals: tuple[Range, ...] = ()  # for an interval model, the ranges of `mdp` as they are written
    tolerance: Fraction = Fraction(0)  # the share of itself by which each probability may be off
    # The structures of which only a mean over outcomes is known, which would move with the probabilities.
    averaged_rewards: tuple[str, ...] = ()
    outcomes: Callable[[], Outcomes] = unordered  # computes them anew at each call
    players: tuple[str, ...] = ()  # of a game, whose `mdp` has the choices of all of them
    owners: Ints | None = None  # in a game, the player who moves in each state, as an index into `players`
    coalition: tuple[str, ...] = ()  # the players that the agent controls
    opposed: Bools | None = None  # the states in which another player moves; None if there is no other

    @property
    def initial_distribution(self) -> Mapping[int, Fraction]:
        """The probability of each start state."""
        return self.starts or {int(self.mdp.initial): Fraction(1)}

    def is_opposed(self, state: int) -> bool:
        """Return whether it is another player's turn in a state."""
        return self.opposed is not None and self.opposed.item(state)

    def valuation(self, state: int) -> Valuation:
        """Return the value of each variable in a state."""
        return {name: values[state].item() for name, values in self.variables.items()}

    def action(self, choice: int) -> str:
        """Return the name of a choice's action, or "" if it has none."""
        return self.action_names[self.actions[choice]]

    def describe(self, state: int) -> str:
        """Return a state as messages show it."""
        return state_text(self.valuation(state))

    def describe_choice(self, choice: int) -> str:
        """Return a choice as messages show it."""
        return f"action [{self.action(choice)}] in state {self.describe(self.mdp.sources[choice])}"


def for_which_probabilities(model: Model, tolerance: float) -> list[str]:
    """Return a sentence on which probabilities a guarantee covers, or none if it covers just the model's own."""
    off = f"off by up to {100 * tolerance:.10g}% of itself"
    if model.intervals:
        ends = f", with each end {off}" if tolerance else ""
        return [f"This holds for all probabilities within the intervals{ends}."]
    return [f"This holds with each probability {off}."] if tolerance else []
