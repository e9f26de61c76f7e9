"""Unbounded values by policy iteration with direct solvers, for models on which Storm's iterations crawl.

That happens where a run can stay in a cycle for millions of steps. Each operator is an expected total of rewards that
are at least 0. Its optimum is enclosed between two checked vectors, and given only if they agree to the precision.
"""

from __future__ import annotations

import numpy as np

from prism_safe.certificates.enclosure import checked_lower_values, lower_values, upper_values
from prism_safe.numerics.bellman import next_values
from prism_safe.numerics.evaluation import HUGE, evaluate
from prism_safe.numerics.graph import Graph, best_choices, chosen, graph_of, having, without_goal
from prism_safe.numerics.policy_iteration import cheapest
from prism_safe.numerics.reachability import end_component_choices, prob1e_choices
from prism_safe.numerics.slack import from_below
from prism_safe.numerics.tolerances import CHECK_PRECISION, LEAST_CHANGE
from prism_safe.storm.query import StormQuery
from prism_safe.support.arrays import Bools, Floats, offsets_of, spans, spread
from prism_safe.support.limits import Deadline

_Enclosure = tuple[Floats, Floats, Floats | None]  # lower bounds, values, and upper bounds if any were proven


def enclosed_values(
    query: StormQuery, form: str, wanted: Bools, deadline: Deadline, *, maximise: bool
) -> Floats | None:
    """Return the values of a query, or None unless they are proven to `CHECK_PRECISION` in the `wanted` states.

    The form is "U" on the labels a and b, "F" for the reward r until a, or "C" for all of that reward.
    """
    target = np.zeros(query.states, np.bool_)
    if form == "U":
        target = query.labels["b"]
        is_open = query.labels["a"] & ~target
    else:
        is_open = ~query.labels["a"] if form == "F" else np.ones_like(target)
    g, kept = _graph(query, is_open)
    rewards = next_values(g, target.astype(np.float64)) if form == "U" else query.choice_rewards["r"][kept]
    # To stay in an end component costs infinitely much if there is a goal to reach, and else if it has rewards.
    if maximise:
        everything = np.ones(len(rewards), np.bool_)
        endless = end_component_choices(g, everything) & ((rewards > 0) | (form == "F"))
        is_infinite = spread(having(g, endless), g.targets, np.repeat(g.sources, np.diff(g.entry_offsets)))
    else:
        if form != "F":
            is_open = is_open & ~having(g, end_component_choices(g, rewards == 0))
        g, kept_now = _graph(query, is_open)
        rewards, kept = rewards[kept_now[kept]], kept_now
        is_infinite = is_open & ~having(g, prob1e_choices(g, np.ones(len(rewards), np.bool_)))
    mask = ~is_infinite[g.sources] & (next_values(g, is_infinite.astype(np.float64)) == 0)
    to_prove = wanted & ~is_infinite
    g = g._replace(initial=int(np.argmax(to_prove)), before_goal=is_open & ~is_infinite)
    lower, values, upper = (_greatest if maximise else _least)(g, mask, rewards, deadline)
    if upper is None or ((upper - lower > float(CHECK_PRECISION) * lower) | (upper >= HUGE))[to_prove].any():
        return None
    return np.where(is_infinite, np.inf, np.clip(values, lower, upper) + target)


def _graph(query: StormQuery, is_open: Bools) -> tuple[Graph, Bools]:
    """Return the graph in which only the open states have choices, and which of the query's choices those are."""
    counts = np.diff(query.choice_offsets)
    kept = np.repeat(is_open, counts)
    sources = np.repeat(np.arange(query.states, dtype=np.int32), counts)
    entries, rows = spans(query.entry_offsets, np.flatnonzero(kept))
    transitions = query.targets[entries].astype(np.int32), query.probabilities[entries]
    return graph_of(offsets_of(counts * is_open), rows, *transitions, sources[kept], is_open), kept


def _least(g: Graph, mask: Bools, rewards: Floats, deadline: Deadline) -> _Enclosure:
    """Enclose the least expected rewards in a Prob1E mask. The best policy gives the upper bounds."""
    policy, values, _ = cheapest(g, mask, rewards, None, deadline)
    values = np.where(g.before_goal, np.minimum(values, HUGE), 0.0)
    return _lower(g, mask, rewards, values), values, upper_values(g, chosen(g, policy), rewards, values)


def _greatest(g: Graph, mask: Bools, rewards: Floats, deadline: Deadline) -> _Enclosure:
    """Enclose the greatest expected rewards in a mask, by policy iteration. The best policy gives the lower bounds."""
    g, policy = without_goal(g), best_choices(g, mask, -rewards)
    while True:
        deadline.check()
        values = np.minimum(evaluate(g, policy, rewards).costs, HUGE)
        gains = rewards + next_values(g, values) - values[g.sources] * (1 + LEAST_CHANGE)
        if ((switches := best_choices(g, mask & (gains > 0), -gains)) < 0).all():
            break
        policy = np.where(switches < 0, policy, switches)
    return _lower(g, chosen(g, policy), rewards, values), values, upper_values(g, mask, rewards, values)


def _lower(g: Graph, mask: Bools, rewards: Floats, values: Floats) -> Floats:
    """Return checked lower bounds that are good in every state. `lower_values` alone cares only for the initial one."""
    everywhere = checked_lower_values(g, mask, rewards, from_below(g, mask, rewards, values))
    return np.maximum(lower_values(g, mask, rewards, values), everywhere)
