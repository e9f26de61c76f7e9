"""The model together with what a scheduler remembers: the phase and, under a step bound, the step count."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prism_safe.errors import Error
from prism_safe.mdp.arrays import Bools, Floats, Ints
from prism_safe.mdp.graph import Graph, make_graph
from prism_safe.mdp.kernel import kernel
from prism_safe.mdp.mdp import Mdp
from prism_safe.mdp.model import Valuation
from prism_safe.mdp.problem import Problem

START = 0
VIOLATED = 1  # only cost is left to decide
ARRIVED = 2  # only risk is left to decide
RELEASED = 3  # an until or a step bound can no longer be violated; only cost is left

MAX_UNROLLED_TRANSITIONS = 100_000_000


@dataclass(frozen=True, eq=False)
class Product:
    """Its nodes are the reachable triples of state, phase and step count.

    A mix, that is an allowed distribution over choices, is a further choice of its node. It leads to one
    auxiliary node for each part, which has that part as its only choice. These follow the `plain` nodes.
    """

    problem: Problem
    mdp: Mdp
    state: Ints
    phase: Ints
    step: Ints
    pays: Bools
    choice: Ints  # the model's choice behind each of ours, and -1 for a mix
    plain: int

    @cached_property
    def graph(self) -> Graph:
        risky = (self.phase == START) | (self.phase == ARRIVED)
        return make_graph(self.mdp, self.pays, risky, self.phase == VIOLATED)

    @cached_property
    def counted(self) -> Bools:
        """The choices that count towards permissiveness: those in phase 0."""
        sources = self.mdp.sources
        return (self.phase[sources] == START) & (sources < self.plain)

    @cached_property
    def step_name(self) -> str | None:
        """The name under which the step count appears beside the variables; None without a step bound."""
        name = "_steps"
        while name in self.problem.model.variables:
            name = f"_{name}"
        return None if self.problem.safety.steps is None else name

    def valuation(self, node: int) -> Valuation:
        values = self.problem.model.valuation(self.state[node])
        return values if self.step_name is None else {**values, self.step_name: int(self.step[node])}

    def costs(self, model_costs: Floats) -> Floats:
        """Costs of the model's choices as costs of ours. They stop at the goal."""
        return np.where(self.pays[self.mdp.sources] & (self.choice >= 0), model_costs[self.choice], 0.0)

    def paid(self) -> Bools:
        """The model's choices that a run can take before the goal."""
        paid = np.zeros(self.problem.model.mdp.choices, np.bool_)
        paid[self.choice[self.pays[self.mdp.sources] & (self.choice >= 0)]] = True
        return paid

    def lift(self, model_mask: Bools) -> Bools:
        """A set of the model's choices as a set of ours, without mixes and their parts."""
        return model_mask[self.choice] & (self.choice >= 0) & (self.mdp.sources < self.plain)

    @cached_property
    def units(self) -> Ints:
        """A number for each choice, shared by those that a memoryless scheduler cannot tell apart."""
        sources = self.mdp.sources
        local = np.arange(len(sources)) - self.mdp.groups[sources]
        keys = self.sites[sources] * (int(local.max(initial=0)) + 1) + local
        return np.unique(keys, return_inverse=True)[1]

    @cached_property
    def sites(self) -> Ints:
        """A number for each node, shared by those that differ only in the phase."""
        keys = self.step.astype(np.int64) * self.problem.model.mdp.states + self.state
        keys[self.plain :] = -1 - np.arange(len(keys) - self.plain)
        return np.unique(keys, return_inverse=True)[1]

    def tied(self, mask: Bools) -> Bools:
        """A set of choices, with their copies in the other phases."""
        taken = np.zeros(len(mask), np.bool_)
        taken[self.units[mask]] = True
        return taken[self.units]


def build_product(problem: Problem) -> Product:
    model, safety = problem.model.mdp, problem.safety
    goal = np.ones(model.states, np.bool_) if problem.performance is None else problem.performance.goal
    capacity = 4 * model.transitions
    if safety.steps is not None:
        capacity = max(capacity, min(capacity * (safety.steps + 1), MAX_UNROLLED_TRANSITIONS))
    *arrays, complete = _explore(
        int(model.initial),
        model.groups,
        model.rows,
        model.targets,
        model.codes,
        np.array(safety.hazard, np.bool_),
        np.array(safety.released, np.bool_),
        np.array(goal, np.bool_),
        safety.steps is not None,
        min(safety.steps or 0, 2**31 - 1),
        capacity,
    )
    if not complete:
        raise Error(
            f"{safety.text}: counting {safety.steps} steps takes more than {capacity:,} transitions; "
            "lower the step bound, or leave it out"
        )
    state, mode, step, groups, choice, rows, targets, codes = arrays
    verdict, pays = mode >> 1, mode & 1 == 0
    undecided = np.where(pays | (problem.performance is None), START, ARRIVED)
    phase = np.select([verdict == _BROKEN, verdict == _KEPT], [VIOLATED, RELEASED], undecided)
    mdp = Mdp(0, groups, rows, targets, codes, model.fractions)
    return Product(problem, mdp, state, phase.astype(np.int8), step, pays, choice, len(state))


# A mode is twice the verdict on the safety property, plus 1 once the goal is reached.
_OPEN, _BROKEN, _KEPT = range(3)
_MODES = 6


@kernel
def _enter(mode: int, hazard: bool, released: bool, goal: bool) -> int:
    verdict = mode >> 1
    if verdict == _OPEN:
        verdict = _BROKEN if hazard else _KEPT if released else _OPEN
    return 2 * verdict + (1 if goal else mode & 1)


@kernel
def _explore(
    initial: int,
    groups: Ints,
    rows: Ints,
    targets: Ints,
    codes: Ints,
    hazard: Bools,
    released: Bools,
    goal: Bools,
    counts_steps: bool,
    last_step: int,
    capacity: int,
) -> tuple[Ints, Ints, Ints, Ints, Ints, Ints, Ints, Ints, bool]:
    # Pages that are never written cost no memory, so the arrays can have their worst-case sizes.
    most_nodes = capacity + 1 if counts_steps else _MODES * len(goal)
    most_choices = capacity if counts_steps else 4 * len(rows)
    state, mode = np.empty(most_nodes, np.int32), np.empty(most_nodes, np.int8)
    step, new_groups = np.empty(most_nodes, np.int32), np.empty(most_nodes + 1, np.int64)
    choice, new_rows = np.empty(most_choices, np.int32), np.empty(most_choices + 1, np.int64)
    new_targets, new_codes = np.empty(capacity, np.int32), np.empty(capacity, np.int32)
    # Breadth-first search meets the step counts in order, so the latest node of each kind is enough.
    latest = np.zeros(_MODES * len(goal), np.int32)  # from 1
    over = counts_steps and last_step <= 0
    state[0], step[0], new_groups[0], new_rows[0] = initial, 0, 0, 0
    mode[0] = _enter(0, hazard[initial] and last_step >= 0, released[initial] or over, goal[initial])
    latest[_MODES * initial + mode[0]] = 1
    nodes, choices, entries, node = 1, 0, 0, 0
    while node < nodes:
        first, last = groups[state[node]], groups[state[node] + 1]
        if entries + rows[last] - rows[first] > capacity:
            break
        then = min(step[node] + 1, max(last_step, 0))
        over = counts_steps and then >= last_step
        if mode[node] >> 1 == _OPEN or mode[node] & 1 == 0:
            for c in range(first, last):
                for e in range(rows[c], rows[c + 1]):
                    t = targets[e]
                    entered = _enter(mode[node] + 0, hazard[t], released[t] or over, goal[t])
                    known = latest[_MODES * t + entered] - 1
                    if known < 0 or step[known] != then:
                        known, state[nodes], mode[nodes], step[nodes] = nodes, t, entered, then
                        nodes += 1
                        latest[_MODES * t + entered] = nodes
                    new_targets[entries], new_codes[entries] = known, codes[e]
                    entries += 1
                choice[choices] = c
                choices += 1
                new_rows[choices] = entries
        node += 1
        new_groups[node] = choices
    return (
        state[:nodes],
        mode[:nodes],
        step[:nodes],
        new_groups[: nodes + 1],
        choice[:choices],
        new_rows[: choices + 1],
        new_targets[:entries],
        new_codes[:entries],
        node == nodes,
    )
