"""A model with its objective and its constraints, resolved to sets of states."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from pathlib import PurePath

import numpy as np

from prism_safe.model.attractor import out_of_reach
from prism_safe.model.mdp import Mdp
from prism_safe.model.model import Model
from prism_safe.model.monitor import Memory, Monitor
from prism_safe.model.ranges import Range
from prism_safe.support.arrays import Bools, Floats, Ints
from prism_safe.support.errors import Error
from prism_safe.support.wording import option

MOST_CONSTRAINTS = 8  # each may triple the nodes of the product


@dataclass(frozen=True)
class Threshold:
    """An exact upper bound: `<= value`, or `< value` when strict."""

    value: Fraction
    strict: bool = False

    def admits(self, amount: Fraction | float) -> bool:
        """Return whether an amount keeps the bound."""
        return amount < self.value if self.strict else amount <= self.value


@dataclass(frozen=True, eq=False)
class Safety:
    """A bound on the risk, which is the probability that a run breaks the monitor."""

    text: str
    bound: Threshold
    monitor: Monitor
    complement: bool = False  # the text speaks of 1 - risk

    @property
    def must_succeed(self) -> bool:
        """Whether this is reach-avoid, which a run also violates by never reaching its target."""
        return self.monitor.must_succeed

    def as_written(self, risk: Fraction | float) -> float:
        """Return a risk as the probability that the property's text speaks of."""
        return float(1 - risk if self.complement else risk)


@dataclass(frozen=True, eq=False)
class CostConstraint:
    """A bound on an episode's expected total of a known cost. Choice c costs `amounts[amount_ids[c]]`, at least 0."""

    text: str
    bound: Threshold
    amounts: tuple[Fraction, ...]
    amount_ids: Ints
    # Whether some amount is a mean over outcomes, and so changes with the probabilities.
    is_mean: bool = False

    @cached_property
    def costs(self) -> Floats:
        """The cost of each choice, as a double."""
        return np.array(self.amounts, np.float64)[self.amount_ids]

    def as_written(self, total: Fraction | float) -> float:
        """Return an expected total as the property's text speaks of it, which is unchanged."""
        return float(total)


Constraint = Safety | CostConstraint
NEEDS_EVEN_COSTS = "a constraint needs a cost that is the same for all outcomes of an action"


@dataclass(frozen=True)
class ConstraintValue:
    """The value of a constraint under a scheduler, or at worst under a shield, in the terms of its text."""

    property: str
    value: float | None
    multiplier: float | None = None  # what loosening the bound by one unit would gain, to first order


@dataclass(frozen=True, eq=False)
class Objective:
    """An expected total over an episode, or the probability of an `event`: to be optimised, or kept within `bound`.

    An episode ends at the `goal` or after `horizon` steps. With an event, there are episodes only if the problem has a
    cost constraint. Inside the package, whatever is maximised is a cost with the opposite sign, and `bound` is a bound
    on that cost. A goal that is a rule has a `goal_monitor`, and the episode also ends when that is kept.
    """

    text: str
    goal: Bools | None
    reward: str | None  # None counts steps. The model may have only NAME_lower and NAME_upper
    bound: Threshold | None = None
    maximise: bool = False
    horizon: int | None = None
    event: Safety | None = None  # its risk is the cost
    failed: Bools | None = None  # those states of `goal` from which the real goal is out of reach
    failure_cost: float = 0.0
    is_endless: bool = False  # a total is written `C`, and the goal is where nothing more is earned
    settled: Bools | None = None  # those states of `goal` in which a run has decided to earn nothing more
    goal_monitor: Monitor | None = None

    @property
    def sign(self) -> int:
        """The factor, 1 or -1, that turns the user's value into a cost and back."""
        return -1 if self.maximise else 1

    def failure_costs(self, mdp: Mdp) -> Floats:
        """Return for each choice the failure cost times its probability of entering a `failed` state."""
        if self.failed is None:
            return np.zeros(mdp.choices)
        failing = mdp.probabilities * self.failed[mdp.targets]
        return self.failure_cost * np.add.reduceat(failing, mdp.entry_offsets[:-1])

    @property
    def noun(self) -> str:
        """The word that messages use for the objective's value."""
        return "probability" if self.event else "reward" if self.maximise else "cost"


@dataclass(frozen=True, eq=False)
class Specification:
    """An objective and its constraints: the paper's ψ and φ. Without an objective, only a shield can be asked for."""

    objective: Objective | None
    constraints: tuple[Constraint, ...]


@dataclass(frozen=True)
class Narrowing:
    """The terms on which data have narrowed a model's ranges: the system is one MDP, and probably within them."""

    confidence: float
    depends_on: (
        tuple[str, ...] | None
    )  # the variables that decide a choice's probabilities, if choices are tied


@dataclass(frozen=True, eq=False)
class Problem:
    """A model with its properties: what `load` returns, and `learn`, `solve` and `shield` take.

    It has no public fields, and can be pickled.

    Example:
        >>> prism_safe.load("conflict.prism", properties=['P<=0.3 [ F "bad" ]'])
        <Problem on conflict.prism with 5 states: P<=0.3 [ F "bad" ]>
    """

    model: Model
    specification: Specification
    narrowing: Narrowing | None = None

    @property
    def objective(self) -> Objective | None:
        return self.specification.objective

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        return self.specification.constraints

    @property
    def goal(self) -> Bools | None:
        """The states in which an episode ends whatever came before, or None if the problem has no episodes."""
        return None if self.objective is None else self.objective.goal

    @cached_property
    def probabilities(self) -> tuple[Safety, ...]:
        """The constraints that bound a probability, as opposed to an expected cost."""
        return tuple(constraint for constraint in self.constraints if isinstance(constraint, Safety))

    @cached_property
    def monitored(self) -> tuple[Safety, ...]:
        """The properties whose verdicts a run has to remember, in the order of the digits of a phase."""
        event = self.objective and self.objective.event
        return (*self.probabilities, event) if event else self.probabilities

    @cached_property
    def monitors(self) -> tuple[Monitor, ...]:
        """The monitors of `monitored`, and then, if there are episodes, one that is kept when the episode ends."""
        monitors = tuple(safety.monitor for safety in self.monitored)
        if self.objective is None or self.goal is None:
            return monitors
        if rule := self.objective.goal_monitor:
            return *monitors, rule.kept_in(self.goal, self.objective.horizon)
        return *monitors, Monitor.reaching(self.goal, self.objective.horizon)

    @property
    def monitor_texts(self) -> tuple[str, ...]:
        """The text of the property behind each of the `monitors`."""
        texts = tuple(safety.text for safety in self.monitored)
        return texts if self.objective is None or self.goal is None else (*texts, self.objective.text)

    @cached_property
    def memory(self) -> Memory:
        """The layout of what a run remembers beside its phase."""
        return Memory(self.monitors, self.model.variables)

    @cached_property
    def counting(self) -> tuple[str, int] | None:
        """The text and the horizon of the property that counts the most steps, or None if none counts steps."""
        counts = [(safety.text, safety.monitor.horizon) for safety in self.monitored]
        counts += [(self.objective.text, self.objective.horizon)] if self.objective else []
        return max(((text, n) for text, n in counts if n is not None), key=lambda pair: pair[1], default=None)

    @property
    def has_nature(self) -> bool:
        """Whether something other than the agent and chance chooses: ranges of probabilities, or other players."""
        return bool(self.model.mdp.ranges) or self.model.opposed is not None

    @property
    def has_own_probabilities(self) -> bool:
        """Whether the model is one MDP with probabilities as the user wrote them, apart from any tolerance."""
        return not self.model.intervals and self.model.opposed is None and self.narrowing is None

    @property
    def safety_confidence(self) -> float | None:
        """The probability that the system lies within the ranges, or None if that is certain."""
        return self.narrowing.confidence if self.narrowing else None

    @property
    def has_one_risk(self) -> bool:
        """Whether there is just one constraint and it bounds a probability, as in the paper."""
        return len(self.constraints) == len(self.probabilities) == 1

    @property
    def failing_at_once(self) -> float:
        """The amount that start states which have already failed add to the objective. No choice pays it."""
        objective, starts = self.objective, self.model.initial_distribution
        if objective is None or objective.failed is None:
            return 0.0
        share = sum(p for state, p in starts.items() if objective.failed[state])
        return objective.sign * objective.failure_cost * float(share)

    def costs(self) -> Floats:
        """Return the objective's true cost for each choice of the model. A reward that is maximised changes sign."""
        model, objective = self.model, self.objective
        if objective is None or objective.event:
            return np.zeros(model.mdp.choices)
        rewards = np.ones(model.mdp.choices) if objective.reward is None else model.costs(objective.reward)
        return objective.sign * rewards + 0.0

    def transition_costs(self) -> Floats:
        """Return the objective's true cost for each transition of the model."""
        model, sign = self.model, self.objective.sign if self.objective else 1
        if model.outcome_rewards is None:
            return np.repeat(self.costs(), np.diff(model.mdp.entry_offsets))
        return sign * model.outcome_rewards + 0.0

    def planning_costs(self) -> Floats:
        """Return the objective's true costs for planning: by transition where nature may shift them, else by choice."""
        is_by_outcome = self.model.mdp.ranges and self.model.outcome_rewards is not None
        return (
            self.transition_costs()
            if is_by_outcome and self.objective and not self.objective.event
            else self.costs()
        )

    def first_risk(self, risks: Sequence[Fraction | float]) -> float | None:
        """Return the value of the first constraint on a probability, or None. `risks` has one for each constraint."""
        pairs = zip(self.constraints, risks, strict=True)
        return next((float(risk) for constraint, risk in pairs if isinstance(constraint, Safety)), None)

    def constraint_values(
        self, risks: Sequence[Fraction | float] | None, multipliers: Sequence[float] | None = None
    ) -> tuple[ConstraintValue, ...]:
        """Return the value and the multiplier of each constraint as a result shows them to the user."""
        return tuple(
            ConstraintValue(
                one.text,
                None if risks is None else one.as_written(risks[i]),
                None if multipliers is None else multipliers[i],
            )
            for i, one in enumerate(self.constraints)
        )

    def with_objective(self, objective: Objective | None) -> Problem:
        return replace(self, specification=Specification(objective, self.constraints))

    def with_constraints(self, constraints: tuple[Constraint, ...]) -> Problem:
        return replace(self, specification=Specification(self.objective, constraints))

    def with_failure_cost(self, cost: float | None) -> Problem:
        """Return the problem in which an episode also ends, at this extra cost, once the goal is out of reach."""
        objective, name = self.objective, option("failure_cost")
        if cost is None:
            return self
        if isinstance(cost, bool) or not (isinstance(cost, numbers.Real) and 0 <= cost < math.inf):
            raise Error(f"{name} has to be a finite number, at least 0, not {cost!r}")
        if objective is None or objective.goal is None or objective.event or objective.horizon is not None:
            raise Error(
                f'{name} needs an objective with a goal to miss, such as R{{"cost"}}min=? [ F "goal" ]'
            )
        failed = self._hopeless() if objective.failed is None else objective.failed
        changed = replace(objective, goal=objective.goal | failed, failed=failed, failure_cost=float(cost))
        return self.with_objective(changed)

    def _hopeless(self) -> Bools:
        """Return the states from which the goal is out of reach. Raise an `Error` if that depends on the past."""
        model, text = self.model, self.monitor_texts[-1]
        lost = out_of_reach(model.mdp, model.opposed, self.monitors[-1], text)
        hopeless = np.logical_and.reduce(lost)
        # A later row in which all is lost is entered only from a state in which it was lost already.
        counts = np.append(True, ~lost[1:].all(axis=1))
        for state in np.flatnonzero(lost[counts].any(axis=0) & ~hopeless)[:1]:
            raise Error(
                f"{option('failure_cost')} needs the state alone to tell that the goal is out of reach, but for {text} "
                f"that depends on the past in state {model.describe(state)}; make the order a constraint, "
                "or keep it in a variable"
            )
        return hopeless

    def with_tolerance(self, tolerance: float | Fraction | None) -> Problem:
        """Return the problem in which each transition's probability may be off by this share of itself.

        A float is read as it prints, so 0.1 is exactly a tenth. None leaves the problem as it is.
        """
        if tolerance is None:
            return self
        if isinstance(tolerance, bool) or not (isinstance(tolerance, numbers.Real) and 0 <= tolerance < 1):
            raise Error(
                f"{option('tolerance')} has to be at least 0 and below 1, not {tolerance!r}; "
                "with 0.1, each probability may be off by a tenth of itself"
            )
        model = self.model
        share = tolerance if isinstance(tolerance, Fraction) else Fraction(str(tolerance))
        if share == model.tolerance:
            return self
        for constraint in self.constraints if share else ():
            if isinstance(constraint, CostConstraint) and constraint.is_mean:
                raise Error(f"{constraint.text}: with {option('tolerance')}, {NEEDS_EVEN_COSTS}")
        written = model.intervals or map(Range.of, model.mdp.fractions)
        ranges = tuple(one.widened(share) for one in written) if share else model.intervals
        return replace(self, model=replace(model, mdp=replace(model.mdp, ranges=ranges), tolerance=share))

    def without_ranges(self) -> Problem:
        """Return the problem with the model's own probabilities only, which for an interval model lie in the middle."""
        mdp = replace(self.model.mdp, ranges=())
        return replace(
            self, model=replace(self.model, mdp=mdp, intervals=(), tolerance=Fraction(0)), narrowing=None
        )

    def __repr__(self) -> str:
        texts = " and ".join(dict.fromkeys(item.text for item in (*self.constraints, self.objective) if item))
        return f"<Problem on {PurePath(self.model.name).name} with {self.model.mdp.states} states: {texts}>"
