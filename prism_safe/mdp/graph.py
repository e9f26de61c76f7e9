"""The arrays that kernels work on, and the questions about them that need no numbers.

A set of choices is a Boolean mask. A policy gives each node one choice, or -1 for none.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from prism_safe.mdp.arrays import Bools, Floats, Ints
from prism_safe.mdp.kernel import kernel
from prism_safe.mdp.mdp import Mdp


class Graph(NamedTuple):
    """An MDP whose nodes know what is left to decide. A node with nothing left has no choices."""

    initial: int
    groups: Ints
    rows: Ints
    targets: Ints
    probabilities: Floats
    sources: Ints
    pays: Bools  # the goal is still to be reached
    risky: Bools  # the safety property is still open
    violated: Bools
    hits: Floats  # each choice's probability of violating the property in this very step
    back_offsets: Ints  # node n is entered by `back_choices[back_offsets[n]:back_offsets[n + 1]]`
    back_choices: Ints
    order: Ints  # see `components`
    starts: Ints


def make_graph(mdp: Mdp, pays: Bools, risky: Bools, violated: Bools) -> Graph:
    hits = expectations(mdp.rows, mdp.targets, mdp.probabilities, violated.astype(np.float64))
    hits *= risky[mdp.sources]
    return Graph(
        mdp.initial,
        mdp.groups,
        mdp.rows,
        mdp.targets,
        mdp.probabilities,
        mdp.sources,
        pays,
        risky,
        violated,
        hits,
        *_predecessors(mdp.states, mdp.rows, mdp.targets),
        *_components(mdp.groups, mdp.rows, mdp.targets, np.ones(mdp.choices, np.bool_)),
    )


def aimless(g: Graph) -> Graph:
    """The same graph with no goal to reach."""
    return g._replace(pays=np.zeros_like(g.pays))


def ordered_for(g: Graph, mask: Bools) -> Graph:
    """The same graph, for work inside a mask: that may have far smaller components."""
    order, starts = components(g, mask)
    return g._replace(order=order, starts=starts)


def chosen(g: Graph, policy: Ints) -> Bools:
    """The choices of a policy, as a mask."""
    mask = np.zeros(len(g.sources) + 1, np.bool_)
    mask[policy] = True
    return mask[:-1]


def trimmed(g: Graph, mask: Bools) -> Bools:
    """The choices of a mask at the nodes that it reaches."""
    return mask & reached(g, mask)[g.sources]


def next_values(g: Graph, values: Floats) -> Floats:
    """For each choice, the expected value of its successor."""
    return expectations(g.rows, g.targets, g.probabilities, values)


def components(g: Graph, mask: Bools) -> tuple[Ints, Ints]:
    """Strongly connected components, successors first: the i-th is `order[starts[i]:starts[i + 1]]`."""
    return _components(g.groups, g.rows, g.targets, mask)


@kernel
def expectations(rows: Ints, targets: Ints, probabilities: Floats, values: Floats) -> Floats:
    result = np.empty(len(rows) - 1)
    for c in range(len(result)):
        total = 0.0
        for e in range(rows[c], rows[c + 1]):
            total += probabilities[e] * values[targets[e]]
        result[c] = total
    return result


@kernel
def reached(g: Graph, mask: Bools) -> Bools:
    """The nodes that the choices of a mask reach from the initial one."""
    groups, rows, targets = g.groups, g.rows, g.targets
    seen = np.zeros(len(groups) - 1, np.bool_)
    queue = np.empty(len(seen), np.int32)
    queue[0], seen[g.initial] = g.initial, True
    head, tail = 0, 1
    while head < tail:
        node = queue[head]
        head += 1
        for c in range(groups[node], groups[node + 1]):
            if mask[c]:
                for e in range(rows[c], rows[c + 1]):
                    if not seen[targets[e]]:
                        seen[targets[e]] = True
                        queue[tail] = targets[e]
                        tail += 1
    return seen


@kernel
def best_choices(g: Graph, mask: Bools, scores: Floats) -> Ints:
    """The policy that takes, in each node, the first choice of the mask with the least score."""
    policy = np.empty(len(g.groups) - 1, np.int32)
    for node in range(len(policy)):
        best = -1
        for c in range(g.groups[node], g.groups[node + 1]):
            if mask[c] and (best < 0 or scores[c] < scores[best]):
                best = c
        policy[node] = best
    return policy


@kernel
def _predecessors(nodes: int, rows: Ints, targets: Ints) -> tuple[Ints, Ints]:
    offsets = np.zeros(nodes + 2, np.int64)
    for target in targets:
        offsets[target + 2] += 1
    for node in range(nodes):
        offsets[node + 2] += offsets[node + 1]
    choices = np.empty(len(targets), np.int32)
    for c in range(len(rows) - 1):
        for e in range(rows[c], rows[c + 1]):
            choices[offsets[targets[e] + 1]] = c
            offsets[targets[e] + 1] += 1
    return offsets[:-1], choices


@kernel
def _components(groups: Ints, rows: Ints, targets: Ints, mask: Bools) -> tuple[Ints, Ints]:
    # Tarjan's algorithm. Nodes are numbered breadth-first, so taking roots and members from the last
    # to the first keeps memory access sequential and lets one sweep carry values a long way.
    nodes = len(groups) - 1
    index, low = np.zeros(nodes, np.int32), np.empty(nodes, np.int32)
    member_of = np.zeros(nodes, np.int32)  # from 1
    stack, path = np.empty(nodes, np.int32), np.empty(nodes, np.int32)
    path_choice, path_entry = np.empty(nodes, np.int64), np.empty(nodes, np.int64)
    starts = np.zeros(nodes + 2, np.int64)
    visited = height = count = 0
    for root in range(nodes - 1, -1, -1):
        if index[root]:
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
                c, e = groups[node], rows[groups[node]]
            child = -1
            while child < 0 and c < groups[node + 1]:
                if not mask[c] or e == rows[c + 1]:
                    c += 1
                    e = rows[c]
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
    order = np.empty(nodes, np.int32)
    for node in range(nodes - 1, -1, -1):
        order[starts[member_of[node]]] = node
        starts[member_of[node]] += 1
    return order, starts[: count + 1]
