"""The state of a learning run, and the steps that both loops share."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from prism_safe.errors import Error, LimitReached
from prism_safe.learning.deployment import Effort, deploy
from prism_safe.learning.environments import Environment, Tally
from prism_safe.learning.journal import Entry, Iteration, Journal
from prism_safe.learning.knowledge import Knowledge
from prism_safe.mdp.iteration import cheapest
from prism_safe.mdp.rules import Rules
from prism_safe.planning.candidate import Candidate, admit
from prism_safe.planning.target import Target
from prism_safe.synthesis.shield import Synthesised

# A limit on the steps of all episodes together, so that a run of very long ones ends too.
STEPS, STEPS_PER_CHOICE = 300_000_000, 5000
_PATIENCE = 32


@dataclass(eq=False)
class Run:
    """`lower`, `best`, `shield` and `iterations` are valid at every moment."""

    rules: Rules
    target: Target
    knowledge: Knowledge
    environment: Environment
    journal: Journal
    seed: int
    max_iterations: int
    max_episodes: int
    progress: Callable[[Iteration], None]

    lower: float = 0.0
    best: Candidate | None = None  # its `upper` takes unseen costs at their upper bounds
    shield: Synthesised | None = None  # the last one deployed
    iterations: list[Iteration] = field(default_factory=list)
    _steps: int = 0
    _patience: int = _PATIENCE
    _clock: float = field(default_factory=time.monotonic)
    _reported: int = 0
    _replayed: int = 0

    @property
    def upper(self) -> float:
        return math.inf if self.best is None else self.best.upper

    @property
    def episodes(self) -> int:
        return sum(iteration.episodes for iteration in self.iterations)

    @property
    def _steps_left(self) -> int:
        return STEPS + STEPS_PER_CHOICE * len(self.rules.permitted) - self._steps

    @property
    def decided(self) -> bool:
        """Whether more learning has no use. A feasible problem gets one deployment at least."""
        if math.isinf(self.lower):
            return True
        closed = self.lower >= self.target.cutoff(self.upper) or self.target.refuted(self.lower)
        return closed and bool(self.iterations)

    def raise_lower(self, lower: float) -> None:
        self.lower = min(max(self.lower, lower), self.upper)

    def consider(self, candidate: Candidate | None) -> None:
        """Keep a scheduler if it is the best so far, with unseen costs at their upper bounds."""
        if candidate is not None:
            candidate = candidate.at(self.knowledge.pessimistic())
            if self.best is None or candidate.upper < self.upper:
                self.best = candidate

    def check_limits(self) -> None:
        if len(self.iterations) >= self.max_iterations:
            raise LimitReached(
                f"the limit of {self.max_iterations} deployments was reached; raise --max-iterations"
            )
        if self.episodes >= self.max_episodes:
            raise LimitReached(f"the limit of {self.max_episodes} episodes was reached; raise --max-episodes")
        if self._steps_left <= 0:
            raise LimitReached(
                f"the limit on steps was reached after {self._steps:,}; widen --gap, or give tighter cost bounds"
            )

    def explore(self, shield: Synthesised, plan: Candidate, tolerable: float) -> None:
        """Deploy a shield, or read from the journal what its deployment brought."""
        number, entries = len(self.iterations), self.journal.entries
        # What a simulator cut short is run again in full; a real system's episodes are too dear for that.
        if number < len(entries) and (entries[number].finished or not self.environment.repeatable):
            entry = self._replay(entries[number])
            self.shield = shield
        else:
            entry = self._deploy(shield, plan, tolerable)
        self._patience = _PATIENCE if entry.choices else max(self._patience, entry.iteration.episodes) * 4
        self.consider(self.best)
        self.consider(plan)
        self.consider(self._cheapest_inside(shield, plan))

    def report(self) -> None:
        """Put the present bounds in the latest deployment's row, and pass that on if it is new."""
        if not self.iterations:
            return
        spent = 0.0 if self._replayed == len(self.iterations) else time.monotonic() - self._clock
        row, self._clock = self.iterations[-1], time.monotonic()
        self.iterations[-1] = replace(row, lower=self.lower, upper=self.upper, seconds=row.seconds + spent)
        if self._reported < len(self.iterations):
            self._reported = len(self.iterations)
            self.progress(self.iterations[-1])

    def _cheapest_inside(self, shield: Synthesised, plan: Candidate) -> Candidate | None:
        """The shield's best scheduler with unseen costs at their upper bounds. The Q-greedy one is no better."""
        rules, costs = plan.rules, plan.rules.product.costs(self.knowledge.pessimistic())
        solution = cheapest(
            rules.graph, shield.scheduler.allowed, costs, plan.solution.policy, rules.deadline
        )
        candidate = admit(rules, solution, costs) if solution.cost < self.upper else None
        return candidate if isinstance(candidate, Candidate) else None

    def _deploy(self, shield: Synthesised, plan: Candidate, tolerable: float) -> Entry:
        number, tally, finished = len(self.iterations), Tally(), False
        effort = Effort(
            tolerable,
            self.episodes // 30,
            self._patience,
            self.max_episodes - self.episodes,
            self._steps_left,
        )
        seed = np.random.SeedSequence([self.seed, number])
        try:
            finished = deploy(
                self.environment, self.knowledge, plan, shield.scheduler.allowed, effort, seed, tally
            )
        finally:
            seconds, self._clock = time.monotonic() - self._clock, time.monotonic()
            row = Iteration(self.lower, self.upper, tally.episodes, tally.violations, seconds, shield.facts)
            entry = Entry(row, tally.steps, tally.choices, tally.costs, finished)
            if tally.episodes:
                self.shield, self._steps = shield, self._steps + tally.steps
                self.iterations.append(row)
                self.journal.write(number, entry)
        return entry

    def _replay(self, entry: Entry) -> Entry:
        choices, costs = np.array(entry.choices, np.int64), np.array(entry.costs, np.float64)
        if not self.environment.check_replayed(choices, costs):
            raise Error(f"{self.journal.name} holds other costs than the model has; give a new file name")
        self.knowledge.record(choices, costs)
        self.iterations.append(entry.iteration)
        self._steps, self._replayed = self._steps + entry.steps, len(self.iterations)
        return entry
