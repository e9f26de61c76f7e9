"""Whether any scheduler or shield exists, and why none does, in words that say what would help."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Sequence
from dataclasses import replace
from decimal import ROUND_CEILING, Context
from fractions import Fraction
from typing import TypeVar

import numpy as np

from prism_safe.certificates.certificate import Refusal
from prism_safe.model.problem import Constraint, Safety, Threshold
from prism_safe.numerics.graph import without_goal
from prism_safe.numerics.policy_iteration import safest
from prism_safe.numerics.reachability import initial_has_choice, prob1e_choices
from prism_safe.numerics.tolerances import NOISE, SAME_VALUE
from prism_safe.planning.certified import CertifiedScheduler
from prism_safe.planning.limits import brief_subproblems, default_subproblems
from prism_safe.planning.planner import search_for
from prism_safe.planning.stopping import StoppingCriterion
from prism_safe.product.product import build_product
from prism_safe.product.task import SynthesisTask
from prism_safe.support.wording import option
from prism_safe.synthesis.completion.completer import ShieldCompleter, hopeless_constraint
from prism_safe.synthesis.completion.kernels import ENDLESS

Item = TypeVar("Item")

_SMALLEST_POWER = 7  # the least tolerance tried is 10 / 10**this, a millionth


def any_scheduler(task: SynthesisTask, subproblems: int | None = None) -> CertifiedScheduler | Refusal:
    """Return a certified scheduler of the task at any cost, or a refusal if so many `subproblems` find none."""
    search = search_for(task, np.zeros(task.product.problem.model.mdp.choices))
    search.run(StoppingCriterion(1.0), subproblems or default_subproblems(task))
    return search.best or Refusal.given(proven=search.is_hopeless)


def explain(task: SynthesisTask, *, has_budget: bool = False) -> str:
    """Return the reason why a task that is proven impossible is so, in words for the user.

    `has_budget` says that the user asked for a shield with a budget.
    """
    problem, g = task.product.problem, task.graph
    is_feasible = _has_shield if problem.has_nature else _is_feasible
    if task.restrictions and is_feasible(task.restricted([])):
        needed, _ = _minimal(task.restrictions, task.restricted)
        listed = ", ".join(map(str, needed))
        cause = _cause(task.restricted(needed))
        together, remedy = (" together", "Drop one of them") if len(needed) > 1 else ("", "Drop or narrow it")
        return f"No shield can meet {listed}{together}: {cause}. {remedy}."
    task = task.restricted([])
    if problem.has_nature and initial_has_choice(g, prob1e_choices(g, task.permitted)):
        return _why_not_at_worst(task) if problem.model.opposed is None else _why_not_in_game(task)
    if g.may_cut and initial_has_choice(g, prob1e_choices(g._replace(may_cut=False), task.permitted)):
        who = (
            "nature, by cutting transitions whose ranges start at 0,"
            if problem.model.opposed is None
            else "the other players"
        )
        return f"No scheduler reaches the goal almost surely: {who} can block every way. {_missed_goal(task)}"
    if not initial_has_choice(g, prob1e_choices(g, task.permitted)):
        is_plain = task.has_one_risk and not problem.has_nature
        least = f" The least possible risk is {_least_without_goal(task):.10g}." if is_plain else ""
        if problem.objective and problem.objective.is_endless:
            return f"No scheduler has a finite total. {_missed_goal(task)}"
        return f"No scheduler reaches the goal almost surely. {_missed_goal(task)}{least}"
    if task.memoryless and _is_feasible(task.untied()):
        return (
            f"No memoryless scheduler keeps {_all_of(problem.constraints)} and reaches the goal. "
            f"Without {option('memoryless', True)}, one does."
        )
    task = task.untied()
    if not task.is_joint:
        return _why_not_one(task)
    if (number := hopeless_constraint(task)) is not None:
        return _why_not_one(_with_only(task, [problem.constraints[number]]))
    needed_constraints, is_minimal = _minimal(problem.constraints, lambda some: _with_only(task, some))
    task = _with_only(task, needed_constraints)
    if not task.is_joint:
        return _why_not_one(task)
    clash = f"scheduler keeps {_all_of(needed_constraints)} together"
    if not task.randomized and _is_feasible(replace(task, randomized=True)):
        if has_budget:
            return f"No deterministic {clash}; loosen or drop one. A randomised one does, but cannot have a budget."
        return f"No deterministic {clash}. With {option('randomized', True)}, one does."
    return f"No {clash}. These clash{', and fewer of them do not' * is_minimal}; loosen or drop one."


def _why_not_in_game(task: SynthesisTask) -> str:
    """Explain that no scheduler is safe against the other players, with the value that they can force."""
    problem, number = task.product.problem, hopeless_constraint(task)
    if number is None:
        kind = "memoryless " * task.memoryless
        return f"No {kind}scheduler keeps {_all_of(problem.constraints)} whatever the other players do; loosen a bound."
    alone = _with_only(task, [constraint := problem.constraints[number]])
    (least,) = ShieldCompleter(alone).worst_risks(alone.required)
    what = "a risk" if isinstance(constraint, Safety) else "an expected cost"
    reason = f"No scheduler keeps {constraint.text}: the other players can force {what} of {least:.7g}."
    bound = None if task.is_joint or task.memoryless else _bound_that_does(task)
    return f"{reason} It would do with a bound of {bound}." if bound else reason


def _why_not_at_worst(task: SynthesisTask) -> str:
    """Explain that no shield is safe within the ranges, and name a bound or a tolerance with which one is."""
    problem = task.product.problem
    tolerance = problem.model.tolerance
    within = f"a tolerance of {float(tolerance):g}" if tolerance else "the intervals"
    within = "the narrowed ranges" if problem.narrowing else within
    tolerance = Fraction(0) if problem.narrowing else tolerance  # another one would undo the narrowing
    if task.is_joint and (number := hopeless_constraint(task)) is not None:
        alone = _with_only(task, [problem.constraints[number]])
        (least,) = ShieldCompleter(alone).worst_risks(alone.required)
        if least < ENDLESS:
            constraint = alone.product.constraint
            return (
                f"No shield keeps {constraint.text} for all probabilities within {within}: "
                f"at the worst of them, the best possible value is {constraint.as_written(least):.10g}."
            )
    reason = f"No shield keeps {_all_of(problem.constraints)} for all probabilities within {within}."
    remedies = []
    if not task.is_joint and (bound := _bound_that_does(task)):
        remedies.append(f"a bound of {bound}")
    if tolerance and (smaller := _tolerance_that_does(task)):
        remedies.append(option("tolerance", smaller))
    elif tolerance and _has_shield(task.restated(problem.with_tolerance(0))):
        remedies.append(option("tolerance", 0))
    if remedies:
        return f"{reason} It would do with {', or with '.join(remedies)}."
    nominal = task.restated(problem.without_ranges())
    return f"{reason} Loosen the bounds." if _is_feasible(nominal) is not False else explain(nominal)


def _bound_that_does(task: SynthesisTask) -> str | None:
    """Return a bound for which a shield exists, as text, or None.

    It is the least risk at the worst probabilities, rounded up to four digits.
    """
    problem, constraint = task.product.problem, task.product.constraint
    (least,) = ShieldCompleter(task).worst_risks(task.required)
    if not least < ENDLESS:
        return None
    rounded = Context(4, ROUND_CEILING).create_decimal(least * (1 - NOISE))
    for bound in (rounded, rounded.next_plus(Context(4))):
        loose = replace(constraint, bound=Threshold(Fraction(bound), constraint.bound.strict))
        is_trivial = isinstance(constraint, Safety) and bound > 1
        if not is_trivial and _has_shield(task.restated(problem.with_constraints((loose,)))):
            return f"{constraint.as_written(Fraction(bound)):.10g}"
    return None


def _tolerance_that_does(task: SynthesisTask) -> float | None:
    """Return the largest smaller tolerance of two digits for which bisection finds a shield, or None."""
    problem = task.product.problem
    powers = range(_SMALLEST_POWER, 1, -1)
    numbers = (Fraction(digits, 10**power) for power in powers for digits in range(10, 100))
    smaller = [number for number in numbers if number < problem.model.tolerance]

    def is_too_wide(tolerance: Fraction) -> bool:
        return not _has_shield(task.restated(problem.with_tolerance(tolerance)))

    count = bisect.bisect(smaller, False, key=is_too_wide)
    return float(smaller[count - 1]) if count else None


def _has_shield(task: SynthesisTask) -> bool:
    """Return whether completion alone, without a search, finds a certified shield."""
    completer = ShieldCompleter(task.giving_up_only_at(task.required))
    return not isinstance(completer.complete(task.required, prove=True), Refusal)


def _minimal(
    items: Sequence[Item], task_with: Callable[[Sequence[Item]], SynthesisTask]
) -> tuple[list[Item], bool]:
    """Return a part of the items that is impossible as well, and whether it is proven that none can be left out."""
    needed, is_minimal = list(items), True
    for item in items:
        rest = [other for other in needed if other is not item]
        verdict = _is_feasible(task_with(rest))
        needed = rest if verdict is False else needed
        is_minimal &= verdict is not None
    return needed, is_minimal


def _with_only(task: SynthesisTask, constraints: Sequence[Constraint]) -> SynthesisTask:
    """Return the task with only these constraints, no restrictions and no ties between phases."""
    product = build_product(task.product.problem.with_constraints(tuple(constraints)))
    return SynthesisTask.unrestricted(product, randomized=task.randomized, deadline=task.deadline)


def _all_of(constraints: Sequence[Constraint]) -> str:
    *others, last = (constraint.text for constraint in constraints)
    return f"{', '.join(others)} and {last}" if others else last


def _why_not_one(task: SynthesisTask) -> str:
    """Explain that no scheduler keeps the task's only constraint, and give the best possible value."""
    g, constraint = task.graph, task.product.constraint
    on_arrival = safest(g, prob1e_choices(g, task.permitted), None, task.deadline).risk
    reason = f"No scheduler keeps {constraint.text}: the "
    if not isinstance(constraint, Safety):
        return f"{reason}least possible expected cost is {on_arrival:.10g}."
    if constraint.must_succeed:
        best = "greatest" if constraint.complement else "least"
        return f"{reason}{best} possible probability is {constraint.as_written(on_arrival):.10g}."
    reason += f"least possible risk is {on_arrival:.10g}"
    least = _least_without_goal(task)
    if least >= on_arrival * (1 - SAME_VALUE):
        return f"{reason}."
    objective = task.product.problem.objective
    duty = "have a finite total" if objective and objective.is_endless else "reach the goal almost surely"
    return f"{reason} if it is to {duty}, and {least:.10g} if not. {_missed_goal(task)}"


def _least_without_goal(task: SynthesisTask) -> float:
    """Return the least risk among all policies, including those that may miss the goal."""
    return safest(without_goal(task.graph), task.permitted, None, task.deadline).risk


def _missed_goal(task: SynthesisTask) -> str:
    """Return the sentences that tell the user why a scheduler that may miss the goal does not count."""
    objective = task.product.problem.objective
    if objective and objective.is_endless:
        return "One under which a run may collect rewards for ever does not count; give the total a horizon, C<=k."
    if objective and objective.failed is not None:
        return "An episode ends only at the goal, or where that is out of reach."
    if objective is None or objective.event or objective.goal is None:  # these take no failure cost
        return "A scheduler that may miss the goal does not count."
    return (
        "A scheduler that may miss the goal does not count. If a run may also end in the hazard, "
        f"say what that costs with {option('failure_cost')}."
    )


def _cause(task: SynthesisTask) -> str:
    """Return a clause that says what the task's restrictions would make impossible."""
    if not initial_has_choice(task.graph, prob1e_choices(task.graph, task.permitted, task.required)):
        return "the goal could no longer be reached almost surely"
    risks = ShieldCompleter(task).worst_risks(task.required)
    for view, risk in zip(task.product.views, risks, strict=True):
        if not view.bound.admits(risk * (1 + SAME_VALUE)):
            if task.has_one_risk:
                return f"the risk would be at least {risk:.10g}"
            return f"{view.constraint.text} would fail"
    if task.memoryless:
        return "the same choices in every phase would be unsafe or miss the goal"
    return "the constraints could no longer be kept together"


def _is_feasible(task: SynthesisTask) -> bool | None:
    """Return whether the task has a scheduler, or None if a brief search does not tell."""
    if not task.is_joint:
        shield = ShieldCompleter(task).complete(task.required, prove=True)
        if not isinstance(shield, Refusal):
            return True
        if shield is Refusal.UNSAFE and not (task.randomized and task.memoryless):
            return False
    found = any_scheduler(task, brief_subproblems(task))
    return None if found is Refusal.UNDECIDED else found is not Refusal.UNSAFE
