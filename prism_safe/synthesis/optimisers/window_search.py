"""Large neighbourhood search for a more permissive shield: a solver rewrites one window of nodes after another.

The size of the windows follows the solver's speed, and their shape follows what has lately gained most. A solution is
only a proposal, so the best shield stays certified and never gets smaller.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from prism_safe.numerics.graph import having, trimmed
from prism_safe.support.arrays import Bools, Ints, spans
from prism_safe.support.limits import Deadline
from prism_safe.synthesis.optimisers.improvement import BestShield
from prism_safe.synthesis.optimisers.program import NewSolver, Program
from prism_safe.synthesis.optimisers.window import Surroundings, Window

_FIRST_SIZE = 12  # nodes in the first window
_LARGER = 1.15  # factor on a window's size after a quick search
_SMALLER = 0.75  # factor on a window's size after a slow search
_SECONDS = 0.1  # seconds that a solver should take for a window, unless checking its answer takes longer
_OVERTIME = 3  # the multiple of those seconds after which a solver is stopped
_PATIENCE = 100  # the most windows in a row without a gain
_MEMORY = 8  # windows over which a shape's gains and times are averaged
_LEAST_SHARE = 0.1  # the rough share of the time for a shape that gains nothing
# The least seconds between regrowths, which also wait three times as long as the last took.
_BETWEEN_REGROWTHS = 1.0


@dataclass
class _Shape:
    """A way to choose windows, with the size that suits the solver and what a window lately gained and took."""

    choose: Callable[[Ints, int], Bools]
    size: float
    gain: float = 1.0
    seconds: float = _SECONDS


class WindowSearch:
    """The search that improves the `best` shield window by window."""

    def __init__(self, whole: Program, new_solver: NewSolver, best: BestShield) -> None:
        self._whole, self._new_solver, self._best, self._task = whole, new_solver, best, best.task
        self._nodes = int(np.count_nonzero(whole.nodes))
        self._random = np.random.default_rng(0)
        self._shapes = [_Shape(self._scattered, _FIRST_SIZE), _Shape(self._connected, _FIRST_SIZE)]
        self._around = Surroundings(self._task, best.shield, best.safest.risks[0])
        self._checking = 0.0  # seconds that an answer lately took to check

    def run(self, deadline: Deadline) -> None:
        """Solve windows until the deadline, or until they stop gaining."""
        best, sources, idle = self._best, self._task.graph.sources, 0
        grown, regrowth = best.shield, Deadline(_BETWEEN_REGROWTHS)
        while deadline.remaining and idle < min(_PATIENCE, self._nodes):
            if self._around.allowed is not best.shield.allowed:
                self._around = Surroundings(self._task, best.shield, best.safest.risks[0])
            lacking = sources[self._whole.choices & ~best.shield.allowed & self._around.seen[sources]]
            if not len(lacking):
                return
            before, start = best.size, time.monotonic()
            if regrowth.remaining or grown is best.shield:
                self._try(self._next_shape(), lacking, deadline)
            else:
                best.regrow()
                grown = best.shield
                regrowth = Deadline(max(_BETWEEN_REGROWTHS, 3 * (time.monotonic() - start)))
            idle = 0 if best.size > before else idle + 1

    def _next_shape(self) -> _Shape:
        """Draw the next window's shape, so that the shapes share the time by their gains per second."""
        seconds = np.array([shape.seconds for shape in self._shapes])
        rates = np.array([shape.gain + 1 / _MEMORY for shape in self._shapes]) / seconds
        odds = (rates / rates.sum() + _LEAST_SHARE) / seconds
        return self._shapes[self._random.choice(len(odds), p=odds / odds.sum())]

    def _try(self, shape: _Shape, lacking: Ints, deadline: Deadline) -> None:
        """Solve one window of a shape, propose the answer, and update the shape's size and averages."""
        best, task, allowed = self._best, self._task, self._around.allowed
        before, start = best.size, time.monotonic()
        aim = max(_SECONDS, self._checking)
        inside = shape.choose(lacking, round(shape.size))
        inside |= self._whole.nodes & having(task.graph, task.tied(inside[task.graph.sources]))
        window = Window(task, self._around, inside)
        solver = self._new_solver(window, best.seed & allowed, allowed)
        answer = solver.solve(Deadline(min(_OVERTIME * aim, deadline.remaining)))
        solved = time.monotonic()
        if answer.allowed is not None:
            best.propose(trimmed(task.graph, window.completed(answer.allowed)))
        self._checking = (self._checking + time.monotonic() - solved) / 2
        quick = answer.final and solved - start < aim
        shape.size = min(max(shape.size * (_LARGER if quick else _SMALLER), 2), self._nodes)
        shape.gain += (best.size - before - shape.gain) / _MEMORY
        shape.seconds += (time.monotonic() - start - shape.seconds) / _MEMORY

    def _scattered(self, lacking: Ints, size: int) -> Bools:
        """Return a window of random nodes that lack a choice or add to the risk. They trade through the bound."""
        inside = np.zeros_like(self._whole.nodes)
        for nodes in (lacking, np.flatnonzero(self._whole.nodes & (self._around.visits > 0))):
            inside[self._random.choice(nodes, min(len(nodes), (size + 1) // 2), replace=False)] = True
        return inside

    def _connected(self, lacking: Ints, size: int) -> Bools:
        """Return a window of the nodes nearest to one that lacks a choice. They can reroute runs and turn cycles."""
        g, usable = self._task.graph, self._task.usable
        inside, layer = np.zeros_like(self._whole.nodes), self._random.choice(lacking, 1)
        while len(layer):
            inside[layer] = True
            size -= len(layer)
            entering = g.back_choices[spans(g.back_offsets, layer)[0]]
            leaving = spans(g.choice_offsets, layer)[0]
            successors = g.targets[spans(g.entry_offsets, leaving[usable[leaving]])[0]]
            near = np.union1d(g.sources[entering[usable[entering]]], successors)
            layer = self._random.permutation(near[self._whole.nodes[near] & ~inside[near]])[:size]
        return inside
