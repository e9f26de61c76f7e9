"""The state of a learning run, and the steps that both methods share."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from prism_safe.certificates.permissive import PermissiveScheduler
from prism_safe.learning.checkpoints.journal import Entry, Iteration, Journal, Observed
from prism_safe.learning.costs.estimate import CostEstimate
from prism_safe.learning.episodes.deployment import Allowance, Deployment, deploy, make_learner
from prism_safe.learning.episodes.environments import Environment, ForeignCosts, Tally
from prism_safe.planning.certified import CertifiedScheduler, cheapest_inside
from prism_safe.planning.stopping import StoppingCriterion
from prism_safe.product.task import SynthesisTask
from prism_safe.support.errors import LimitReached
from prism_safe.support.limits import grace
from prism_safe.support.wording import option
from prism_safe.synthesis.completion.completer import ShieldCompleter, ShieldDraft

# A limit on the steps of all episodes together, so that a run of very long ones ends too.
STEPS, STEPS_PER_CHOICE = 300_000_000, 5000
_PATIENCE = 32
# A resumed deployment is tried in an environment for this share of its episodes, and at least for so many.
_TRIAL_SHARE, _LEAST_TRIAL = 0.05, 32


@dataclass(frozen=True)
class Settings:
    """The options of `learn` that steer a run."""

    seed: int
    max_iterations: int
    max_episodes: int
    progress: Callable[[Iteration], None]


@dataclass(eq=False)
class Run:
    """`lower`, `best`, `shield` and `iterations` are valid at every moment."""

    task: SynthesisTask
    criterion: StoppingCriterion
    estimate: CostEstimate
    environment: Environment
    journal: Journal
    settings: Settings

    lower: float = 0.0  # on the reduced cost
    best: CertifiedScheduler | None = None  # its `upper` takes unseen costs at their upper bounds
    shield: PermissiveScheduler | None = None  # the last one deployed
    # The last one that allowed the best scheduler of its time.
    shield_of_best: PermissiveScheduler | None = None
    iterations: list[Iteration] = field(default_factory=list)
    _steps: int = 0
    _patience: int = _PATIENCE
    _clock: float = field(default_factory=time.monotonic)
    _reported: int = 0
    _replayed: int = 0
    _stored: list[Entry] = field(default_factory=list)  # the journal as this run found it

    def __post_init__(self) -> None:
        source = self.environment.source
        if other := {entry.source for entry in self.journal.entries} - {source, None}:
            raise ForeignCosts(
                f"{self.journal.name} holds costs from the {other.pop()}, but this run takes them from the "
                f"{source}; give a new file name"
            )
        self.environment.expect(self.journal)
        self._stored = list(self.journal.entries)

    @property
    def upper(self) -> float:
        return math.inf if self.best is None else self.best.upper

    @property
    def episodes(self) -> int:
        return sum(iteration.episodes for iteration in self.iterations)

    @property
    def _steps_left(self) -> int:
        return STEPS + STEPS_PER_CHOICE * len(self.task.permitted) - self._steps

    @property
    def decided(self) -> bool:
        """Whether more learning has no use. A feasible problem gets one deployment at least."""
        if math.isinf(self.lower):
            return True
        closed = self.lower >= self.criterion.cutoff(self.upper) or self.criterion.refuted(self.lower)
        return closed and bool(self.iterations)

    def raise_lower(self, lower: float) -> None:
        self.lower = min(max(self.lower, lower), self.upper)

    def consider(self, candidate: CertifiedScheduler | None) -> None:
        """Keep a scheduler if it is the best so far, with unseen costs at their upper bounds."""
        costs = self.estimate.pessimistic()
        if candidate is not None and (self.best is None or candidate.cost_at(costs) < self.upper):
            candidate = candidate.at(costs)
            if self.best is None or candidate.upper < self.upper:
                self.best = candidate

    def check_limits(self) -> None:
        if len(self.iterations) >= self.settings.max_iterations:
            raise LimitReached(
                f"the limit of {self.settings.max_iterations} deployments was reached; raise {option('max_iterations')}"
            )
        if self.episodes >= self.settings.max_episodes:
            raise LimitReached(
                f"the limit of {self.settings.max_episodes} episodes was reached; raise {option('max_episodes')}"
            )
        if self._steps_left <= 0:
            may_widen = self.lower > 0 and math.isfinite(self.upper) and self.criterion.bound is None
            advice = f"widen {option('gap')}, or " * may_widen + "give tighter cost bounds"
            raise LimitReached(f"the limit on steps was reached after {self._steps:,}; {advice}")

    def explore(self, deployment: Deployment) -> None:
        """Deploy a shield, or read from the journal what its deployment brought."""
        number, entries = len(self.iterations), self.journal.entries
        stored = entries[number] if number < len(entries) else None
        try:
            # What a simulator cut short is run again in full; a real system's episodes are too dear for that.
            if stored is None or (self.environment.repeatable and not stored.finished):
                entry = self._deploy(deployment)
            else:
                entry = self._resume(stored, deployment)
            self._patience = (
                _PATIENCE if entry.observed.choices else max(self._patience, entry.iteration.episodes) * 4
            )
        except ForeignCosts:
            if self.estimate.is_random:
                self._withdraw_samples()
            self._forget_costs()
            raise
        except BaseException:
            with suppress(LimitReached, MemoryError), grace():  # what the episodes so far showed still counts
                self._lower_upper(deployment.shield, deployment.plan)
            raise
        self._lower_upper(deployment.shield, deployment.plan)

    def _lower_upper(self, shield: PermissiveScheduler, plan: CertifiedScheduler) -> None:
        self.consider(self.best)
        self.consider(plan)
        # The Q-greedy scheduler is no better than this one.
        costs, hint = self.estimate.pessimistic(), plan.solution.policy
        self.consider(cheapest_inside(plan.task, shield.allowed, costs, hint, below=self.upper))
        if self.best and shield.allows(self.best):
            self.shield_of_best = shield

    def cover_best(self, grow: Callable[[CertifiedScheduler], PermissiveScheduler] | None) -> None:
        """See to it that `shield_of_best` allows the best scheduler. If no shield can be grown, it is that alone."""
        best, known = self.best, (self.shield, self.shield_of_best)
        self.shield_of_best = best and next((one for one in known if one and one.allows(best)), None)
        if best is None or self.shield_of_best or self.shield is None:
            return
        self.shield_of_best = None if self.task.required.any() else best
        with grace():
            if self.task.required.any():
                draft = ShieldCompleter(best.task, best.solution.policy).complete(best.allowed, prove=True)
                if isinstance(draft, ShieldDraft):
                    self.shield_of_best = draft.certified(
                        best.product, locally_maximal=False, engine="numeric"
                    )
        if grow is not None:
            self.task.deadline.check()
            self.shield_of_best = grow(best)

    def _forget_costs(self) -> None:
        """The bounds rested on costs that have turned out to be another system's."""
        best, self.best, self.lower = self.best, None, 0.0
        self.iterations = [replace(row, **self._bounds()) for row in self.iterations]
        with suppress(LimitReached, MemoryError), grace():
            self.best = best and best.at(self.estimate.bounds.upper)

    def _withdraw_samples(self) -> None:
        """It takes many samples to tell another system, and those saved meanwhile would bias the journal's means."""
        for number, entry in enumerate(list(self.journal.entries)):
            is_stored = number < len(self._stored)
            self.journal.write(
                number,
                self._stored[number] if is_stored else replace(entry, observed=Observed(by_outcome=True)),
            )

    def report(self) -> None:
        """Put the present bounds in the latest deployment's row, and pass that on if it is new."""
        if not self.iterations:
            return
        spent = 0.0 if self._replayed == len(self.iterations) else time.monotonic() - self._clock
        row, self._clock = self.iterations[-1], time.monotonic()
        self.iterations[-1] = replace(row, **self._bounds(), seconds=row.seconds + spent)
        if self._reported < len(self.iterations):
            self._reported = len(self.iterations)
            self.settings.progress(self.iterations[-1])

    def _bounds(self) -> dict[str, Any]:
        """In the user's terms."""
        return dict(
            zip(("lower", "upper"), self.task.product.reduction.invert(self.lower, self.upper), strict=True)
        )

    def _deploy(self, deployment: Deployment) -> Entry:
        number, tally, finished = len(self.iterations), Tally(), False
        tally.save = lambda: self.journal.write(number, self._entry(deployment.shield, tally, finished))
        try:
            finished = self._episodes(deployment, self.settings.max_episodes - self.episodes, tally)
        finally:
            entry = self._entry(deployment.shield, tally, finished)
            if tally.episodes:
                self._add_row(deployment.shield, entry)
                self.journal.write(number, entry)
            if self.estimate.is_random:
                self.estimate.absorb(entry.observed)
        return entry

    def _resume(self, entry: Entry, deployment: Deployment) -> Entry:
        """Take over a deployment's costs. An environment first gets some episodes in which to contradict them."""
        number, trial, unspent = (
            len(self.iterations),
            Tally(),
            self.settings.max_episodes - self.journal.episodes,
        )
        is_tried = self.environment.repeatable or not entry.observed.choices
        try:
            if not is_tried:
                wanted = max(_LEAST_TRIAL, int(_TRIAL_SHARE * entry.iteration.episodes))
                self._episodes(deployment, min(wanted, unspent), trial)
        except ForeignCosts:  # the file stays as it is
            trial = Tally()
            raise
        finally:
            entry = (
                entry.followed_by(self._entry(deployment.shield, trial, entry.finished))
                if trial.episodes
                else entry
            )
            self._add_row(deployment.shield, entry)
            self._replayed = len(self.iterations)
            if trial.episodes:
                self.journal.write(number, entry)
        if not (is_tried or trial.episodes):
            raise LimitReached(
                f"no episode is left to try the costs in {self.journal.name} against the environment; "
                f"raise {option('max_episodes')}"
            )
        self.estimate.absorb(entry.observed)
        return entry

    def _episodes(self, deployment: Deployment, most: int, tally: Tally) -> bool:
        allowance = Allowance(self.episodes, self._patience, most, self._steps_left)
        # With the seed of the stored episodes, a trial would draw their samples again, and they would count twice.
        stored = (
            [self.journal.episodes] if self.estimate.is_random and not self.environment.repeatable else []
        )
        seed = np.random.SeedSequence([self.settings.seed, len(self.iterations), *stored])
        learner = make_learner(self.estimate, deployment, seed)
        return deploy(self.environment, self.estimate, deployment, learner, allowance, tally)

    def _entry(self, shield: PermissiveScheduler, tally: Tally, finished: bool) -> Entry:
        seconds = time.monotonic() - self._clock
        row = Iteration(
            **self._bounds(),
            episodes=tally.episodes,
            violations=tally.violations,
            seconds=seconds,
            shield=shield.facts,
        )
        return Entry(row, tally.steps, self.estimate.news(tally.observed), finished, self.environment.source)

    def _add_row(self, shield: PermissiveScheduler, entry: Entry) -> None:
        self.shield, self._steps, self._clock = shield, self._steps + entry.steps, time.monotonic()
        self.iterations.append(entry.iteration)
