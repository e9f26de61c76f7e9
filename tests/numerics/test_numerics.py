"""The kernels against scipy, closed forms and rationals."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

import prism_safe
from prism_safe.certificates import certificate
from prism_safe.certificates.certificate import Refusal, certify
from prism_safe.certificates.enclosure import lower_values, upper_cost
from prism_safe.numerics.graph import chosen, components, trimmed
from prism_safe.numerics.policy_iteration import cheapest
from prism_safe.product.product import build_product
from prism_safe.support.limits import NEVER
from tests.oracle import Case
from tests.surface import JANITOR


def walk(length, start, bound):
    """A fair walk between a hazard and a goal: its risk is 1 - start/length, in start * (length - start) steps."""
    number = {
        place: index for index, place in enumerate([start, *(p for p in range(length + 1) if p != start)])
    }
    ends = {number[0], number[length]}
    rows = {
        i: {i: 1} if i in ends else {number[p - 1]: Fraction(1, 2), number[p + 1]: Fraction(1, 2)}
        for p, i in number.items()
    }
    return Case(tuple((i, rows[i], 1) for i in sorted(rows)), {number[0]}, set(), ends, None, bound)


def solved(case):
    product = build_product(case.problem())
    g, costs = product.graph, product.costs(product.problem.model.costs("cost"))
    return product, costs, cheapest(g, np.ones(len(costs), np.bool_), costs, None, NEVER)


def test_components_are_scipys_and_come_successors_first():
    g = build_product(prism_safe.load(JANITOR)).graph
    mask = np.random.default_rng(0).random(len(g.sources)) < 0.5
    kept = np.repeat(mask, np.diff(g.entry_offsets))
    sources, targets = np.repeat(g.sources, np.diff(g.entry_offsets))[kept], g.targets[kept]
    edges = csr_array((np.ones(len(sources)), (sources, targets)), shape=(len(g.before_goal),) * 2)
    count, theirs = connected_components(edges, connection="strong")
    order, starts = components(g, mask)
    ours = np.empty(len(order), int)
    ours[order] = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    assert len(set(zip(ours, theirs, strict=True))) == len(starts) - 1 == count < len(order)
    assert (ours[targets] <= ours[sources]).all()


def test_slow_mixing_is_solved_and_enclosed():
    product, costs, solution = solved(walk(400, 100, 1))
    assert (solution.cost, solution.risk) == pytest.approx((30_000, 0.75), rel=1e-12)
    lower = lower_values(product.graph, np.ones(len(costs), np.bool_), costs, solution.costs)[0]
    assert (
        30_000 * (1 - 1e-7)
        < lower
        <= 30_000
        <= upper_cost(product.graph, solution, costs)
        < 30_000 * (1 + 1e-7)
    )


def test_wrong_values_give_no_wrong_bounds():
    product, costs, solution = solved(walk(20, 5, 1))
    assert lower_values(product.graph, np.ones(len(costs), np.bool_), costs, solution.costs * 2)[0] <= 75
    assert upper_cost(product.graph, solution._replace(costs=solution.costs / 2), costs) >= 75


@pytest.mark.parametrize(
    ("bound", "scale"),
    [
        (Fraction(3, 4) + Fraction(1, 10**8), certificate.SCALE),
        (Fraction(3, 4), 1),
        (Fraction(3, 4) - Fraction(1, 10**30), None),
    ],
)
def test_integers_certify_unless_it_takes_rationals(bound, scale):
    product, _, solution = solved(walk(400, 100, bound))
    allowed = trimmed(product.graph, chosen(product.graph, solution.policy))
    proof = certify(product, allowed, solution.risks[None], NEVER)
    if scale is None:
        assert proof is Refusal.UNSAFE
        return
    (proof,) = proof
    assert proof.scale == scale
    assert proof.risk <= bound
    for c in np.flatnonzero(allowed):
        assert proof[product.mdp.sources[c]] >= sum(
            p * proof[target] for target, p in product.mdp.successors(c)
        )


def test_a_flattering_estimate_gets_no_certificate():
    product, _, solution = solved(walk(400, 100, Fraction(1, 2)))
    allowed = trimmed(product.graph, chosen(product.graph, solution.policy))
    assert certify(product, allowed, solution.risks[None] * 0, NEVER) is Refusal.UNSAFE
