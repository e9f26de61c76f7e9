"""From recognised properties to a `Problem`: conditions become sets of states."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from prism_safe.building.settling import spent_states, with_settling
from prism_safe.building.space import StateSpace
from prism_safe.language.objectives import ProbabilityProperty, Recognised, TotalProperty
from prism_safe.language.semantics.rationals import Rationals
from prism_safe.language.semantics.scope import Scope
from prism_safe.model.monitor import Monitor
from prism_safe.model.problem import CostConstraint, Objective, Problem, Safety, Specification, Threshold
from prism_safe.support.arrays import Bools
from prism_safe.support.limits import Deadline
from prism_safe.support.wording import notice

_Episode = tuple[Bools | None, int | None]  # a goal and a horizon


def problem_of(
    objective: Recognised | None,
    constraints: Sequence[Recognised],
    space: StateSpace,
    scope: Scope,
    deadline: Deadline,
) -> Problem:
    totals = [one for one in (objective, *constraints) if isinstance(one, TotalProperty)]
    is_endless = bool(totals) and all(total.is_endless for total in totals)
    earning = np.logical_or.reduce([_earning(total, space) for total in totals]) if is_endless else None
    episode = _episode(totals, space) if earning is None else (spent_states(space.mdp, earning), None)
    problem = Problem(space.model(scope), _specification(objective, constraints, space, episode, deadline))
    if earning is None or problem.objective is None:
        return problem
    return with_settling(problem.with_objective(replace(problem.objective, is_endless=True)), earning)


def _episode(totals: Sequence[TotalProperty], space: StateSpace) -> _Episode:
    """Return the goal and the horizon that all totals share. One without an end has to earn nothing after those."""
    if (first := next((total for total in totals if not total.is_endless), None)) is None:
        return None, None
    goal = _goal(first, space)
    for total in totals:
        if total.is_endless:
            fits = first.horizon is None and spent_states(space.mdp, _earning(total, space))[goal].all()
        else:
            fits = total.horizon == first.horizon and (_goal(total, space) == goal).all()
        if not fits:
            raise total.query.path.at.error(
                f"a budget has to end where the episode does; give it the path of {first.query.text}"
            )
    return goal, first.horizon


def _earning(total: TotalProperty, space: StateSpace) -> Bools:
    """Return the choices whose reward is not 0. If the model has only bounds on it, those have to tell."""
    if total.reward is None:
        raise total.query.path.at.error(
            "the steps of a run without an end are infinite; count them up to a goal"
        )
    bounds = [
        name
        for name in (f"{total.reward}_lower", f"{total.reward}_upper")
        if name in space.signature.reward_names
    ]
    if total.reward not in space.signature.reward_names and f"{total.reward}_upper" not in bounds:
        raise total.query.path.at.error(
            f'nothing says where "{total.reward}" ends; add "{total.reward}_upper"'
        )
    names = [total.reward] if total.reward in space.signature.reward_names else bounds
    return np.logical_or.reduce([space.costs(name) != 0 for name in names])


def _specification(
    objective: Recognised | None,
    constraints: Sequence[Recognised],
    space: StateSpace,
    ending: _Episode,
    deadline: Deadline,
) -> Specification:
    goal, horizon = ending
    resolved = tuple(
        _budget(one, space, deadline) if isinstance(one, TotalProperty) else _safety(one, space)
        for one in constraints
    )
    if objective is None:
        return Specification(None, resolved)
    episode = Objective(objective.query.text, goal, None, horizon=horizon)
    if isinstance(objective, ProbabilityProperty):
        return Specification(
            replace(episode, maximise=objective.complement, event=_safety(objective, space)), resolved
        )
    episode = replace(episode, reward=objective.reward, maximise=objective.maximise)
    kappa = None if objective.bound is None else Threshold(episode.sign * objective.bound, objective.strict)
    return Specification(replace(episode, bound=kappa), resolved)


def _goal(total: TotalProperty, space: StateSpace) -> Bools:
    return np.zeros(space.mdp.states, np.bool_) if total.goal is None else space.values(total.goal)


def _safety(given: ProbabilityProperty, space: StateSpace) -> Safety:
    text, target, allowed = given.query.text, space.values(given.target), space.values(given.allowed)
    if not target.any() and (given.wanted or given.bound is None):
        notice("the target of %s holds in no reachable state; check its condition", text)
    elif not target.any():
        notice(
            "the hazard of %s holds in no reachable state, so every scheduler is safe; check its condition",
            text,
        )
    # A run has failed for good once the target is out of reach.
    hazard, released = (
        (~space.mdp.ancestors(target, allowed), target) if given.wanted else (target, ~(allowed | target))
    )
    bound = Threshold(Fraction(1) if given.bound is None else given.bound, given.strict)
    monitor = Monitor.until(hazard, released, given.steps, must_succeed=given.wanted)
    return Safety(text, bound, monitor, given.complement)


def _budget(given: TotalProperty, space: StateSpace, deadline: Deadline) -> CostConstraint:
    text, bound, mdp = given.query.text, Threshold(given.bound or Fraction(0), given.strict), space.mdp
    if given.reward is None:
        return CostConstraint(text, bound, (Fraction(1),), np.zeros(mdp.choices, np.int32))
    doubles, rationals = space.costs(given.reward), Rationals(deadline)
    of_states, of_choices = space.exact_rewards(given.reward, rationals)
    codes = rationals.combine(operator.add, of_states[mdp.sources], of_choices)
    used, firsts, ids = np.unique(codes, return_index=True, return_inverse=True)
    amounts = tuple(rationals.values[code] for code in used.tolist())
    for amount, choice in zip(amounts, firsts, strict=True):
        if amount < 0:
            raise given.query.at.error(
                f'a budget needs costs of at least 0, but "{given.reward}" is {doubles[choice]:g} in state '
                f"{space.states().describe(int(mdp.sources[choice]))}; make it the objective, or change the reward"
            )
    return CostConstraint(text, bound, amounts, ids.astype(np.int32))
