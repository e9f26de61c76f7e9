"""The best certified scheduler so far, which is the incumbent of branch and bound."""

from __future__ import annotations

import math
from dataclasses import replace

from prism_safe.certificates.certificate import Refusal
from prism_safe.certificates.exact import WORK
from prism_safe.numerics.evaluation import PolicyValues
from prism_safe.numerics.graph import chosen, trimmed
from prism_safe.numerics.tolerances import LEAST_IMPROVEMENT
from prism_safe.planning.certified import CertifiedScheduler, admit, valued
from prism_safe.planning.heuristics.rounding import in_class
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools, Floats, Ints
from prism_safe.synthesis.completion.completer import ShieldCompleter


class BestScheduler:
    """The keeper of the cheapest scheduler that has passed the checks, for one task and its costs."""

    def __init__(
        self, task: SynthesisTask, model_costs: Floats, start: CertifiedScheduler | None, toll: float = 0.0
    ) -> None:
        self._task, self._model_costs, self._toll = task, model_costs, toll
        self.best = start.at(model_costs, toll) if start else None

    @property
    def upper(self) -> float:
        """A proven upper bound on the cost of `best`, or infinity if there is no scheduler yet."""
        return math.inf if self.best is None else self.best.upper

    def adopt(self, scheduler: CertifiedScheduler | None) -> None:
        """Keep a scheduler that was certified for other costs, if it is better for these."""
        if scheduler and (candidate := scheduler.at(self._model_costs, self._toll)).upper < self.upper:
            self.best = candidate

    def consider(self, policy: Ints) -> None:
        """Bring a policy into the task's class, and keep it if it is better and passes the checks."""
        self.offer(
            self._task, valued(self._task, in_class(self._task, policy), self._model_costs, self._toll)
        )

    def offer(self, task: SynthesisTask, solution: PolicyValues, work: int = WORK) -> bool:
        """Keep a policy if it is better and passes the checks. Return False only if it was checked and failed."""
        if solution.cost >= self.upper * (1 - LEAST_IMPROVEMENT):
            return True
        candidate = admit(task, solution, self._model_costs, self._toll, work=work)
        if isinstance(candidate, CertifiedScheduler) and candidate.upper < self.upper:
            self.best = candidate
        return isinstance(candidate, CertifiedScheduler)

    def may_meet_requirements(self, mask: Bools, hint: Ints | None) -> bool:
        """Return False if provably no shield has the required choices and a scheduler within the mask.

        If a shield is found, its policy is considered as the incumbent.
        """
        task = self._task
        narrow = replace(task.untied(), permitted=mask | (task.required & task.permitted))
        shield = ShieldCompleter(narrow, hint).complete(task.required)
        if not isinstance(shield, Refusal):
            self.consider(shield.policy)
        return shield is not Refusal.UNSAFE

    def rules_out(self, mask: Bools, only: Ints) -> bool:
        """Return whether a mask holds no scheduler but `only`, and that one provably fails the task."""
        task, g = self._task, self._task.graph
        if (trimmed(g, mask) & ~chosen(g, only)).any():
            return False
        solution = valued(task, only, self._model_costs, self._toll)
        return admit(task, solution, self._model_costs, self._toll, exactly=True) is Refusal.UNSAFE
