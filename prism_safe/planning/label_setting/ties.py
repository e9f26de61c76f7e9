"""Exact risk budgets, for a strict bound: a budget that is rounded up cannot rule out a risk of exactly λ."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from prism_safe.model.mdp import Mdp
from prism_safe.planning.label_setting.segments import RISK, Setting
from prism_safe.support.arrays import Floats


class ExactBudgets:
    """A record of the rational budget that each double was rounded up from. Any other double stands for itself.

    A budget that was computed in doubles may so come to mean one double less, which its outward rounding covers.
    """

    def __init__(self, mdp: Mdp, setting: Setting) -> None:
        self._mdp, self._setting = mdp, setting
        self._exact: dict[float, Fraction] = {}

    def rounded(self, budget: Fraction) -> float:
        """Return the double that stands for a budget, or the next one if a smaller budget has taken it."""
        double = float(budget)
        double = double if double >= budget else math.nextafter(double, math.inf)
        is_taken = self._exact.setdefault(double, budget) < budget
        return math.nextafter(double, math.inf) if is_taken else double

    def after(self, budgets: Floats, choice: int) -> Floats:
        """Return what is left of budgets after a segment of one choice, computed in rationals."""
        node = self._mdp.sources[choice]
        risk = onward = leaves = Fraction(0)
        for target, probability in self._mdp.successors(choice):
            leaves += probability * int(target != node)
            if self._setting.position[target] < 0:
                risk += probability * Fraction(self._setting.least[target, RISK])
            elif target != node:
                onward += probability
        exact = (self._exact.get(budget, Fraction(budget)) for budget in budgets.tolist())
        return np.array([self.rounded((budget * leaves - risk) / (onward or leaves)) for budget in exact])
