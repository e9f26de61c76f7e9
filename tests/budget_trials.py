"""Shields with a budget or a tolerance against brute force, on the random problems of `wider_oracle.py`."""

import functools
import itertools
import math
import random
import runpy
import tempfile
from fractions import Fraction
from pathlib import Path

import prism_safe
from prism_safe.certificates import certificate
from prism_safe.gym import PrismEnv, Shielded
from tests.wider_oracle import HIT, MISSED, OPEN
from tests.wider_trials import ROUNDING, check_shield, load, pairs_of, unless_infinite, verified

DEPTH = 5
SWEEPS, NEAR = 3000, 1e-6  # of value iteration, and how near a bound it decides nothing


def corners(row, tolerance):
    """Every vertex of the ranges: all probabilities at an end, but one that takes the rest."""
    found = []
    for free in row:
        others = [target for target in row if target != free]
        for signs in itertools.product((-1, 1), repeat=len(others)):
            corner = {t: row[t] * (1 + sign * tolerance) for t, sign in zip(others, signs, strict=True)}
            corner[free] = 1 - sum(corner.values())
            if abs(corner[free] - row[free]) <= tolerance * row[free] and corner not in found:
                found.append(corner)
    return found


def losses(case):
    """For each constraint, what a step from a node by a choice to another node adds."""

    def of_probability(i, lost):
        return lambda node, c, new: int(
            (node is None or node.verdicts[i] == OPEN) and new.verdicts[i] == lost
        )

    numbers = itertools.count()
    return [
        of_probability(next(numbers), MISSED if until.wanted else HIT)
        if until
        else lambda node, c, new: case.choices[c][3] if node and node.paying else 0
        for until in case.constraints
    ]


class Follower:
    """Follows a table as `Shielded` does, beside the oracle's own monitor."""

    def __init__(self, case, holder):
        self.case, self.table = case, holder._table
        self.model = self.table.problem.model
        self.number = {int(s): state for state, s in enumerate(self.model.variables["s"])}
        self.firsts = [(self.table.start(self.number[s]), case.enter(None, s)) for s in case.starts]

    def choice(self, part):
        return int(self.model.action(part.choice)[1:])

    def after(self, place, node, part, s):
        return self.table.after(place, part, self.number[s]), self.case.enter(node, s)

    def worst(self, loss, tolerance):
        """Over all histories to `DEPTH`, and all corners at each step."""
        rows = functools.cache(lambda c: corners(self.case.choices[c][1], tolerance))

        def of_part(place, node, part, depth):
            c, values = self.choice(part), {}
            for s in self.case.choices[c][1]:
                there, new = self.after(place, node, part, s)
                values[s] = loss(node, c, new) + value(there, new, depth - 1)
            return max(sum(p * values[s] for s, p in corner.items()) for corner in rows(c))

        @functools.cache
        def value(place, node, depth):
            if depth == 0 or self.case.is_over(node):
                return 0
            return max(
                sum(part.weight * of_part(place, node, part, depth) for part in option)
                for option in self.table.options(place)
            )

        total = sum(loss(None, None, node) + value(place, node, DEPTH) for place, node in self.firsts)
        return Fraction(total, len(self.firsts))

    def check_never_blocks(self, scheduler):
        plan, waiting = scheduler._table, [(*first, 0) for first in self.firsts]
        for place, node, depth in waiting:
            if depth < DEPTH + 2 and (entry := int(plan.find(*place[:3]))) >= 0:
                ((part,),) = plan.distributions(entry)
                assert [part] in self.table.options(place)
                successors = self.case.choices[self.choice(part)][1]
                waiting += {(*self.after(place, node, part, s), depth + 1) for s in successors}


def robust_values(case, pairs, tolerance):
    """The worst values of agents that keep to some choices, by value iteration from below."""
    rows = {
        c: [{s: float(p) for s, p in one.items()} for one in corners(case.choices[c][1], tolerance)]
        for _, c in pairs
    }
    found, firsts = [], [case.enter(None, s) for s in case.starts]
    for loss in losses(case):
        steps = {
            (n, c): {s: (new := case.enter(n, s), loss(n, c, new)) for s in rows[c][0]} for n, c in pairs
        }
        values = {}
        for _ in range(SWEEPS):
            before = dict(values)
            for (node, c), ahead in steps.items():
                for row in rows[c]:
                    value = sum(p * (ahead[s][1] + values.get(ahead[s][0], 0)) for s, p in row.items())
                    values[node] = max(values.get(node, 0), value)
            if all(value <= before.get(node, 0) + 1e-13 for node, value in values.items()):
                break
        else:
            return [math.inf] * len(case.constraints)
        found.append(sum(loss(None, None, node) + values.get(node, 0) for node in firsts) / len(firsts))
    return found


def clearly_safe(case, pairs, tolerance):
    return case.admits([value + NEAR for value in robust_values(case, pairs, tolerance)])


def check_guard(problem, shield, seed):
    """It allows what `Shielded` does, with the same budget."""
    with tempfile.TemporaryDirectory() as folder:
        shield.save(path := Path(folder) / "guard.py")
        guard = runpy.run_path(path)["Guard"]()
    env, rng = Shielded(PrismEnv(problem), shield), random.Random(seed)
    inner = env.unwrapped
    for episode in range(4):
        _, info = env.reset(seed=seed + episode)
        guard.reset(inner._valuation())
        for _ in range(12):
            assert sorted(guard.allowed()) == sorted(itertools.compress(inner.actions, info["action_mask"]))
            assert guard.budget == info.get("budget")
            action = rng.choice(guard.allowed())
            info = env.step(inner.actions.index(action))[4]
            guard.step(action, inner._valuation())


def _shield(case, problem, tolerance, **options):
    """None if there is none, which brute force has to confirm."""
    try:
        return prism_safe.shield(problem, tolerance=tolerance, **options)
    except prism_safe.Infeasible:
        arriving = [policy for policy, point in case.policies.items() if point.cost < math.inf]
        if not tolerance:
            assert case.optimum() == math.inf
        assert not any(
            case.admits(case.policies[policy].risks)
            and case.policies[policy].risks == case.policies[policy].lost
            and clearly_safe(case, policy, tolerance)
            for policy in arriving
        )
        return None


def _check(case, problem, shield, tolerance):
    follower = Follower(case, shield)
    assert case.admits([follower.worst(loss, tolerance) for loss in losses(case)])
    assert verified(shield, problem).tolerance == float(tolerance) or not len(shield._table)
    check_guard(problem, shield, len(case.choices))
    if shield.best_inside is not None and not shield._table.gives_up.any():
        assert (-1 if case.maximise else 1) * shield.best_inside >= case.optimum() - ROUNDING
    return follower


@unless_infinite
def _check_costs_nothing(case, problem, shield, follower):
    result = prism_safe.solve(problem)
    if result.scheduler is not None:
        follower.check_never_blocks(result.scheduler)
        assert result.lower - ROUNDING <= shield.best_inside <= result.upper + ROUNDING


def try_budget(case, tolerance=Fraction(0)):
    if not case.constraints:
        return True
    problem = load(case)
    try:
        shield = _shield(case, problem, tolerance, budget=True)
    except prism_safe.LimitReached:
        return False
    if shield is None:
        return True
    follower = _check(case, problem, shield, tolerance)
    if not tolerance:
        _check_costs_nothing(case, problem, shield, follower)
    if (
        len(case.constraints) == len(case.starts) == 1
        and not tolerance
        and not case.is_over(follower.firsts[0][1])
    ):
        ((place, node),) = follower.firsts
        allowed = {follower.choice(part) for (part,) in follower.table.options(place)}
        # Levels that are rounded up, as on large models, cannot pay for a way that meets the bound exactly.
        margin = Fraction(0 if certificate.READABLE_CHOICES > 0 else NEAR)
        for policy, point in case.policies.items():
            if point.cost < math.inf and case.admits([point.risks[0] + margin]) and case.is_shield(policy):
                assert dict(policy)[node] in allowed
    return True


def try_tolerance(case, tolerance=Fraction(1, 10), synthesis="auto"):
    problem = load(case)
    try:
        shield = _shield(case, problem, tolerance, synthesis=synthesis)
    except prism_safe.LimitReached:
        return False
    if shield is None:
        return True
    check_shield(case, problem, shield)
    follower = _check(case, problem, shield, tolerance)
    if not tolerance:
        _check_costs_nothing(case, problem, shield, follower)
    elif not shield._table.gives_up.any():
        pairs = pairs_of(case, shield)
        assert case.admits([value - NEAR for value in robust_values(case, pairs, tolerance)])
        larger = (other for other in case.shields if pairs < other)
        assert not (shield.locally_maximal and any(clearly_safe(case, other, tolerance) for other in larger))
    return True


def try_verifying(case, tolerance=Fraction(1, 10)):
    """A scheduler has no certificate, so `verify` has to find its worst risk."""
    problem = load(case)
    scheduler = unless_infinite(lambda _: prism_safe.solve(problem).scheduler)(case)
    if scheduler in (None, True) or scheduler._table.gives_up.any():
        return True
    values = robust_values(case, pairs_of(case, scheduler), tolerance)
    with tempfile.TemporaryDirectory() as folder:
        scheduler.save(path := Path(folder) / "export.json")
        try:
            verdict = prism_safe.verify(path, problem, tolerance=tolerance)
        except prism_safe.LimitReached:
            return False
    assert case.admits([value - NEAR for value in values]) or not verdict
    assert not case.admits([value + NEAR for value in values]) or verdict
    return True


BUDGET_TRIALS = {
    "budget": try_budget,
    "budget with tolerance": functools.partial(try_budget, tolerance=Fraction(1, 10)),
    "around the optimum": functools.partial(try_tolerance, tolerance=Fraction(0)),
    "tolerance smt": functools.partial(try_tolerance, synthesis="smt"),
    "tolerance numeric": functools.partial(try_tolerance, tolerance=Fraction(1, 4), synthesis="numeric"),
    "tolerance of a scheduler": try_verifying,
}
