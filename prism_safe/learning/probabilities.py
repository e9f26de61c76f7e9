"""What the user says about the probabilities before learning begins, and the system that the simulator plays."""

from __future__ import annotations

from dataclasses import dataclass

from prism_safe.evidence.evidence import Evidence
from prism_safe.evidence.narrowing import Data, gathered
from prism_safe.model.model import Model
from prism_safe.model.problem import Narrowing, Problem
from prism_safe.numerics.tolerances import NOISE
from prism_safe.support.arrays import Floats
from prism_safe.support.limits import Deadline
from prism_safe.support.wording import notice, option


@dataclass(frozen=True)
class ProbabilityKnowledge:
    """The options `data` and `learn_probabilities` of `learn`, with the `terms` on which steps narrow the ranges."""

    terms: Narrowing | None
    data: Data | None
    are_learned: bool

    def evidence(
        self, problem: Problem, cost_confidence: float | None, deadline: Deadline
    ) -> Evidence | None:
        """Return the evidence that learning starts from, or None if no steps narrow the ranges.

        With random costs, the bounds rest on the ranges too. So the two share the chance that the bounds fail.
        """
        if self.terms is None:
            return None
        stricter = cost_confidence and max(self.terms.confidence, self.for_costs(cost_confidence))
        return gathered(problem, self.terms, self.data, deadline, stricter)

    def for_costs(self, confidence: float) -> float:
        """Return the confidence with which random costs have to be bounded, if the bounds are to have this one."""
        return confidence if self.terms is None else (1 + confidence) / 2


def simulated_probabilities(model: Model, evidence: Evidence, seed: int) -> Floats:
    """Return a probability for each transition of a model, within the ranges that the evidence has so far.

    Under a tolerance, they are the model's own. For an interval model, they are drawn from the seed.
    """
    if not model.intervals:
        own, narrowed = model.mdp.probabilities, evidence.problem.model.mdp
        evidence.check(own)
        lows, highs = narrowed.entry_ranges().T
        if ((lows - NOISE <= own) & (own <= highs + NOISE)).all():
            return own
        notice("%s rules out the model's own probabilities, so the simulator draws others", option("data"))
    return evidence.draw(seed)
