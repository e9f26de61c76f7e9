"""The translation of one multi(...) into a query for Storm, and of Storm's answer back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from prism_safe.checking.measures import MIRRORED, Checker
from prism_safe.checking.unfolding import RewardMonitor, Unfolding, unfold
from prism_safe.language.queries import Measure
from prism_safe.storm import worker
from prism_safe.storm.query import StormQuery, number
from prism_safe.support.arrays import Bools

Objective = tuple[Measure, Sequence[Bools]]  # a measure and the states in which its conditions hold
Result = float | bool | tuple[tuple[float, ...], ...]

_DECIMALS = 20  # the decimals to which a point is rounded, so that no toll shows in it


def ask(
    checker: Checker,
    objectives: Sequence[Objective],
    *,
    exact: bool,
    precision: Fraction,
    toll: Fraction = Fraction(0),
) -> Result:
    """Return Storm's answer to a multi(...): a verdict, an optimum, or the sorted corners of a Pareto curve.

    `toll` is added to each cost on the way to a goal.
    """
    product = _unfolded(checker, objectives)
    arrived = iter(product.arrived)
    formulas, labels, rewards = [], {}, {}
    for index, (measure, own) in enumerate(objectives):
        masks = [mask[product.states] for mask in own]
        if measure.bounds:
            masks = [np.ones(product.mdp.states, bool), next(arrived)]
        if measure.form in ("U", "F"):
            labels[f"a{index}"], labels[f"b{index}"] = np.append(masks[0], True), np.append(masks[-1], False)
        steps = "" if measure.last is None else f"<={measure.last + 1}"  # one more for the prelude
        if measure.form == "U":
            formulas.append(f'P{_question(measure)} [ "a{index}" U{steps} "b{index}" ]')
            continue
        costs = checker.costs(measure, own, exact)[product.choices]
        rewards[f"r{index}"] = costs + toll if toll and measure.form == "F" else costs
        path = {"F": f'F "b{index}"', "C": f"C{steps}"}.get(measure.form, "LRA")
        formulas.append(f'R{{"r{index}"}}{_question(measure)} [ {path} ]')
    formula = f"multi({', '.join(formulas)})"
    query = StormQuery.on(product.mdp, formula, exact, labels=labels, choice_rewards=rewards)
    # Storm fails if the initial state settles an objective, so a new last state, the prelude, leads to it.
    query = replace(query.with_last_state(product.mdp.initial), initial=query.states)
    asked = [measure for measure, _ in objectives if measure.relation is None]
    if len(asked) < 2:
        result, _ = worker.call("prism_safe.storm.solver:multi", query, precision, deadline=checker.deadline)
        return 1 - result if isinstance(result, float) and asked[0].complement else result
    signs = [1 if measure.maximises != measure.complement else -1 for measure in asked]
    corners = worker.call("prism_safe.storm.solver:curve", query, signs, precision, deadline=checker.deadline)
    points = {
        tuple(round(1 - x if m.complement else x, _DECIMALS) for m, x in zip(asked, point, strict=True))
        for point in corners
    }
    return tuple(sorted(points))


def _unfolded(checker: Checker, objectives: Sequence[Objective]) -> Unfolding:
    """Return the model with the rewards of all reward bounds counted in its states."""
    numeric, mdp = checker.numeric, checker.numeric.mdp
    start = np.zeros(1, np.int64)
    monitors = []
    for measure, masks in objectives:
        if measure.bounds:
            costs = [numeric.command_costs(bound.reward) for bound in measure.bounds]
            monitors.append(RewardMonitor(measure, masks[0], masks[1], costs))
    if not monitors:
        return Unfolding(mdp, start, np.arange(mdp.states), np.arange(mdp.choices), [])
    if not numeric.is_plain:
        raise monitors[0].at.error(
            "multi(...) does not support a reward bound in a DTMC that has several commands in one state; "
            "check this objective on its own"
        )
    return unfold(mdp, monitors, start, max_states=checker.max_states, deadline=checker.deadline)


def _question(measure: Measure) -> str:
    """Return what follows a measure's P or R in Storm's formula, such as "max=?", with any complement undone."""
    if measure.relation is None or measure.threshold is None:
        return "max=?" if measure.maximises != measure.complement else "min=?"
    if measure.complement:
        return f"{MIRRORED[measure.relation]}{number(1 - measure.threshold)}"
    return f"{measure.relation}{number(measure.threshold)}"
