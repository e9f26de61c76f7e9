"""The functions behind the command `shield`."""

from __future__ import annotations

import itertools
from contextlib import suppress
from dataclasses import replace

import numpy as np

from prism_safe.api import forms, options
from prism_safe.api.endings import ending_of, why_infeasible
from prism_safe.api.options import Names
from prism_safe.api.results import Choice, ConflictSets
from prism_safe.api.schedulers import Shield
from prism_safe.certificates.certificate import Refusal
from prism_safe.model.problem import Problem
from prism_safe.planning.certified import CertifiedScheduler
from prism_safe.planning.infeasibility import any_scheduler
from prism_safe.product.task import SynthesisTask
from prism_safe.support.errors import Error, Infeasible, LimitReached
from prism_safe.support.limits import orderly_interrupts
from prism_safe.support.wording import notice
from prism_safe.synthesis.conflicts import minimal_conflict_sets
from prism_safe.synthesis.mixes import with_mixed_choices
from prism_safe.synthesis.synthesiser import ENGINES, SEARCH_SECONDS, Synthesiser

_SHIELD_WORK = 2e9  # for growth, in transitions visited
_CONFLICT_SECONDS = 60.0


def shield(
    problem: Problem,
    *,
    randomized: bool = False,
    memoryless: bool = False,
    synthesis: str = "auto",
    require: Names = (),
    forbid: Names = (),
    failure_cost: float | None = None,
    timeout: float | None = None,
) -> Shield:
    """A shield for the constraints. With an objective, it also keeps the goal in reach.

    Args:
        problem: From `load`.
        synthesis: "auto", "smt" or "numeric"; or "maxsmt" or "milp", which look for the most permissive shield.
        randomized: Allow distributions over choices.
        memoryless: Choose by the state alone, whatever the phase.
        require: Choices that a shield must allow, each as "ACTION" or "ACTION:GUARD".
        forbid: Choices that it must not allow.
        failure_cost: An episode that can no longer reach the goal ends, and costs this much more.
        timeout: The most seconds.

    Raises:
        Infeasible: If there is none.
        LimitReached: If a limit comes before the first one is found.

    Example:
        >>> problem = prism_safe.load("conflict.prism")
        >>> prism_safe.shield(problem, require="a")
        <Shield that allows 3 of 4 choices in 2 states, with a risk of 0.24 at most>
    """
    options.one_of("synthesis", synthesis, ENGINES)
    problem = options.checked(problem).with_failure_cost(failure_cost)
    task = options.task_for(
        problem, randomized=randomized, memoryless=memoryless, require=require, forbid=forbid, timeout=timeout
    )
    forms.check_engine(task, synthesis)
    forms.notice_ending_hazards(task)
    synthesiser = Synthesiser(synthesis, _SHIELD_WORK, SEARCH_SECONDS if timeout is None else timeout)
    ending = ending_of(lambda: _synthesise(task, synthesiser), task.deadline)
    if synthesiser.found is None:
        raise ending.error or LimitReached(ending.reason)
    if ending.reason and not ending.error:
        notice("this is the largest shield so far: %s", ending.reason)
    return ending.deliver(Shield(synthesiser.found))


def conflict_sets(
    problem: Problem, *, limit: int = 100, timeout: float | None = _CONFLICT_SECONDS
) -> ConflictSets:
    """Minimal sets of choices such that every scheduler that takes them all is unsafe.

    Args:
        problem: From `load`. The sets depend on its safety property alone.
        limit: The most sets. The list's `complete` is False if this or the time ended the search.
        timeout: The most seconds.

    Example:
        >>> problem = prism_safe.load("conflict.prism")
        >>> [[choice.action for choice in conflict] for conflict in prism_safe.conflict_sets(problem)]
        [['a', 'c']]
    """
    limit = options.whole_number("limit", limit)
    problem, sets = options.checked(problem).with_objective(None), []

    def described(c: int) -> Choice:
        product, index = task.product, int(task.product.choice[c])
        return Choice(product.valuation(product.mdp.sources[c]), problem.model.action(index), index)

    forms.require_one_risk(problem, "the list of conflict sets", "give one safety bound")
    try:
        task = options.task_for(problem, timeout=timeout)
        if task.graph.before_goal.any():
            raise Error(
                "conflict sets are for a bound on meeting a hazard, not for reach-avoid; give one safety bound"
            )
        with orderly_interrupts(task.deadline):
            for conflict in itertools.islice(minimal_conflict_sets(task), limit + 1):
                sets.append(tuple(map(described, conflict)))
    except (LimitReached, MemoryError):
        return ConflictSets(sets, complete=False)
    return ConflictSets(sets[:limit], complete=len(sets) <= limit)


def _synthesise(task: SynthesisTask, synthesiser: Synthesiser) -> None:
    """Where the safest choices for one constraint are not those for all, the shield is grown around a plan."""
    needs_plan, found = task.is_joint or bool(task.product.gives_up.any()), None
    with suppress(*[LimitReached] * needs_plan):
        found = synthesiser.synthesise(task, np.zeros_like(task.required))
    if found is None and needs_plan:
        plan = any_scheduler(replace(task, randomized=False))
        if isinstance(plan, Refusal) and task.randomized:
            plan = any_scheduler(task)
        if plan is Refusal.UNDECIDED:
            raise LimitReached("within the limits, no shield was found and none was ruled out")
        if isinstance(plan, CertifiedScheduler):
            found = synthesiser.synthesise(plan.task, plan.allowed, plan.solution.policy)
    elif found is None and task.randomized and task.memoryless:
        _refuse_mixed_memoryless(task)
    if found is None:
        raise Infeasible(why_infeasible(task))
    if task.randomized and found.product is task.product:
        synthesiser.confirmed(*with_mixed_choices(task.giving_up_only_at(found.allowed), found))


def _refuse_mixed_memoryless(task: SynthesisTask) -> None:
    """No deterministic memoryless shield exists. That rules out mixes only if none with memory exists either."""
    relaxed = replace(task, memoryless=False)
    if Synthesiser("numeric", 0).first(relaxed, np.zeros_like(task.required)) is None:
        raise Infeasible(why_infeasible(relaxed))
    raise LimitReached(
        "no deterministic memoryless shield exists, and the search for a randomised one is not convex"
    )
