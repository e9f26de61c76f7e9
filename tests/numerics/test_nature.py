"""Each statement of the worst distribution against brute force over the corners of the ranges."""

import itertools
import random
from fractions import Fraction

import numpy as np
import pytest

from prism_safe.model.mdp import Mdp
from prism_safe.model.nature import Nature
from prism_safe.model.ranges import Range
from prism_safe.numerics.graph import make_graph
from prism_safe.numerics.nature import worst_case, worst_successors
from prism_safe.shields.budget_rule import worst_distribution


def one_choice(ends):
    """State 0 has one choice with these ranges, and entry i leads to state i."""
    size = len(ends)
    offsets, entries = np.append(0, np.ones(size, np.int64)), np.arange(size, dtype=np.int32)
    fractions, ranges = (Fraction(1, size),) * size, tuple(Range(*pair) for pair in ends)
    return Mdp(0, offsets, np.array([0, size]), entries, entries, fractions, ranges)


def in_doubles(ends, values):
    g = make_graph(one_choice(ends), before_goal=np.zeros(len(ends), np.bool_))
    return worst_case(g, np.array(values, float)).probabilities.tolist()


STATEMENTS = {
    "synthesis in doubles": in_doubles,
    "synthesis in fractions": lambda ends, values: [
        dict(worst_successors(one_choice(ends), 0, values)).get(i, 0) for i in range(len(ends))
    ],
    "verifier": lambda ends, values: Nature(np.array([0, len(ends)]), *np.array(ends).T).worst(
        np.array(values)
    ),
    "guard": worst_distribution,
}


def corners(ends):
    """In a corner, all probabilities but one are at an end of their range."""
    for free, corner in itertools.product(range(len(ends)), itertools.product(*ends)):
        rest = 1 - sum(corner) + corner[free]
        if ends[free][0] <= rest <= ends[free][1]:
            yield [*corner[:free], rest, *corner[free + 1 :]]


@pytest.mark.parametrize("name", STATEMENTS)
def test_no_corner_is_worse(name):
    rng = random.Random(0)
    for _ in range(200):
        weights = [rng.randint(1, 9) for _ in range(rng.randint(1, 5))]
        shares = [Fraction(weight, sum(weights)) for weight in weights]
        ends = [
            (p * rng.choice([0, 1, 2, 4]) / 4, min(p * rng.choice([4, 5, 8]) / 4, Fraction(1)))
            for p in shares
        ]
        values = [Fraction(rng.randint(0, 4)) for _ in ends]
        found, error = STATEMENTS[name](ends, values), 1e-14 if "doubles" in name else 0
        assert abs(sum(found) - 1) <= error
        assert all(low - error <= p <= high + error for p, (low, high) in zip(found, ends, strict=True))
        assert abs(np.dot(found, values) - max(np.dot(corner, values) for corner in corners(ends))) <= error
