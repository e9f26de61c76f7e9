"""What the form of a problem calls for before any search: refusals by name, notices, and a potential."""

from __future__ import annotations

import numpy as np

from prism_safe.model.problem import Problem, Safety
from prism_safe.numerics.graph import reached, trimmed
from prism_safe.numerics.reachability import end_component_choices, prob1e_choices
from prism_safe.planning.potential import with_potential
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Floats
from prism_safe.support.errors import Error
from prism_safe.support.limits import orderly_interrupts
from prism_safe.support.wording import notice, option
from prism_safe.synthesis.optimisers.optimising import OPTIMISERS

_NAMED_CHOICES = 4
_NOT_WITH_BUDGET = {
    "randomized": "a budget cannot tell an agent that tosses a coin from one that always takes the risk",
    "memoryless": "the budget is memory",
    "require": "the budget alone decides what is allowed",
    "synthesis": "no engine has to choose among shields",
}


def require_one_risk(problem: Problem, what: str, remedy: str) -> None:
    if not problem.has_one_risk:
        raise Error(f"{what} is for problems with exactly one constraint, on a probability; {remedy}")


def check_engine(task: SynthesisTask, engine: str) -> None:
    if engine in OPTIMISERS and task.views:
        require_one_risk(task.product.problem, option("synthesis", engine), "leave it out")
    if engine in OPTIMISERS:
        refuse_ranges(task.product.problem, option("synthesis", engine), "leave it out")


def refuse_ranges(problem: Problem, what: str, remedy: str) -> None:
    if problem.model.mdp.ranges:
        given = "is an interval model" if problem.model.intervals else f"has {option('tolerance')}"
        raise Error(f"{what} needs exact probabilities, and {problem.model.name} {given}; {remedy}")


def check_budget(problem: Problem, others: list[str]) -> None:
    """`others` are the options that were given and do not go with a budget."""
    name = option("budget", True)
    if not problem.constraints:
        raise Error(f"{name} needs a constraint whose bound it can share out; add one, or leave it out")
    for other in others:
        raise Error(
            f"{name} does not go with {option(other)}, since {_NOT_WITH_BUDGET[other]}; leave one out"
        )


def refuse_memoryless_giving_up(task: SynthesisTask) -> None:
    if task.memoryless and task.product.gives_up.any():
        raise Error(
            f"{option('memoryless', True)} does not go with a success that may be awaited for ever, since giving up "
            "on it is memory; leave the option out, or give the property a step bound"
        )


def refuse_restricted_settling(task: SynthesisTask) -> None:
    objective = task.product.problem.objective
    if objective is None or objective.settled is None:
        return
    forbids = any(
        not one.required and objective.settled[task.product.problem.model.mdp.sources[one.choices]].any()
        for one in task.restrictions
    )
    if task.memoryless or forbids:
        name = option("memoryless", True) if task.memoryless else f"this {option('forbid')}"
        raise Error(
            f"{name} does not go with a total without an end in which a run can stay for good in a free cycle, "
            "since it has to remember that; leave the option out, or give the total a goal"
        )


def notice_ending_hazards(task: SynthesisTask) -> None:
    """A hazard that ends the run is either ruled out, or a cheap way to stop paying."""
    product, problem = task.product, task.product.problem
    objective, goal = problem.objective, problem.goal
    if (
        objective is None
        or goal is None
        or objective.event
        or objective.horizon is not None
        or objective.failed is not None
        or objective.is_endless
    ):
        return
    entered = np.zeros(product.mdp.states, np.bool_)  # while the episode is on
    entered[
        product.mdp.targets[product.paying[product.mdp.sources].repeat(np.diff(product.mdp.entry_offsets))]
    ] = True
    for view in product.views:
        safety, g = view.constraint, view.graph
        if not isinstance(safety, Safety) or view.bound.value == 0:
            continue
        hazards = np.flatnonzero(entered & g.violated & safety.hazard[product.state])
        if (
            len(hazards)
            and not reached(g, task.usable)[hazards].any()
            and not problem.model.mdp.ancestors(goal)[product.state[hazards]].any()
        ):
            notice(
                "the hazard of %s leaves no way to the goal, so it is ruled out whatever the bound; "
                "%s lets it end an episode at a price",
                safety.text,
                option("failure_cost"),
            )
        elif len(hazards) and goal[product.state[hazards]].all() and not objective.maximise:
            notice(
                "the hazard of %s ends the episode, so it is a cheap way to stop paying; "
                "to give it a price, take it out of the target and use %s",
                safety.text,
                option("failure_cost"),
            )


def for_costs(task: SynthesisTask, costs: Floats, *, are_bounds: bool) -> SynthesisTask:
    """The task for costs that may be negative, and for any higher ones."""
    with orderly_interrupts(task.deadline):
        _refuse_endless_gains(task, costs, are_bounds)
        return with_potential(task, costs, lambda cycle: _unbounded(task.product.problem, cycle, are_bounds))


def _refuse_endless_gains(task: SynthesisTask, model_costs: Floats, are_bounds: bool) -> None:
    """A cycle that never leads to the goal is left out of planning. Without an end to the total, its gains count."""
    product, g, objective = task.product, task.graph, task.product.problem.objective
    if (
        objective is None
        or not objective.is_endless
        or (costs := product.payments(model_costs)).min(initial=0) == 0
    ):
        return
    trapped = trimmed(g, task.permitted) & ~prob1e_choices(g, task.permitted)
    cycles = end_component_choices(g, trapped)
    if (gaining := end_component_choices(g, cycles & (costs <= 0)) & (costs < 0)).any():
        raise _unbounded(product.problem, product.choice[gaining].tolist(), are_bounds)
    for choice in product.choice[cycles & (costs < 0)][:1]:
        raise Error(
            f"{objective.text} may have no finite optimum: a run can gain and lose for ever, in a cycle with "
            f"{product.problem.model.describe_choice(choice)}; count a fixed number of steps with C<=k"
        )


def _unbounded(problem: Problem, cycle: list[int], are_bounds: bool) -> Error:
    objective, model = problem.objective, problem.model
    assert objective is not None
    more = f" and {len(cycle) - _NAMED_CHOICES} more" * (len(cycle) > _NAMED_CHOICES)
    named = ", ".join(map(model.describe_choice, cycle[:_NAMED_CHOICES])) + more
    gain = "earns a reward" if objective.maximise else "has a negative cost"
    remedy = "count a fixed number of steps with C<=k" + " in place of the goal" * (not objective.is_endless)
    if is_table := model.outcome_rewards is not None:
        remedy = "give from_env a finite horizon=..."
    if not are_bounds:
        # Constraints may limit the laps, or keep every run away, and so make the optimum finite.
        aside = " apart from the constraints, and needs one" * bool(problem.constraints)
        return Error(
            f"{objective.text} has no finite optimum{aside}: a run can go round a cycle that {gain}, "
            f"as often as it likes. The cycle takes {named}; {remedy}, change its rewards, "
            f"or rule it out with {option('forbid')}"
        )
    bound = option("cost_upper" if objective.maximise else "cost_lower")
    tighter = f", or give {bound} a reward structure that rules this out" * (not is_table)
    return Error(
        f"the bounds on each step allow {objective.text} to have no finite optimum: for all they say, a cycle {gain}. "
        f"It takes {named}; {remedy}{tighter}"
    )
