"""Shields, by the engine that is asked for. Whichever it is, its answer gets the exact check."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from prism_safe.certificates import certificate
from prism_safe.certificates.certificate import Refusal, certify
from prism_safe.certificates.exact import BRIEF_WORK
from prism_safe.certificates.permissive import PermissiveScheduler
from prism_safe.numerics.graph import chosen, reached
from prism_safe.numerics.reachability import initial_has_choice
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools, Ints
from prism_safe.support.errors import LimitReached
from prism_safe.support.limits import Deadline, grace
from prism_safe.support.wording import notice
from prism_safe.synthesis.completion.completer import ShieldCompleter, ShieldDraft
from prism_safe.synthesis.numeric.growth import Growth
from prism_safe.synthesis.numeric.inductive import Spread, inductive_shield
from prism_safe.synthesis.optimisers.improvement import BestShield
from prism_safe.synthesis.optimisers.optimising import OPTIMISERS, most_permissive
from prism_safe.synthesis.z3_search.encoding import confirm
from prism_safe.synthesis.z3_search.search import ShieldSearch, Wanted
from prism_safe.synthesis.z3_search.structure import Structure

ENGINES = ("auto", "smt", "maxsmt", "milp", "numeric")
# Under `auto`, z3 searches among up to so many choices. Beyond them, learning took up to four times as long.
SEARCHED_CHOICES = 8_000
# It searches among more under `require` or `memoryless`, whose clauses floating point only guesses at.
_RESTRICTED_FACTOR = 10
SEARCHED_TRANSITIONS = 50_000  # of those choices. z3 gets a clause for each
CONFIRMED_TRANSITIONS = 100_000  # z3 confirms a shield with up to this many that affect the risk
_CONFIRMING_WORK = 4000  # for each of those. It has to be in proportion to the work for growth
SEARCH_SECONDS = 20.0  # for `maxsmt` and `milp`, on each shield
_REFEREE_CHOICES = 400  # z3 decides what floating point leaves open in `numeric`, up to this size
_SOLVER_CHOICES = 200_000  # above this, z3's learned clauses take too much memory
_FULL_GROWTH_TRANSITIONS = 200_000  # above this, a shield for learning takes in wanted choices only
_SWEEPS = 12
_OVERRUN, _LEAST_WORK, _STARTING_SWEEPS = 1.25, 1e7, 150
_DECIDING_WORK = 2e8  # the least for the question whether there is any shield: a few seconds
UNDECIDED = "within the limits, no shield was found and none was ruled out"

Rival = Callable[[], PermissiveScheduler]


class Synthesiser:
    """`found` is the best certified shield of the latest call, also when a limit or Ctrl-C ended it."""

    def __init__(self, engine: str, work: float, seconds: float = SEARCH_SECONDS) -> None:
        self.engine, self.work, self._seconds = engine, work, seconds
        self.found: PermissiveScheduler | None = None
        self.is_spent = False  # whether the limit on work ended the growth of that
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
        """A shield that allows the `seed`, or None if there is none. `hint` is a good policy to start from.

        An optimiser starts from the shield that `rival` makes, if that is larger than its own first one.
        `start` is a certified scheduler with just the seed's choices, if one is known.
        """
        self.found, self.is_spent = start, False
        if task.product.gives_up.any():
            task = task.giving_up_only_at(seed)
        if (
            task.convex
            and self.engine not in OPTIMISERS
            and len(task.permitted) > certificate.READABLE_CHOICES
        ):
            if (
                widened := self._from_certificate(task, seed, hint, is_for_learning=wanted is not None)
            ) is None:
                return None
            seed = widened
        first = None if wanted is None or hint is None else _with_completion(task, seed, hint, wanted)
        if self._is_for_z3(task):
            found = self._searched(task, seed, hint, first)
            if found is None or found.locally_maximal or not task.is_joint:
                return found
            seed = found.allowed  # z3 has to try picks one by one, where growth fixes them
        if first and self.engine in ("auto", "numeric"):
            narrow = self._among_wanted(task, seed, hint, first)
            if narrow and len(task.graph.targets) > _FULL_GROWTH_TRANSITIONS:
                return self.confirmed(task, narrow)
            seed = narrow.allowed if narrow else seed
        completer = self._completer_for(task, hint)
        draft = self._started(completer, seed) if self.found else self.first(task, seed, hint)
        if draft is None:
            return self.found and self.confirmed(task, self.found)
        shield, found = self._grown(completer, draft, None, self.work)
        if self.engine in OPTIMISERS and initial_has_choice(task.graph, task.usable):
            keep = partial(self._keep, task, maximal=False, engine=self.engine)
            if rival:
                best = BestShield(completer, seed, shield, keep)
                best.offer(completer.complete(rival().allowed | seed, prove=True))
                shield = best.shield
            deadline = Deadline(min(self._seconds, 0.8 * task.deadline.remaining))
            shield, proven = most_permissive(
                self.engine, completer, seed, shield, deadline=deadline, on_better=keep
            )
            found = replace(
                self._grown(completer, shield, None, self.work)[1],
                engine=self.engine,
                most_permissive=None if seed.any() else proven,
            )
            if not proven:
                notice("%s reached its limit: this shield is the most permissive so far", self.engine)
        return self.confirmed(task, found)

    def around(
        self, task: SynthesisTask, plan: PermissiveScheduler, hint: Ints, wanted: Ints | None = None
    ) -> PermissiveScheduler:
        """Return a shield that allows a certified scheduler of the task. At the least, it is that scheduler alone.

        It starts from a certificate, and the engine adds to that. `wanted` ranks the choices that a learner needs.
        """
        start = None if task.required.any() else plan
        try:
            found = self.synthesise(task, plan.allowed, hint, wanted, start=start)
        except LimitReached:
            if not task.deadline.remaining or start is None:
                raise
            found = None
        return found or self.confirmed(task, self.found or plan)

    def first(self, task: SynthesisTask, seed: Bools, hint: Ints | None = None) -> ShieldDraft | None:
        """Any certified shield that allows the seed, or None if there is none."""
        completer = self._completer_for(task, hint)
        start = completer.complete(seed, prove=True)
        most = _REFEREE_CHOICES if task.is_joint and self.engine != "smt" else _SOLVER_CHOICES
        if start is Refusal.UNDECIDED and Structure(task).choices.sum() <= most:
            start = self._search_for(task, hint).find(seed, most_work=max(self.work, _DECIDING_WORK))
        if start is Refusal.UNDECIDED:
            task.deadline.check()
            raise LimitReached(UNDECIDED)
        return start if isinstance(start, ShieldDraft) else None

    def _from_certificate(
        self, task: SynthesisTask, seed: Bools, hint: Ints | None, *, is_for_learning: bool
    ) -> Bools | None:
        """Keep the shield that a certificate gives at once, and return its choices; or None if no shield exists."""
        if self.found is None or hint is None:
            if (draft := self.first(task, seed, hint)) is None:
                return None
            self._keep(task, draft, False, "numeric")
            seed, hint = draft.allowed, draft.policy
        if np.bincount(task.graph.sources[seed]).max(initial=0) > 1:
            return seed
        # Choices in seldom visited nodes count towards a shield's size, but teach a learner little.
        draft = inductive_shield(task, seed, hint, [Spread.BY_STEP] if is_for_learning else list(Spread))
        return self._keep(task, draft, False, "numeric").allowed if draft else seed

    def _started(self, completer: ShieldCompleter, seed: Bools) -> ShieldDraft | None:
        """Return a certified shield with the seed's choices from which growth can go on, unless that takes too long."""
        effort = completer.effort
        effort.most_work = effort.work + self._most_work(completer.task)
        try:
            start = completer.complete(seed, prove=True)
        finally:
            self.is_spent, effort.most_work = effort.work > effort.most_work, math.inf
        return start if isinstance(start, ShieldDraft) else None

    def _most_work(self, task: SynthesisTask) -> float:
        """Return the work at which a step is given up, although that loses what it has not certified."""
        return _OVERRUN * self.work + _LEAST_WORK + _STARTING_SWEEPS * len(task.graph.targets)

    def _among_wanted(
        self, task: SynthesisTask, seed: Bools, hint: Ints | None, wanted: Wanted
    ) -> PermissiveScheduler | None:
        """Grow with the wanted choices alone. That is quick, because they all lead towards the goal."""
        completer = ShieldCompleter(replace(task, permitted=task.permitted & wanted.among), hint)
        if (start := self._started(completer, seed)) is None:
            return self.found
        self._grown(completer, start, wanted.ranking, max(self.work / 2, _SWEEPS * len(task.graph.targets)))
        self.found = self.found and replace(self.found, locally_maximal=False)
        return self.found

    def confirmed(self, task: SynthesisTask, found: PermissiveScheduler) -> PermissiveScheduler:
        """Under `auto` and `smt`, have z3 find the shield as a model of the encoding, unless it is too large."""
        self.found = found
        transitions = np.diff(task.graph.entry_offsets)[
            found.allowed & task.graph.safety_open[task.graph.sources]
        ].sum()
        if self.engine not in ("auto", "smt"):
            return found
        if _CONFIRMING_WORK * transitions <= self.work + _LEAST_WORK and transitions <= CONFIRMED_TRANSITIONS:
            confirm(found, task.deadline)
        elif found.engine != "smt":
            return found
        self.found = replace(found, engine="z3") if self.engine == "auto" else found
        return self.found

    def _completer_for(self, task: SynthesisTask, hint: Ints | None) -> ShieldCompleter:
        if self._completer is None or self._completer.task is not task:
            self._completer = ShieldCompleter(task, hint)
        return self._completer

    def _search_for(self, task: SynthesisTask, hint: Ints | None) -> ShieldSearch:
        if self._search is None or self._search.task is not task:
            self._search = ShieldSearch(task, hint)
        return self._search

    def _is_for_z3(self, task: SynthesisTask) -> bool:
        mask = Structure(task).choices
        choices = int(mask.sum())
        if self.engine == "smt" and choices > _SOLVER_CHOICES:
            notice("smt takes at most %d choices, so numeric runs instead", _SOLVER_CHOICES)
        if self.engine == "auto" and task.is_joint:
            return choices <= _REFEREE_CHOICES
        if self.engine == "auto":
            transitions, factor = (
                np.diff(task.graph.entry_offsets)[mask].sum(),
                1 if task.convex else _RESTRICTED_FACTOR,
            )
            return bool(choices <= SEARCHED_CHOICES * factor and transitions <= SEARCHED_TRANSITIONS * factor)
        return self.engine == "smt" and choices <= _SOLVER_CHOICES

    def _searched(
        self, task: SynthesisTask, seed: Bools, hint: Ints | None, wanted: Wanted | None
    ) -> PermissiveScheduler | None:
        """z3's shield. If a limit ends the search, the largest so far that can be certified stands in."""
        if self.found is None:
            if (start := self.first(task, seed, hint)) is None:
                return None
            self._keep(task, start, False, "numeric")
        search = self._search_for(task, hint)
        try:
            shield = search.find(
                seed, work=self.work, wanted=wanted, most_work=self._most_work(task), is_known=True
            )
        finally:
            if search.largest:
                self._keep_if_safe(task, search.largest, False, "smt")
        self.is_spent = search.is_spent
        if isinstance(shield, ShieldDraft):
            self._keep(task, shield, search.is_maximal, "smt")
        return self.found and self.confirmed(task, self.found)

    def _keep_if_safe(
        self, task: SynthesisTask, shield: ShieldDraft, maximal: bool, engine: str
    ) -> ShieldDraft:
        with grace():
            proof = shield.certificates or certify(
                task.product, shield.allowed, shield.risks, task.deadline, BRIEF_WORK
            )
        if not isinstance(proof, Refusal):
            self._keep(task, shield := replace(shield, certificates=proof), maximal, engine)
        return shield

    def _grown(
        self, completer: ShieldCompleter, start: ShieldDraft, wanted: Ints | None, work: float
    ) -> tuple[ShieldDraft, PermissiveScheduler]:
        """Grow on floating point's word and certify once. If that fails, grow again and certify each step."""
        task, maximal = completer.task, False
        found = self._keep(task, start, False, "numeric")
        if task.is_joint and not task.memoryless:
            start, work = _with_fixed_picks(completer, start, wanted, 0.75 * work), work / 4
            found = self._keep(task, start, False, "numeric")
        for prove in (False, True):
            growth = Growth(
                completer, start, self._ask_referee if completer is self._completer else None, prove=prove
            )
            try:
                maximal = growth.run(wanted, work)
            finally:
                shield = self._keep_if_safe(task, growth.shield, maximal, "numeric")
            self.is_spent = growth.is_spent
            if shield.certificates is not None:
                break
        return shield, self.found or found

    def _keep(
        self, task: SynthesisTask, shield: ShieldDraft, maximal: bool, engine: str
    ) -> PermissiveScheduler:
        self.found = shield.certified(task.product, locally_maximal=maximal, engine=engine)
        return self.found

    def _ask_referee(self, forced: Bools) -> ShieldDraft | Refusal:
        completer = self._completer
        if completer is None or np.count_nonzero(completer.task.usable) > _REFEREE_CHOICES:
            return Refusal.UNDECIDED
        return self._search_for(completer.task, None).find(forced, most_work=_DECIDING_WORK)


def _with_fixed_picks(
    completer: ShieldCompleter, start: ShieldDraft, wanted: Ints | None, work: float
) -> ShieldDraft:
    """Grow with one policy in all new nodes. Then sweeps judge every constraint rightly, with nothing left to guess."""
    task, g = completer.task, completer.task.graph
    pins = chosen(g, completer.fallback) & ~reached(g, start.allowed)[g.sources]
    pinned = ShieldCompleter(replace(task, required=task.required | pins), completer.fallback)
    if isinstance(draft := pinned.complete(start.allowed), Refusal):
        return start
    growth = Growth(pinned, draft, None, prove=False)
    growth.run(wanted, work)
    larger = completer.complete(growth.shield.allowed, prove=True)
    return start if isinstance(larger, Refusal) else larger


def _with_completion(task: SynthesisTask, seed: Bools, hint: Ints, wanted: Ints) -> Wanted:
    g = task.graph
    settled = ~(g.safety_open & g.before_goal)[g.sources]
    return Wanted(wanted, task.closed(seed | chosen(g, hint) | chosen(g, wanted) | settled))
