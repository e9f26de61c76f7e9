"""Checks before any search: refusals of options that do not suit the problem, and notices about its hazards."""

from __future__ import annotations

import numpy as np

from prism_safe.model.problem import Problem, Safety
from prism_safe.numerics.graph import reached
from prism_safe.product.scheduler_class import SchedulerClass
from prism_safe.product.task import SynthesisTask
from prism_safe.support.errors import Error
from prism_safe.support.wording import notice, option
from prism_safe.synthesis.synthesiser import Engine


def require_one_risk(problem: Problem, what: str, remedy: str) -> None:
    """Raise an `Error` that names the feature `what`, unless the problem's only constraint is on a probability."""
    if not problem.has_one_risk:
        raise Error(f"{what} is for problems with exactly one constraint, on a probability; {remedy}")


def check_engine(problem: Problem, engine: Engine) -> None:
    """Refuse an engine that maximises, unless the problem has exact probabilities and one risk at most."""
    if engine.maximises:
        what = option("synthesis", engine.name)
        if problem.constraints:
            require_one_risk(problem, what, "leave it out")
        refuse_ranges(problem, what, "leave it out")


def refuse_ranges(problem: Problem, what: str, remedy: str) -> None:
    """Raise an `Error` that names the feature `what` if the model has intervals or a tolerance."""
    if problem.model.mdp.ranges:
        given = "is an interval model" if problem.model.intervals else f"has {option('tolerance')}"
        raise Error(f"{what} needs exact probabilities, and {problem.model.name} {given}; {remedy}")


def check_budget(problem: Problem, schedulers: SchedulerClass, engine: Engine) -> None:
    """Refuse a shield with a budget where there is no bound to share out, or an option does not go with it."""
    name = option("budget", True)
    if not problem.constraints:
        raise Error(f"{name} needs a constraint whose bound it can share out; add one, or leave it out")
    coin = "a budget cannot tell an agent that tosses a coin from one that always takes the risk"
    for other, is_given, reason in (
        ("randomized", schedulers.randomized, coin),
        ("memoryless", schedulers.memoryless, "the budget is memory"),
        ("require", schedulers.require, "the budget alone decides what is allowed"),
        ("synthesis", engine.name != "auto", "no engine has to choose among shields"),
    ):
        if is_given:
            raise Error(f"{name} does not go with {option(other)}, since {reason}; leave one out")


def notice_ending_hazards(task: SynthesisTask) -> None:
    """Give a notice for each hazard that ends the run: it is either ruled out, or a cheap way to stop paying."""
    product, problem = task.product, task.product.problem
    objective, goal = problem.objective, problem.goal
    if objective is None or goal is None or objective.event or objective.is_endless:
        return
    if objective.horizon is not None or objective.failed is not None:
        return
    mdp = product.mdp
    in_episode = product.paying[mdp.sources].repeat(np.diff(mdp.entry_offsets))  # for each transition
    entered = np.zeros(mdp.states, np.bool_)
    entered[mdp.targets[in_episode]] = True
    for view in product.views:
        safety, g = view.constraint, view.graph
        if not isinstance(safety, Safety) or view.bound.value == 0:
            continue
        hazards = np.flatnonzero(entered & g.violated & safety.monitor.hazard[product.state])
        if not len(hazards):
            continue
        states = product.state[hazards]
        if not reached(g, task.usable)[hazards].any() and not problem.model.mdp.ancestors(goal)[states].any():
            notice(
                "the hazard of %s leaves no way to the goal, so it is ruled out whatever the bound; "
                "%s lets it end an episode at a price",
                safety.text,
                option("failure_cost"),
            )
        elif goal[states].all() and not objective.maximise:
            notice(
                "the hazard of %s ends the episode, so it is a cheap way to stop paying; "
                "to give it a price, take it out of the target and use %s",
                safety.text,
                option("failure_cost"),
            )
