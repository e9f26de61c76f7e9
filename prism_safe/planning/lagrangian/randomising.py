"""The randomised optimum: a safe and an unsafe policy, or the master's columns, mixed where they differ."""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from prism_safe.numerics.evaluation import PolicyValues, evaluate
from prism_safe.numerics.graph import best_choices
from prism_safe.numerics.tolerances import COLUMN_RESERVES, MIX_RESERVES, NOISE, WEIGHT_RESERVES
from prism_safe.planning.lagrangian.columns import ColumnGeneration, flows_of
from prism_safe.planning.lagrangian.relaxation import Relaxation
from prism_safe.product.mixing import WEIGHT_DECIMALS, with_distributions, with_mixes
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Floats, Ints


def mixtures(task: SynthesisTask, safe: PolicyValues, unsafe: Ints) -> Iterator[tuple[SynthesisTask, Ints]]:
    """Yield mixes of a safe and an unsafe policy that use up the safety bound, each after the task that has it.

    Each keeps further from the bound than the last, which leaves more room for a certificate.
    """
    nodes = np.flatnonzero(safe.policy != unsafe)
    riskier, safer = unsafe[nodes], safe.policy[nodes]
    for digits in _roundings(_weights_near_bound(task, safe, riskier, safer)):
        if 0 < digits < 10**WEIGHT_DECIMALS:
            mixed = with_mixes(task.product, riskier, safer, Fraction(digits, 10**WEIGHT_DECIMALS))
            yield task.with_mixes(mixed), mixed.policy(safe.policy)


def column_mixtures(
    task: SynthesisTask, generation: ColumnGeneration, relaxed: Relaxation
) -> Iterator[tuple[SynthesisTask, Ints]]:
    """Yield mixes of the master's columns as policies, each after the task that has its mixes.

    Each keeps further from the bounds than the last. The final one has round weights, which may meet tight bounds.
    """
    attempts = [(reserve, WEIGHT_DECIMALS) for reserve in COLUMN_RESERVES] + [(0.0, 4)]
    for reserve, decimals in attempts:
        weights = generation.master.cheapest(relaxed.columns, reserve).weights
        policy = relaxed.optimum.policy.copy()
        for column in (relaxed.columns[i] for i in np.flatnonzero(weights)):
            policy[task.graph.sources[column.choices]] = column.choices
        yield with_flows(task, policy, flows_of(relaxed.columns, weights, len(task.permitted)), decimals)


def with_flows(task: SynthesisTask, policy: Ints, flows: Floats, decimals: int) -> tuple[SynthesisTask, Ints]:
    """Return a task and a policy in it that takes each choice in proportion to its flow, to so many `decimals`.

    If the flows say how often a mix of policies takes each choice, the result has the same totals as that mix.
    Nodes without flow keep the choice of `policy`.
    """
    g, whole = task.graph, 10**decimals
    heaviest = best_choices(g, flows > 0, -flows)
    policy, used = np.where(heaviest >= 0, heaviest, policy), np.flatnonzero(flows)
    nodes, digits = g.sources[used], np.zeros(len(flows), np.int64)
    digits[used] = np.rint(flows[used] / np.bincount(nodes, flows[used])[nodes] * whole)
    rest = np.full(len(policy), whole)  # what rounding leaves over goes to the heaviest choice
    np.subtract.at(rest, nodes, digits[used])
    digits[heaviest[heaviest >= 0]] += rest[heaviest >= 0]
    parts = np.flatnonzero((digits > 0) & (digits < whole))
    if not len(parts):
        return task, policy
    distinct, ids = np.unique(digits[parts], return_inverse=True)
    sizes = np.unique(g.sources[parts], return_counts=True)[1]
    weights = [Fraction(int(d), whole) for d in distinct]
    mixed = with_distributions(task.product, parts, sizes, weights, ids)
    return task.with_mixes(mixed), mixed.policy(policy)


def _roundings(weights: Floats) -> Iterator[int]:
    """Yield the weights to try, in units of the last decimal. The first of `weights` is that at the bound."""
    at_bound, *below = weights.tolist()
    if abs(round(at_bound, 4) - at_bound) < NOISE:  # a round weight may meet the bound exactly
        yield round(at_bound * 10**4) * 10 ** (WEIGHT_DECIMALS - 4)
    yield from (math.floor(w * 10**WEIGHT_DECIMALS) for w in below)


def _weights_near_bound(task: SynthesisTask, safe: PolicyValues, riskier: Ints, safer: Ints) -> Floats:
    """Return the weight of the riskier choices at which the risk is the bound, and then slightly lower weights."""
    bound = float(task.bound.value)
    goals = bound * (1 - np.array(MIX_RESERVES))
    if len(riskier) == 1:
        return _in_one_node(task, safe, int(riskier[0]), goals)
    mixed = with_mixes(task.product, riskier, safer, Fraction(1, 2))
    g, policy = mixed.product.graph, mixed.policy(safe.policy)
    g, first = g._replace(probabilities=g.probabilities.copy()), g.entry_offsets[mixed.mixes]
    low, high = 0.0, 1.0
    for _ in task.deadline.during(range(40)):
        middle = g.probabilities[first] = (low + high) / 2
        g.probabilities[first + 1] = 1 - middle
        safe_enough = evaluate(g, policy, np.zeros(len(g.sources))).risk <= bound
        low, high = (middle, high) if safe_enough else (low, middle)
    return np.append(high, low * (1 - np.array(WEIGHT_RESERVES)))


def _in_one_node(task: SynthesisTask, safe: PolicyValues, riskier: int, goals: Floats) -> Floats:
    """Return the weights of one riskier choice at which the risk takes the values in `goals`.

    They have a closed form, since the mix's expected visits are a convex combination of those of the two policies.
    """
    g = task.graph
    node, unsafe = g.sources[riskier], safe.policy.copy()
    unsafe[node] = riskier
    counted = (g.sources == node).astype(np.float64)
    ends = [evaluate(g, policy, counted, active=g.safety_open) for policy in (safe.policy, unsafe)]
    with np.errstate(all="ignore"):
        share = np.clip((goals - ends[0].risk) / (ends[1].risk - ends[0].risk), 0, 1 - NOISE)
        return np.nan_to_num(share * ends[1].cost / (share * ends[1].cost + (1 - share) * ends[0].cost))
