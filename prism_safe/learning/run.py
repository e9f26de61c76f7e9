"""The state of a learning run, and the steps that both methods share."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from prism_safe.certificates.permissive import PermissiveScheduler
from prism_safe.evidence.batch import Batch
from prism_safe.evidence.evidence import Evidence
from prism_safe.learning.checkpoints.journal import Entry, Iteration, Journal, Observed
from prism_safe.learning.costs.estimate import CostEstimate
from prism_safe.learning.episodes.deployment import Allowance, Deployment, deploy, make_learner
from prism_safe.learning.episodes.environments import Environment, ForeignCosts, Tally
from prism_safe.planning.certified import CertifiedScheduler, cheapest_inside
from prism_safe.planning.stopping import StoppingCriterion
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Floats
from prism_safe.support.errors import LimitReached
from prism_safe.support.limits import grace
from prism_safe.support.wording import option
from prism_safe.synthesis.completion.completer import ShieldCompleter, ShieldDraft

STEPS = 300_000_000  # the most steps of all episodes together, so that a run of very long ones ends too
STEPS_PER_CHOICE = 5000  # the steps that each choice of the product adds to that limit
_PATIENCE = 32  # the episodes that a deployment waits for a new cost, unless the one before it found none
_TRIAL_SHARE = 0.05  # a resumed deployment is tried in an environment for this share of its episodes
_LEAST_TRIAL = 32  # the fewest episodes of such a trial


@dataclass(frozen=True)
class Settings:
    """The options of `learn` that steer a run."""

    seed: int
    max_iterations: int
    max_episodes: int
    progress: Callable[[Iteration], None]


@dataclass(eq=False)
class Run:
    """The state of a learning run. `lower`, `best`, `shield` and `iterations` are valid at every moment."""

    task: SynthesisTask
    criterion: StoppingCriterion
    estimate: CostEstimate
    environment: Environment
    journal: Journal
    settings: Settings

    evidence: Evidence | None = None  # if the probabilities are learned, the steps so far and their ranges
    has_news: bool = False  # whether the latest deployment has changed what is known of costs or ranges
    lower: float = 0.0  # a lower bound on the optimum, as a reduced cost
    best: CertifiedScheduler | None = None  # its `upper` takes unseen costs at their upper bounds
    shield: PermissiveScheduler | None = None  # the last one deployed
    # The last shield that allowed the best scheduler of its time.
    shield_of_best: PermissiveScheduler | None = None
    iterations: list[Iteration] = field(default_factory=list)
    _steps: int = 0
    _first_widths: Floats = field(default_factory=lambda: np.zeros(0))  # of each choice's ranges
    _patience: int = _PATIENCE
    _clock: float = field(default_factory=time.monotonic)
    _reported: int = 0  # the number of deployments that `settings.progress` has been told of
    _replayed: int = 0  # the number of deployments up to the last one that was read from the journal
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
        if self.evidence:
            self._first_widths = self.evidence.widths()

    @property
    def upper(self) -> float:
        """The best scheduler's reduced cost with unseen costs at their upper bounds, or infinity without one."""
        return math.inf if self.best is None else self.best.upper

    @property
    def episodes(self) -> int:
        return sum(iteration.episodes for iteration in self.iterations)

    @property
    def width_left(self) -> float:
        """The share of their first width that the ranges still have, on average over the latest deployment's steps."""
        assert self.evidence is not None
        transitions, counts = self.evidence.batches[-1]
        choices = self.estimate.model.mdp.entry_choices(transitions)
        first = float(np.sum(counts * self._first_widths[choices]))
        return float(np.sum(counts * self.evidence.widths()[choices])) / first if first else 0.0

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
        """Raise the lower bound to a proven value, but not above the upper bound."""
        self.lower = min(max(self.lower, lower), self.upper)

    def consider(self, candidate: CertifiedScheduler | None) -> None:
        """Keep a scheduler if it is the best so far, with unseen costs at their upper bounds."""
        costs = self.estimate.pessimistic()
        if candidate is not None and (self.best is None or candidate.cost_at(costs) < self.upper):
            candidate = candidate.at(costs)
            if self.best is None or candidate.upper < self.upper:
                self.best = candidate

    def check_limits(self) -> None:
        """Raise `LimitReached` if the limit on deployments, episodes or steps allows no further deployment."""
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
            longer = 4 * max(self._patience, entry.iteration.episodes)
            self._patience = _PATIENCE if entry.observed.choices or deployment.scouts_share else longer
            self.has_news = bool(entry.observed.choices)
        except ForeignCosts:
            if self.estimate.is_random:
                self._withdraw_samples()
            self._forget_costs()
            raise
        except BaseException:
            with suppress(LimitReached, MemoryError), grace():  # what the episodes so far showed still counts
                self._improve_upper(deployment.shield, deployment.plan)
            raise
        self._improve_upper(deployment.shield, deployment.plan)
        self._narrow()

    def _narrow(self) -> None:
        """Go on with the ranges that the steps so far leave. What was safe for the wider ones stays safe."""
        if self.evidence is None or self.evidence.problem is self.task.product.problem:
            return
        task = self.task.restated(self.evidence.problem)
        best = self.best and self.best.within(task, self.estimate.pessimistic())
        self.task, self.best, self.has_news = task, best, True

    def _improve_upper(self, shield: PermissiveScheduler, plan: CertifiedScheduler) -> None:
        """Keep the cheapest of the best scheduler, the plan and the shield's optimum, at the pessimistic costs."""
        self.consider(self.best)
        self.consider(plan)
        # The Q-greedy scheduler is no better than the shield's optimum.
        costs, hint = self.estimate.pessimistic(), plan.solution.policy
        self.consider(cheapest_inside(plan.task, shield.allowed, costs, hint, below=self.upper))
        if self.best and shield.allows(self.best):
            self.shield_of_best = shield

    def cover_best(self, grow: Callable[[CertifiedScheduler], PermissiveScheduler] | None) -> None:
        """Make `shield_of_best` a shield that allows the best scheduler, with `grow` if no deployed one does.

        If none can be grown, the shield is that scheduler with only what `--require` adds to it.
        """
        best, known = self.best, (self.shield, self.shield_of_best)
        self.shield_of_best = best and next((one for one in known if one and one.allows(best)), None)
        if best is None or self.shield_of_best or self.shield is None:
            return
        self.shield_of_best = None if self.task.required.any() else best
        if self.task.required.any():
            with grace():
                self.shield_of_best = _with_required(best)
        if grow is not None:
            self.task.deadline.check()
            self.shield_of_best = grow(best)

    def _forget_costs(self) -> None:
        """Withdraw the bounds, which rested on costs that have turned out to be another system's."""
        best = self.best
        self.best, self.lower = None, 0.0
        lower, upper = self._bounds()
        self.iterations = [replace(row, lower=lower, upper=upper) for row in self.iterations]
        with suppress(LimitReached, MemoryError), grace():
            self.best = best and best.at(self.estimate.bounds.upper)

    def _withdraw_samples(self) -> None:
        """Take this run's samples out of the journal again.

        It takes many samples to tell another system, and those saved meanwhile would bias the journal's means.
        """
        for number, entry in enumerate(list(self.journal.entries)):
            emptied = replace(entry, observed=Observed(by_outcome=True))
            self.journal.write(number, self._stored[number] if number < len(self._stored) else emptied)

    def report(self) -> None:
        """Put the present bounds in the latest deployment's row, and pass that on if it is new."""
        if not self.iterations:
            return
        spent = 0.0 if self._replayed == len(self.iterations) else time.monotonic() - self._clock
        self._clock = time.monotonic()
        row = self.iterations[-1]
        lower, upper = self._bounds()
        self.iterations[-1] = replace(
            row, lower=lower, upper=upper, seconds=row.seconds + spent, width=self._width()
        )
        if self._reported < len(self.iterations):
            self._reported = len(self.iterations)
            self.settings.progress(self.iterations[-1])

    def _width(self) -> float | None:
        """Return the mean width of the ranges that were open at the start, or None unless they are learned."""
        if self.evidence is None:
            return None
        widths = self.evidence.widths()[(self._first_widths > 0) & self.estimate.paid]
        return float(widths.mean()) if len(widths) else 0.0

    def _new_tally(self) -> Tally:
        return Tally(counts=Counter() if self.evidence else None)

    def _bounds(self) -> tuple[float, float]:
        """Return the lower and the upper bound in the user's terms."""
        return self.task.product.reduction.invert(self.lower, self.upper)

    def _deploy(self, deployment: Deployment) -> Entry:
        """Run a deployment's episodes and return its entry, which is journalled even if they are cut short."""
        number, tally, finished = len(self.iterations), self._new_tally(), False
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
            if self.evidence and entry.taken and tally.episodes:
                self.evidence.add(entry.taken)
        return entry

    def _resume(self, entry: Entry, deployment: Deployment) -> Entry:
        """Take over a deployment's costs. An environment first gets some episodes in which to contradict them."""
        number, trial = len(self.iterations), self._new_tally()
        episodes_left = self.settings.max_episodes - self.journal.episodes
        is_tried = self.environment.repeatable or not entry.observed.choices
        try:
            if not is_tried:
                wanted = max(_LEAST_TRIAL, int(_TRIAL_SHARE * entry.iteration.episodes))
                self._episodes(deployment, min(wanted, episodes_left), trial)
        except ForeignCosts:  # the file stays as it is
            trial = Tally()
            raise
        finally:
            if trial.episodes:
                entry = entry.followed_by(self._entry(deployment.shield, trial, entry.finished))
            self._add_row(deployment.shield, entry)
            self._replayed = len(self.iterations)
            if trial.episodes:
                self.journal.write(number, entry)
            if trial.counts:  # these steps came after all stored ones, so they are counted with the last
                last = len(self.journal.entries) - 1
                self.journal.write(last, self.journal.entries[last].with_steps(trial.counts))
        if not (is_tried or trial.episodes):
            raise LimitReached(
                f"no episode is left to try the costs in {self.journal.name} against the environment; "
                f"raise {option('max_episodes')}"
            )
        self.estimate.absorb(entry.observed)
        if self.evidence and (taken := self.journal.entries[number].taken):
            self.evidence.add(taken)
        return entry

    def _episodes(self, deployment: Deployment, most: int, tally: Tally) -> bool:
        """Run up to `most` episodes with a new learner. Return False if a limit cut them short."""
        allowance = Allowance(self.episodes, self._patience, most, self._steps_left)
        entropy = [self.settings.seed, len(self.iterations)]
        if (self.estimate.is_random or self.evidence) and not self.environment.repeatable:
            # With the seed of the stored episodes, a trial would draw their samples again, and they would count twice.
            entropy.append(self.journal.episodes)
        learner = make_learner(self.estimate, deployment, np.random.SeedSequence(entropy))
        return deploy(self.environment, self.estimate, deployment, learner, allowance, tally)

    def _entry(self, shield: PermissiveScheduler, tally: Tally, finished: bool) -> Entry:
        """Return the journal's entry for the episodes of a deployment so far."""
        seconds = time.monotonic() - self._clock
        row = Iteration(*self._bounds(), tally.episodes, tally.violations, seconds, shield.facts)
        taken = None if tally.counts is None else Batch.of(tally.counts)
        news = self.estimate.news(tally.observed)
        return Entry(row, tally.steps, news, finished, self.environment.source, taken)

    def _add_row(self, shield: PermissiveScheduler, entry: Entry) -> None:
        self.shield = shield
        self._steps += entry.steps
        self._clock = time.monotonic()
        self.iterations.append(entry.iteration)


def _with_required(scheduler: CertifiedScheduler) -> PermissiveScheduler | None:
    """Return a scheduler completed to a shield that also allows the required choices, or None if that fails."""
    draft = ShieldCompleter(scheduler.task, scheduler.solution.policy).complete(scheduler.allowed, prove=True)
    if not isinstance(draft, ShieldDraft):
        return None
    return draft.certified(scheduler.product, locally_maximal=False, engine="numeric")
