"""What a run remembers, and the place that a user names."""

from dataclasses import replace

import numpy as np
import pytest

from prism_safe import Error
from tests import core
from tests.core import BAD, GOAL, by_hand, phases, runtime

# State 1 is a hazard, 2 a goal, 3 releases the safety property, and 4 is none of these.
LINE = {f"s{s}": (s, {s + 1 if s < 4 else GOAL: 1}) for s in range(5)}


def line(steps=None):
    return by_hand(LINE, hazard={1}, goal={2}, released={3}, steps=steps).problem


def phases_along(problem, states):
    place, found = runtime.entering(problem, runtime.BEFORE, 0)[0], []
    for state in states:
        place = runtime.entering(problem, place, state)[0]
        found.append(place.phase)
    return found


@pytest.mark.parametrize(
    ("states", "expected"),
    [
        ([4, 1, 3, 2, 1], [0, 1, 1, 4, 4]),
        ([2, 4, 1], [2, 2, 4]),
        ([2, 3], [2, 4]),
        ([3, 1, 2], [3, 3, 4]),
    ],
)
def test_the_phases_of_a_run(states, expected):
    assert phases_along(line(), states) == expected


def test_a_hazard_counts_up_to_the_step_bound_and_no_later():
    assert phases_along(line(steps=2), [4, 1]) == [0, 1]
    assert phases_along(line(steps=2), [4, 4, 1]) == [0, 3, 3]


def test_without_a_goal_there_is_only_phase_0():
    problem = line().with_objective(None)
    assert [phases_along(problem, [2, last, 4]) for last in (1, 3, 4)] == [[0, 4, 4], [0, 4, 4], [0, 0, 0]]


def test_phases_steps_and_violations_agree_with_the_oracle():
    rng = np.random.default_rng(0)
    for case in core.random_cases():
        case = replace(case, steps=[None, 0, 1, 3][rng.integers(4)])
        problem, node, phase, step = case.problem(), None, 0, -1
        for state in rng.integers(problem.model.mdp.states, size=6).tolist():
            was_open, node = node is None or node[1] == "open", case.enter(node, state)
            phase, step, violates = phases.enter(problem, phase, step, state)
            by_verdict = {"open": (0, 2), "violated": (1, 4), "released": (3, 4)}
            assert (phase, step) == (by_verdict[node[1]][node[2]], node[3])
            assert violates == (was_open and node[1] == "violated")


def test_a_state_is_harmless_if_no_choices_lead_to_a_violation():
    actions = {"safe": (0, {GOAL: 1}), "far": (0, {1: 1}), "on": (1, {BAD: 0.1, GOAL: 0.9})}
    small = by_hand({**actions, "shelter": (2, {3: 1}), "out": (3, {BAD: 1})}, released={3})
    assert np.flatnonzero(phases.harmless(small.problem, small.problem.constraints[0].monitor)).tolist() == [
        2,
        3,
        5,
    ]


@pytest.mark.parametrize(
    ("steps", "valuation", "phase", "place"),
    [
        (None, {"s": 1}, None, (1, 1, 0)),
        (None, {"s": 2}, None, (2, 2, 0)),
        (None, {"s": 4}, 3, (4, 3, 0)),
        (None, {"s": 2}, 1, (2, 4, 0)),
        (2, {"s": 4, "_steps": 1}, None, (4, 0, 1)),
        (2, {"s": 1, "_steps": 2}, None, (1, 1, 2)),
        (2, {"s": 1, "_steps": 3}, None, (1, 3, 2)),
        (2, {"s": 4, "_steps": 9}, 1, (4, 1, 2)),
    ],
)
def test_the_place_that_a_user_names(steps, valuation, phase, place):
    assert runtime.locate(line(steps), valuation, phase) == runtime.Place(*place)


@pytest.mark.parametrize(
    ("valuation", "phase", "message"),
    [
        ({"s": 0}, None, "add the number of steps so far as '_steps'"),
        ({"s": 0, "_steps": -1}, None, "add the number of steps so far as '_steps'"),
        ({"s": 0, "_steps": 0}, 5, "the phase has to be a whole number from 0 to 4, not 5"),
    ],
)
def test_a_place_needs_its_steps_and_a_real_phase(valuation, phase, message):
    with pytest.raises(Error, match=message):
        runtime.locate(line(steps=2), valuation, phase)


def test_the_step_count_keeps_clear_of_the_users_names():
    problem = line(steps=2)
    model = replace(problem.model, variables=dict.fromkeys(["_steps", "__steps"]))
    assert replace(problem, model=model).memory.step_name == "___steps"
