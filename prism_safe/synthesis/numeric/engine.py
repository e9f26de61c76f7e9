"""The engine `numeric`: growth in floating point, which is certified once at the end."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from prism_safe.certificates.certificate import Refusal
from prism_safe.numerics.graph import chosen, reached
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools, Ints
from prism_safe.synthesis.completion.completer import ShieldCompleter, ShieldDraft
from prism_safe.synthesis.numeric.growth import Growth, Referee, grown
from prism_safe.synthesis.synthesiser import DECIDING_WORK, REFEREE_CHOICES, Engine, Request, Synthesiser
from prism_safe.synthesis.z3_search.search import Wanted

# With more transitions, a shield for learning takes in wanted choices only.
_FULL_GROWTH_TRANSITIONS = 200_000
_SWEEPS = 12  # the least work for the wanted choices, in sweeps over all transitions


class Numeric(Engine):
    """The engine that adds the wanted choices first, and then all others that fit."""

    name = "numeric"

    def grow(self, request: Request, synthesiser: Synthesiser) -> None:
        if request.wanted:
            _grow_among(request.wanted, request, synthesiser)
            if synthesiser.found and len(request.task.graph.targets) > _FULL_GROWTH_TRANSITIONS:
                return
            request = replace(request, seed=synthesiser.found.allowed) if synthesiser.found else request
        grow_from_seed(request, synthesiser)


def grow_from_seed(request: Request, synthesiser: Synthesiser) -> ShieldDraft | None:
    """Complete the seed and add all choices that fit. Return the last draft, or None if the seed gave none."""
    task, seed, hint = request.task, request.seed, request.hint
    if synthesiser.found:
        start = _started(synthesiser, synthesiser.completer(task, hint), seed)
    else:
        start = synthesiser.first(task, seed, hint)
    return start and grow_further(start, request, synthesiser)


def grow_further(start: ShieldDraft, request: Request, synthesiser: Synthesiser) -> ShieldDraft:
    """Add all choices that fit to a certified draft, and return the last draft."""
    task = request.task
    completer = synthesiser.completer(task, request.hint)
    is_small = np.count_nonzero(task.usable) <= REFEREE_CHOICES
    referee = partial(_ask_z3, synthesiser, task) if is_small else None
    return _grow_and_offer(synthesiser, completer, start, None, synthesiser.work, referee)


def _grow_among(wanted: Wanted, request: Request, synthesiser: Synthesiser) -> None:
    """Grow with the wanted choices alone. That is quick, because they all lead towards the goal."""
    task = request.task
    completer = ShieldCompleter(replace(task, permitted=task.permitted & wanted.among), request.hint)
    if start := _started(synthesiser, completer, request.seed):
        work = max(synthesiser.work / 2, _SWEEPS * len(task.graph.targets))
        _grow_and_offer(synthesiser, completer, start, wanted.ranking, work, None)
        synthesiser.found = synthesiser.found and replace(synthesiser.found, locally_maximal=False)


def _started(synthesiser: Synthesiser, completer: ShieldCompleter, seed: Bools) -> ShieldDraft | None:
    """Return a certified shield with the seed's choices from which growth can go on, unless that takes too long."""
    with completer.effort.limited(synthesiser.most_work(completer.task)) as limit:
        start = completer.complete(seed, prove=True)
    synthesiser.is_spent = completer.effort.work > limit
    return start if isinstance(start, ShieldDraft) else None


def _grow_and_offer(
    synthesiser: Synthesiser,
    completer: ShieldCompleter,
    start: ShieldDraft,
    wanted: Ints | None,
    work: float,
    referee: Referee | None,
) -> ShieldDraft:
    """Grow a certified draft in floating point, offer the result, and return it.

    If the result fails the exact check, growth starts again and certifies each step.
    """
    task, maximal = completer.task, False
    synthesiser.offer(task, start, Numeric.name)
    if task.is_joint and not task.memoryless:
        start = _with_fixed_picks(completer, start, wanted, 0.75 * work)
        work /= 4
        synthesiser.offer(task, start, Numeric.name)
    for prove in (False, True):
        growth = Growth(completer, start, referee, prove=prove)
        try:
            maximal = growth.run(wanted, work)
        finally:
            draft = synthesiser.offer(task, growth.shield, Numeric.name, maximal=maximal)
        synthesiser.is_spent = growth.is_spent
        if draft.certificates is not None:
            break
    return draft


def _ask_z3(synthesiser: Synthesiser, task: SynthesisTask, forced: Bools) -> ShieldDraft | Refusal:
    return synthesiser.search(task, None).find(forced, most_work=DECIDING_WORK)


def _with_fixed_picks(
    completer: ShieldCompleter, start: ShieldDraft, wanted: Ints | None, work: float
) -> ShieldDraft:
    """Return a certified draft that is grown with one fixed policy in all new nodes, or `start` if that fails.

    With the picks fixed, sweeps judge each of several constraints rightly, and nothing is left to guess.
    """
    task, g = completer.task, completer.task.graph
    pins = chosen(g, completer.fallback) & ~reached(g, start.allowed)[g.sources]
    pinned = ShieldCompleter(replace(task, required=task.required | pins), completer.fallback)
    if isinstance(draft := pinned.complete(start.allowed), Refusal):
        return start
    larger = completer.complete(grown(pinned, draft, wanted, work).allowed, prove=True)
    return start if isinstance(larger, Refusal) else larger
