"""Episodes in the user's own system, step by step."""

from __future__ import annotations

import copy
import math
import time
from typing import Protocol

from prism_safe.learning.checkpoints.journal import Journal
from prism_safe.learning.costs.confidence import RandomCosts
from prism_safe.learning.costs.estimate import CostEstimate
from prism_safe.learning.episodes.environments import ForeignCosts, ModelIsOff, Tally
from prism_safe.learning.episodes.qlearning import Learner, choose, learn_and_choose, outcome
from prism_safe.model.names import check_start
from prism_safe.model.problem import Problem
from prism_safe.numerics.kernel import for_types_of
from prism_safe.numerics.tolerances import SAME_COST
from prism_safe.product.product import Product
from prism_safe.shields.watch import Watch
from prism_safe.support.arrays import Ints
from prism_safe.support.errors import Error
from prism_safe.support.limits import Deadline
from prism_safe.support.wording import notice, option

_SECONDS_UNSAVED = 0.5  # the time between saves, which is all that a process that is killed can lose
_SECONDS_UNWATCHED = 0.01  # the time between looks at the deadline
_MOST_ROUTINE = 500_000  # the most routine steps that are remembered
_NEW = -1, -1, math.nan, math.nan  # stands for a step that is not routine, since no cost equals NaN
_ENOUGH_EPISODES = 16  # the fewest episodes after which a notice may say that most are truncated
_FALSE_REFUSALS = 1000  # one resumed run with random costs in so many is taken for that of another system


class System(Protocol):
    """The user's environment, in the model's numbers."""

    taken: int | None  # after another player's turn, the choice that it took, if the system tells

    def reset(self, seed: int | None) -> int:
        """Start an episode, and return its state."""

    def step(self, choice: int) -> tuple[int, float, bool, bool]:
        """Take a choice, or with -1 let another player move.

        Return the next state, the cost, and whether the episode terminated or was truncated.
        """


class External:
    """The `Environment` that runs the learner in the user's system, and checks that this keeps to the model."""

    source, repeatable, step_work = "environment", False, 4000.0

    def __init__(self, problem: Problem, system: System, estimate: CostEstimate) -> None:
        self._model, self._system, self._estimate = problem.model, system, estimate
        self._watch, self._stored = Watch(problem), _StoredCosts(Journal(), estimate)
        self._next_save, self._next_look = Deadline(_SECONDS_UNSAVED), 0.0
        self._truncated, self._told_of_truncation = 0, False
        self._learn_and_choose = learn_and_choose
        # Most steps show nothing new. By choice and successor, this has their node and transition, and
        # their cost as given and as meant.
        self._routine: dict[tuple[int, int], tuple[int, int, float, float]] = {}
        self._product: Product | None = None

    def expect(self, journal: Journal) -> None:
        self._stored = _StoredCosts(journal, self._estimate)

    def run(
        self, q: Learner, product: Product, episodes: int, steps: int, tally: Tally, deadline: Deadline
    ) -> None:
        g, end = product.episodes, tally.episodes + episodes
        if product is not self._product or len(self._routine) > _MOST_ROUTINE:
            self._product, self._routine = product, {}
        self._learn_and_choose = for_types_of(learn_and_choose, q, g.entry_offsets, (0, 0, 0, 0), 0.0, False)
        while tally.episodes < end and tally.steps < steps:
            deadline.check()
            state = self._system.reset(int(q.random[0]) % 2**31 if tally.episodes == 0 else None)
            check_start(self._model, state)
            node = int(g.targets[_entry_to(product, 0, state)]) if product.auxiliary[0] else g.initial
            tally.episodes += 1
            self._watch.episodes += 1
            self._count_violations(0, int(product.violations[node]), tally)
            self._episode(q, product, node, tally, deadline)

    def _episode(self, q: Learner, product: Product, node: int, tally: Tally, deadline: Deadline) -> None:
        """Run one episode from a node, until it reaches the goal, is truncated, or is cut off."""
        g, episode, step, truncated = product.episodes, tally.episodes - 1, 0, False
        before_goal, entry_offsets, cutoff = g.before_goal.item, g.entry_offsets, q.cutoff
        is_on = before_goal(node)
        c = choose(q, node, episode, step) if is_on else -1
        while is_on and step < cutoff and not truncated:
            node, cost, truncated = self._step(q, product, c, tally)
            step, is_on = step + 1, before_goal(node)
            c = self._learn_and_choose(q, entry_offsets, (c, node, episode, step), cost, not is_on)
            if time.monotonic() > self._next_look:
                self._look(tally, deadline)
        self._count_truncated(truncated and is_on, step)

    def _look(self, tally: Tally, deadline: Deadline) -> None:
        """Save the tally if that is due, and check the deadline."""
        if not self._next_save.remaining:
            tally.save()
            self._next_save = Deadline(_SECONDS_UNSAVED)
        deadline.check()
        self._next_look = time.monotonic() + _SECONDS_UNWATCHED

    def _step(self, q: Learner, product: Product, c: int, tally: Tally) -> tuple[int, float, bool]:
        """Take a choice of the product. Return the next node, the cost, and whether the episode was truncated."""
        g, choice = product.episodes, product.choice.item(c)
        if choice < 0 and not product.opposed[g.sources[c]]:  # a mix, which we resolve ourselves
            return int(g.targets[outcome(g.entry_offsets, g.probabilities, c, q.random)]), 0.0, False
        state, given, terminated, truncated = self._system.step(choice)
        tally.steps += 1
        c, *others = _taken_by_other(product, c, state, self._system.taken) if choice < 0 else [c]
        node, transition, expected, cost = self._routine.get((c, state), _NEW)
        if others:  # nothing says whose cost this is
            node, cost = int(g.targets[_entry_to(product, c, state)]), given
            self._count_violations(
                int(product.violations[g.sources[c]]), int(product.violations[node]), tally
            )
        elif given != expected:
            node, transition, cost = self._observe(q, product, (c, state), given, tally)
        if tally.counts is not None:
            tally.counts[transition] += 1
        if terminated and g.before_goal[node]:
            raise Error(
                f"the environment ended an episode in {self._model.describe(state)}, which is no goal state; "
                f"add the states in which it ends to the target of the objective, or give {option('failure_cost')}"
            )
        return node, cost, truncated

    def _observe(
        self, q: Learner, product: Product, move: tuple[int, int], given: float, tally: Tally
    ) -> tuple[int, int, float]:
        """Check a step against the model and the costs so far, and record it. Return its node, transition and cost."""
        (c, state), g, estimate = move, product.episodes, self._estimate
        choice, entry = int(product.choice[c]), _entry_to(product, c, state)
        node, cost = int(g.targets[entry]), estimate.as_meant(choice, given)
        transition = int(self._model.mdp.entry_offsets[choice] + entry - g.entry_offsets[c])
        cost_class = estimate.class_of(transition)
        assumed = estimate.low[cost_class]
        self._stored.compare(transition, cost_class, cost)
        estimate.see(transition, cost, tally.observed)
        if estimate.by_outcome:
            q.costs[q.cost_classes[c]] += g.probabilities[entry] * (estimate.low[cost_class] - assumed)
        before, after = int(product.violations[g.sources[c]]), int(product.violations[node])
        if not estimate.is_random and before == after:
            self._routine[move] = node, transition, given, cost
        self._count_violations(before, after, tally)
        return node, transition, cost

    def _count_violations(self, before: int, after: int, tally: Tally) -> None:
        """Count the constraints that a step has broken, given a bit for each that is broken before it and after it."""
        if violated := after & ~before:
            tally.violations += not before
            if alarm := self._watch.alarm(violated):
                raise ModelIsOff(alarm)

    def _count_truncated(self, is_truncated: bool, steps: int) -> None:
        """Count an episode that has ended, and give one notice if most episodes are truncated before the goal."""
        self._truncated += is_truncated
        episodes = self._watch.episodes
        are_most_truncated = episodes >= _ENOUGH_EPISODES and 2 * self._truncated > episodes
        if is_truncated and are_most_truncated and not self._told_of_truncation:
            self._told_of_truncation = True
            notice(
                "%d of %d episodes were truncated before the goal, the last after %d steps, so later costs go unseen; "
                "raise the environment's time limit, or give the objective that horizon",
                self._truncated,
                episodes,
                steps,
            )

    def true_cost(self, product: Product, policy: Ints) -> float | None:
        return None


class _StoredCosts:
    """A journal's costs, which are compared with the system's as steps show them."""

    def __init__(self, journal: Journal, estimate: CostEstimate) -> None:
        self._name, self._estimate = journal.name, estimate
        self._untried: dict[int, float] = {}  # the cost of each class that this run has not seen yet
        self._intervals: RandomCosts | None = None
        self._steps, self._above, self._below = 0, 0.0, 0.0
        if isinstance(estimate, RandomCosts) and journal.entries:
            self._intervals = copy.deepcopy(estimate, {id(estimate.model): estimate.model})
        for entry in journal.entries:
            if self._intervals:
                self._intervals.absorb(entry.observed)
            else:
                items, costs = estimate.items_of(entry.observed)
                self._untried.update(zip(estimate.cost_classes[items].tolist(), costs.tolist(), strict=True))

    def compare(self, transition: int, cost_class: int, cost: float) -> None:
        """Raise `ForeignCosts` if a step's cost contradicts the journal: at once if fixed, or by drift if random."""
        estimate, stored = self._estimate, self._untried.pop(cost_class, None)
        if stored is not None and not math.isclose(cost, stored, rel_tol=SAME_COST):
            choice = estimate.model.describe_choice(estimate.choice_of_transition(transition))
            there, here = estimate.says(stored), estimate.shown(cost)
            self._refuse(f"{choice} {there} there and {here} in this environment")
        if self._intervals and (size := self._intervals.ranges[cost_class]) > 0:
            # In the same system both sums fall in expectation, by steps within a range of 1.
            self._steps += 1
            self._above += (cost - self._intervals.high[cost_class]) / size
            self._below += (self._intervals.low[cost_class] - cost) / size
            variance = self._steps / 4 + 1
            if max(self._above, self._below) > math.sqrt(variance * math.log(variance * _FALSE_REFUSALS**2)):
                self._refuse(
                    f"{self._steps:,} steps in this environment differ from them by more than chance allows"
                )

    def _refuse(self, difference: str) -> None:
        raise ForeignCosts(
            f"{self._name} holds the costs of another system: {difference}; give a new file name"
        )


def _taken_by_other(product: Product, turn: int, state: int, told: int | None) -> list[int]:
    """Return the choices with which another player may have moved to a state. `told` is the model's, if it is known."""
    g, model = product.graph, product.problem.model
    choices = g.choice_offsets[g.targets[g.entry_offsets[turn] : g.entry_offsets[turn + 1]]].tolist()
    if fitting := [
        c
        for c in choices
        if told in (None, product.choice[c])
        and state in product.state[g.targets[g.entry_offsets[c] : g.entry_offsets[c + 1]]]
    ]:
        return fitting
    raise Error(
        f"the environment moved to {model.describe(state)} at another player's turn in "
        f"{model.describe(product.state[g.sources[turn]])}, but {model.name} has no such transition; "
        "the guarantee holds only if they agree"
    )


def _entry_to(product: Product, c: int, state: int) -> int:
    """Return the entry by which choice c of the product leads to a state of the model, or raise an `Error`."""
    g, model = product.graph, product.problem.model
    first = int(g.entry_offsets[c])
    states = product.state[g.targets[first : g.entry_offsets[c + 1]]].tolist()
    if state in states:
        return first + int(states.index(state))
    raise Error(
        f"the environment moved to {model.describe(state)} after {model.describe_choice(product.choice[c])}, "
        f"but {model.name} has no such transition; the guarantee holds only if they agree"
    )
