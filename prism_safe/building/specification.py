"""From recognised properties to a `Problem`: conditions become sets of states."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np

from prism_safe.building.rules.monitors import goal_monitor, rule_monitor
from prism_safe.building.settling import spent_states, with_settling
from prism_safe.building.space import StateSpace
from prism_safe.language.objectives import ProbabilityProperty, Recognised, TotalProperty, Until
from prism_safe.language.rules import WrittenRule
from prism_safe.language.semantics.rationals import Rationals
from prism_safe.language.semantics.scope import Scope
from prism_safe.model.attractor import positive_attractor
from prism_safe.model.monitor import BROKEN, FIRST, KEPT, Monitor
from prism_safe.model.problem import (
    NEEDS_EVEN_COSTS,
    CostConstraint,
    Objective,
    Problem,
    Safety,
    Specification,
    Threshold,
)
from prism_safe.support.arrays import Bools
from prism_safe.support.limits import Deadline
from prism_safe.support.wording import notice

_Episode = tuple[Monitor | None, int | None]  # the monitor that is kept at the goal, and a horizon


def problem_of(
    objective: Recognised | None,
    constraints: Sequence[Recognised],
    space: StateSpace,
    scope: Scope,
    deadline: Deadline,
    monitor_of: Callable[[ProbabilityProperty], Monitor] | None = None,
) -> Problem:
    """Return the problem that some properties pose on a state space. `monitor_of` takes the place of `monitor_on`."""
    monitor_of = monitor_of or partial(monitor_on, space, deadline)
    totals = [one for one in (objective, *constraints) if isinstance(one, TotalProperty)]
    is_endless = bool(totals) and all(total.is_endless for total in totals)
    earning = np.logical_or.reduce([_earning(total, space) for total in totals]) if is_endless else None
    if earning is None:
        episode = _episode(totals, space, deadline)
    else:
        episode = Monitor.reaching(spent_states(space.mdp, earning)), None
    model = space.model(scope, (objective or constraints[0]).coalition)
    resolved = tuple(
        _cost_constraint(one, space, deadline) if isinstance(one, TotalProperty) else _safety(one, monitor_of)
        for one in constraints
    )
    if objective is None:
        return Problem(model, Specification(None, resolved))
    wanted = replace(_objective(objective, episode, monitor_of), is_endless=is_endless)
    problem = Problem(model, Specification(wanted, resolved))
    return problem if earning is None else with_settling(problem, earning)


def _episode(totals: Sequence[TotalProperty], space: StateSpace, deadline: Deadline) -> _Episode:
    """Return the goal and the horizon that all totals share. A total without an end has to earn nothing after them."""
    if (first := next((total for total in totals if not total.is_endless), None)) is None:
        return None, None
    goal = _goal(first, space, deadline)
    for total in totals:
        if total.is_endless:
            spent = spent_states(space.mdp, _earning(total, space))
            fits = first.horizon is None and bool(spent[goal.finishing].all())
        else:
            own = goal if total is first else _goal(total, space, deadline)
            fits = total.horizon == first.horizon and _are_alike(own, goal)
        if not fits:
            raise total.query.path.at.error(
                f"a cost constraint has to end where the episode does; give it the path of {first.query.text}"
            )
    return goal, first.horizon


def _are_alike(one: Monitor, other: Monitor) -> bool:
    """Return whether two minimal monitors give the same verdicts, however their states are numbered."""
    mine, theirs = np.divmod(np.unique(one.letters * np.int64(2**31) + other.letters), 2**31)
    partners, rows = {KEPT: KEPT, BROKEN: BROKEN, FIRST: FIRST}, [FIRST]
    for row in rows:
        pairs = one.table[row - FIRST, mine].tolist(), other.table[partners[row] - FIRST, theirs].tolist()
        for own, partner in zip(*pairs, strict=True):
            if own not in partners and partner >= FIRST:
                partners[own] = partner
                rows.append(own)
            if partners.get(own) != partner:
                return False
    return True


def _earning(total: TotalProperty, space: StateSpace) -> Bools:
    """Return the choices whose reward is not 0. If the model has only bounds on it, those have to tell."""
    reward, known, at = total.reward, space.signature.reward_names, total.query.path.at
    if reward is None:
        raise at.error("the steps of a run without an end are infinite; count them up to a goal")
    if reward in known:
        return space.costs(reward) != 0
    if f"{reward}_upper" not in known:
        raise at.error(f'nothing says where "{reward}" ends; add "{reward}_upper"')
    bounds = [name for name in (f"{reward}_lower", f"{reward}_upper") if name in known]
    return np.logical_or.reduce([space.costs(name) != 0 for name in bounds])


def _objective(
    given: Recognised, episode: _Episode, monitor_of: Callable[[ProbabilityProperty], Monitor]
) -> Objective:
    goal, horizon = episode
    objective = Objective(given.query.text, None if goal is None else goal.released, None, horizon=horizon)
    if goal and goal.rule:
        objective = replace(objective, goal_monitor=goal)
    if isinstance(given, ProbabilityProperty):
        return replace(objective, maximise=given.complement, event=_safety(given, monitor_of))
    objective = replace(objective, reward=given.reward, maximise=given.maximise)
    kappa = None if given.bound is None else Threshold(objective.sign * given.bound, given.strict)
    return replace(objective, bound=kappa)


def _goal(total: TotalProperty, space: StateSpace, deadline: Deadline) -> Monitor:
    """Return the monitor that is kept at the goal of a total."""
    if isinstance(total.goal, WrittenRule):
        return goal_monitor(total.goal, space, deadline)
    nowhere = np.zeros(space.mdp.states, np.bool_)
    return Monitor.reaching(nowhere if total.goal is None else space.values(total.goal))


def _safety(given: ProbabilityProperty, monitor_of: Callable[[ProbabilityProperty], Monitor]) -> Safety:
    bound = Threshold(Fraction(1) if given.bound is None else given.bound, given.strict)
    return Safety(given.query.text, bound, monitor_of(given), given.complement)


def monitor_on(space: StateSpace, deadline: Deadline, given: ProbabilityProperty) -> Monitor:
    """Return the monitor that a run breaks if it has the outcome whose probability is the risk."""
    event, opposed = given.event, space.opposed(given.coalition)
    if isinstance(event, WrittenRule):
        return rule_monitor(event, space, opposed, deadline)
    target, allowed = space.values(event.target), space.values(event.allowed)
    if not target.any():
        notice_no_target(given, event)
    if event.wanted:
        # A run has failed for good once the target is out of reach, or other players can keep it so.
        hopeful = positive_attractor(space.mdp, opposed, target, allowed)
        return Monitor.until(~hopeful, target, event.steps, must_succeed=True)
    return Monitor.until(target, ~(allowed | target), event.steps)


def notice_no_target(given: ProbabilityProperty, event: Until) -> None:
    """Tell the user that no run can meet the target of a property."""
    if event.wanted or given.bound is None:
        notice("the target of %s holds in no reachable state; check its condition", given.query.text)
    else:
        text = "the hazard of %s holds in no reachable state, so every scheduler is safe; check its condition"
        notice(text, given.query.text)


def _cost_constraint(given: TotalProperty, space: StateSpace, deadline: Deadline) -> CostConstraint:
    """Return a bound on a total with the exact cost of each choice. Raise an `Error` if a cost is negative."""
    text, bound, mdp = given.query.text, Threshold(given.bound or Fraction(0), given.strict), space.mdp
    if given.reward is None:
        return CostConstraint(text, bound, (Fraction(1),), np.zeros(mdp.choices, np.int32))
    doubles, rationals = space.costs(given.reward), Rationals(deadline)
    is_mean = space.depends_on_outcome(given.reward)
    if is_mean and mdp.ranges:
        raise given.query.at.error(
            f'with ranges of probabilities, {NEEDS_EVEN_COSTS}, and "{given.reward}" is not'
        )
    of_states, of_choices = space.exact_rewards(given.reward, rationals)
    codes = rationals.combine(operator.add, of_states[mdp.sources], of_choices)
    used, firsts, ids = np.unique(codes, return_index=True, return_inverse=True)
    amounts = tuple(rationals.values[code] for code in used.tolist())
    for amount, choice in zip(amounts, firsts, strict=True):
        if amount < 0:
            state = space.states().describe(int(mdp.sources[choice]))
            raise given.query.at.error(
                f'a cost constraint needs costs of at least 0, but "{given.reward}" is {doubles[choice]:g} '
                f"in state {state}; make it the objective, or change the reward"
            )
    return CostConstraint(text, bound, amounts, ids.astype(np.int32), is_mean)
