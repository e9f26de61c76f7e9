"""What a scheduler has to pass before it is returned."""

from dataclasses import replace
from fractions import Fraction

import pytest

import prism_safe
from prism_safe.model.problem import Threshold
from tests.oracle import Case
from tests.surface import COST, ROOT, at_most

MEMORYLESS = ROOT / "tests" / "data" / "memoryless"
both_commands = pytest.mark.parametrize("command", [prism_safe.solve, prism_safe.learn])


@both_commands
def test_a_choice_from_another_phase_may_not_lose_the_goal(command):
    problem = prism_safe.load(MEMORYLESS / "dead_end.prism", properties=[at_most(0.2), COST])
    assert command(problem).status == "optimal"
    result = command(problem, memoryless=True)
    assert result.status == "infeasible"
    assert "Without memoryless=True" in result.reason


@both_commands
@pytest.mark.parametrize("walk", [1, 120])
def test_a_choice_from_another_phase_may_not_lead_where_nothing_is_allowed(command, walk):
    problem = prism_safe.load(
        MEMORYLESS / "doomed.prism", properties=[at_most(0.1), COST], constants={"N": walk}
    )
    result = command(problem, memoryless=True, forbid="fall")
    assert (result.status, result.upper) == ("optimal", pytest.approx(10))


@pytest.mark.parametrize(
    ("cost", "kappa", "satisfied"),
    [
        (Fraction(1, 3), Threshold(Fraction(1), strict=True), False),
        (Fraction(2, 3), Threshold(Fraction(2)), True),
        (Fraction(1, 10), Threshold(Fraction(3, 10)), True),
        (10**15 + 1, Threshold(Fraction(3 * 10**15)), False),
    ],
)
def test_three_steps_against_a_cost_bound(cost, kappa, satisfied):
    problem = Case(tuple((s, {min(s + 1, 3): 1}, cost) for s in range(4)), set(), set(), {3}, None).problem()
    result = prism_safe.solve(problem.with_objective(replace(problem.objective, bound=kappa)))
    assert (result.status == "satisfied") == satisfied
    assert result.upper >= float(3 * cost)


@pytest.mark.parametrize("penalty", [10**6, 10**15])
def test_one_huge_cost_does_not_drown_the_others(penalty):
    choices = (
        (0, {3: 1}, 10),
        (0, {1: 1}, 1),
        (0, {3: 1}, penalty),
        (1, {2: 1}, 1),
        (2, {3: 1}, 1),
        (3, {3: 1}, 0),
    )
    result = prism_safe.learn(Case(choices, set(), set(), {3}, None).problem(), cost_upper=penalty)
    assert (result.status, result.upper) == ("optimal", pytest.approx(3))
