"""The values of a `Total` in doubles, between two proven bounds.

Strategy iteration proposes a strategy for each side, with the leader as its agent and the other side's turns as choices
of nature. The maximiser's strategy then gives a lower bound and the minimiser's an upper one, each checked against all
that the other side can do.

Invariant: a strategy of the leader's counts only if the graph shows that it ends the game.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from prism_safe.certificates.enclosure import EveryPick, lower_values, upper_values
from prism_safe.checking.games.arena import room_to_cut
from prism_safe.checking.games.totals import Total
from prism_safe.numerics.bellman import next_values
from prism_safe.numerics.evaluation import HUGE
from prism_safe.numerics.graph import Graph, best_choices, make_graph, of_entries, row_sums
from prism_safe.numerics.nature import picked, worsened, worst_probabilities
from prism_safe.numerics.reachability import direct_policy, end_component_choices
from prism_safe.numerics.slack import from_below
from prism_safe.numerics.strategy_iteration import StrategyIteration
from prism_safe.numerics.tolerances import CHECK_PRECISION, LEAST_CHANGE
from prism_safe.product.exploration import Explored
from prism_safe.product.turns import with_turns
from prism_safe.support.arrays import Bools, Floats, Ints, spans
from prism_safe.support.limits import Deadline

_PICKS = 200  # the most times that a nature on the leader's side picks anew


class Proposal(NamedTuple):
    """A strategy of the leader's that ends the game, and its values, which prove nothing."""

    g: Graph
    policy: Ints
    picks: Floats  # they count only if nature leads
    values: Floats


def proposal(total: Total, deadline: Deadline) -> Proposal | None:
    """Return the leader's best strategy as far as doubles can tell, or None if rounding has led astray."""
    g, picks = make_graph(total.mdp, before_goal=total.is_open), total.widest_picks(False)
    turns, origins = _with_turns(total)
    entries, is_copy = spans(g.entry_offsets, origins[origins >= 0])[0], of_entries(turns, origins >= 0)
    sign = -1.0 if total.leader else 1.0  # the agent minimises
    rewards = np.zeros(len(turns.targets))
    rewards[is_copy] = sign * (of_entries(g, total.rewards) + total.won[g.targets])[entries]
    every, states = np.ones(len(origins), np.bool_), total.mdp.states
    hint = direct_policy(turns, every)
    for _ in deadline.during(range(_PICKS)):
        fixed = turns
        if total.nature_leads:  # the solver's nature is on the other side, so it is left no say here
            ranges, probabilities = turns.ranges.copy(), turns.probabilities.copy()
            ranges[is_copy], probabilities[is_copy] = picks[entries, None], picks[entries]
            fixed = turns._replace(ranges=ranges, probabilities=probabilities)
        hint, totals, _ = StrategyIteration(fixed, rewards[None], deadline).solve(every, hint)
        values = np.maximum(sign * totals[0, :states], 0) + total.won
        if (hint[:states][total.is_open] < 0).any() or not (np.abs(totals) < HUGE).all():
            return None
        if not total.nature_leads:
            break
        before, picks = picks, worsened(g, picks, -sign * values[g.targets], -sign * LEAST_CHANGE)
        if (picks == before).all():
            break
    policy = np.where(total.leading, origins[hint[:states]], -1).astype(np.int32)
    left = picked(g, picks) if total.nature_leads else g
    if end_component_choices(left, total.choices_under(policy, total.leading)).any():
        return None
    return Proposal(g, policy, picks, values)


def enclosed_values(total: Total, proposed: Proposal, wanted: Bools) -> Floats | None:
    """Return the finite values of a total, or None unless they are proven to `CHECK_PRECISION` where `wanted`."""
    g, policy, picks, values = proposed
    to_prove, sign = wanted & total.is_open, 1.0 if total.leader else -1.0
    g = g._replace(initial=int(np.argmax(to_prove)))
    if len(g.ranges) and not total.nature_leads:
        picks = worst_probabilities(g, -sign * values[g.targets])
    fixed = g
    if len(g.ranges):  # the ranges shrink to the picks, or the proposal of an upper bound would pick anew
        fixed = picked(g, picks)._replace(ranges=np.column_stack([picks, picks]))
    if g.may_cut:
        spare, weights = room_to_cut(total.mdp)
        if (row_sums(g, weights * (fixed.probabilities == 0)) > spare).any():
            return None  # the picks cut a transition that has to keep a probability too small for doubles
    reply = best_choices(g, ~total.leading[g.sources], sign * (total.rewards + next_values(fixed, values)))
    every = EveryPick(g, of_entries(g, total.rewards)) if len(g.ranges) else None
    # Each side's strategy leaves the other side some choices, and the ranges too if nature is on that other side.
    leaders = total.choices_under(policy, total.leading), None if total.nature_leads else every
    others = total.choices_under(reply, ~total.leading), every if total.nature_leads else None
    (low_mask, low_picks), (high_mask, high_picks) = (leaders, others) if total.leader else (others, leaders)
    above = g._replace(probabilities=picks) if high_picks else fixed
    upper = upper_values(above, high_mask, total.rewards, values, high_picks)
    if upper is None:
        return None
    lower = lower_values(fixed, low_mask, total.rewards, values, low_picks)
    if not _agree(lower[to_prove], upper[to_prove]):  # `lower_values` cares only for the initial node
        slack = from_below(fixed, low_mask, total.rewards, values)
        lower = np.maximum(lower, lower_values(fixed, low_mask, total.rewards, slack, low_picks))
    return np.clip(values, lower, upper) if _agree(lower[to_prove], upper[to_prove]) else None


def _agree(lower: Floats, upper: Floats) -> bool:
    return bool((upper - lower <= float(CHECK_PRECISION) * lower).all())


def _with_turns(total: Total) -> tuple[Graph, Ints]:
    """Return the graph in which nature moves for the other side, and the total's choice behind each of its own."""
    mdp = total.mdp
    states, choices = np.arange(mdp.states), np.arange(mdp.choices)
    plain = Explored(mdp, states, 0 * states, 0 * states, choices, np.zeros(mdp.choices, np.bool_))
    turns = with_turns(plain, ~total.leading & (np.diff(mdp.choice_offsets) > 1))
    return make_graph(turns.mdp, before_goal=np.diff(turns.mdp.choice_offsets) > 0), turns.choice
