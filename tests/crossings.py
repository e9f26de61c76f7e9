"""Three crossings whose probabilities are known roughly, and all that is true of a system inside the ranges, by hand.

At each, the ford is cheap and risky, the ferry may have to be tried again, and the bridge is dear and safe.
"""

import itertools
import random
from unittest import mock

import prism_safe
from prism_safe.evidence.evidence import Contradiction
from prism_safe.gym import PrismEnv
from prism_safe.learning.run import Run
from tests.surface import COST, at_most, from_text

BOUND, STAGES = 0.1, 3
COSTS = {"ford": 1, "ferry": 3, "bridge": 8}
RANGES = {"ford": (0.01, 0.08), "missed": (0.1, 0.5), "sunk": (0, 0.04)}
_MODEL = """mdp
module walker
  at : [0..3] init 0; wet : bool init false;
  [ford]   at<3 & !wet -> {ford}:(wet'=true) + {dry}:(at'=at+1);
  [ferry]  at<3 & !wet -> {sunk}:(wet'=true) + {missed}:true + {across}:(at'=at+1);
  [bridge] at<3 & !wet -> (at'=at+1);
  [rest]   at=3 | wet -> true;
endmodule
label "goal" = at=3 | wet;
label "bad" = wet;
rewards "cost" [ford] true : 1; [ferry] true : 3; [bridge] true : 8; endrewards
"""


def ranged_text():
    ends = RANGES | {"dry": (0.92, 0.99), "across": (0.46, 0.9)}
    return _MODEL.format(**{name: f"[{low},{high}]" for name, (low, high) in ends.items()})


def ranged(bound=BOUND):
    return from_text(ranged_text(), at_most(bound), COST)


class System:
    """One MDP within the ranges. Each probability lies in an outer fifth of its range, which the seed picks."""

    def __init__(self, seed):
        rng = random.Random(seed)
        shares = {name: rng.choice([0.01, 0.8]) + 0.19 * rng.random() for name in RANGES}
        self.p = {name: round(low + shares[name] * (high - low), 4) for name, (low, high) in RANGES.items()}

    def problem(self):
        rest = {"dry": f"1-{self.p['ford']}", "across": f"1-{self.p['sunk']}-{self.p['missed']}"}
        return from_text(_MODEL.format(**self.p, **rest), at_most(BOUND), COST)

    def environment(self):
        return PrismEnv(self.problem())

    def step(self, action):
        """The probabilities of getting wet, and of having to try again."""
        return {"ford": (self.p["ford"], 0), "ferry": (self.p["sunk"], self.p["missed"]), "bridge": (0, 0)}[
            action
        ]

    def totals(self, mixes):
        """The cost and the risk of taking a distribution over the actions at each crossing."""
        cost = risk = 0
        for mix in reversed(mixes):
            wet, again = (sum(share * self.step(action)[i] for action, share in mix.items()) for i in (0, 1))
            paid, across = sum(share * COSTS[action] for action, share in mix.items()), 1 - wet - again
            cost, risk = (paid + across * cost) / (1 - again), (wet + across * risk) / (1 - again)
        return cost, risk

    def optimum(self, randomized):
        points = [self.totals([{one: 1} for one in plan]) for plan in itertools.product(COSTS, repeat=STAGES)]
        costs = [cost for cost, risk in points if risk <= BOUND]
        for (safe, low), (risky, high) in itertools.permutations(points, 2) if randomized else ():
            if low <= BOUND < high:
                costs.append(safe + (risky - safe) * (BOUND - low) / (high - low))
        return min(costs)

    def worst_risk(self, shield):
        """The greatest risk of any agent inside a shield."""
        states = [{"at": at, "wet": False} for at in range(STAGES)]
        options = [[{one: 1} for one in shield.allowed(state)] + shield.mixes(state) for state in states]
        return max(self.totals(mixes)[1] for mixes in itertools.product(*options))


def learned(system, seed, **options):
    """The result of learning in a system, and every shield that was deployed or returned."""
    explore, shields = Run.explore, []

    def spy(run, deployment):
        shields.append(prism_safe.Shield(deployment.shield))
        explore(run, deployment)

    options = {"learn_probabilities": True, "environment": system.environment(), "seed": seed} | options
    with mock.patch.object(Run, "explore", spy):
        try:
            result = prism_safe.learn(ranged(), **options)
        except Contradiction as error:  # the ranges have missed the system, and the steps show it
            result = error.result
    return result, [*shields, result.shield]


def faults(system, result, shields, randomized):
    """Whether any shield was really unsafe, and whether any bound was really wrong."""
    optimum, rows = system.optimum(randomized), (*result.iterations, result)
    return (
        any(system.worst_risk(shield) > BOUND * (1 + 1e-9) for shield in shields),
        any(not row.lower * (1 - 1e-9) <= optimum <= row.upper * (1 + 1e-9) for row in rows),
    )
