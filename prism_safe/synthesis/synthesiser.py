"""Step 1 of the paper's loop: a safe permissive scheduler, from the engine that is asked for.

An engine proposes drafts, and may be approximate. The `Synthesiser` keeps a draft only once it has passed the exact
check. So `Synthesiser.found` is a safe shield at every moment, also when a limit or Ctrl-C ends the engine's work.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from prism_safe.certificates import certificate
from prism_safe.certificates.certificate import Refusal, certify
from prism_safe.certificates.exact import BRIEF_WORK
from prism_safe.certificates.permissive import PermissiveScheduler
from prism_safe.numerics.graph import chosen, trimmed
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools, Ints
from prism_safe.support.errors import LimitReached
from prism_safe.support.limits import grace
from prism_safe.synthesis.completion.completer import ShieldCompleter, ShieldDraft
from prism_safe.synthesis.numeric.inductive import Spread, inductive_shield
from prism_safe.synthesis.z3_search.search import ShieldSearch, Wanted
from prism_safe.synthesis.z3_search.structure import Structure

SEARCH_SECONDS = 20.0  # seconds that an engine that maximises spends on each shield
REFEREE_CHOICES = 400  # up to this many choices, z3 decides what floating point leaves open
SOLVER_CHOICES = 200_000  # above this many choices, z3's learned clauses take too much memory
# Work is counted in transitions visited.
LEAST_WORK = 1e7  # work that a step may take beyond its share, however small that is
DECIDING_WORK = 2e8  # the least work for the question whether there is any shield: a few seconds
_OVERRUN = 1.25  # the multiple of its work that a step may take before it is given up
_STARTING_SWEEPS = 150  # sweeps over all transitions that a step may take on top of that
UNDECIDED = "within the limits, no shield was found and none was ruled out"

Rival = Callable[[], PermissiveScheduler]


@dataclass(frozen=True, eq=False)
class Request:
    """What an engine is asked for: a shield for the `task` that allows the `seed`, and as much else as it can."""

    task: SynthesisTask
    seed: Bools
    hint: Ints | None  # a good policy, for the nodes that the seed leaves open
    wanted: Wanted | None  # the choices that a learner needs most
    rival: Rival | None  # makes another shield, from which an engine that maximises may start


class Engine(ABC):
    """A way to enlarge a shield. `engines.py` lists them under their names."""

    name: str
    # Whether it looks for the most permissive shield, which it can for one risk and exact probabilities only.
    maximises = False
    # Whether a user who names it accepts a longer wait, so that it gets more work.
    is_patient = False

    @abstractmethod
    def grow(self, request: Request, synthesiser: Synthesiser) -> None:
        """Offer ever larger drafts to the synthesiser, within the synthesiser's `work`."""

    def confirmed(self, shield: PermissiveScheduler, task: SynthesisTask, work: float) -> PermissiveScheduler:
        """Return the final shield, after any further check that this engine makes."""
        return shield


class Synthesiser:
    """Runs an engine and checks its drafts. It keeps z3's state from one call to the next, for the same task."""

    def __init__(self, engine: Engine, work: float, seconds: float = SEARCH_SECONDS) -> None:
        self.engine, self.work, self.seconds = engine, work, seconds
        self.found: PermissiveScheduler | None = None  # the best certified shield of the latest call
        self.is_spent = False  # whether the limit on work ended that call's growth
        self._seed: Bools | None = None  # the reachable choices that the latest call's shield has to allow
        self._refuted: Bools | None = None  # a seed of that call for which there is provably no shield
        self._completer: ShieldCompleter | None = None
        self._search: ShieldSearch | None = None

    def synthesise(
        self,
        task: SynthesisTask,
        seed: Bools,
        hint: Ints | None = None,
        wanted: Ints | None = None,
        *,
        rival: Rival | None = None,
        start: PermissiveScheduler | None = None,
    ) -> PermissiveScheduler | None:
        """Return a shield that allows the `seed`, or None if there is none. `Request` explains the arguments.

        `start` is a certified scheduler with just the seed's choices, if one is known.
        """
        self.found, self.is_spent, self._refuted = start, False, None
        task = task.giving_up_only_at(seed)
        self._seed = trimmed(task.graph, seed)
        if task.convex and not self.engine.maximises and len(task.permitted) > certificate.READABLE_CHOICES:
            policy = hint
            if self.found is None or policy is None:
                if (draft := self.first(task, seed, hint)) is None:
                    return None
                self.offer(task, draft, "numeric")
                seed, policy = draft.allowed, draft.policy
            seed = self._from_certificate(task, seed, policy, is_for_learning=wanted is not None)
        first = None if wanted is None or hint is None else _with_completion(task, seed, hint, wanted)
        self.engine.grow(Request(task, seed, hint, first, rival), self)
        # That an engine has offered nothing does not prove that there is no shield.
        if self.found is None and self._refuted is not seed and (draft := self.first(task, seed, hint)):
            self.offer(task, draft, "numeric")
        return self.found and self.confirmed(task, self.found)

    def around(
        self, task: SynthesisTask, plan: PermissiveScheduler, hint: Ints, wanted: Ints | None = None
    ) -> PermissiveScheduler:
        """Return a shield that allows a certified scheduler of the task. At the least, it is that scheduler alone."""
        start = None if task.required.any() else plan
        try:
            found = self.synthesise(task, plan.allowed, hint, wanted, start=start)
        except LimitReached:
            if not task.deadline.remaining or start is None:
                raise
            found = None
        return found or self.confirmed(task, self.found or plan)

    def offer(
        self, task: SynthesisTask, draft: ShieldDraft, engine: str, *, maximal: bool = False
    ) -> ShieldDraft:
        """Make a completer's draft the shield that is `found`, if it is proven safe, fits the task and has the seed.

        Return the draft, which has certificates only if it passed. `maximal` says that it is proven locally maximal.
        """
        lacks_seed = self._seed is not None and (self._seed & ~draft.allowed).any()
        if lacks_seed or not task.fits(draft.allowed):
            return replace(draft)
        proof: certificate.Certificates | Refusal | None = draft.certificates
        if proof is None:
            with grace():
                proof = certify(task.product, draft.allowed, draft.risks, task.deadline, BRIEF_WORK)
        if isinstance(proof, Refusal):
            return draft
        self.found = PermissiveScheduler(task.product, draft.allowed, proof, maximal, engine)
        return draft.proven_by(proof)

    def confirmed(self, task: SynthesisTask, found: PermissiveScheduler) -> PermissiveScheduler:
        """Make a certified shield the final one, and return it after the engine's own check."""
        self.found = found  # in case a limit ends that check
        self.found = self.engine.confirmed(found, task, self.work)
        return self.found

    def first(self, task: SynthesisTask, seed: Bools, hint: Ints | None = None) -> ShieldDraft | None:
        """Return any certified shield that allows the seed, or None if it is proven that there is none."""
        start = self.completer(task, hint).complete(seed, prove=True)
        most = REFEREE_CHOICES if task.is_joint and not self.engine.is_patient else SOLVER_CHOICES
        if start is Refusal.UNDECIDED and Structure(task).choices.sum() <= most:
            start = self.search(task, hint).find(seed, most_work=max(self.work, DECIDING_WORK))
        if start is Refusal.UNDECIDED:
            task.deadline.check()
            raise LimitReached(UNDECIDED)
        self._refuted = seed if isinstance(start, Refusal) else None
        return start if isinstance(start, ShieldDraft) else None

    def most_work(self, task: SynthesisTask) -> float:
        """Return the work at which a step is given up, although that loses what it has not certified."""
        return _OVERRUN * self.work + LEAST_WORK + _STARTING_SWEEPS * len(task.graph.targets)

    def completer(self, task: SynthesisTask, hint: Ints | None) -> ShieldCompleter:
        """Return the completer for a task, which turns a set of choices into a draft or refuses it."""
        if self._completer is None or self._completer.task is not task:
            self._completer = ShieldCompleter(task, hint)
        return self._completer

    def search(self, task: SynthesisTask, hint: Ints | None) -> ShieldSearch:
        """Return z3's incremental search for a task."""
        if self._search is None or self._search.task is not task:
            self._search = ShieldSearch(task, hint)
        return self._search

    def _from_certificate(
        self, task: SynthesisTask, seed: Bools, hint: Ints, *, is_for_learning: bool
    ) -> Bools:
        """Offer the `inductive_shield` around a seed that has one choice in each node, and return its choices.

        Return the seed itself if it has more choices, or if no such shield passes the check.
        """
        if np.bincount(task.graph.sources[seed]).max(initial=0) > 1:
            return seed
        # Choices in seldom visited nodes count towards a shield's size, but teach a learner little.
        draft = inductive_shield(task, seed, hint, [Spread.BY_STEP] if is_for_learning else list(Spread))
        return self.offer(task, draft, "numeric").allowed if draft else seed


def _with_completion(task: SynthesisTask, seed: Bools, hint: Ints, wanted: Ints) -> Wanted:
    """Return the wanted choices, together with all that a shield needs in order to complete them."""
    g = task.graph
    is_decided = ~(g.safety_open & g.before_goal)[g.sources]
    return Wanted(wanted, task.closed(seed | chosen(g, hint) | chosen(g, wanted) | is_decided))
