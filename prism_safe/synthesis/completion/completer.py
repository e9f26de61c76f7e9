"""Completion: find a shield that allows some forced choices, by picking one choice in each node.

Each constraint has its minimax, whose value is approached from below. So the answer is no as soon as an initial value
passes its bound, and values can be reused when more choices are forced. A yes needs picks that serve in all minimaxes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from prism_safe.certificates.certificate import Certificates, Refusal, certify
from prism_safe.certificates.exact import WORK
from prism_safe.certificates.permissive import PermissiveScheduler
from prism_safe.numerics.graph import Graph, best_choices, chosen, having, reached, trimmed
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
    """A shield that floating point finds safe. It is proven safe only if it has `certificates`."""

    allowed: Bools
    policy: Ints  # arrives almost surely, and stays inside `allowed`
    # A row for each constraint: in each node, a lower bound on the worst risk of any shield with the forced choices.
    risks: Floats
    # Not an argument, so that a copy with other choices has no proof.
    certificates: Certificates | None = field(default=None, init=False)

    def proven_by(self, certificates: Certificates) -> ShieldDraft:
        """Return this draft with the certificates that the exact check gave for its choices."""
        proven = replace(self)
        object.__setattr__(proven, "certificates", certificates)
        return proven

    def certified(self, product: Product, *, locally_maximal: bool, engine: str) -> PermissiveScheduler:
        """Return this draft, which must have certificates, as a permissive scheduler."""
        if self.certificates is None:
            raise AssertionError("a shield has no certificate")
        return PermissiveScheduler(product, self.allowed, self.certificates, locally_maximal, engine)


class ShieldCompleter:
    """Completes sets of choices to shields for one task, and counts the work in its `effort`."""

    def __init__(
        self,
        task: SynthesisTask,
        hint: Ints | None = None,
        *,
        defers_ties: bool = False,
        guesses: bool = True,
        most_work: float = math.inf,
    ) -> None:
        """Prepare a minimax for each constraint. `hint` is a policy from which policy iteration starts.

        With `defers_ties`, a draft that fails at a tie with the bound is returned uncertified if other picks are left
        to try. Without `guesses`, a draft's picks may not be the safest for every constraint, and its risks ignore
        that.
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
        harms = np.zeros(len(g.sources))
        for view, scale in zip(task.views, task.scales, strict=True):
            harms += view.graph.violation_probability / scale
        return cheapest(g, task.usable, harms, self._hint, task.deadline).policy

    def complete(
        self, forced: Bools, after: ShieldDraft | None = None, *, prove: bool = False
    ) -> ShieldDraft | Refusal:
        """Return a draft that allows the forced choices, or a refusal. With `prove`, a draft has to be certified.

        `after` is an earlier draft whose risks are reused. Its choices must be among the forced ones.
        """
        g = self.task.graph
        if not initial_has_choice(g, self.task.usable):
            return Refusal.UNSAFE
        forced = self.task.closed(forced)
        if after is not None:
            dirty = having(g, forced & ~after.allowed)
            return self._complete(forced, after.policy, after.risks.copy(), dirty, prove, checked=False)
        # A refusal may declare a problem infeasible, so it has to rest on checked values.
        for checked in (False, True):
            rows = [minimax.least_risks(checked=checked) for minimax in self._minimaxes]
            risks, dirty = np.array(rows).reshape(-1, len(g.before_goal)), g.safety_open.copy()
            answer = self._complete(forced, self.fallback, risks, dirty, prove, checked=checked)
            if isinstance(answer, ShieldDraft):
                break
            if self.effort.work > self.effort.most_work:
                return Refusal.UNDECIDED
        return answer

    def _complete(
        self, forced: Bools, known: Ints, risks: Floats, dirty: Bools, prove: bool, *, checked: bool
    ) -> ShieldDraft | Refusal:
        """Do the work of `complete` from the lower bounds `risks`, with picks that prefer the `known` policy.

        Once a pick has been forced as a guess, a failure no longer proves that there is no shield.
        """
        task, g = self.task, self.task.graph
        guessed = False
        while True:
            usable = prob1e_choices(g, task.usable, forced) if (forced & ~task.usable).any() else task.usable
            if not initial_has_choice(g, usable):
                return Refusal.given(proven=not guessed)
            level = usable  # the choices that keep to the values of all minimaxes
            for minimax, row in zip(self._minimaxes, risks, strict=True):
                own = minimax.solve(forced, usable, row, dirty.copy(), checked=checked)
                if isinstance(own, Refusal):
                    return Refusal.given(proven=own is Refusal.UNSAFE and not guessed)
                level = level & own
            policy = _picks(g, usable if task.is_joint else level, forced, known)
            allowed = trimmed(g, forced | chosen(g, policy))
            picks = allowed & ~forced
            strays = task.is_joint and self._guesses and (picks & ~level).any()
            if not strays and not task.breaks_ties(allowed):
                return self._judged(ShieldDraft(allowed, policy, risks), forced, usable, prove, guessed)
            # The picks differ between phases, or raise some risk. Force those on which risk depends, and solve again.
            urgent = picks & g.safety_open[g.sources]
            forced = task.closed(forced | (urgent if urgent.any() else picks))
            guessed = True
            dirty[:] = True

    def widen(
        self, shield: ShieldDraft, choices: Ints, refused: Bools, work: float
    ) -> tuple[ShieldDraft, Ints]:
        """Return the shield with those choices that sweeps alone show to fit, and the choices that are undecided.

        Choices that sweeps show to be unsafe are marked in `refused`. The new nodes are completed once, at the end. If
        that fails, all choices are left undecided.
        """
        g, base, risks = self.task.graph, shield.allowed | self.task.required, shield.risks.copy()
        forced, passed = base, choices
        if not self._minimaxes:  # no risk stands in the way of any choice
            forced = base | chosen(g, choices)
        final, undecided = refused, np.zeros_like(refused)  # `final` has the refusals that will stand
        for number, minimax in enumerate(self._minimaxes):
            earlier, forced = forced, base.copy()
            screening = Screening(passed, reached(g, base), refused.copy(), undecided, minimax.clear)
            minimax.screen(forced, risks[number], screening, work / len(self._minimaxes))
            passed = passed[forced[passed]]
            # Earlier minimaxes may have refused choices on account of others that are out now.
            if number and (earlier & ~forced).any():
                undecided |= final & ~refused
                final, risks[:number] = refused, shield.risks[:number]
            final = final | screening.refused
        with grace():
            swept = base if self.task.is_joint else forced
            wider = self.complete(forced, ShieldDraft(swept, shield.policy, risks))
        if isinstance(wider, Refusal):
            return shield, choices
        refused |= final
        return wider, choices[undecided[choices]]

    def worst_risks(self, forced: Bools) -> list[float]:
        """Return each constraint's minimax at the start for the forced choices, even if it is above the bound."""
        task, g = self.task, self.task.graph
        forced = task.closed(forced)
        usable = prob1e_choices(g, task.permitted | forced, forced)
        with_goal = initial_has_choice(g, usable)  # if the goal is lost, the risk is still of interest
        usable = usable if with_goal else task.permitted | forced
        return [float(one.values(forced, usable, with_goal=with_goal)[g.initial]) for one in self._minimaxes]

    def _judged(
        self, found: ShieldDraft, forced: Bools, usable: Bools, prove: bool, guessed: bool
    ) -> ShieldDraft | Refusal:
        """Return the draft or a refusal, after the exact check if `prove` asks for it or a risk is near its bound."""
        task, g = self.task, self.task.graph
        solved = list(zip(self._minimaxes, found.risks, strict=True))
        if not prove and all(row[g.initial] < minimax.clear for minimax, row in solved):
            return found
        self.effort.work += 20 * len(g.targets)
        # A true tie has short rationals. While growing, a near one is not worth long rationals.
        work = WORK if math.isinf(self.effort.most_work) else min(WORK, 3 * len(g.targets) + 20_000)
        proof = certify(task.product, found.allowed, found.risks, task.deadline, work)
        if isinstance(proof, Refusal) or any(one.scale == 1 for one in proof):  # it came to rationals
            self.effort.work += 300 * min(work, 10 * len(g.targets))
        if not isinstance(proof, Refusal):
            return found.proven_by(proof)
        # Other picks might have done better, unless there was nothing else to pick.
        picked = having(g, found.allowed & ~forced)
        if (picked & g.safety_open)[g.sources[forced]].any():  # a cycle might be left from another node
            picked = reached(g, found.allowed)
        others = usable & ~found.allowed & (picked & g.safety_open)[g.sources]
        if proof is not Refusal.UNSAFE or not (guessed or others.any()):
            return proof
        certain = np.zeros_like(forced) if guessed else forced
        for minimax, row in solved:
            if row[g.initial] >= minimax.clear and minimax.is_hopeless_with(certain, row):
                return Refusal.UNSAFE
        return found if self._defers_ties and others.any() else Refusal.UNDECIDED


def hopeless_constraint(task: SynthesisTask) -> int | None:
    """Return the number of a constraint that provably no scheduler keeps even by itself, if one is found."""
    for number, view in enumerate(task.views):
        alone = replace(view.untied(), required=np.zeros_like(view.required))
        if ShieldCompleter(alone).complete(alone.required, prove=True) is Refusal.UNSAFE:
            return number
    return None


def _picks(g: Graph, level: Bools, forced: Bools, known: Ints) -> Ints:
    """Return a policy that arrives by the `level` choices, and prefers the forced ones.

    Where none is forced it prefers the `known` policy, because near ties may hide long detours.
    """
    preferred = np.where(having(g, forced)[g.sources], forced, chosen(g, known))
    towards_goal, _ = attractor(g, level, preferred)
    return np.where(g.before_goal, towards_goal, best_choices(g, level, -1.0 * preferred))
