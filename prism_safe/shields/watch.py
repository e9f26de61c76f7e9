"""A watch on the model: do episodes inside a shield violate a constraint more often than chance allows?

If each episode's risk is at most λ, the likelihood of the count under a higher rate, over that under λ, is a
supermartingale, and so is its mean over several rates. By Ville's inequality it hardly ever gets large.
"""

from __future__ import annotations

import math

import numpy as np

from prism_safe.model.problem import Problem

_FALSE_ALARMS = 1000  # one run in so many, however long it is
_EXCESSES = np.array([0.1, 0.25, 0.5, 1.0, 2.0, 4.0])  # of the higher rates, in log odds


class Watch:
    def __init__(self, problem: Problem) -> None:
        self._constraints, self._name = problem.probabilities, problem.model.name
        self.episodes, self._violations = 0, [0] * len(self._constraints)

    def alarm(self, violated: int) -> str | None:
        """Count the constraints, as bits, that the present episode has just violated. What is off, if anything is."""
        message = None
        for i, constraint in enumerate(self._constraints):
            self._violations[i] += violated >> i & 1
            if violated >> i & 1 and self._is_too_many(self._violations[i], float(constraint.bound.value)):
                message = (
                    f"{self._violations[i]:,} of {self.episodes:,} episodes violated {constraint.text}, which is more "
                    f"than chance allows. The probabilities of {self._name} must be off, so the guarantee does not "
                    "hold; correct them"
                )
        return message

    def _is_too_many(self, violations: int, bound: float) -> bool:
        evidence = _EXCESSES * violations - self.episodes * np.log1p(bound * np.expm1(_EXCESSES))
        needed = math.log(_FALSE_ALARMS * len(self._constraints) * len(_EXCESSES))
        return bound == 0 or bool(np.logaddexp.reduce(evidence) >= needed)
