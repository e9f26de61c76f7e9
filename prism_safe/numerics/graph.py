"""An MDP as the arrays that kernels work on, and its graph analysis: reachability and strongly connected components.

A set of choices is a Boolean mask. A policy gives each node one choice, or -1 for none.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from prism_safe.model.mdp import Mdp
from prism_safe.numerics.kernel import kernel
from prism_safe.support.arrays import Bools, Floats, Ints

_ALL = np.zeros(0, np.bool_)  # tells `_components` to take every choice


class Graph(NamedTuple):
    """An MDP as flat arrays, with what is still undecided in each node: the goal and one constraint.

    A node in which nothing is undecided has no choices. An *entry* is one successor of one choice.
    """

    initial: int
    choice_offsets: Ints  # node n has the choices from `choice_offsets[n]` up to `choice_offsets[n + 1]`
    entry_offsets: Ints  # choice c has the entries from `entry_offsets[c]` up to `entry_offsets[c + 1]`
    targets: Ints  # the successor of each entry
    probabilities: Floats
    sources: Ints  # the node of each choice
    before_goal: Bools  # the goal is still to be reached
    safety_open: Bools  # the safety property is still open
    violated: Bools
    violation_probability: Floats  # each choice's probability of violating the property in this very step
    charges: Floats  # empty, or each choice's cost under a cost constraint, whose risk is their total
    ranges: Floats  # empty, or for each entry the least and the most that its probability may really be
    may_cut: bool  # some range starts at 0, so graph analysis has to reckon with nature
    back_offsets: Ints  # node n is entered by `back_choices[back_offsets[n]:back_offsets[n + 1]]`
    back_choices: Ints
    order: Ints  # the nodes, one strongly connected component after another, with successors first
    starts: Ints  # where each component begins in `order`


def make_graph(mdp: Mdp, *, before_goal: Bools) -> Graph:
    """Return the graph of an MDP, with no risk."""
    g = graph_of(
        mdp.choice_offsets, mdp.entry_offsets, mdp.targets, mdp.probabilities, mdp.sources, before_goal
    )
    if not mdp.ranges:
        return g
    return g._replace(ranges=mdp.entry_ranges(), may_cut=mdp.may_cut)


def graph_of(
    choice_offsets: Ints,
    entry_offsets: Ints,
    targets: Ints,
    probabilities: Floats,
    sources: Ints,
    before_goal: Bools,
) -> Graph:
    """Return the graph with these transitions, which starts in node 0 and has no risk and no ranges."""
    back_offsets, back_choices = _predecessors(len(before_goal), entry_offsets, targets)
    order, starts = _components(_choice_ranges(choice_offsets), entry_offsets, targets, _ALL)
    return Graph(
        initial=0,
        choice_offsets=choice_offsets,
        entry_offsets=entry_offsets,
        targets=targets,
        probabilities=probabilities,
        sources=sources,
        before_goal=before_goal,
        safety_open=np.zeros_like(before_goal),
        violated=np.zeros_like(before_goal),
        violation_probability=np.zeros(len(sources)),
        charges=np.zeros(0),
        ranges=np.zeros((0, 2)),
        may_cut=False,
        back_offsets=back_offsets,
        back_choices=back_choices,
        order=order,
        starts=starts,
    )


def without_goal(g: Graph) -> Graph:
    """Return the graph with no goal left to reach in any node."""
    return g._replace(before_goal=np.zeros_like(g.before_goal))


def of_entries(g: Graph, of_choices: NDArray[Any]) -> NDArray[Any]:
    """Return an array with an item for each choice as one with an item for each entry."""
    return np.repeat(of_choices, np.diff(g.entry_offsets))


def row_sums(g: Graph, values: NDArray[Any]) -> NDArray[Any]:
    """Return for each choice the sum of its entries' values."""
    return np.add.reduceat(values, g.entry_offsets[:-1]) if len(values) else values


def without_entries(g: Graph, cut: Bools) -> Graph:
    """Return the graph in which some entries lead nowhere. They become self-loops, so all numbers stay as they are."""
    if not cut.any():
        return g
    targets = np.where(cut, of_entries(g, g.sources), g.targets)
    back_offsets, back_choices = _predecessors(len(g.before_goal), g.entry_offsets, targets)
    return g._replace(targets=targets, back_offsets=back_offsets, back_choices=back_choices)


def ordered_for(g: Graph, mask: Bools) -> Graph:
    """Return the graph with the components of a mask, which may be far smaller, for work inside that mask."""
    order, starts = components(g, mask)
    return g._replace(order=order, starts=starts)


def chosen(g: Graph, policy: Ints) -> Bools:
    """Return the choices of a policy as a mask."""
    mask = np.zeros(len(g.sources) + 1, np.bool_)
    mask[policy] = True
    return mask[:-1]


def trimmed(g: Graph, mask: Bools) -> Bools:
    """Return the mask without the choices of the nodes that it does not reach."""
    return mask & reached(g, mask)[g.sources]


def components(g: Graph, mask: Bools) -> tuple[Ints, Ints]:
    """Return `order` and `starts` for the strongly connected components of a mask, with successors first.

    The nodes of the i-th component are `order[starts[i]:starts[i + 1]]`.
    """
    return _components(_choice_ranges(g.choice_offsets), g.entry_offsets, g.targets, mask)


def component_numbers(order: Ints, starts: Ints) -> Ints:
    """Return the number of each node's component, from what `components` gives."""
    numbers = np.empty(len(order), np.int32)
    numbers[order] = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    return numbers


def having(g: Graph, mask: Bools) -> Bools:
    """Return the nodes that have a choice in the mask."""
    nodes = np.zeros(len(g.before_goal), np.bool_)
    nodes[g.sources[mask]] = True
    return nodes


def policy_components(g: Graph, policy: Ints) -> tuple[Ints, Ints]:
    """Return the `components` of a policy's Markov chain, without the nodes in which it has no choice."""
    firsts = policy.astype(np.int64)
    return _components((firsts, firsts + (firsts >= 0)), g.entry_offsets, g.targets, _ALL)


def on_route(g: Graph, policy: Ints) -> Bools:
    """Return the nodes that a policy reaches. They are often few, and its values at the start depend on no others."""
    return reached(g, chosen(g, policy))


def _choice_ranges(choice_offsets: Ints) -> tuple[Ints, Ints]:
    return choice_offsets[:-1], choice_offsets[1:]


@kernel
def reached(g: Graph, mask: Bools) -> Bools:
    """Return the nodes that the choices of a mask reach from the initial node."""
    targets, seen = g.targets, np.zeros(len(g.before_goal), np.bool_)
    queue = np.empty(len(seen), np.int32)
    queue[0], seen[g.initial] = g.initial, True
    head, tail = 0, 1
    while head < tail:
        node = queue[head]
        head += 1
        for c in range(g.choice_offsets[node], g.choice_offsets[node + 1]):
            if mask[c]:
                for e in range(g.entry_offsets[c], g.entry_offsets[c + 1]):
                    if not seen[targets[e]]:
                        seen[targets[e]] = True
                        queue[tail] = targets[e]
                        tail += 1
    return seen


@kernel
def best_choices(g: Graph, mask: Bools, scores: Floats) -> Ints:
    """Return the policy that takes, in each node, the first choice of the mask with the least score."""
    policy = np.empty(len(g.choice_offsets) - 1, np.int32)
    for node in range(len(policy)):
        best = -1
        for c in range(g.choice_offsets[node], g.choice_offsets[node + 1]):
            if mask[c] and (best < 0 or scores[c] < scores[best]):
                best = c
        policy[node] = best
    return policy


@kernel
def _predecessors(nodes: int, entry_offsets: Ints, targets: Ints) -> tuple[Ints, Ints]:
    """Return the `back_offsets` and `back_choices` of a graph, by a counting sort of its entries."""
    offsets = np.zeros(nodes + 2, np.int64)
    for target in targets:
        offsets[target + 2] += 1
    for node in range(nodes):
        offsets[node + 2] += offsets[node + 1]
    choices = np.empty(len(targets), np.int32)
    for c in range(len(entry_offsets) - 1):
        for e in range(entry_offsets[c], entry_offsets[c + 1]):
            choices[offsets[targets[e] + 1]] = c
            offsets[targets[e] + 1] += 1
    return offsets[:-1], choices


@kernel
def _components(
    choices: tuple[Ints, Ints], entry_offsets: Ints, targets: Ints, mask: Bools
) -> tuple[Ints, Ints]:
    """Return `order` and `starts` as `components` does, by Tarjan's algorithm without recursion.

    `choices` has the first choice of each node, or -1 to leave the node out, and the end of its choices. Nodes are
    numbered breadth-first, so taking roots and members from the last to the first keeps memory access sequential and
    lets one sweep carry values a long way.
    """
    (firsts, ends), nodes = choices, len(choices[0])
    index, low = np.zeros(nodes, np.int32), np.empty(nodes, np.int32)
    member_of = np.zeros(nodes, np.int32)  # each node's component, counted from 1
    stack, path = np.empty(nodes, np.int32), np.empty(nodes, np.int32)
    path_choice, path_entry = np.empty(nodes, np.int64), np.empty(nodes, np.int64)
    starts = np.zeros(nodes + 2, np.int64)
    visited = height = count = 0
    for root in range(nodes - 1, -1, -1):
        if index[root] or firsts[root] < 0:
            continue
        depth, path[0] = 0, root
        while depth >= 0:
            node = path[depth]
            if index[node]:
                c, e = path_choice[depth], path_entry[depth]
            else:
                visited += 1
                index[node] = low[node] = visited
                stack[height] = node
                height += 1
                c, e = firsts[node], entry_offsets[firsts[node]]
            child = -1
            while child < 0 and c < ends[node]:
                if (len(mask) > 0 and not mask[c]) or e == entry_offsets[c + 1]:
                    c += 1
                    e = entry_offsets[c]
                elif firsts[targets[e]] < 0:
                    e += 1
                elif not index[targets[e]]:
                    child = targets[e]
                else:
                    if not member_of[targets[e]] and low[targets[e]] < low[node]:
                        low[node] = low[targets[e]]
                    e += 1
            if child >= 0:
                path_choice[depth], path_entry[depth] = c, e
                depth += 1
                path[depth] = child
                continue
            depth -= 1
            if low[node] == index[node]:
                count += 1
                starts[count + 1] = starts[count]
                while not member_of[node]:
                    height -= 1
                    member_of[stack[height]] = count
                    starts[count + 1] += 1
    order = np.empty(visited, np.int32)
    for node in range(nodes - 1, -1, -1):
        if member_of[node]:
            order[starts[member_of[node]]] = node
            starts[member_of[node]] += 1
    return order, starts[: count + 1]
