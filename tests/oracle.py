"""Small random problems, and their answers by brute force in rationals. No code is shared with the product."""

import itertools
import math
import random
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from prism_safe.model.mdp import Mdp
from prism_safe.model.model import Model
from prism_safe.model.monitor import Monitor
from prism_safe.model.problem import Objective, Problem, Safety, Specification, Threshold

MOST_POLICIES = 400
MOST_SHIELDS = 4000


class TooLarge(Exception):
    pass


@dataclass(frozen=True)
class Case:
    """A node is (state, verdict, arrived, step). A policy or a shield is a set of (node, choice)."""

    choices: tuple  # for each: (state, {target: probability}, cost), in the order of the states
    hazard: frozenset
    released: frozenset
    goal: frozenset
    steps: int | None
    bound: Fraction = Fraction(1)
    strict: bool = False
    kappa: Fraction | None = None

    def enabled(self, state):
        return [c for c, choice in enumerate(self.choices) if choice[0] == state]

    def enter(self, node, state):
        _, verdict, arrived, step = node or (None, "open", False, -1)
        step = 0 if self.steps is None else min(step + 1, self.steps)
        if verdict == "open" and state in self.hazard:
            verdict = "violated"
        elif verdict == "open" and (state in self.released or step == self.steps):
            verdict = "released"
        return state, verdict, arrived or state in self.goal, step

    def is_over(self, node):
        return node[1] != "open" and node[2]

    def successors(self, node, c):
        return {self.enter(node, target): p for target, p in self.choices[c][1].items()}

    def admits(self, risk):
        return risk < self.bound if self.strict else risk <= self.bound

    def _assignments(self, options, most):
        return assignments(self, [self.enter(None, 0)], options, most)

    @cached_property
    def policies(self):
        """Each deterministic scheduler, with its risk and its cost."""
        found = self._assignments(lambda choices: [(c,) for c in choices], MOST_POLICIES)
        return {policy: self.measure({node: {c: 1} for node, c in policy}) for policy in found}

    def measure(self, weights):
        """The risk and the cost of a scheduler, given as {node: {choice: weight}}."""
        chain, costs = {}, {}
        for node, mix in weights.items():
            chain[node], costs[node] = {}, sum(w * self.choices[c][2] for c, w in mix.items())
            for c, w in mix.items():
                for target, p in self.successors(node, c).items():
                    chain[node][target] = chain[node].get(target, 0) + w * p
        start = self.enter(None, 0)
        violating = ancestors(chain, lambda n: n[1] == "violated")
        hits = {n: sum(p for t, p in chain[n].items() if t[1] == "violated") for n in chain}
        risk = solve(chain, {n: hits[n] for n in violating if n[1] == "open"}).get(
            start, int(start[1] == "violated")
        )
        paying = [n for n in chain if not n[2]]
        if not set(paying) <= ancestors(chain, lambda n: n[2]):
            return risk, math.inf
        return risk, solve(chain, {n: costs[n] for n in paying}).get(start, 0)

    def is_memoryless(self, pairs):
        allowed = {}
        for node, c in pairs:
            allowed.setdefault(node, set()).add(c)
        sites = {(node[0], node[3]): choices for node, choices in allowed.items()}
        return all(sites[node[0], node[3]] == choices for node, choices in allowed.items())

    def is_shield(self, pairs, memoryless=False, required=(), forbidden=()):
        graph = {}
        for node, c in pairs:
            graph.setdefault(node, set()).update(self.successors(node, c))
        return (
            all(c not in forbidden for _, c in pairs)
            and all((n, c) in pairs for n in graph for c in self.enabled(n[0]) if c in required)
            and (not memoryless or self.is_memoryless(pairs))
            and {n for n in graph if not n[2]} <= ancestors(graph, lambda n: n[2])
            and self.admits(self.worst_risk(pairs))
        )

    def worst_risk(self, pairs):
        return max(risk for policy, (risk, _) in self.policies.items() if policy <= pairs)

    @property
    def permissive_schedulers(self):
        if self._permissive_schedulers is None:
            raise TooLarge
        return self._permissive_schedulers

    @cached_property
    def _permissive_schedulers(self):
        def subsets(choices):
            return [some for k in range(len(choices)) for some in itertools.combinations(choices, k + 1)]

        try:
            return set(self._assignments(subsets, MOST_SHIELDS))
        except TooLarge:
            return None

    def shields(self, **rules):
        return [pairs for pairs in self.permissive_schedulers if self.is_shield(pairs, **rules)]

    def optimum(self, memoryless=False, required=(), forbidden=()):
        """The least cost of a safe deterministic scheduler that some shield allows."""
        shields = (
            self.shields(memoryless=memoryless, required=required, forbidden=forbidden) if required else None
        )
        costs = [
            cost
            for policy, (risk, cost) in self.policies.items()
            if self.admits(risk)
            and (not memoryless or self.is_memoryless(policy))
            and all(c not in forbidden for _, c in policy)
            and (shields is None or any(policy <= shield for shield in shields))
        ]
        return min(costs, default=math.inf)

    def randomized_optimum(self):
        """The lower convex hull of the deterministic schedulers, at the bound."""
        points = {point for point in self.policies.values() if point[1] < math.inf}
        safe = [(risk, cost) for risk, cost in points if self.admits(risk)]
        mixed = [
            cost + (other_cost - cost) * (self.bound - risk) / (other_risk - risk)
            for risk, cost in safe
            for other_risk, other_cost in points
            if not self.admits(other_risk)
        ]
        return min([cost for _, cost in safe] + mixed, default=math.inf)

    def problem(self):
        """The same for the product. Choice c is the action `a{c}`, and its cost lies between 0 and 10."""
        states = self.choices[-1][0] + 1
        entries = [entry for _, row, _ in self.choices for entry in sorted(row.items())]
        fractions = tuple(sorted({p for _, p in entries}))
        mdp = Mdp(
            0,
            np.cumsum([0] + [len(self.enabled(state)) for state in range(states)]),
            np.cumsum([0] + [len(row) for _, row, _ in self.choices]),
            np.array([target for target, _ in entries], np.int32),
            np.array([fractions.index(p) for _, p in entries], np.int32),
            fractions,
        )
        true = np.array([float(cost) for _, _, cost in self.choices])
        rewards = {"cost": true, "cost_lower": true * 0, "cost_upper": true * 0 + 10}
        names = ("", *(f"a{c}" for c in range(len(true))))
        actions = np.arange(1, len(names), dtype=np.int32)
        model = Model(
            "random", mdp, {"s": np.arange(states)}, names, actions, tuple(rewards), rewards.get, None
        )
        hazard, released, goal = (
            np.isin(range(states), list(s)) for s in (self.hazard, self.released, self.goal)
        )
        safety = Safety(
            "safety", Threshold(self.bound, self.strict), Monitor.until(hazard, released, self.steps)
        )
        kappa = None if self.kappa is None else Threshold(self.kappa)
        return Problem(model, Specification(Objective("performance", goal, "cost", kappa), (safety,)))

    def read(self, holder):
        """A scheduler or shield of the product as {node: [{choice: weight}, ...]}."""
        permissive, table = holder._permissive, holder._table
        product, verdicts = permissive.product, ("open", "violated", "open", "released")
        return {
            (
                int(product.state[n]),
                verdicts[product.phase[n]],
                not product.before_goal[n],
                int(product.step[n]),
            ): [{part.choice: part.weight for part in option} for option in table.distributions(entry)]
            for entry, n in enumerate(np.flatnonzero(permissive.covered))
        }


def assignments(problem, starts, options, most):
    """Every way to give each node that is reached one of its options, a tuple of choices."""
    found, stack = [], [({}, starts)]
    while stack:
        given, waiting = stack.pop()
        waiting = [n for n in waiting if n not in given and not problem.is_over(n)]
        if not waiting:
            found.append(frozenset((node, c) for node, some in given.items() for c in some))
            if len(found) > most:
                raise TooLarge
            continue
        for some in options(problem.enabled(waiting[0][0])):
            ahead = [target for c in some for target in problem.successors(waiting[0], c)]
            stack.append(({**given, waiting[0]: some}, waiting[1:] + ahead))
    return found


def ancestors(graph, wanted):
    found = set()
    while new := {n for n in graph if n not in found and any(wanted(t) or t in found for t in graph[n])}:
        found |= new
    return found


def solve(chain, rewards):
    """x = rewards + P·x on the nodes of `rewards`, by Gauss-Jordan elimination."""
    nodes = list(rewards)
    rows = [[Fraction((n == t) - chain[n].get(t, 0)) for t in nodes] + [Fraction(rewards[n])] for n in nodes]
    for i in range(len(nodes)):
        rows[i] = [value / rows[i][i] for value in rows[i]]
        for j in range(len(nodes)):
            if j != i and rows[j][i]:
                rows[j] = [a - rows[j][i] * b for a, b in zip(rows[j], rows[i], strict=True)]
    return {node: row[-1] for node, row in zip(nodes, rows, strict=True)}


def random_case(seed, tiny=False):
    """Cycles, zero costs, any initial state, and bounds at ties. `tiny` brings probabilities down to 1e-9."""
    rng = random.Random(seed)
    while True:
        case = _random_model(rng, tiny)
        try:
            points = [point for point in case.policies.values() if point[1] < math.inf]
        except TooLarge:
            continue
        risks = sorted({risk for risk, _ in points})
        if len(risks) > 1 or rng.random() < 0.05:
            break
    risks = risks or [Fraction(1, 2)]
    cheapest = min(points, key=lambda point: point[::-1], default=(1, 0))[0]
    below = risks[0] + (cheapest - risks[0]) * Fraction(rng.randint(1, 9), 10)
    bound = rng.choice([0, 1, risks[0], rng.choice(risks), rng.choice(risks), risks[0] / 2, *[below] * 6])
    bounded = replace(case, bound=Fraction(bound), strict=rng.random() < 0.2)
    vars(bounded)["policies"] = case.policies
    return bounded


def _random_model(rng, tiny):
    states = rng.randint(3, 7)
    goal = {states - 1} | {s for s in range(states) if rng.random() < 0.1}
    hazard = {rng.randrange(1, states)} | {s for s in range(states) if rng.random() < 0.08}
    released = {rng.randrange(states)} if rng.random() < 0.15 else set()
    ends = {s for s in goal | hazard if rng.random() < 0.5}
    goal |= ends if rng.random() < 0.8 else set()
    choices = []
    for state in range(states):
        for _ in range(1 if state in ends else rng.choice([1, 2, 2, 2, 3])):
            targets = [state] if state in ends else rng.sample(range(states), rng.choice([1, 2, 2, 3]))
            weights = [rng.randint(1, 4) * (10 ** rng.choice([0, 0, 4, 9]) if tiny else 1) for _ in targets]
            row = {target: Fraction(w, sum(weights)) for target, w in zip(targets, weights, strict=True)}
            choices.append((state, row, Fraction(rng.choice([0, 0, 0, 2, 3, 4, 7, 11, 20]), 2)))
    steps = rng.randint(0, 2) if rng.random() < 0.1 else None
    return Case(tuple(choices), frozenset(hazard), frozenset(released), frozenset(goal), steps)
