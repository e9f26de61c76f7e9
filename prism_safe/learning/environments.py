"""Where episodes run: on our simulator, which alone knows the true costs, or in the user's system."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from prism_safe.learning.cost_estimate import CostEstimate
from prism_safe.learning.journal import Journal
from prism_safe.learning.qlearning import Learner, choose, simulate, successor, update
from prism_safe.model.names import check_start
from prism_safe.numerics.evaluation import evaluate
from prism_safe.numerics.tolerances import SAME_COST
from prism_safe.product.product import Product
from prism_safe.support.arrays import Floats, Ints
from prism_safe.support.errors import Error
from prism_safe.support.limits import Deadline
from prism_safe.support.wording import option

_SECONDS_UNSAVED = 0.5  # of a system's episodes, which is all that a process that is killed can lose
_STEPS_AT_A_TIME = 3_000_000  # between looks at the clock and at Ctrl-C


@dataclass
class Tally:
    """What the episodes of one deployment brought. It is kept up to date, so an interrupt loses nothing."""

    episodes: int = 0
    violations: int = 0
    steps: int = 0
    choices: list[int] = field(default_factory=list)  # of the model, whose costs were newly observed
    costs: list[float] = field(default_factory=list)
    save: Callable[[], None] = lambda: None  # puts all this in the journal


class ForeignCosts(Error):
    """A checkpoint's costs are not those of the system at hand."""


class System(Protocol):
    """The user's environment, in the model's numbers."""

    def reset(self, seed: int | None) -> int:
        """Start an episode, and return its state."""

    def step(self, choice: int) -> tuple[int, float, bool, bool]:
        """Take a choice. Returns the next state, the cost, and whether the episode terminated or was truncated."""


class Simulator:
    """Samples the model. It gives away the cost of a choice only when that is taken."""

    source, repeatable = "simulator", True

    def __init__(self, true_costs: Floats, estimate: CostEstimate) -> None:
        # Bounds that fail at a choice never taken would give a wrong optimum, so they are refused up front.
        estimate.check(np.flatnonzero(estimate.paid), true_costs[estimate.paid])
        self._costs, self._estimate = true_costs, estimate
        self._mapped: tuple[Product, Floats, Ints] | None = None

    def run(
        self, q: Learner, product: Product, episodes: int, steps: int, tally: Tally, deadline: Deadline
    ) -> None:
        if self._mapped is None or self._mapped[0] is not product:
            self._mapped = product, product.payments(self._costs), np.empty(len(q.unseen), np.int32)
        _, costs, newly_observed = self._mapped
        end = tally.episodes + episodes
        while tally.episodes < end and tally.steps < steps:
            deadline.check()
            counts = simulate(
                q, product.episodes, costs, (tally.episodes, end), _STEPS_AT_A_TIME, newly_observed
            )
            choices = product.choice[newly_observed[: counts[3]]]
            tally.episodes += counts[0]
            tally.violations += counts[1]
            tally.steps += counts[2]
            tally.choices += choices.tolist()
            tally.costs += self._costs[choices].tolist()
            self._estimate.record(choices, self._costs[choices])

    def expect(self, journal: Journal) -> None:
        """Refuse a journal whose costs are not this simulator's."""
        for entry in journal.entries:
            if not np.allclose(self._costs[entry.choices], entry.costs, rtol=SAME_COST, atol=0):
                raise ForeignCosts(
                    f"{journal.name} holds other costs than the model has; give a new file name"
                )

    def true_cost(self, product: Product, policy: Ints) -> float | None:
        return product.reduction.as_written(evaluate(product.graph, policy, product.costs(self._costs)).cost)


class External:
    """Runs the learner step by step in a system, and checks that the system keeps to the model."""

    source, repeatable = "environment", False

    def __init__(self, system: System, estimate: CostEstimate) -> None:
        self._system, self._estimate = system, estimate
        self._journal, self._next_save = Journal(), Deadline(_SECONDS_UNSAVED)
        self._untried: dict[
            int, float
        ] = {}  # the journal's cost of each class that this run has not seen yet

    def expect(self, journal: Journal) -> None:
        """Each cost in the journal is compared with the system's when a step next shows that."""
        self._journal = journal
        for entry in journal.entries:
            self._untried.update(
                zip(self._estimate.cost_classes[entry.choices].tolist(), entry.costs, strict=True)
            )

    def run(
        self, q: Learner, product: Product, episodes: int, steps: int, tally: Tally, deadline: Deadline
    ) -> None:
        model, g = product.problem.model, product.episodes
        end = tally.episodes + episodes
        while tally.episodes < end and tally.steps < steps:
            deadline.check()
            state = self._system.reset(int(q.random[0]) % 2**31 if tally.episodes == 0 else None)
            check_start(model, state)
            node, step, over = _node_after(product, 0, state) if product.auxiliary[0] else g.initial, 0, False
            tally.episodes += 1
            tally.violations += int(g.violated[node])
            while g.before_goal[node] and step < q.cutoff and not over:
                deadline.check()
                node, over = self._step(q, product, choose(q, node, tally.episodes - 1, step), tally)
                step += 1
                if not self._next_save.remaining:
                    tally.save()
                    self._next_save = Deadline(_SECONDS_UNSAVED)

    def _step(self, q: Learner, product: Product, c: int, tally: Tally) -> tuple[int, bool]:
        model, g, choice = product.problem.model, product.episodes, int(product.choice[c])
        if choice < 0:  # a mix, which we resolve ourselves
            node, cost, truncated = (
                successor(g.entry_offsets, g.targets, g.probabilities, c, q.random),
                0.0,
                False,
            )
        else:
            state, cost, terminated, truncated = self._system.step(choice)
            tally.steps += 1
            node, cost = _node_after(product, c, state), self._estimate.as_meant(choice, cost)
            tally.violations += int(g.violated[node] and not g.violated[g.sources[c]])
            self._try_journal(choice, cost)
            if not self._estimate.agrees(choice, cost):
                self._estimate.record(np.array([choice]), np.array([cost]))
                tally.choices.append(choice)
                tally.costs.append(cost)
            if terminated and g.before_goal[node]:
                raise Error(
                    f"the environment ended an episode in {model.describe(state)}, which is no goal state; "
                    f"add the states in which it ends to the target of the objective, or give {option('failure_cost')}"
                )
        update(q, g.entry_offsets, c, cost, node, not g.before_goal[node])
        return node, truncated

    def _try_journal(self, choice: int, cost: float) -> None:
        stored = self._untried.pop(self._estimate.cost_classes[choice], None)
        if stored is not None and not math.isclose(cost, stored, rel_tol=SAME_COST):
            raise ForeignCosts(
                f"{self._journal.name} holds the costs of another system: "
                f"{self._estimate.model.describe_choice(choice)} {self._estimate.says(stored)} there "
                f"and {self._estimate.shown(cost)} in this environment; give a new file name"
            )

    def true_cost(self, product: Product, policy: Ints) -> float | None:
        return None


def _node_after(product: Product, c: int, state: int) -> int:
    g, model = product.graph, product.problem.model
    for node in g.targets[g.entry_offsets[c] : g.entry_offsets[c + 1]].tolist():
        if product.state[node] == state:
            return int(node)
    raise Error(
        f"the environment moved to {model.describe(state)} after {model.describe_choice(product.choice[c])}, "
        f"but {model.name} has no such transition; the guarantee holds only if they agree"
    )


Environment = Simulator | External
