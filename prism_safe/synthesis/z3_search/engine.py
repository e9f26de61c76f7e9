"""The engines `smt` and `auto`: z3 searches for a locally maximal shield, and confirms the final one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from prism_safe.certificates.permissive import PermissiveScheduler
from prism_safe.product.task import SynthesisTask
from prism_safe.support.wording import notice
from prism_safe.synthesis.completion.completer import ShieldDraft
from prism_safe.synthesis.numeric.engine import Numeric, grow_from_seed
from prism_safe.synthesis.synthesiser import (
    LEAST_WORK,
    REFEREE_CHOICES,
    SOLVER_CHOICES,
    Engine,
    Request,
    Synthesiser,
)
from prism_safe.synthesis.z3_search.encoding import confirm
from prism_safe.synthesis.z3_search.structure import Structure

# Under `auto`, z3 searches among up to so many choices. Beyond them, learning took up to four times as long.
SEARCHED_CHOICES = 8_000
SEARCHED_TRANSITIONS = 50_000  # the most transitions of those choices. z3 gets a clause for each
# The factor on both limits under restrictions, whose clauses floating point only guesses at.
_RESTRICTED_FACTOR = 10
CONFIRMED_TRANSITIONS = 100_000  # z3 confirms a shield with up to this many transitions that affect the risk
_CONFIRMING_WORK = 4000  # the work of confirming one transition. The total has to fit in the work for growth


class Smt(Engine):
    """The engine in which z3 searches on any model that fits in its memory."""

    name, is_patient = "smt", True

    def grow(self, request: Request, synthesiser: Synthesiser) -> None:
        if Structure(request.task).choices.sum() > SOLVER_CHOICES:
            notice("smt takes at most %d choices, so numeric runs instead", SOLVER_CHOICES)
            grow_from_seed(request, synthesiser)
        elif rest := _search(request, synthesiser):
            grow_from_seed(rest, synthesiser)

    def confirmed(self, shield: PermissiveScheduler, task: SynthesisTask, work: float) -> PermissiveScheduler:
        _confirm_if_small(shield, task, work)
        return shield


class Auto(Engine):
    """The engine that uses z3 where that takes about as long as the rest of a run, and `numeric` on larger models."""

    name = "auto"

    def grow(self, request: Request, synthesiser: Synthesiser) -> None:
        rest = _search(request, synthesiser) if _is_small(request.task) else request
        if rest:
            Numeric().grow(rest, synthesiser)

    def confirmed(self, shield: PermissiveScheduler, task: SynthesisTask, work: float) -> PermissiveScheduler:
        is_by_z3 = _confirm_if_small(shield, task, work) or shield.engine == Smt.name
        return replace(shield, engine="z3") if is_by_z3 else shield


def _is_small(task: SynthesisTask) -> bool:
    choices = Structure(task).choices
    if task.is_joint:
        return bool(choices.sum() <= REFEREE_CHOICES)
    transitions = np.diff(task.graph.entry_offsets)[choices].sum()
    factor = 1 if task.convex else _RESTRICTED_FACTOR
    return bool(choices.sum() <= SEARCHED_CHOICES * factor and transitions <= SEARCHED_TRANSITIONS * factor)


def _search(request: Request, synthesiser: Synthesiser) -> Request | None:
    """Offer z3's shield, or at a limit its largest so far. Return what is left for growth to do, if anything."""
    task, seed = request.task, request.seed
    if synthesiser.found is None:
        if (start := synthesiser.first(task, seed, request.hint)) is None:
            return None
        synthesiser.offer(task, start, Numeric.name)
    search = synthesiser.search(task, request.hint)
    work, most_work = synthesiser.work, synthesiser.most_work(task)
    try:
        answer = search.find(seed, work=work, wanted=request.wanted, most_work=most_work, is_known=True)
    finally:
        if search.largest:
            synthesiser.offer(task, search.largest, Smt.name)
    synthesiser.is_spent = search.is_spent
    if isinstance(answer, ShieldDraft):
        synthesiser.offer(task, answer, Smt.name, maximal=search.is_maximal)
    # With several constraints, z3 has to try the picks in new nodes one by one, where growth fixes them.
    found = synthesiser.found
    if found and task.is_joint and not found.locally_maximal:
        return replace(request, seed=found.allowed)
    return None


def _confirm_if_small(shield: PermissiveScheduler, task: SynthesisTask, work: float) -> bool:
    """Have z3 confirm that the shield is a model of the paper's encoding. Return False if it is too large for that."""
    g = task.graph
    transitions = np.diff(g.entry_offsets)[shield.allowed & g.safety_open[g.sources]].sum()
    if transitions > CONFIRMED_TRANSITIONS or _CONFIRMING_WORK * transitions > work + LEAST_WORK:
        return False
    confirm(shield, task.deadline)
    return True
