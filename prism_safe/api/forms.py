"""Checks before any search: refusals of options that do not suit the problem, and notices about its hazards."""

from __future__ import annotations

import numpy as np

from prism_safe.model.monitor import BROKEN, FIRST, KEPT
from prism_safe.model.problem import Problem, Safety
from prism_safe.numerics.graph import reached
from prism_safe.numerics.reachability import end_component_choices
from prism_safe.product.product import Product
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
        refuse_nature(problem, what, "leave it out")


def refuse_nature(problem: Problem, what: str, remedy: str) -> None:
    """Raise an `Error` that names the feature `what` if the model has intervals, a tolerance or other players."""
    if problem.model.opposed is not None:
        raise Error(f"{what} is for a single MDP, and {problem.model.name} is a game; {remedy}")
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
    """Give a notice for each hazard that ends the run: it is either ruled out, or a cheap way to stop paying.

    Also give one for each rule whose verdict is the same whatever the agent does.
    """
    product, problem = task.product, task.product.problem
    _notice_foregone_rules(product)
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
        ends = goal | problem.monitors[-1].finishing
        if not reached(g, task.usable)[hazards].any() and not problem.model.mdp.ancestors(ends)[states].any():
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


def _notice_foregone_rules(product: Product) -> None:
    """Give a notice for each rule that is violated with probability 0, or 1, under every scheduler."""
    g = product.episodes
    for number, safety in enumerate(product.problem.monitored):
        if safety.monitor.rule is None:
            continue
        states = product.monitors.states(product.mode, number)
        verdicts = {verdict for verdict in (KEPT, BROKEN) if (states == verdict).any()}
        if (
            len(verdicts) < 2
            and end_component_choices(g, (states >= FIRST)[g.sources] & ~product.gives_up).any()
        ):
            verdicts.add(BROKEN if safety.must_succeed else KEPT)  # that of a run that stays undecided
        if len(verdicts) == 1:
            is_kept = KEPT in verdicts
            how = "always" if is_kept == safety.complement else "never"
            notice(
                "the formula of %s %s holds, so the rule is %s violated, whatever the agent does; check its conditions",
                safety.text,
                how,
                "never" if is_kept else "always",
            )
