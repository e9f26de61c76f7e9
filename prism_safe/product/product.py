"""The model paired with its properties' monitors, whose modes are the phase and, under a step bound, a count."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from prism_safe.model.mdp import Mdp
from prism_safe.model.model import Valuation
from prism_safe.model.monitor import BROKEN, FIRST
from prism_safe.model.problem import Constraint, CostConstraint, Problem, Threshold
from prism_safe.model.ranges import Range
from prism_safe.numerics.bellman import next_values
from prism_safe.numerics.graph import Graph, make_graph, of_entries
from prism_safe.numerics.reachability import end_component_choices
from prism_safe.product.exploration import explore
from prism_safe.product.monitor import Monitors, together
from prism_safe.product.reduction import Reduction, Surcharge, reduction_for
from prism_safe.product.turns import with_turns
from prism_safe.support.arrays import Bools, Floats, Ints

START = 0  # the phase in which nothing is decided
_ARRIVED = np.array([2, 5, 0, 6])  # the last digit of a phase after the goal, by that before it


@dataclass(frozen=True, eq=False, kw_only=True)
class Product:
    """The model paired with its monitors. Its nodes are the reachable triples of state, mode and step count.

    A mix, that is an allowed distribution over choices, is a further choice of its node. It leads to one
    auxiliary node for each part, which has that part as its only choice. These follow the `plain` nodes.
    With several start states, node 0 is auxiliary too, and its one choice draws the start.

    In a game, the turn of another player is a node whose one choice is a mix of that player's choices, with weights
    from 0 to 1. So that player is nature, and nothing after the product has to know of games.
    """

    problem: Problem
    monitors: Monitors
    mdp: Mdp
    state: Ints  # the model's state in each node
    mode: Ints  # the monitors' states in each node, packed as `Monitors` says
    step: Ints  # the step count in each node, which stops at the last horizon
    choice: Ints  # the model's choice behind each of ours, and -1 for a mix or the draw
    gives_up: Bools  # the choice also counts each awaited success as missed, so that a run may stay for good
    plain: int  # the number of nodes without those of mixes
    potential: Floats | None = None  # for costs of both signs; see `planning/potential.py`
    size: float = 0.0  # with a potential, about how large the totals are that cancel in the optimum
    focus: int | None = None  # in a view, the number of its constraint

    @cached_property
    def views(self) -> tuple[Product, ...]:
        """One product for each constraint, on the same nodes, whose `graph` and `bound` know only that constraint."""
        if self.focus is not None or len(self.problem.constraints) == 1:
            return (self,)
        return tuple(self._sharing(focus=i) for i in range(len(self.problem.constraints)))

    @property
    def constraint(self) -> Constraint:
        """The constraint on which this view is focused, or the problem's only one."""
        if self.focus is not None:
            return self.problem.constraints[self.focus]
        (constraint,) = self.problem.constraints
        return constraint

    @property
    def bound(self) -> Threshold:
        """The bound of this view's constraint."""
        return self.constraint.bound

    @cached_property
    def graph(self) -> Graph:
        """The graph with the risk of this view's constraint, or the `joint` graph if there is not exactly one."""
        if self.focus is None and len(self.problem.constraints) != 1:
            return self.joint
        g = self._bare
        if isinstance(self.constraint, CostConstraint):
            charges = self.payments(self.constraint.costs)
            return g._replace(safety_open=self.paying, violation_probability=charges, charges=charges)
        is_open, violated = self._verdicts(self.problem.monitored.index(self.constraint))
        violating = next_values(g, violated.astype(np.float64)) * is_open[g.sources]
        return g._replace(safety_open=is_open, violated=violated, violation_probability=violating)

    @cached_property
    def joint(self) -> Graph:
        """A graph with no risk of its own. It knows where any constraint is open, and which choices can do harm."""
        g, graphs = self._bare, [view.graph for view in self.views]
        harm = sum((one.violation_probability for one in graphs), self.reduction.surcharges)
        is_open = np.logical_or.reduce([g.safety_open, *(one.safety_open for one in graphs)])
        return g._replace(safety_open=is_open, violation_probability=harm)

    @cached_property
    def episodes(self) -> Graph:
        """The graph on which episodes run: they end at the goal, and any broken constraint is a violation."""
        return self._bare._replace(before_goal=self.paying, violated=self.violations != 0)

    @cached_property
    def violations(self) -> Ints:
        """For each node, a bit for each constraint on a probability that is broken there."""
        bits = (self._verdicts(i)[1] << i for i in range(len(self.problem.probabilities)))
        return sum(bits, np.zeros_like(self.mode)).astype(np.uint8)

    @cached_property
    def _bare(self) -> Graph:
        """The graph with the goal, but with no risk."""
        return make_graph(self.mdp, before_goal=self.before_goal)

    @cached_property
    def paying(self) -> Bools:
        """The nodes in which the episode has not ended."""
        return self._verdicts(len(self.problem.monitored))[0]

    @cached_property
    def before_goal(self) -> Bools:
        """The nodes that a scheduler has to leave for good: the episode is on, or a success is awaited."""
        awaiting = [self._verdicts(i)[0] for i, one in enumerate(self.problem.monitors) if one.must_succeed]
        return np.logical_or.reduce([self.paying, *awaiting])

    @cached_property
    def phase(self) -> Ints:
        """The phase of each node, which is its monitors' verdicts as the manual numbers them."""
        phase, arrived = np.zeros(len(self.mode), np.int32), ~self.paying & (self.problem.goal is not None)
        for i in range(len(self.problem.monitored)):
            is_open, violated = self._verdicts(i)
            digit = np.where(is_open, 0, np.where(violated, 1, 3))
            if i == 0:
                digit = np.where(arrived & (self.mode & self.monitors.open_bits != 0), _ARRIVED[digit], digit)
            phase += digit.astype(np.int32) * 10**i
        return phase

    def _verdicts(self, monitor: int) -> tuple[Bools, Bools]:
        """Return the nodes in which a monitor is open, and those in which it is broken."""
        states = self.monitors.states(self.mode, monitor)
        return states >= FIRST, states == BROKEN

    @cached_property
    def memory(self) -> Ints:
        """For each node, its step count and its rule states, packed as `Problem.memory` says."""
        if not self.problem.memory.has_rules:
            return self.step
        states = (self.monitors.states(self.mode, i) for i in range(len(self.problem.monitors)))
        return self.problem.memory.pack(self.step, [np.maximum(own - FIRST, 0) for own in states])

    @cached_property
    def auxiliary(self) -> Bools:
        """The nodes that only draw the start state or take a part of a mix."""
        nodes = np.arange(self.mdp.states) >= self.plain
        nodes[0] = len(self.problem.model.initial_distribution) > 1
        return nodes

    @cached_property
    def may_give_up(self) -> bool:
        """Whether any choice gives up."""
        return bool(self.gives_up.any())

    @cached_property
    def counted(self) -> Bools:
        """The choices that count towards permissiveness: those in phase 0."""
        return ((self.phase == START) & ~self.auxiliary & ~self.opposed)[self.mdp.sources] & ~self.gives_up

    @cached_property
    def opposed(self) -> Bools:
        """The nodes in which it is the turn of another player than the agent."""
        opposed = self.problem.model.opposed
        return (
            np.zeros(self.mdp.states, np.bool_) if opposed is None else opposed[self.state] & ~self.auxiliary
        )

    def valuation(self, node: int) -> Valuation:
        """Return the values of the model's variables in a node, and those of the memory's."""
        remembered = self.problem.memory.columns(int(self.memory[node]))
        return self.problem.model.valuation(self.state[node]) | remembered

    @cached_property
    def reduction(self) -> Reduction:
        """The reduction of the objective to an expected total of costs that are at least 0."""
        objective, surcharge = self.problem.objective, None
        if objective and objective.event:
            surcharge = Surcharge(*self._verdicts(len(self.problem.probabilities)), 1.0)
        elif objective and objective.failed is not None:
            failed = objective.failed[self.state] & ~self.paying
            surcharge = Surcharge(self.paying, failed, objective.failure_cost)
        return reduction_for(objective, self._bare, surcharge, self.potential, self.size)

    def payments(self, model_costs: Floats) -> Floats:
        """Return the cost of each choice of the product, given those of the model's. Nothing is paid after the goal.

        Here and in all of planning, the model's costs may instead be those of its transitions, if it has ranges.
        """
        if len(model_costs) != (mdp := self.problem.model.mdp).choices:
            model_costs = np.add.reduceat(mdp.probabilities * model_costs, mdp.entry_offsets[:-1])
        return np.where(self.paying[self.mdp.sources] & (self.choice >= 0), model_costs[self.choice], 0.0)

    def costs(self, model_costs: Floats, toll: float = 0.0) -> Floats:
        """Return what planning minimises: the payments reduced to costs of at least 0, and a toll on each step."""
        costs = self.reduction.apply(self.payments(model_costs))
        return costs + toll * self.before_goal[self.mdp.sources] if toll else costs

    def entry_payments(self, model_costs: Floats) -> Floats:
        """Return the cost of each entry of the product, of which nature may pick the probability."""
        g, mdp = self._bare, self.problem.model.mdp
        if len(model_costs) == mdp.choices:
            return of_entries(g, self.payments(model_costs))
        pays = of_entries(g, self.paying[g.sources] & (self.choice >= 0))
        return np.where(pays, model_costs[self.transitions], 0.0)

    def entry_costs(self, model_costs: Floats, outwards: int) -> Floats:
        """Return the reduced cost of each entry, rounded down if `outwards` is -1 and up if it is 1.

        One entry's may be below 0, but not the mean of a usable choice, whatever nature picks.
        """
        return self.reduction.on_entries(self._bare, self.entry_payments(model_costs), outwards)

    @cached_property
    def transitions(self) -> Ints:
        """The model's transition behind each entry, or -1 for those of a mix or the draw."""
        g, firsts = self._bare, self.problem.model.mdp.entry_offsets[self.choice]
        numbers = np.arange(len(g.targets)) + of_entries(g, firsts - g.entry_offsets[:-1])
        return np.where(of_entries(g, self.choice >= 0), numbers, -1)

    def with_potential(self, potential: Floats, size: float) -> Product:
        """Return the product whose costs are reduced by a potential. The field `size` explains that argument."""
        return self._sharing(potential=potential, size=size)

    def restated(self, problem: Problem) -> Product:
        """Return the product for a problem that differs only in its bounds, its probabilities and their ranges."""
        model, own = problem.model.mdp, slice(len(problem.model.mdp.fractions), None)
        ranges = model.ranges
        if self.mdp.ranges[own]:  # those of the other players' turns
            ranges = (*itertools.starmap(Range, model.ends), *self.mdp.ranges[own])
        mdp = replace(self.mdp, fractions=(*model.fractions, *self.mdp.fractions[own]), ranges=ranges)
        return replace(self, problem=problem, mdp=mdp)

    def _sharing(self, **changes: Floats | float) -> Product:
        """Return a copy with some fields changed, which shares the cached arrays that do not depend on them."""
        other = replace(self, **changes)  # type: ignore[arg-type]
        vars(other).update(_bare=self._bare, paying=self.paying, before_goal=self.before_goal)
        return other

    def paid(self) -> Bools:
        """Return the model's choices that a run can take before the goal."""
        paid = np.zeros(self.problem.model.mdp.choices, np.bool_)
        paid[self.choice[self.paying[self.mdp.sources] & (self.choice >= 0)]] = True
        return paid

    def lift(self, model_mask: Bools) -> Bools:
        """Return a mask of the model's choices as a mask of the product's, without mixes and their parts."""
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
        keys = self.memory.astype(np.int64) * self.problem.model.mdp.states + self.state
        keys[self.auxiliary] = -1 - np.arange(np.count_nonzero(self.auxiliary))
        return np.unique(keys, return_inverse=True)[1]


def build_product(problem: Problem) -> Product:
    """Return the product of a problem, with choices that give up where a success could be awaited for ever."""
    monitors = together(problem.monitors)
    product = _product(problem, monitors, None)
    awaiting = product.before_goal & ~product.paying
    if not awaiting.any():
        return product
    # Missing a success by staying for good may be the best that keeps the other constraints.
    staying = np.zeros(problem.model.mdp.choices, np.bool_)
    is_own = (awaiting & ~product.auxiliary & ~product.opposed)[product.mdp.sources]
    staying[product.choice[end_component_choices(product._bare, awaiting[product.mdp.sources]) & is_own]] = (
        True
    )
    return _product(problem, monitors, staying) if staying.any() else product


def _product(problem: Problem, monitors: Monitors, staying: Bools | None) -> Product:
    explored = explore(problem, monitors, staying)
    plain = len(explored.state)
    if problem.model.opposed is not None:
        explored = with_turns(explored, problem.model.opposed)
    return Product(problem=problem, monitors=monitors, plain=plain, **explored._asdict())
