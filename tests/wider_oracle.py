"""Random problems of every form as PRISM text, and their answers by brute force. No code is shared with the product."""

import itertools
import math
import random
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

from scipy.optimize import linprog

from tests.oracle import TooLarge, ancestors, assignments, solve

MOST_POLICIES, MOST_SHIELDS = 150, 1200
OPEN, HIT, MISSED = "open", "hit", "missed"


class Until(NamedTuple):
    """`allowed U target`. With `negated`, the property is `G !target`."""

    allowed: frozenset
    target: frozenset
    steps: int | None
    upwards: bool  # P>= or Pmax
    negated: bool = False

    @property
    def wanted(self):
        return self.upwards != self.negated


class Node(NamedTuple):
    state: int
    verdicts: tuple
    paying: bool
    step: int


@dataclass(frozen=True)
class WiderCase:
    """The limits are on what is to be low: the probability of the unwanted outcome, or a budget's total."""

    choices: tuple  # for each: (state, {target: probability}, reward, the budgets' cost)
    starts: tuple
    constraints: tuple  # each an `Until`, or None for a budget
    event: Until | None
    goal: frozenset | None
    horizon: int | None
    maximise: bool
    failure_cost: int | None
    limits: tuple = ()  # for each constraint: (bound, strict)

    @property
    def states(self):
        return range(self.choices[-1][0] + 1)

    @property
    def untils(self):
        return [until for until in (*self.constraints, self.event) if until]

    @property
    def last_step(self):
        return max((n for n in (self.horizon, *(u.steps for u in self.untils)) if n is not None), default=0)

    def enabled(self, state):
        return [c for c, choice in enumerate(self.choices) if choice[0] == state]

    def can_reach(self, target, allowed):
        graph = {s: {t for c in self.enabled(s) for t in self.choices[c][1]} for s in allowed}
        return ancestors(graph, lambda s: s in target) | target

    @cached_property
    def dead(self):
        return (
            set() if self.failure_cost is None else set(self.states) - self.can_reach(self.goal, self.states)
        )

    @cached_property
    def hopeful(self):
        return [self.can_reach(u.target, u.allowed) if u.wanted else u.allowed for u in self.untils]

    def enter(self, node, state):
        has_episode = self.goal is not None or self.horizon is not None
        _, verdicts, paying, step = node or (None, [OPEN] * len(self.untils), has_episode, -1)
        step, new = step + 1, []
        for until, hopeful, verdict in zip(self.untils, self.hopeful, verdicts, strict=True):
            if verdict == OPEN and state in until.target:
                verdict = HIT
            elif verdict == OPEN and (state not in hopeful or step == until.steps):
                verdict = MISSED
            new.append(verdict)
        ends = state in (self.goal or ()) or state in self.dead or step == self.horizon
        return Node(state, tuple(new), paying and not ends, min(step, self.last_step))

    def is_over(self, node):
        return not node.paying and OPEN not in node.verdicts

    def successors(self, node, c):
        return {self.enter(node, target): p for target, p in self.choices[c][1].items()}

    def _assignments(self, options, most):
        return assignments(self, [self.enter(None, start) for start in self.starts], options, most)

    @cached_property
    def policies(self):
        found = self._assignments(lambda choices: [(c,) for c in choices], MOST_POLICIES)
        firsts = [(None, self.enter(None, start)) for start in self.starts]
        return {
            policy: self.measure(
                firsts, lambda place, taken=dict(policy): [(taken[place[1]], 1, lambda _: None)]
            )
            for policy in found
        }

    def measure(self, firsts, act):
        """The `Point` of a controller. A place is its memory and a node.

        `act` gives a place's choices, each with its weight and a function from the next state to the next memory.
        """
        chain, rewards, costs, waiting = {"draw": {}}, {"draw": 0}, {"draw": 0}, list(firsts)
        for place in firsts:
            chain["draw"][place] = Fraction(1, len(firsts))
        while waiting:
            if (place := waiting.pop()) in chain or self.is_over(place[1]):
                continue
            chain[place], rewards[place], costs[place] = {}, 0, 0
            for c, weight, memory_after in act(place):
                rewards[place] += weight * self.choices[c][2] * place[1].paying
                costs[place] += weight * self.choices[c][3] * place[1].paying
                for node, p in self.successors(place[1], c).items():
                    waiting.append(target := (memory_after(node.state), node))
                    chain[place][target] = chain[place].get(target, 0) + weight * p

        def probability(holds):
            hits = {
                n: sum(p for t, p in chain[n].items() if holds(t[1]))
                for n in chain
                if n == "draw" or not holds(n[1])
            }
            inner = {n: {t: p for t, p in chain[n].items() if t in hits} for n in hits}
            seeds = {n for n in hits if hits[n]}
            return solve(inner, {n: hits[n] for n in seeds | ancestors(inner, seeds.__contains__)}).get(
                "draw", 0
            )

        paying = {n for n in chain if n == "draw" or n[1].paying}
        stuck = paying - ancestors(chain, lambda n: not n[1].paying)
        recurrent = {n for n in stuck if all(n in _descendants(chain, t) for t in _descendants(chain, n))}

        def total(amounts):
            return solve(chain, {n: amounts[n] for n in paying - recurrent})["draw"]

        spent = math.inf if any(costs[n] for n in recurrent) else total(costs)
        unwanted, lost = [], []
        for i, until in enumerate(self.untils):
            hit, missed = (probability(lambda n, i=i, v=v: n.verdicts[i] == v) for v in (HIT, MISSED))
            unwanted.append(1 - hit if until.wanted else hit)
            lost.append(missed if until.wanted else hit)
        if self.event:
            cost = unwanted[-1] - self.maximise
        else:
            # Dead states lead to dead states only, and a goal may lie before one.
            failing = {n: sum(p for t, p in chain[n].items() if t[1].state in self.dead) for n in chain}
            cost = total(rewards) * (-1 if self.maximise else 1) + (self.failure_cost or 0) * total(failing)
        gains = any(self._mean(chain, rewards, n) * (-1 if self.maximise else 1) < 0 for n in recurrent)

        def by_constraint(values):
            values = iter(values)
            return tuple(next(values) if until else spent for until in self.constraints)

        return Point(
            math.inf if stuck else cost,
            by_constraint(unwanted),
            by_constraint(lost),
            gains and not self.event,
        )

    @staticmethod
    def _mean(chain, rewards, node):
        """The reward from one visit of a recurrent place to the next."""
        others = solve(chain, {n: rewards[n] for n in _descendants(chain, node) - {node}})
        return rewards[node] + sum(p * others.get(t, 0) for t, p in chain[node].items())

    def admits(self, values):
        return all(
            v < bound if strict else v <= bound
            for v, (bound, strict) in zip(values, self.limits, strict=True)
        )

    def optimum(self):
        """The least cost of a deterministic scheduler, which is minus what is maximised."""
        return min(
            (point.cost for point in self.policies.values() if self.admits(point.risks)), default=math.inf
        )

    def randomized_optimum(self, loosened=0):
        """Of mixes of the deterministic schedulers, in floating point, with strict bounds read as weak ones."""
        if not (points := list({point for point in self.policies.values() if point.cost < math.inf})):
            return math.inf
        rows = [[float(point.risks[i]) for point in points] for i in range(len(self.limits))] or None
        most = [float(bound) + loosened for bound, _ in self.limits] or None
        tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        found = linprog(
            [float(point.cost) for point in points], rows, most, [[1] * len(points)], [1], options=tight
        )
        return found.fun if found.success else math.inf

    @cached_property
    def shields(self):
        def subsets(choices):
            return [some for k in range(len(choices)) for some in itertools.combinations(choices, k + 1)]

        return [pairs for pairs in self._assignments(subsets, MOST_SHIELDS) if self.is_shield(pairs)]

    def is_shield(self, pairs):
        def is_due(node):
            return node.paying or any(
                u.wanted and v == OPEN for u, v in zip(self.untils, node.verdicts, strict=True)
            )

        graph = {}
        for node, c in pairs:
            graph.setdefault(node, set()).update(self.successors(node, c))
        return set(filter(is_due, graph)) <= ancestors(graph, lambda node: not is_due(node)) and all(
            self.admits(point.lost) for policy, point in self.policies.items() if policy <= pairs
        )

    def text(self):
        commands = (
            f"[a{c}] s={state} -> " + " + ".join(f"{p}:(s'={t})" for t, p in row.items()) + ";"
            for c, (state, row, *_) in enumerate(self.choices)
        )
        rewards = (
            f'rewards "{name}"\n'
            + "".join(f"[a{c}] true : {amount(choice)};\n" for c, choice in enumerate(self.choices))
            for name, amount in (
                ("gain", lambda c: c[2]),
                ("fuel", lambda c: c[3]),
                ("gain_lower", lambda c: min(c[2], 0)),
            )
        )
        module = f"mdp\nmodule m\ns : [0..{self.states[-1]}];\n" + "\n".join(commands) + "\nendmodule\n"
        return f"{module}init {_set(self.starts)} endinit\n" + "".join(
            f"{reward}endrewards\n" for reward in rewards
        )

    def properties(self):
        end = f"[ C<={self.horizon} ]" if self.goal is None else f"[ F {_set(self.goal)} ]"
        direction = "max" if self.maximise else "min"
        texts = [f"P{direction}=? {_path(self.event)}" if self.event else f'R{{"gain"}}{direction}=? {end}']
        for until, (bound, strict) in zip(self.constraints, self.limits, strict=True):
            equal = "=" * (not strict)
            if until is None:
                texts.append(f'R{{"fuel"}}<{equal}{_number(bound)} {end}')
            else:
                relation = f">{equal}{_number(1 - bound)}" if until.upwards else f"<{equal}{_number(bound)}"
                texts.append(f"P{relation} {_path(until)}")
        return texts


class Point(NamedTuple):
    cost: Fraction  # infinite if the episode may go on for ever
    risks: tuple  # for each constraint
    lost: tuple  # the same, but a success that is awaited for ever does not count as missed
    gains: bool  # it has a cycle of negative cost


def _descendants(chain, node):
    found, waiting = set(), [node]
    while waiting:
        new = set(chain.get(waiting.pop(), ())) - found
        found |= new
        waiting += new
    return found


def _number(value):
    return f"({value.numerator}.0/{value.denominator}.0)"


def _set(states):
    return "(" + ("|".join(f"s={s}" for s in sorted(states)) or "false") + ")"


def _path(until):
    steps = "" if until.steps is None else f"<={until.steps}"
    return (
        f"[ G{steps} !{_set(until.target)} ]"
        if until.negated
        else f"[ {_set(until.allowed)} U{steps} {_set(until.target)} ]"
    )


def random_wider_case(seed):
    """Cycles of zero, positive and negative cost, and bounds at ties and between them."""
    rng = random.Random(seed)
    while True:
        case = _random_model(rng)
        try:
            points = sorted({point for point in case.policies.values() if point.cost < math.inf})
        except TooLarge:
            continue
        if len(points) > 2 or (points and rng.random() < 0.1) or rng.random() < 0.01:
            break
    limits, (one, other) = [], (rng.choice(points or list(case.policies.values())) for _ in range(2))
    for i, until in enumerate(case.constraints):
        own, between = one.risks[i], (one.risks[i] + other.risks[i]) / Fraction(2)
        bound = rng.choice([own, own, between, between, between, rng.choice(points or [one]).risks[i]])
        bound = Fraction(bound if bound < math.inf else 5)
        bound = min(bound + rng.choice([0, 0, Fraction(1, 20)]), Fraction(1) if until else math.inf)
        limits.append((bound, rng.random() < 0.1))
    bounded = replace(case, limits=tuple(limits))
    vars(bounded)["policies"] = case.policies
    return bounded


def _random_model(rng):
    states = rng.randint(3, 5)

    def some(share):
        return frozenset({rng.randrange(1, states)} | {s for s in range(states) if rng.random() < share})

    def until():
        negated = rng.random() < 0.25
        allowed = frozenset(range(states)) - (some(0) if rng.random() < 0.3 and not negated else set())
        return Until(
            allowed,
            some(0.08),
            rng.randint(0, 2) if rng.random() < 0.15 else None,
            rng.random() < 0.4,
            negated,
        )

    ends = {s for s in range(1, states) if rng.random() < (0.6 if s == states - 1 else 0.2)}
    amounts = rng.choice([[0, 0, 1, 2, 7], [0, -1, 1, 2, 3, 5], [0, 0, -1, -2, -5], [-1, 1, 1, 0, -2, 2]])
    choices = []
    for state in range(states):
        for _ in range(1 if state in ends else rng.choice([1, 2, 2, 2, 3])):
            targets = [state] if state in ends else rng.sample(range(states), rng.choice([1, 1, 2, 2, 3]))
            weights = [rng.randint(1, 4) for _ in targets]
            row = {target: Fraction(w, sum(weights)) for target, w in zip(targets, weights, strict=True)}
            choices.append(
                (
                    state,
                    row,
                    Fraction(rng.choice(amounts), rng.choice([1, 1, 10])),
                    Fraction(rng.choice([0, 0, 1, 3, 10]), 10),
                )
            )
    constraints = tuple(
        None if rng.random() < 0.25 else until() for _ in range(rng.choice([0, 1, 1, 2, 2, 2, 3]))
    )
    event = until() if rng.random() < 0.25 else None
    has_episode, has_horizon = not event or None in constraints, rng.random() < 0.2
    goal = (
        frozenset({states - 1} | (ends if rng.random() < 0.6 else set()))
        if has_episode and not has_horizon
        else None
    )
    return WiderCase(
        choices=tuple(choices),
        starts=(0,) if rng.random() < 0.8 else (0, rng.randrange(1, states)),
        constraints=constraints,
        event=event,
        goal=goal,
        horizon=rng.randint(0, 3) if has_episode and has_horizon else None,
        maximise=event.upwards if event else rng.random() < (0.6 if sum(amounts) < 0 else 0.3),
        failure_cost=rng.choice([0, 4]) if goal and not event and rng.random() < 0.3 else None,
    )
