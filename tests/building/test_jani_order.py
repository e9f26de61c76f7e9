"""Assignments with indices, on edges that synchronise, against an interpreter of JANI's rule."""

import collections
import itertools
import random

import pytest

import prism_safe
from tests.building.test_jani import edge, ford, integer, op, transient, values

OWNED = {"left": ("x", "soap"), "right": ("y", "tip")}
START = {"x": 1, "y": 2, "soap": 0, "tip": 0}


def random_assignments(rng, names):
    places = rng.sample(list(itertools.product(names, (-2, 0, 1, 5))), rng.randint(0, 2))
    return {place: (rng.choice([0, *START]), rng.randint(1, 3)) for place in places}


def random_destinations(rng, names):
    common = random_assignments(rng, names)
    return [common | random_assignments(rng, names) for _ in range(rng.randint(1, 2))]


def outcome(assignments):
    """Those of one index are simultaneous, and read what those of lower indices have set."""
    state = dict(START)
    for level in sorted({index for _, index in assignments}):
        own = {name: value for (name, index), value in assignments.items() if index == level}
        state |= {name: state.get(read, 0) + added for name, (read, added) in own.items()}
    return state


def automaton(name, destinations):
    written = [
        {
            "location": "down",
            "probability": {"exp": 1 / len(destinations)},
            "assignments": [
                {"ref": ref, "index": index, "value": op(read, "+", added)}
                for (ref, index), (read, added) in one.items()
            ],
        }
        for one in destinations
    ]
    return {
        "name": name,
        "locations": [{"name": "up"}, {"name": "down"}],
        "initial-locations": ["up"],
        "edges": [edge("up", "toss", *written)],
    }


def network(sides):
    return {
        **ford(),
        "actions": [{"name": "toss"}],
        "variables": [
            integer("x", 0, 30, 1),
            integer("y", 0, 30, 2),
            transient("soap", "int"),
            transient("tip", "int"),
        ],
        "automata": [automaton(*side) for side in sides.items()],
        "system": {
            "elements": [{"automaton": name} for name in sides],
            "syncs": [{"synchronise": ["toss"] * len(sides)}],
        },
    }


@pytest.mark.parametrize("is_alone", [False, True])
def test_random_assignments(is_alone):
    refused = 0
    for seed in range(40):
        rng = random.Random(seed)
        sides = {name: random_destinations(rng, names) for name, names in list(OWNED.items())[is_alone:]}
        try:
            assert_as_interpreted(sides)
        except prism_safe.Error as error:
            assert "has to assign to the transient variable" in str(error)
            refused += 1
    assert refused == 0 if is_alone else 0 < refused < 40


@pytest.mark.parametrize("order", [1, -1])
def test_a_transient_variable_after_the_partners_assignment(order):
    sides = {"left": [{("soap", 0): (0, 7), ("x", 1): ("soap", 0)}], "right": [{("y", -1): (0, 3)}]}
    assert_as_interpreted(dict(list(sides.items())[::order]))


def assert_as_interpreted(sides):
    outcomes = [outcome(collections.ChainMap(*one)) for one in itertools.product(*sides.values())]
    wanted = collections.Counter()
    for state in outcomes:
        wanted[f"Pmax=? [ X x={state['x']} & y={state['y']} ]"] += 1 / len(outcomes)
        for name in "soap", "tip":
            wanted[f'R{{"{name}"}}max=? [ C<=1 ]'] += state[name] / len(outcomes)
    assert values(network(sides), *wanted) == pytest.approx(list(wanted.values()))


def test_a_divisor_is_read_after_a_negative_index():
    model = network({"left": [{("x", 0): (0, 0)}], "right": [{("y", -1): (0, 2)}]})
    model["variables"][1]["initial-value"] = 0
    model["automata"][0]["edges"][0]["destinations"][0]["assignments"][0]["value"] = op(7, "%", "y")
    assert values(model, "Pmax=? [ X x=1 & y=2 ]") == [1]
