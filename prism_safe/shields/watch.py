"""A sequential test of whether episodes inside a shield violate a constraint more often than chance allows.

If each episode's risk is at most λ, the likelihood of the count under a higher rate, over that under λ, is a
supermartingale, and so is its mean over several rates. By Ville's inequality it hardly ever gets large.
"""

from __future__ import annotations

import math

import numpy as np

from prism_safe.model.problem import Problem

_FALSE_ALARMS = 1000  # with a correct model, at most one run in so many raises an alarm, however long it is
_EXCESSES = np.array([0.1, 0.25, 0.5, 1.0, 2.0, 4.0])  # how far the higher rates lie above λ, in log odds


class Watch:
    """A count of violations that raises an alarm if the model must be wrong. The caller counts the `episodes`."""

    def __init__(self, problem: Problem) -> None:
        self._constraints, self._name = problem.probabilities, problem.model.name
        self.episodes, self._violations = 0, [0] * len(self._constraints)

    def alarm(self, violated: int) -> str | None:
        """Count the violations of the present step, and return a warning if there are now too many, or else None.

        `violated` has a bit for each constraint on a probability.
        """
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
