"""Is there a shield that allows certain choices?

Each constraint has its minimax, whose value is approached from below. So the answer is no as soon as an initial value
passes its bound, and values can be reused when more choices are forced. A yes needs picks that serve in all minimaxes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from prism_safe.certificates.certificate import Certificates, Refusal, certify
from prism_safe.certificates.exact import WORK
from prism_safe.certificates.permissive import PermissiveScheduler
from prism_safe.numerics.graph import (
    Graph,
    best_choices,
    chosen,
    reached,
    trimmed,
)
from prism_safe.numerics.policy_iteration import cheapest
from prism_safe.numerics.reachability import attractor, initial_has_choice, prob1e_choices
from prism_safe.product.product import Product
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools, Floats, Ints
from prism_safe.support.limits import grace
from prism_safe.synthesis.completion.kernels import Screening
from prism_safe.synthesis.completion.minimax import Effort, Minimax


@dataclass(frozen=True, eq=False)
class ShieldDraft:
    """A shield that floating point finds safe. Only a certificate makes it so."""

    allowed: Bools
    policy: Ints  # arrives almost surely, and stays inside `allowed`
    # A row for each constraint, in no node above the worst risk of any shield that contains the forced choices.
    risks: Floats
    certificates: Certificates | None

    def certified(self, product: Product, *, locally_maximal: bool, engine: str) -> PermissiveScheduler:
        if self.certificates is None:
            raise AssertionError("a shield has no certificate")
        return PermissiveScheduler(product, self.allowed, self.certificates, locally_maximal, engine)


class ShieldCompleter:
    """Completes sets of choices to shields, and counts its `effort`."""

    def __init__(
        self,
        task: SynthesisTask,
        hint: Ints | None = None,
        *,
        defers_ties: bool = False,
        guesses: bool = True,
        most_work: float = math.inf,
    ) -> None:
        """With `defers_ties`, a draft that fails at a tie is returned uncertified if other picks are left to try.

        Without `guesses`, its picks may not be the safest for every constraint, and its risks ignore that.
        """
        self.task, self._hint, self._defers_ties, self._guesses = task, hint, defers_ties, guesses
        self.effort = Effort(most_work=most_work)
        self._minimaxes = [Minimax(view, hint, self.effort) for view in task.views]

    @cached_property
    def fallback(self) -> Ints:
        """The safest policy; for several constraints, by the sum of their risks as shares of their bounds."""
        if len(self._minimaxes) == 1:
            return self._minimaxes[0].safest.policy
        task, g = self.task, self.task.graph
        harms = (
            view.graph.violation_probability / scale
            for view, scale in zip(task.views, task.scales, strict=True)
        )
        return cheapest(
            g, task.usable, sum(harms, np.zeros(len(g.sources))), self._hint, task.deadline
        ).policy

    def complete(
        self, forced: Bools, after: ShieldDraft | None = None, *, prove: bool = False
    ) -> ShieldDraft | Refusal:
        """A shield with the forced choices, which include those of `after`. With `prove`, it is certified."""
        g = self.task.graph
        if not initial_has_choice(g, self.task.usable):
            return Refusal.UNSAFE
        forced = self.task.closed(forced)
        if after is not None:
            dirty = np.zeros_like(g.safety_open)
            dirty[g.sources[forced & ~after.allowed]] = True
            return self._complete(forced, after.policy, after.risks.copy(), dirty, prove, checked=False)
        # A refusal may declare a problem infeasible, so it has to rest on checked values.
        for checked in (False, True):
            risks = np.array([minimax.least_risks(checked=checked) for minimax in self._minimaxes]).reshape(
                -1, len(g.before_goal)
            )
            answer = self._complete(
                forced, self.fallback, risks, g.safety_open.copy(), prove, checked=checked
            )
            if isinstance(answer, ShieldDraft):
                break
            if self.effort.work > self.effort.most_work:
                return Refusal.UNDECIDED
        return answer

    def _complete(
        self, forced: Bools, known: Ints, risks: Floats, dirty: Bools, prove: bool, *, checked: bool
    ) -> ShieldDraft | Refusal:
        task, g, guessed = self.task, self.task.graph, False
        while True:
            usable = prob1e_choices(g, task.usable, forced) if (forced & ~task.usable).any() else task.usable
            if not initial_has_choice(g, usable):
                return Refusal.given(proven=not guessed)
            level = usable  # the choices that keep to the values of all minimaxes
            for minimax, row in zip(self._minimaxes, risks, strict=True):
                if isinstance(
                    own := minimax.play(forced, usable, row, dirty.copy(), checked=checked), Refusal
                ):
                    return Refusal.given(proven=own is Refusal.UNSAFE and not guessed)
                level = level & own
            policy = _picks(g, usable if task.is_joint else level, forced, known)
            allowed = trimmed(g, forced | chosen(g, policy))
            picks = allowed & ~forced
            strays = task.is_joint and self._guesses and (picks & ~level).any()
            if not strays and not task.breaks_ties(allowed):
                return self._judged(ShieldDraft(allowed, policy, risks, None), forced, usable, prove, guessed)
            # Our picks differ between phases, or raise some risk. Keep those on which risk depends, and play again.
            urgent = picks & g.safety_open[g.sources]
            forced, guessed = task.closed(forced | (urgent if urgent.any() else picks)), True
            dirty[:] = True

    def widen(
        self, shield: ShieldDraft, choices: Ints, refused: Bools, budget: float
    ) -> tuple[ShieldDraft, Ints]:
        """Add what sweeps alone can decide, and mark what they refuse. Also returns the undecided choices.

        The new nodes are completed once, at the end. If that fails, all choices are left undecided.
        """
        g, base, risks = self.task.graph, shield.allowed | self.task.required, shield.risks.copy()
        forced, passed, final, undecided = base, choices, refused, np.zeros_like(refused)
        for number, minimax in enumerate(self._minimaxes):
            earlier, forced = forced, base.copy()
            screening = Screening(passed, reached(g, base), refused.copy(), undecided, minimax.clear)
            minimax.screen(forced, risks[number], screening, budget / len(self._minimaxes))
            passed = passed[forced[passed]]
            if (
                number and (earlier & ~forced).any()
            ):  # earlier minimaxes have counted on choices that are out now
                undecided |= final & ~refused
                final, risks[:number] = refused, shield.risks[:number]
            final = final | screening.refused
        with grace():
            swept = base if self.task.is_joint else forced
            wider = self.complete(forced, ShieldDraft(swept, shield.policy, risks, None))
        if isinstance(wider, Refusal):
            return shield, choices
        refused |= final
        return wider, choices[undecided[choices]]

    def worst_risks(self, forced: Bools) -> list[float]:
        """For each constraint, the least worst risk of a shield with the forced choices, whatever the bound."""
        task, g = self.task, self.task.graph
        forced = task.closed(forced)
        usable = prob1e_choices(g, task.permitted | forced, forced)
        with_goal = initial_has_choice(g, usable)  # if the goal is lost, the risk is still of interest
        usable = usable if with_goal else task.permitted | forced
        return [
            float(minimax.values(forced, usable, with_goal=with_goal)[g.initial])
            for minimax in self._minimaxes
        ]

    def _judged(
        self, found: ShieldDraft, forced: Bools, usable: Bools, prove: bool, guessed: bool
    ) -> ShieldDraft | Refusal:
        task, g = self.task, self.task.graph
        if not prove and all(
            row[g.initial] < minimax.clear for row, minimax in zip(found.risks, self._minimaxes, strict=True)
        ):
            return found
        self.effort.work += 20 * len(g.targets)
        # A true tie has short rationals. While growing, a near one is not worth long rationals.
        work = WORK if math.isinf(self.effort.most_work) else min(WORK, 3 * len(g.targets) + 20_000)
        proof = certify(task.product, found.allowed, found.risks, task.deadline, work)
        if isinstance(proof, Refusal) or any(one.scale == 1 for one in proof):  # it came to rationals
            self.effort.work += 300 * min(work, 10 * len(g.targets))
        if not isinstance(proof, Refusal):
            return ShieldDraft(found.allowed, found.policy, found.risks, proof)
        # Other picks might have done better, unless there was nothing else to pick.
        picked = np.zeros(len(g.before_goal), np.bool_)
        picked[g.sources[found.allowed & ~forced]] = True
        if (picked & g.safety_open)[g.sources[forced]].any():  # a cycle might be left from another node
            picked = reached(g, found.allowed)
        others = usable & ~found.allowed & (picked & g.safety_open)[g.sources]
        if proof is Refusal.UNSAFE and (guessed or others.any()):
            minimaxes = zip(self._minimaxes, found.risks, strict=True)
            certain = np.zeros_like(forced) if guessed else forced
            if any(
                row[g.initial] >= minimax.clear and minimax.is_lost_with(certain, row)
                for minimax, row in minimaxes
            ):
                return Refusal.UNSAFE
        if self._defers_ties and proof is Refusal.UNSAFE and others.any():
            return found
        return Refusal.given(proven=proof is Refusal.UNSAFE and not guessed and not others.any())


def hopeless_constraint(task: SynthesisTask) -> int | None:
    """Return the number of a constraint that provably no scheduler keeps even by itself, if one is found."""
    for number, view in enumerate(task.views):
        alone = replace(view.untied(), required=np.zeros_like(view.required))
        if ShieldCompleter(alone).complete(alone.required, prove=True) is Refusal.UNSAFE:
            return number
    return None


def _picks(g: Graph, level: Bools, forced: Bools, known: Ints) -> Ints:
    """A policy that arrives. It keeps to a known one where it can, because near ties may hide long detours."""
    has_forced = np.zeros_like(g.before_goal)
    has_forced[g.sources[forced]] = True
    preferred = np.where(has_forced[g.sources], forced, chosen(g, known))
    return np.where(
        g.before_goal, attractor(g, level, preferred)[0], best_choices(g, level, -1.0 * preferred)
    )
