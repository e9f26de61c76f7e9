"""Getting a task ready for costs that may be negative, and refusing those that have no finite optimum."""

from __future__ import annotations

from prism_safe.model.problem import Problem
from prism_safe.numerics.graph import trimmed
from prism_safe.numerics.reachability import end_component_choices, prob1e_choices
from prism_safe.planning.potential import gaining_cycles, with_potential
from prism_safe.planning.robust.potential import with_robust_potential
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Floats
from prism_safe.support.errors import Error
from prism_safe.support.limits import orderly_interrupts
from prism_safe.support.wording import option

_NAMED_CHOICES = 4  # the most choices of a cycle that a message names


def for_costs(task: SynthesisTask, costs: Floats, *, are_bounds: bool) -> SynthesisTask:
    """Return the task made ready for costs that may be negative, and for any higher ones.

    Raises an `Error` if they have no finite optimum. With `are_bounds`, its message blames the cost bounds.
    """
    with orderly_interrupts(task.deadline):
        _refuse_endless_gains(task, costs, are_bounds)
        _refuse_endless_waiting(task)
        make = with_robust_potential if task.product.mdp.ranges else with_potential
        return make(task, costs, lambda cycle: _unbounded(task.product.problem, cycle, are_bounds))


def _refuse_endless_waiting(task: SynthesisTask) -> None:
    """Raise an `Error` if nature can keep a run in a cycle, under a total that does not need the run to end."""
    g, objective = task.graph, task.product.problem.objective
    if objective and objective.is_endless and g.may_cut:
        paying = task.product.paying[g.sources]
        if (
            end_component_choices(g, paying) & ~end_component_choices(g._replace(may_cut=False), paying)
        ).any():
            raise Error(
                f"{objective.text}: a total without an end does not go with a cycle in which a range from 0 or another "
                "player can keep a run; give the total a goal, or count a fixed number of steps with C<=k"
            )


def _refuse_endless_gains(task: SynthesisTask, model_costs: Floats, are_bounds: bool) -> None:
    """Raise an `Error` if an endless total can gain on a cycle that never leads to the goal.

    Planning leaves such cycles out, but without an end to the total their gains count.
    """
    product, g, objective = task.product, task.graph._replace(may_cut=False), task.product.problem.objective
    if objective is None or not objective.is_endless:
        return
    costs = product.payments(model_costs)
    if costs.min(initial=0) == 0:
        return
    trapped = trimmed(g, task.permitted) & ~prob1e_choices(g, task.permitted)
    cycles = end_component_choices(g, trapped)
    if (gaining := gaining_cycles(g, cycles, costs) & (costs < 0)).any():
        raise _unbounded(product.problem, product.choice[gaining].tolist(), are_bounds)
    for choice in product.choice[cycles & (costs < 0)][:1]:
        raise Error(
            f"{objective.text} may have no finite optimum: a run can gain and lose for ever, in a cycle with "
            f"{product.problem.model.describe_choice(choice)}; count a fixed number of steps with C<=k"
        )


def _unbounded(problem: Problem, cycle: list[int], are_bounds: bool) -> Error:
    """Return the error that names a cycle of the model's choices on which a run gains without limit."""
    objective, model = problem.objective, problem.model
    assert objective is not None
    more = f" and {len(cycle) - _NAMED_CHOICES} more" * (len(cycle) > _NAMED_CHOICES)
    named = ", ".join(map(model.describe_choice, cycle[:_NAMED_CHOICES])) + more
    gain = "earns a reward" if objective.maximise else "has a negative cost"
    remedy = "count a fixed number of steps with C<=k" + " in place of the goal" * (not objective.is_endless)
    if has_origin := model.origin is not None:
        remedy = "give the problem a finite horizon=..."
    if problem.has_nature:
        return Error(
            f"{objective.text}: where probabilities have ranges or others move too, a cycle has to lose for "
            f"certain if a step on it {gain}. One takes {named}; {remedy}, or rule it out with {option('forbid')}"
        )
    if not are_bounds:
        # Constraints may limit the laps, or keep every run away, and so make the optimum finite.
        aside = " apart from the constraints, and needs one" * bool(problem.constraints)
        return Error(
            f"{objective.text} has no finite optimum{aside}: a run can go round a cycle that {gain}, "
            f"as often as it likes. The cycle takes {named}; {remedy}, change its rewards, "
            f"or rule it out with {option('forbid')}"
        )
    bound = option("cost_upper" if objective.maximise else "cost_lower")
    tighter = f", or give {bound} a reward structure that rules this out" * (not has_origin)
    return Error(
        f"the bounds on each step allow {objective.text} to have no finite optimum: for all they say, a cycle {gain}. "
        f"It takes {named}; {remedy}{tighter}"
    )
