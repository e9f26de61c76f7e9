"""The best scheduler so far, and the ways in which the relaxation's policies are turned into better ones."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from prism_safe.mdp.arrays import Bools, Floats, Ints
from prism_safe.mdp.certificate import Refusal
from prism_safe.mdp.completion import Game
from prism_safe.mdp.evaluation import Solution, evaluate
from prism_safe.mdp.iteration import Optimiser
from prism_safe.mdp.rules import Rules
from prism_safe.planning.candidate import Candidate, admit
from prism_safe.planning.randomising import mixtures
from prism_safe.planning.relaxation import Pivot, looks_safe
from prism_safe.planning.rounding import spend, with_choices, without_memory


class Incumbent:
    def __init__(self, rules: Rules, model_costs: Floats, start: Candidate | None) -> None:
        self._rules, self._model_costs = rules, model_costs
        self.costs = rules.product.costs(model_costs)
        self.best = start.at(model_costs) if start else None

    @property
    def upper(self) -> float:
        return math.inf if self.best is None else self.best.upper

    def round(self, optimiser: Optimiser, safe: Solution, pivot: Pivot | None, enough: float) -> None:
        """Make schedulers of the class from a safe policy, until one costs little `enough`."""
        rules, start = self._rules, self._in_class(safe)
        if math.isinf(start.cost) or not (start is safe or looks_safe(rules, start)):
            return
        if rules.randomized and pivot and enough < start.cost and (rules.convex or start.cost <= self.upper):
            self._mix(start, with_choices(rules, start.policy, pivot.unsafe[pivot.node : pivot.node + 1]))
        if self.upper > enough and not self._offer(rules, spend(rules, optimiser, start, enough)):
            self._offer(rules, start)

    def leave_room(self, optimiser: Optimiser, safe: Solution, price: float) -> None:
        """Required choices need a share of the risk budget, so try ever more careful policies."""
        for factor in 2.0 ** np.arange(1, 12):
            if self._offer(self._rules, self._in_class(optimiser.reprice(safe, price * factor))):
                return

    def may_meet_requirements(self, mask: Bools, hint: Ints | None) -> bool:
        """False if no shield has the required choices and a scheduler within the mask."""
        rules = self._rules
        narrow = replace(rules, permitted=mask | (rules.required & rules.permitted), memoryless=False)
        shield = Game(narrow, hint).complete(rules.required)
        if not isinstance(shield, Refusal):
            self._offer(rules, self._in_class(evaluate(rules.graph, shield.policy, self.costs)))
        return shield != Refusal(certain=True)

    def _mix(self, safe: Solution, unsafe: Ints) -> None:
        if (safe.policy == unsafe).all():
            return
        for rules, policy in mixtures(self._rules, safe, unsafe):
            if self._offer(rules, evaluate(rules.graph, policy, rules.product.costs(self._model_costs))):
                return

    def _in_class(self, solution: Solution) -> Solution:
        if not self._rules.memoryless:
            return solution
        return evaluate(self._rules.graph, without_memory(self._rules, solution.policy), self.costs, solution)

    def _offer(self, rules: Rules, solution: Solution) -> bool:
        """Keep a policy if it is better and passes the checks. False only if it fails them."""
        if solution.cost >= self.upper * (1 - 1e-10):
            return True
        candidate = admit(rules, solution, rules.product.costs(self._model_costs))
        if isinstance(candidate, Candidate) and candidate.upper < self.upper:
            self.best = candidate
        return isinstance(candidate, Candidate)
