"""Shields, by the engine that is asked for. Whichever it is, its answer gets the exact check."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from prism_safe.certificates.certificate import Certificate, Refusal, certify
from prism_safe.certificates.permissive import PermissiveScheduler
from prism_safe.numerics.graph import chosen
from prism_safe.numerics.reachability import initial_has_choice
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools, Ints
from prism_safe.support.errors import LimitReached
from prism_safe.support.limits import Deadline, grace, time_is_up
from prism_safe.support.wording import notice
from prism_safe.synthesis.completion import ShieldCompleter, ShieldDraft
from prism_safe.synthesis.growth import Growth
from prism_safe.synthesis.optimising import OPTIMISERS, most_permissive
from prism_safe.synthesis.smt import Guided, Unguided
from prism_safe.synthesis.solvers import Solver, any_shield, one_at_a_time
from prism_safe.synthesis.structure import Structure

ENGINES = ("auto", "smt", "maxsmt", "milp", "numeric")
GUIDED_CHOICES = 50_000  # `auto` asks z3 up to this many choices in the states that a shield reaches
SEARCH_SECONDS = 20.0  # for `smt`, `maxsmt` and `milp`, on each shield
_REFEREE_CHOICES = 400  # z3 decides what floating point leaves open, up to this size
_REFEREE_WORK = 3_000_000
_SOLVER_CHOICES = 200_000  # above this, writing the whole encoding takes longer than a solver may search
_FULL_GROWTH_TRANSITIONS = 200_000  # above this, a shield for learning takes in wanted choices only
_SWEEPS = 30


class Synthesiser:
    """`found` is the best certified shield of the latest call, also when a limit or Ctrl-C ended it."""

    def __init__(self, engine: str, work: float, seconds: float = SEARCH_SECONDS) -> None:
        self._engine, self._work, self._seconds = engine, work, seconds
        self.found: PermissiveScheduler | None = None
        self._completer: ShieldCompleter | None = None
        self._guided: Guided | None = None
        self._referee: Unguided | None = None

    def synthesise(
        self, task: SynthesisTask, seed: Bools, hint: Ints | None = None, wanted: Ints | None = None
    ) -> PermissiveScheduler | None:
        """A shield that allows the `seed`, or None if there is none. `hint` is a good policy to start from."""
        self.found = None
        if wanted is not None and hint is not None and self._engine in ("auto", "numeric"):
            narrow = self._among_wanted(task, seed, hint, wanted)
            if narrow and len(task.graph.targets) > _FULL_GROWTH_TRANSITIONS:
                return self.confirmed(task, narrow)
            seed = narrow.allowed if narrow else seed
        completer, start = self._completer_for(task, hint), self.first(task, seed, hint)
        if start is None:
            return None
        deadline = Deadline(min(self._seconds, 0.8 * task.deadline.remaining))
        solver = self._solver(task)
        if self._engine == "smt" and solver is not None:
            return self._search(solver, completer, seed, start, deadline)
        shield, found = self._grown(completer, start, None, self._work)
        if self._engine in OPTIMISERS and initial_has_choice(task.graph, task.usable):
            deadline = Deadline(min(self._seconds, 0.8 * task.deadline.remaining))  # anew, after growth
            keep = partial(self._keep, task, maximal=False, engine=self._engine)
            shield, proven = most_permissive(
                self._engine, completer, seed, shield, deadline=deadline, on_better=keep
            )
            found = replace(
                self._grown(completer, shield, None, self._work)[1],
                engine=self._engine,
                most_permissive=None if seed.any() else proven,
            )
            if not proven:
                notice("%s reached its limit: this shield is the most permissive so far", self._engine)
        return self.confirmed(task, found)

    def first(self, task: SynthesisTask, seed: Bools, hint: Ints | None = None) -> ShieldDraft | None:
        """Any certified shield that allows the seed, or None if there is none."""
        completer = self._completer_for(task, hint)
        start = completer.complete(seed, prove=True)
        if start is Refusal.UNDECIDED and Structure(task).choices.sum() <= _SOLVER_CHOICES:
            deadline = Deadline(min(self._seconds, task.deadline.remaining))
            start = any_shield(Unguided(Structure(task)), completer, seed, deadline)
        if start is Refusal.UNDECIDED:
            task.deadline.check()
            raise LimitReached("within the limits, no shield was found and none was ruled out")
        return start if isinstance(start, ShieldDraft) else None

    def _among_wanted(
        self, task: SynthesisTask, seed: Bools, hint: Ints, wanted: Ints
    ) -> PermissiveScheduler | None:
        """Grow with the wanted choices alone. That is quick, because they all lead towards the goal."""
        g = task.graph
        permitted = task.closed(
            seed | chosen(g, hint) | chosen(g, wanted) | ~(g.safety_open & g.before_goal)[g.sources]
        )
        completer = ShieldCompleter(replace(task, permitted=task.permitted & permitted), hint)
        start = completer.complete(seed, prove=True)
        if isinstance(start, Refusal):
            return None
        self._grown(completer, start, wanted, max(self._work / 8, _SWEEPS * len(g.targets)))
        self.found = self.found and replace(self.found, locally_maximal=False)
        return self.found

    def confirmed(self, task: SynthesisTask, found: PermissiveScheduler) -> PermissiveScheduler:
        """Under `auto`, have z3 find the shield as a model of the encoding, unless it is too large."""
        self.found = found
        if self._engine != "auto" or found.facts.enabled_choices > GUIDED_CHOICES:
            return found
        if self._guided is None or self._guided.task is not task:
            self._guided = Guided(Structure(task))
        if not self._guided.confirm(found):
            raise time_is_up()
        self.found = replace(found, engine="z3")
        return self.found

    def _completer_for(self, task: SynthesisTask, hint: Ints | None) -> ShieldCompleter:
        if self._completer is None or self._completer.task is not task:
            self._completer, self._referee = ShieldCompleter(task, hint), None
        return self._completer

    def _solver(self, task: SynthesisTask) -> Solver | None:
        structure = Structure(task)
        if self._engine != "smt" or not initial_has_choice(task.graph, task.usable):
            return None
        if structure.choices.sum() > _SOLVER_CHOICES:
            notice("%s takes at most %d choices, so numeric runs instead", self._engine, _SOLVER_CHOICES)
            return None
        return Unguided(structure)

    def _search(
        self, solver: Solver, completer: ShieldCompleter, seed: Bools, start: ShieldDraft, deadline: Deadline
    ) -> PermissiveScheduler:
        self._keep(completer.task, start, False, "numeric")
        first = any_shield(solver, completer, seed, Deadline(deadline.remaining / 4))
        if isinstance(first, Refusal):
            notice("z3 found no first shield within its limit, so it starts from a safe scheduler")
        shield, maximal = one_at_a_time(
            solver, completer, first if isinstance(first, ShieldDraft) else start, deadline
        )
        return self._keep(
            completer.task, shield, maximal, "numeric" if shield is start and not maximal else "smt"
        )

    def _grown(
        self, completer: ShieldCompleter, start: ShieldDraft, wanted: Ints | None, work: float
    ) -> tuple[ShieldDraft, PermissiveScheduler]:
        """Grow on floating point's word and certify once. If that fails, grow again and certify each step."""
        task, maximal = completer.task, False
        self._keep(task, start, False, "numeric")
        for prove in (False, True):
            growth = Growth(
                completer, start, self._ask_referee if completer is self._completer else None, prove=prove
            )
            try:
                maximal = growth.run(wanted, work)
            finally:
                shield = growth.shield
                with grace():
                    proof = shield.certificate or certify(
                        task.product, shield.allowed, shield.risks, task.deadline
                    )
                if isinstance(proof, Certificate):
                    shield = replace(shield, certificate=proof)
                    found = self._keep(task, shield, maximal, "numeric")
            if shield.certificate is not None:
                break
        return shield, found

    def _keep(
        self, task: SynthesisTask, shield: ShieldDraft, maximal: bool, engine: str
    ) -> PermissiveScheduler:
        self.found = shield.certified(task.product, locally_maximal=maximal, engine=engine)
        return self.found

    def _ask_referee(self, forced: Bools) -> ShieldDraft | Refusal:
        completer = self._completer
        if completer is None or np.count_nonzero(completer.task.usable) > _REFEREE_CHOICES:
            return Refusal.UNDECIDED
        self._referee = self._referee or Unguided(Structure(completer.task), work=_REFEREE_WORK)
        completer.work += _REFEREE_WORK
        return any_shield(self._referee, completer, forced, completer.task.deadline)
