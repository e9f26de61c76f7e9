"""From recognised properties to a `Specification`: conditions become sets of states."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from prism_safe.building.space import StateSpace
from prism_safe.language.objectives import ProbabilityProperty, Recognised, TotalProperty
from prism_safe.language.rationals import Rationals
from prism_safe.model.problem import Budget, Objective, Safety, Specification, Threshold
from prism_safe.support.arrays import Bools
from prism_safe.support.limits import Deadline
from prism_safe.support.wording import notice


def specify(
    objective: Recognised | None, constraints: Sequence[Recognised], space: StateSpace, deadline: Deadline
) -> Specification:
    totals = [one for one in (objective, *constraints) if isinstance(one, TotalProperty)]
    goal, horizon = (_goal(totals[0], space), totals[0].horizon) if totals else (None, None)
    for total in totals[1:]:
        if total.horizon != horizon or (_goal(total, space) != goal).any():
            raise total.query.path.at.error(
                f"a budget has to end where the episode does; give it the path of {totals[0].query.text}"
            )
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
    return Safety(
        text, bound, hazard, released, given.steps, must_succeed=given.wanted, complement=given.complement
    )


def _budget(given: TotalProperty, space: StateSpace, deadline: Deadline) -> Budget:
    text, bound, mdp = given.query.text, Threshold(given.bound or Fraction(0), given.strict), space.mdp
    if given.reward is None:
        return Budget(text, bound, (Fraction(1),), np.zeros(mdp.choices, np.int32))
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
    return Budget(text, bound, amounts, ids.astype(np.int32))
