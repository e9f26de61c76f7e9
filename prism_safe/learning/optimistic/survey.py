"""A survey: a quick, safe, randomised scheduler that takes every unseen choice that it can reach at no risk.

While unseen costs count as 0, a cycle of such choices is a free ride: the cheapest scheduler waits in it until a rare
slip carries it on. That holds the lower bound down until the cycles are seen. The scheduler itself is a poor way to
see them, since it takes millions of steps for each, and a shield around a quick plan never lets a learner turn back.

So for each unseen choice, a trip is laid along likely successors: from the start to that choice, and on to the goal.
The survey takes each choice in proportion to the trips that use it, so an episode is like one trip drawn at random.
Off the trips it follows a quick and safe policy. Like every scheduler, it is deployed only with a certificate.
"""

from __future__ import annotations

import numpy as np

from prism_safe.certificates.exact import BRIEF_WORK
from prism_safe.numerics.graph import Graph
from prism_safe.planning.certified import CertifiedScheduler, admit, valued
from prism_safe.planning.incumbent import safest_policies
from prism_safe.planning.lagrangian.randomising import with_flows
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools, Floats, Ints

_LIKELY = 0.9  # a trip goes as laid only if each step has at least this probability
_DECIMALS = 8  # the decimals of the weights in a survey's mixes


def survey(task: SynthesisTask, wanted: Bools, model_costs: Floats) -> CertifiedScheduler | None:
    """Return a certified survey of those `wanted` choices of the product that trips can reach, if there are any."""
    g = task.graph
    if not (task.randomized and task.convex and (wanted & task.usable & (_likely_successors(g) >= 0)).any()):
        return None
    for policy in safest_policies(task, None):
        risks = task.risks(policy)
        if (room := float((1 - risks[:, g.initial] / task.scales).min(initial=1))) >= 0:
            break
    else:
        return None
    # A trip passes no node more than twice, so it cannot use up the room with these.
    harmless = task.usable & (task.rises(risks) <= room / (2 * len(policy) + 1))
    if not (flows := _trips(g, harmless & g.before_goal[g.sources], wanted)).any():
        return None
    task, policy = with_flows(task, policy, flows, _DECIMALS)
    found = admit(task, valued(task, policy, model_costs), model_costs, work=BRIEF_WORK)
    return found if isinstance(found, CertifiedScheduler) else None


def _likely_successors(g: Graph) -> Ints:
    """Return for each choice the successor that it nearly always has, or -1."""
    heads, entries = np.full(len(g.sources), -1), np.flatnonzero(g.probabilities >= _LIKELY)
    heads[np.searchsorted(g.entry_offsets, entries, side="right") - 1] = g.targets[entries]
    return heads


def _trips(g: Graph, mask: Bools, wanted: Bools) -> Floats:
    """Return for each choice how many trips take it. Their edges are the mask's choices, and all goals are one node."""
    heads, goal = _likely_successors(g), len(g.before_goal)
    edges = np.flatnonzero(mask & (heads >= 0))
    tails, heads = g.sources[edges], np.where(g.before_goal[heads[edges]], heads[edges], goal)
    out, home = _Tree(tails, heads, g.initial, goal + 1), _Tree(heads, tails, goal, goal + 1)
    is_stop = wanted[edges] & out.has[tails] & home.has[heads]
    flows = np.zeros(len(mask))
    flows[edges] = is_stop + out.traffic(tails[is_stop]) + home.traffic(heads[is_stop])
    return flows


class _Tree:
    """The tree of shortest paths from a root, along the edges from `tails[i]` to `heads[i]`. `has` marks its nodes."""

    def __init__(self, tails: Ints, heads: Ints, root: int, size: int) -> None:
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import breadth_first_order

        graph = csr_array((np.ones(len(tails)), (tails, heads)), shape=(size, size))
        self._order, self._parents = breadth_first_order(graph, root)
        self.has = np.isin(np.arange(size), self._order)
        self._edge_count, self._edge_to = len(tails), np.zeros(size, np.int64)
        in_tree = np.flatnonzero(self._parents[heads] == tails)
        self._edge_to[heads[in_tree]] = in_tree

    def traffic(self, ends: Ints) -> Floats:
        """Return for each edge how many of the paths to these nodes use it."""
        passing, parents = np.bincount(ends, minlength=len(self.has)).tolist(), self._parents.tolist()
        inner = self._order[:0:-1]
        for node in inner.tolist():
            passing[parents[node]] += passing[node]
        traffic = np.zeros(self._edge_count)
        traffic[self._edge_to[inner]] = np.array(passing)[inner]
        return traffic
