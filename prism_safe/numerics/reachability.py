"""Reaching the goal almost surely: which choices keep it possible, and a policy that does it.

Prob1E and the maximal end components are greatest fixed points. Each round removes only choices that cannot belong to
the answer, until none is left to remove. Both depend on the graph alone, and not on the probabilities.

Where ranges start at 0, nature works against the goal. A choice is then lost if nature *can* enter a lost node, it
leads nearer only if nature *must* enter a nearer one, and an end component is one in which nature can keep a run.
"""

from __future__ import annotations

import numpy as np

from prism_safe.numerics.graph import (
    Graph,
    best_choices,
    component_numbers,
    components,
    having,
    of_entries,
    reached,
    row_sums,
    without_entries,
)
from prism_safe.numerics.kernel import kernel
from prism_safe.numerics.nature import can_keep_to, must_enter
from prism_safe.numerics.tolerances import TINY
from prism_safe.support.arrays import Bools, Ints


def prob1e_choices(g: Graph, mask: Bools, forced: Bools | None = None) -> Bools:
    """Return the choices of a mask after which the mask can still reach the goal almost surely.

    A node that loses one of its `forced` choices is lost as a whole.
    """
    forced = np.zeros_like(mask) if forced is None else forced
    mask = mask.copy()
    while True:
        _prune(g, mask, forced)
        policy, _ = attractor(g, mask, mask)
        stuck = mask & (g.before_goal & (policy < 0))[g.sources]
        if not stuck.any():
            return mask
        mask &= ~stuck


def initial_has_choice(g: Graph, mask: Bools) -> bool:
    """Return whether a Prob1E mask has a choice in the initial node, or that node needs none."""
    choices = mask[g.choice_offsets[g.initial] : g.choice_offsets[g.initial + 1]]
    return len(choices) == 0 or bool(choices.any())


def arrives(g: Graph, mask: Bools) -> bool:
    """Return whether some choices leave a way to the goal from each node that they reach."""
    return not (reached(g, mask) & g.before_goal & (attractor(g, mask, mask)[0] < 0)).any()


def proper_policy(g: Graph, mask: Bools, preferred: Bools) -> Ints:
    """Return a policy in a Prob1E mask that arrives almost surely, and then stays clear of hazards if it can.

    It takes `preferred` choices where it can. Policy iteration has to start from such a policy, since no single step
    towards one would look like an improvement.
    """
    policy, _ = attractor(g, mask, preferred)
    after_goal = best_choices(g, mask, -2.0 * harmless_choices(g, mask) - preferred)
    return np.where(g.before_goal, policy, after_goal)


def direct_policy(g: Graph, mask: Bools) -> Ints:
    """Return a policy as `proper_policy` does, in which each step brings the goal as much nearer as it can.

    A choice that merely may lead nearer can drift away from the goal, and take astronomically long to arrive.
    """
    policy, order = attractor(g, mask, mask)
    if not g.may_cut:  # else nature could undo it
        _straighten(g, mask, policy, order)
    after_goal = best_choices(g, mask, np.where(harmless_choices(g, mask), 0.0, 1.0))
    return np.where(g.before_goal, policy, after_goal)


@kernel
def _straighten(g: Graph, mask: Bools, policy: Ints, order: Ints) -> None:
    """Of the choices that may lead nearer to the goal, take in place the one with the least expected distance."""
    distances = np.zeros(len(policy))
    for node in order:
        distances[node] = np.inf
    for node in order:
        for e in range(g.entry_offsets[policy[node]], g.entry_offsets[policy[node] + 1]):
            distances[node] = min(distances[node], distances[g.targets[e]] + 1)
    for node in order:
        least = np.inf
        for c in range(g.choice_offsets[node], g.choice_offsets[node + 1]):
            expected, nearest = 0.0, np.inf
            for e in range(g.entry_offsets[c], g.entry_offsets[c + 1]):
                expected += g.probabilities[e] * distances[g.targets[e]]
                nearest = min(nearest, distances[g.targets[e]])
            if mask[c] and nearest < distances[node] and expected < least:
                least, policy[node] = expected, c


def harmless_choices(g: Graph, mask: Bools) -> Bools:
    """Return the choices after the goal with which a run can stay clear of all harm for ever."""
    clear = mask & (g.violation_probability == 0) | g.before_goal[g.sources]
    _prune(g, clear, np.zeros_like(mask))
    return clear & ~g.before_goal[g.sources]


def end_component_choices(g: Graph, mask: Bools) -> Bools:
    """Return the choices in the end components of a mask: those that a run inside it can take infinitely often."""
    mask = mask.copy()
    if g.may_cut:
        return _where_nature_can_stay(g, mask)
    while _keep_inside(g, mask, *components(g, mask)):
        _prune(g, mask, np.zeros_like(mask))
    return mask


def _where_nature_can_stay(g: Graph, mask: Bools) -> Bools:
    """Return the end components of a mask if nature cuts each transition that would leave one."""
    inside, sources = np.ones(len(g.targets), np.bool_), of_entries(g, g.sources)
    while True:
        numbers = component_numbers(*components(without_entries(g, ~inside), mask))
        staying = inside & (numbers[g.targets] == numbers[sources])
        kept = mask & can_keep_to(g, staying)
        # A node that a run may have to leave for good is in no end component, and nor is one that must lead there.
        doomed = _attractor_of_all(g, kept, ~having(g, kept))
        staying &= ~doomed[g.targets]
        kept &= ~doomed[g.sources] & can_keep_to(g, staying)
        if (kept == mask).all() and (staying == inside).all():
            return mask
        mask, inside = kept, staying


@kernel
def _attractor_of_all(g: Graph, mask: Bools, nodes: Bools) -> Bools:
    """Return some nodes, and those from which every choice of a mask may lead to them, whatever nature picks."""
    found, is_left = nodes.copy(), mask.copy()
    left, stack, count = np.zeros(len(nodes), np.int32), np.empty(len(nodes), np.int32), 0
    for c in range(len(mask)):
        left[g.sources[c]] += mask[c]
    for node in range(len(nodes)):
        if nodes[node]:
            stack[count] = node
            count += 1
    while count:
        count -= 1
        target = stack[count]
        for i in range(g.back_offsets[target], g.back_offsets[target + 1]):
            c = g.back_choices[i]
            node = g.sources[c]
            if is_left[c] and not found[node] and must_enter(g, c, found):
                is_left[c] = False
                left[node] -= 1
                if left[node] == 0:
                    found[node], stack[count] = True, node
                    count += 1
    return found


def with_help(g: Graph, mask: Bools) -> tuple[Graph, Bools]:
    """Return the graph and the Prob1E choices of a mask if nature helps to reach the goal.

    In that graph, the transitions that would lose the goal are gone, and the probabilities give weight to all others.
    """
    if not g.may_cut:
        return g, prob1e_choices(g, mask)
    plain, lost = g._replace(may_cut=False), np.zeros_like(g.before_goal)
    while True:
        cut = lost[g.targets]
        mask = mask & can_keep_to(g, ~cut) & ~lost[g.sources]
        helped = without_entries(plain, cut)
        is_stuck = g.before_goal & (attractor(helped, mask, mask)[0] < 0)
        is_stuck |= (np.diff(g.choice_offsets) > 0) & ~having(g, mask)
        if not (is_stuck & ~lost).any():
            break
        lost |= is_stuck
    lows, highs = g.ranges[:, 0], np.where(cut & of_entries(g, mask), 0.0, g.ranges[:, 1])
    shares = (1 - row_sums(g, lows)) / np.maximum(row_sums(g, highs - lows), TINY)
    probabilities = lows + of_entries(g, np.clip(shares, 0, 1)) * (highs - lows)
    return helped._replace(ranges=np.column_stack([lows, highs]), probabilities=probabilities), mask


@kernel
def _keep_inside(g: Graph, mask: Bools, order: Ints, starts: Ints) -> bool:
    """Remove, in place, the choices that may leave their component. Return whether there were any."""
    component, removed = np.empty(len(order), np.int32), False
    for k in range(len(starts) - 1):
        for i in range(starts[k], starts[k + 1]):
            component[order[i]] = k
    for c in range(len(mask)):
        for e in range(g.entry_offsets[c], g.entry_offsets[c + 1]):
            if mask[c] and component[g.targets[e]] != component[g.sources[c]]:
                mask[c], removed = False, True
    return removed


@kernel
def attractor(g: Graph, mask: Bools, preferred: Bools) -> tuple[Ints, Ints]:
    """Return a policy whose choices may each bring the goal closer, and the nodes that it covers, nearest first.

    It covers the nodes before the goal from which the mask can reach it, and is -1 elsewhere. A choice that is not
    preferred is taken only when the preferred ones lead no further.
    """
    offsets, entering, sources, before_goal = g.back_offsets, g.back_choices, g.sources, g.before_goal
    nodes = len(before_goal)
    policy, fallback = np.empty(nodes, np.int32), np.empty(nodes, np.int32)
    queue, waiting = np.empty(nodes, np.int32), np.empty(nodes, np.int32)
    is_near = np.zeros(nodes, np.bool_)
    head = tail = first_waiting = last_waiting = 0
    for node in range(nodes):
        policy[node] = fallback[node] = -1
        if not before_goal[node]:
            queue[tail] = node
            tail += 1
    arrived = tail
    while head < tail or first_waiting < last_waiting:
        if head == tail:
            node = waiting[first_waiting]
            first_waiting += 1
            if policy[node] >= 0:
                continue
            policy[node], queue[tail] = fallback[node], node
            tail += 1
        target = queue[head]
        head += 1
        is_near[target] = True
        for i in range(offsets[target], offsets[target + 1]):
            c = entering[i]
            node = sources[c]
            if mask[c] and before_goal[node] and policy[node] < 0:
                if g.may_cut and not must_enter(g, c, is_near):
                    continue
                if preferred[c]:
                    policy[node], queue[tail] = c, node
                    tail += 1
                elif fallback[node] < 0:
                    fallback[node], waiting[last_waiting] = c, node
                    last_waiting += 1
    return policy, queue[arrived:tail]


@kernel
def _prune(g: Graph, mask: Bools, forced: Bools) -> None:
    """Remove, in place, the lost nodes' choices and every choice that may lead to a lost node.

    A node with choices is lost once the mask has none of them left, or lacks a `forced` one.
    """
    choice_offsets = g.choice_offsets
    left = np.zeros(len(choice_offsets) - 1, np.int32)
    lost = np.empty(len(left), np.int32)
    count = 0
    for node in range(len(left)):
        for c in range(choice_offsets[node], choice_offsets[node + 1]):
            if forced[c] and not mask[c]:
                left[node] = 0
                break
            left[node] += mask[c]
        if left[node] == 0 and choice_offsets[node] < choice_offsets[node + 1]:
            lost[count] = node
            count += 1
    while count:
        count -= 1
        target = lost[count]
        for c in range(choice_offsets[target], choice_offsets[target + 1]):
            mask[c] = False
        for i in range(g.back_offsets[target], g.back_offsets[target + 1]):
            c = g.back_choices[i]
            node = g.sources[c]
            if mask[c] and left[node]:
                mask[c] = False
                left[node] = 0 if forced[c] else left[node] - 1
                if left[node] == 0:
                    lost[count] = node
                    count += 1
