"""Inputs for direct tests of the core. The names of its internals are imported here and nowhere else in them."""

import contextlib
import functools
import math
import random
from dataclasses import replace
from fractions import Fraction

import numpy as np

from prism_safe.certificates.certificate import Refusal
from prism_safe.learning.episodes import qlearning
from prism_safe.model import names
from prism_safe.numerics.evaluation import evaluate
from prism_safe.numerics.graph import trimmed
from prism_safe.planning.branching import branching_choice, split
from prism_safe.planning.lagrangian.randomising import mixtures
from prism_safe.planning.lagrangian.relaxation import Pivot
from prism_safe.product.mixing import with_mixes
from prism_safe.product.product import build_product
from prism_safe.product.task import SynthesisTask
from prism_safe.shields import phases, runtime
from prism_safe.shields.induced import common_denominators, induce
from prism_safe.shields.tabulation import on_product, tabulate
from prism_safe.support.limits import NEVER, Deadline
from prism_safe.synthesis.completion.completer import ShieldCompleter, ShieldDraft
from prism_safe.synthesis.mixes import with_mixed_choices
from prism_safe.synthesis.numeric.growth import Growth
from prism_safe.synthesis.z3_search.structure import Structure
from tests.oracle import Case, TooLarge, _random_model

__all__ = [
    "Growth",
    "Pivot",
    "ShieldCompleter",
    "ShieldDraft",
    "Structure",
    "branching_choice",
    "common_denominators",
    "induce",
    "mixtures",
    "names",
    "on_product",
    "phases",
    "qlearning",
    "runtime",
    "split",
    "tabulate",
    "with_mixed_choices",
    "with_mixes",
]

BAD, GOAL = -2, -1  # the last two states of a model by hand. Both end the run, and BAD is a hazard
NO, UNDECIDED = Refusal.UNSAFE, Refusal.UNDECIDED
KINDS = ("plain", "memoryless", "restricted")  # of random problems
VERDICTS = ("open", "violated", "open", "released")  # the oracle's word for each phase

# Each action is (state, {target: probability}) or (state, {target: probability}, cost), in the order of states.
# The risks are: a c 0.36, a d 0.24, b c 0.24, b d 0.16.
CONFLICT = {
    "a": (0, {1: 0.6, GOAL: 0.4}, 1),
    "b": (0, {1: 0.4, GOAL: 0.6}, 4),
    "c": (1, {BAD: 0.6, GOAL: 0.4}, 1),
    "d": (1, {BAD: 0.4, GOAL: 0.6}, 3),
}
# With the hazard {1}, state 2 is met before a violation and after one.
TWO_PHASES = {
    "go": (0, {1: 0.2, 2: 0.8}),
    "on": (1, {2: 1}),
    "fast": (2, {BAD: 0.5, GOAL: 0.5}, 1),
    "slow": (2, {GOAL: 1}, 5),
}


class Small:
    """One of the oracle's cases as the core sees it, with translations between the two."""

    def __init__(self, case, actions=(), memoryless=False, required=(), forbidden=(), timeout=None):
        self.case, self.actions, self.problem = case, list(actions), case.problem()
        self.product = build_product(self.problem)
        self.graph = self.product.graph
        self.restrictions = {"memoryless": memoryless, "required": required, "forbidden": forbidden}
        deadline = NEVER if timeout is None else Deadline(timeout)
        permitted = ~self.copies(forbidden)
        self.task = SynthesisTask(
            self.product, permitted, self.copies(required), memoryless=memoryless, deadline=deadline
        )

    def copies(self, choices):
        """The mask of these choices of the model, in every phase."""
        return np.isin(self.product.choice, list(choices))

    def mask(self, actions):
        """The mask of "a c". `a` stands for every phase, and `a@1` for phase 1 alone."""
        mask = self.copies(())
        for name, _, phase in (action.partition("@") for action in actions.split()):
            in_phase = self.product.phase[self.graph.sources] == int(phase) if phase else True
            mask |= self.copies([self.actions.index(name)]) & in_phase
        return mask

    def choice(self, action):
        return np.flatnonzero(self.mask(action)).item()

    def choices(self, actions):
        return np.array([self.choice(action) for action in actions.split()], np.int64)

    def named(self, choices):
        """A mask or some choices as "a c@1". Phase 0 goes without saying."""
        found = zip(
            self.product.choice[choices], self.product.phase[self.graph.sources[choices]], strict=True
        )
        return " ".join(self.actions[c] + (f"@{phase}" if phase else "") for c, phase in sorted(found))

    def node(self, number):
        """The oracle's name of a node."""
        p = self.product
        return int(p.state[number]), VERDICTS[p.phase[number]], not p.before_goal[number], int(p.step[number])

    @functools.cached_property
    def _pairs(self):
        return [(self.node(n), int(c)) for n, c in zip(self.graph.sources, self.product.choice, strict=True)]

    def pairs(self, mask):
        """A mask as the oracle's set of (node, choice)."""
        return frozenset(self._pairs[c] for c in np.flatnonzero(mask))

    def mask_of(self, pairs):
        return np.array([pair in pairs for pair in self._pairs], np.bool_)

    def trimmed(self, mask):
        return trimmed(self.graph, mask)

    @functools.cached_property
    def shields(self):
        """All of them, by brute force."""
        return self.case.shields(**self.restrictions)

    def policy(self, choices):
        """The policy that takes the choices of a mask, or of "a c"."""
        mask = self.mask(choices) if isinstance(choices, str) else choices
        policy = np.full(len(self.graph.before_goal), -1, np.int32)
        policy[self.graph.sources[mask]] = np.flatnonzero(mask)
        return policy

    def solution(self, choices):
        return self.evaluated(self.product, self.policy(choices))

    def evaluated(self, product, policy):
        """The risks and costs of a policy in this product, or in one with mixes."""
        return evaluate(product.graph, policy, product.costs(self.problem.model.costs("cost")))

    def shield(self, choices, locally_maximal=True):
        """The certified shield around a mask, or around "a c"."""
        mask = self.mask(choices) if isinstance(choices, str) else choices
        completed = ShieldCompleter(self.task).complete(mask, prove=True)
        return completed.certified(self.product, locally_maximal=locally_maximal, engine="numeric")

    def learner(self, guide, future=None, shield=None, seed=0, **fields):
        """A learner that has seen no cost, and takes each to be 0. `future` is 0 unless it says otherwise."""
        values = np.where(self.mask(shield) if shield else self.task.permitted, 0.0, np.inf)
        for action, value in (future or {}).items():
            values[self.mask(action)] = value
        kinds = len(self.case.choices)
        learner = qlearning.Learner(
            choice_offsets=self.graph.choice_offsets,
            future=values,
            cost_classes=self.product.choice.astype(np.int32),
            costs=np.zeros(kinds),
            unseen=np.ones(kinds, np.bool_),
            shifts=np.zeros(0),
            guide=self.policy(guide),
            step_cost=0.0,
            horizon=50,
            cutoff=1000,
            random=np.array([seed], np.uint64),
        )
        return learner._replace(**fields)


def by_hand(actions, bound=1, *, strict=False, hazard=(), goal=(), released=(), steps=None, **rules):
    """A model written like `CONFLICT`. Decimals are exact, and `required` and `forbidden` name actions."""
    states = max(state for state, *_ in actions.values()) + 3
    rows = [*actions.values(), (BAD, {BAD: 1}), (GOAL, {GOAL: 1})]
    choices = tuple(
        (state % states, {t % states: Fraction(str(p)) for t, p in row.items()}, sum(cost))
        for state, row, *cost in rows
    )
    sets = {BAD, *hazard}, {GOAL, *released}, {BAD, GOAL, *goal}
    hazard, released, goal = (frozenset(state % states for state in some) for some in sets)
    case = Case(choices, hazard, released, goal, steps, Fraction(str(bound)), strict)
    for kind in rules.keys() & {"required", "forbidden"}:
        rules[kind] = [list(actions).index(name) for name in rules[kind].split()]
    return Small(case, actions, **rules)


@functools.cache
def random_cases(count=60):
    """Cases with so few permissive schedulers that all can be tried. Most have their bound at a tie."""
    rng, found = random.Random(0), []
    while len(found) < count:
        case = _random_model(rng, tiny=False)
        with contextlib.suppress(TooLarge):
            if len(case.choices) <= 8 and case.steps != 2 and len(case.permissive_schedulers) <= 100:
                risks = sorted({risk for risk, cost in case.policies.values() if cost < math.inf})
                if len(risks) > 1:
                    bound = rng.choice([*risks[:-1], *risks, (risks[0] + risks[-1]) / 2])
                    found.append(bounded(case, bound, strict=rng.random() < 0.25))
    return found


@functools.cache
def random_problems(kind="plain"):
    """The random cases as they are, memoryless, or with one choice required and another forbidden."""
    problems = []
    for number, case in enumerate(random_cases()):
        one, other = number % len(case.choices), (number + 2) % len(case.choices)
        rules = {"memoryless": {"memoryless": True}, "restricted": {"required": [one], "forbidden": [other]}}
        problems.append(Small(case, **rules.get(kind, {})))
    return problems


def bounded(case, bound, strict=False):
    """The same case with another bound. What brute force has found is kept."""
    other = replace(case, bound=Fraction(bound), strict=strict)
    vars(other).update(policies=case.policies, _permissive_schedulers=case.permissive_schedulers)
    return other
