"""The model paired with its properties' monitors, whose modes are the phase and, under a step bound, a count."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prism_safe.model.mdp import Mdp
from prism_safe.model.model import Valuation
from prism_safe.model.problem import Problem
from prism_safe.numerics.bellman import next_values
from prism_safe.numerics.graph import Graph, make_graph
from prism_safe.numerics.kernel import kernel
from prism_safe.product.monitor import BROKEN, KEPT, SEEKING, Monitor, goal_monitor, safety_monitor, together
from prism_safe.support.arrays import Bools, Floats, Ints
from prism_safe.support.errors import Error

START = 0
VIOLATED = 1  # only cost is left to decide
ARRIVED = 2  # only risk is left to decide
RELEASED = 3  # an until or a step bound can no longer be violated; only cost is left

MAX_UNROLLED_TRANSITIONS = 100_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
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
    before_goal: Bools
    choice: Ints  # the model's choice behind each of ours, and -1 for a mix
    plain: int

    @cached_property
    def graph(self) -> Graph:
        safety_open = (self.phase == START) | (self.phase == ARRIVED)
        g = make_graph(
            self.mdp, before_goal=self.before_goal, safety_open=safety_open, violated=self.phase == VIOLATED
        )
        return g._replace(
            violation_probability=next_values(g, g.violated.astype(np.float64)) * safety_open[g.sources]
        )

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
        return np.where(
            self.before_goal[self.mdp.sources] & (self.choice >= 0), model_costs[self.choice], 0.0
        )

    def paid(self) -> Bools:
        """The model's choices that a run can take before the goal."""
        paid = np.zeros(self.problem.model.mdp.choices, np.bool_)
        paid[self.choice[self.before_goal[self.mdp.sources] & (self.choice >= 0)]] = True
        return paid

    def lift(self, model_mask: Bools) -> Bools:
        """A set of the model's choices as a set of ours, without mixes and their parts."""
        return model_mask[self.choice] & (self.choice >= 0) & (self.mdp.sources < self.plain)

    @cached_property
    def units(self) -> Ints:
        """A number for each choice, shared by those that a memoryless scheduler cannot tell apart."""
        sources = self.mdp.sources
        local = np.arange(len(sources)) - self.mdp.choice_offsets[sources]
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
    goal = goal_monitor(problem.objective.goal if problem.objective else np.ones(model.states, np.bool_))
    monitor = together(safety_monitor(safety), goal)
    capacity = int(np.count_nonzero(~monitor.decided)) * model.transitions
    capacity = max(capacity, min(capacity * (monitor.horizon + 1), MAX_UNROLLED_TRANSITIONS))
    matrix = model.choice_offsets, model.entry_offsets, model.targets, model.probability_ids
    (state, mode, step), choice, arrays, complete = _explore(int(model.initial), matrix, monitor, capacity)
    if not complete:
        raise Error(
            f"{safety.text}: counting {safety.steps} steps takes more than {capacity:,} transitions; "
            "lower the step bound, or leave it out"
        )
    verdict, progress = np.divmod(mode, len(goal.decided))
    before_goal, mdp = progress == SEEKING, Mdp(0, *arrays, model.fractions)
    undecided = np.where(before_goal | (problem.objective is None), START, ARRIVED)
    phase = np.select([verdict == BROKEN, verdict == KEPT], [VIOLATED, RELEASED], undecided).astype(np.int8)
    return Product(
        problem=problem,
        mdp=mdp,
        state=state,
        phase=phase,
        step=step,
        before_goal=before_goal,
        choice=choice,
        plain=len(state),
    )


Matrix = tuple[Ints, Ints, Ints, Ints]  # the arrays of an `Mdp`, in its order


@kernel
def _explore(
    initial: int, matrix: Matrix, monitor: Monitor, capacity: int
) -> tuple[tuple[Ints, Ints, Ints], Ints, Matrix, bool]:
    """Each node's state, mode and step; each choice's origin; the transitions; and whether they all fitted."""
    (groups, rows, targets, codes), (letters, following, decided, horizon) = matrix, monitor
    # Pages that are never written cost no memory, so the arrays can have their worst-case sizes.
    modes, counts = len(decided), horizon >= 0
    most_nodes = capacity + 1 if counts else modes * len(letters)
    most_choices = capacity if counts else capacity // len(targets) * len(rows)
    state, mode = np.empty(most_nodes, np.int32), np.empty(most_nodes, np.int8)
    step, new_groups = np.empty(most_nodes, np.int32), np.empty(most_nodes + 1, np.int64)
    choice, new_rows = np.empty(most_choices, np.int32), np.empty(most_choices + 1, np.int64)
    new_targets, new_codes = np.empty(capacity, np.int32), np.empty(capacity, np.int32)
    # Breadth-first search meets the step counts in order, so the latest node of each kind is enough.
    latest = np.zeros(modes * len(letters), np.int32)  # from 1
    state[0], step[0], new_groups[0], new_rows[0] = initial, 0, 0, 0
    mode[0] = following[int(horizon == 0), 0, letters[initial]]
    latest[modes * initial + mode[0]] = 1
    nodes, choices, entries, node = 1, 0, 0, 0
    while node < nodes:
        first, last = groups[state[node]], groups[state[node] + 1]
        if entries + rows[last] - rows[first] > capacity:
            break
        then = min(step[node] + 1, max(horizon, 0))
        for c in range(first, first if decided[mode[node]] else last):
            for e in range(rows[c], rows[c + 1]):
                t = targets[e]
                entered = following[int(then == horizon), mode[node], letters[t]]
                known = latest[modes * t + entered] - 1
                if known < 0 or step[known] != then:
                    known, state[nodes], mode[nodes], step[nodes] = nodes, t, entered, then
                    nodes += 1
                    latest[modes * t + entered] = nodes
                new_targets[entries], new_codes[entries] = known, codes[e]
                entries += 1
            choice[choices] = c
            choices += 1
            new_rows[choices] = entries
        node += 1
        new_groups[node] = choices
    arrays = new_groups[: nodes + 1], new_rows[: choices + 1], new_targets[:entries], new_codes[:entries]
    return (state[:nodes], mode[:nodes], step[:nodes]), choice[:choices], arrays, node == nodes
