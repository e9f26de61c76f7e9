"""The functions behind the command `shield`."""

from __future__ import annotations

import itertools
import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from prism_safe.api import forms, options
from prism_safe.api.anchoring import Anchor
from prism_safe.api.endings import ending_of, why_infeasible
from prism_safe.api.options import Names
from prism_safe.api.results import Choice, ConflictSets
from prism_safe.api.schedulers import Shield, shield_of
from prism_safe.certificates.certificate import Refusal
from prism_safe.certificates.permissive import PermissiveScheduler
from prism_safe.evidence.narrowing import Data, narrowed
from prism_safe.model.problem import Problem
from prism_safe.planning.certified import CertifiedScheduler, admit, valued
from prism_safe.planning.infeasibility import any_scheduler
from prism_safe.product.task import SynthesisTask
from prism_safe.support.errors import Error, Infeasible, LimitReached
from prism_safe.support.limits import Deadline, orderly_interrupts
from prism_safe.support.wording import notice, option
from prism_safe.synthesis.budgeting import budget_shield
from prism_safe.synthesis.completion.completer import ShieldDraft
from prism_safe.synthesis.mixes import with_mixed_choices
from prism_safe.synthesis.numeric.engine import Numeric
from prism_safe.synthesis.synthesiser import SEARCH_SECONDS, UNDECIDED, Engine, Rival, Synthesiser
from prism_safe.synthesis.z3_search.conflicts import minimal_conflict_sets

# The work for growth, in transitions visited. By default it takes about as long as planning does, or a second or two.
_LEAST_WORK = 2.6e8
_SWEEPS = 100  # visits to each transition of the product, on top of `_LEAST_WORK`
_PATIENT = 10  # the factor on the work for an engine that was asked for by name
_UNTIL_TIMEOUT = 1e18  # so much work that only the deadline ends the growth
_CONFLICT_SECONDS = 60.0  # the default time limit of `conflict_sets`


def shield(
    problem: Problem,
    *,
    budget: bool = False,
    tolerance: float | None = None,
    data: Data | None = None,
    probability_depends_on: Names | None = None,
    safety_confidence: float | None = None,
    randomized: bool = False,
    memoryless: bool = False,
    synthesis: str = "auto",
    require: Names = (),
    forbid: Names = (),
    failure_cost: float | None = None,
    timeout: float | None = None,
) -> Shield:
    """Return a shield for the constraints.

    With an objective, the shield keeps the goal in reach and allows the scheduler that `solve` returns.

    Args:
        problem: The problem that `load` returned.
        budget: Remember the risk that is left. This allows far more, and needs no search among choices.
        tolerance: Each probability may be off by this share of itself.
        data: A log of steps that narrows the ranges: a CSV file, a list of dictionaries or a data frame.
        probability_depends_on: Variables. Choices with the same action and values of these have the same probabilities.
        safety_confidence: The probability that the narrowed ranges hold, and with them safety. By default 0.95.
        synthesis: "auto", "smt" or "numeric"; or "maxsmt" or "milp", which look for the most permissive shield.
        randomized: Allow distributions over choices.
        memoryless: Choose by the state alone, whatever the phase.
        require: Choices that a shield must allow, each as "ACTION" or "ACTION:GUARD".
        forbid: Choices that a shield must not allow, in the same form.
        failure_cost: An episode that can no longer reach the goal ends, and costs this much more.
        timeout: The time limit in seconds. With one, the search for the best scheduler and the growth go on for longer.

    Raises:
        Infeasible: If no shield exists.
        LimitReached: If a limit comes before the first shield is found.

    Example:
        >>> problem = prism_safe.load("conflict.prism")
        >>> prism_safe.shield(problem, require="a")
        <Shield that allows 3 of 4 choices in 2 states, with a risk of 0.24 at most>
    """
    engine = options.engine_named(synthesis)
    problem = options.checked(problem).with_failure_cost(failure_cost).with_tolerance(tolerance)
    schedulers = options.scheduler_class(randomized, memoryless, require, forbid)
    if budget:
        forms.check_budget(problem, schedulers, engine)
    forms.check_engine(problem, engine)
    terms, deadline = (
        options.narrowing_for(data is not None, probability_depends_on, safety_confidence),
        Deadline(timeout),
    )
    task = options.task_for(narrowed(problem, terms, data, deadline), schedulers, deadline)
    forms.notice_ending_hazards(task)
    if budget:
        return _with_budget(Anchor(task))
    seconds = SEARCH_SECONDS if timeout is None else timeout
    return _grown(Anchor(task), Synthesiser(engine, _work_for(task, engine), seconds))


def _work_for(task: SynthesisTask, engine: Engine) -> float:
    """Return the limit on work for growth. A time limit lifts it, unless the engine needs that time for itself."""
    if math.isfinite(task.deadline.remaining) and not engine.maximises:
        return _UNTIL_TIMEOUT
    work = _LEAST_WORK + _SWEEPS * len(task.graph.targets)
    return _PATIENT * work if engine.is_patient else work


def _grown(anchor: Anchor, synthesiser: Synthesiser) -> Shield:
    """Return the largest shield without a budget that is found within the limits."""
    ending = ending_of(lambda: _synthesise(anchor, synthesiser), anchor.task.deadline)
    found = synthesiser.found or (None if anchor.task.required.any() else anchor.plan)
    if found is None:
        raise ending.error or LimitReached(ending.reason)
    if ending.reason and not ending.error:
        notice("this is the largest shield so far: %s", ending.reason)
    elif synthesiser.is_spent and not (ending.error or found.locally_maximal or synthesiser.engine.maximises):
        notice("the shield's growth reached its limit on work; %s lets it go on", option("timeout", 60))
    task = SynthesisTask.unrestricted(found.product, deadline=anchor.task.deadline)
    return ending.deliver(Shield(found, anchor.best_inside(None if ending.error else (task, found.allowed))))


def _with_budget(anchor: Anchor) -> Shield:
    """Return a shield with a budget that allows the best scheduler, or any safe one if no best is known."""
    with orderly_interrupts(anchor.task.deadline):
        anchor.search()
        if anchor.plan is None:
            anchor.adopt(_any_plan(anchor.task))
        assert anchor.plan is not None
        table = budget_shield(anchor.plan.task, anchor.plan, anchor.plan.solution.policy)
    return shield_of(table, table.amounts(table.starting), anchor.best_inside(None))


def _any_plan(task: SynthesisTask) -> CertifiedScheduler:
    """Return some safe scheduler: the safest in floating point if it can be certified, else what a search finds."""
    draft: ShieldDraft | Refusal = Refusal.UNDECIDED
    with suppress(LimitReached):
        narrowed = task.giving_up_only_at(task.required)
        draft = Synthesiser(Numeric(), 0).first(narrowed, task.required) or Refusal.UNSAFE
    task.deadline.check()
    costs = np.zeros(task.product.problem.model.mdp.choices)
    plan = None
    if not isinstance(draft, Refusal):
        plan = admit(task, valued(task, draft.policy, costs), costs)
    if not isinstance(plan, CertifiedScheduler):
        is_ruled_out = draft is Refusal.UNSAFE and not task.product.may_give_up
        plan = Refusal.UNSAFE if is_ruled_out else any_scheduler(task)
    if plan is Refusal.UNSAFE:
        raise Infeasible(why_infeasible(task, has_budget=True))
    if isinstance(plan, Refusal):
        raise LimitReached(UNDECIDED)
    return plan


def conflict_sets(
    problem: Problem, *, limit: int = 100, timeout: float | None = _CONFLICT_SECONDS
) -> ConflictSets:
    """Return minimal sets of choices such that every scheduler that takes them all is unsafe.

    Args:
        problem: The problem that `load` returned. The sets depend on its safety property alone.
        limit: The most sets to return. The list's `complete` is False if this or the time ended the search.
        timeout: The time limit in seconds.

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
    forms.refuse_nature(problem, "the list of conflict sets", "use shield")
    try:
        task = options.task_for(problem, deadline=Deadline(timeout))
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


def _synthesise(anchor: Anchor, synthesiser: Synthesiser) -> None:
    """Search for the best scheduler and grow a shield, which is left in `synthesiser.found`."""
    anchor.search()
    task, plan = anchor.task, anchor.plan
    if plan is None:
        found = _without_costs(task, synthesiser)
    elif synthesiser.engine.maximises:
        found = _most_permissive(anchor, plan, synthesiser)
    else:
        found = synthesiser.around(plan.task, plan, plan.solution.policy)
    if task.randomized and found.product is task.product:
        mixed_task, mixed = with_mixed_choices(task.giving_up_only_at(found.allowed), found, synthesiser.work)
        synthesiser.confirmed(mixed_task, mixed)


def _most_permissive(
    anchor: Anchor, plan: CertifiedScheduler, synthesiser: Synthesiser
) -> PermissiveScheduler:
    """Return the shield with the most choices that the engine finds. Among equals, prefer one that allows the plan."""
    numeric = partial(Synthesiser(Numeric(), synthesiser.work).around, plan.task, plan, plan.solution.policy)
    try:
        rival = numeric if plan.product is anchor.task.product else None
        found = _without_costs(anchor.task, synthesiser, rival)
        if found.most_permissive and not found.allows(plan) and plan.product is found.product:
            try:
                other = synthesiser.around(plan.task, plan, plan.solution.policy)
                if other.facts.allowed_choices == found.facts.allowed_choices:
                    found = replace(other, most_permissive=True)
            finally:
                synthesiser.found = found
    finally:
        if synthesiser.found and not synthesiser.found.allows(plan):
            anchor.plan = None
            notice(
                "%s counts choices, not costs, so this shield may forbid the best scheduler",
                synthesiser.engine.name,
            )
    return found


def _without_costs(
    task: SynthesisTask, synthesiser: Synthesiser, rival: Rival | None = None
) -> PermissiveScheduler:
    """Return a shield that is made with no regard to costs, or raise `Infeasible`.

    Where the safest choices for one constraint are not those for all, the shield is grown around any safe plan.
    """
    may_give_up, found = task.product.may_give_up, None
    rival = None if task.is_joint or may_give_up else rival
    try:
        found = synthesiser.synthesise(task, np.zeros_like(task.required), rival=rival)
        # If that proved that there is no shield, only mixing or giving up could still help.
        plan_may_help = (task.is_joint and task.randomized) or may_give_up
    except LimitReached:  # the safest choices may loiter for too long to be certified
        task.deadline.check()
        plan_may_help = True
    if found is None and plan_may_help:
        plan = any_scheduler(replace(task, randomized=False))
        if isinstance(plan, Refusal) and task.randomized:
            plan = any_scheduler(task)
        if plan is Refusal.UNDECIDED:
            raise LimitReached(UNDECIDED)
        if isinstance(plan, CertifiedScheduler):
            found = synthesiser.around(plan.task, plan, plan.solution.policy)
    elif found is None and task.randomized and task.memoryless:
        _refuse_mixed_memoryless(task)
    if found is None:
        raise Infeasible(why_infeasible(task))
    return found


def _refuse_mixed_memoryless(task: SynthesisTask) -> None:
    """Raise the verdict on randomised memoryless shields, given that no deterministic memoryless one exists.

    They are ruled out only if no shield with memory exists either.
    """
    relaxed = task.untied()
    if Synthesiser(Numeric(), 0).first(relaxed, np.zeros_like(task.required)) is None:
        raise Infeasible(why_infeasible(relaxed))
    raise LimitReached(
        "no deterministic memoryless shield exists, and the search for a randomised one is not convex"
    )
