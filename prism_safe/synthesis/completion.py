"""Is there a shield that allows certain choices?

This is a game. An opponent picks among the forced choices, and we add one choice to each node so that the
goal stays in reach and the opponent's best risk is least. Its value is approached from below, so the answer
is no as soon as the initial value passes the bound, and values can be reused when more choices are forced.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prism_safe.certificates.certificate import Certificate, Refusal, certify
from prism_safe.certificates.enclosure import lower_risks
from prism_safe.certificates.exact import WORK
from prism_safe.certificates.permissive import PermissiveScheduler
from prism_safe.numerics.bellman import next_values
from prism_safe.numerics.evaluation import PolicyValues
from prism_safe.numerics.graph import (
    Graph,
    best_choices,
    chosen,
    ordered_for,
    reached,
    trimmed,
    without_goal,
)
from prism_safe.numerics.policy_iteration import Optimiser, safest
from prism_safe.numerics.reachability import attractor, initial_has_choice, prob1e_choices
from prism_safe.numerics.tolerances import CLEARLY_ABOVE_BOUND, CLEARLY_BELOW_BOUND, NOISE
from prism_safe.product.product import Product
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools, Floats, Ints
from prism_safe.support.limits import grace
from prism_safe.synthesis.completion_kernels import Arena, Screening, raise_traps, screen, sweep

_SWEEPS = 8
_ROUNDS = 400
_SHORTCUTS = 60
_SLICE = 3e7  # transitions screened between looks at the clock
_PATIENCE = 30  # rounds, at most, between shortcuts


@dataclass(frozen=True, eq=False)
class ShieldDraft:
    """A shield that floating point finds safe. Only a certificate makes it so."""

    allowed: Bools
    policy: Ints  # arrives almost surely, and stays inside `allowed`
    risks: Floats  # in no node above the worst risk of any shield that contains the forced choices
    certificate: Certificate | None

    def certified(self, product: Product, *, locally_maximal: bool, engine: str) -> PermissiveScheduler:
        if self.certificate is None:
            raise AssertionError("a shield has no certificate")
        return PermissiveScheduler(product, self.allowed, self.certificate, locally_maximal, engine)


class ShieldCompleter:
    """Completes sets of choices to shields, and counts in `work` the transitions that it visits, up to `most_work`."""

    def __init__(self, task: SynthesisTask, hint: Ints | None = None, *, defers_ties: bool = False) -> None:
        """With `defers_ties`, a draft that fails at a tie is returned uncertified if other picks are left to try."""
        self.task, self._hint, self._defers_ties = task, hint, defers_ties
        self.work, self.most_work = 0.0, math.inf
        self._limit = float(task.bound.value) * (1 + CLEARLY_ABOVE_BOUND)
        self._clear = float(task.bound.value) * (1 - CLEARLY_BELOW_BOUND)
        self._graph = g = ordered_for(task.graph, task.usable)
        self._order = g.order[g.safety_open[g.order]]

    def complete(
        self, forced: Bools, after: ShieldDraft | None = None, *, prove: bool = False
    ) -> ShieldDraft | Refusal:
        """A shield with the forced choices, which include those of `after`. With `prove`, it is certified."""
        g, usable = self._graph, self.task.usable
        if not initial_has_choice(g, usable):
            return Refusal.UNSAFE
        forced = self.task.closed(forced)
        if after is not None:
            dirty = np.zeros_like(g.safety_open)
            dirty[g.sources[forced & ~after.allowed]] = True
            return self._complete(forced, after.policy, after.risks.copy(), dirty, prove, checked=False)
        known = self._safest.policy
        answer = self._complete(
            forced, known, self._safest.risks.copy(), g.safety_open.copy(), prove, checked=False
        )
        if isinstance(answer, ShieldDraft):
            return answer
        # This refusal may declare a problem infeasible, so it has to rest on checked values.
        return self._complete(
            forced, known, lower_risks(g, usable, self._safest), g.safety_open.copy(), prove, checked=True
        )

    def _complete(
        self, forced: Bools, known: Ints, risks: Floats, dirty: Bools, prove: bool, *, checked: bool
    ) -> ShieldDraft | Refusal:
        task, g, guessed = self.task, self.task.graph, False
        while True:
            usable = prob1e_choices(g, task.usable, forced) if (forced & ~task.usable).any() else task.usable
            if not initial_has_choice(g, usable):
                return Refusal.given(proven=not guessed)
            level = self._play(
                g, Arena(self._order, forced & usable, usable, self._limit), risks, dirty, checked
            )
            if isinstance(level, Refusal):
                return Refusal.given(proven=level is Refusal.UNSAFE and not guessed)
            policy = _picks(g, level, forced, known)
            allowed = trimmed(g, forced | chosen(g, policy))
            if not task.memoryless or not (trimmed(g, task.closed(allowed)) & ~allowed).any():
                return self._judged(ShieldDraft(allowed, policy, risks, None), forced, usable, prove, guessed)
            # Our picks differ between phases. Keep those on which risk depends first, and pick the rest anew.
            picks = allowed & ~forced
            urgent = picks & g.safety_open[g.sources]
            forced, guessed = task.closed(forced | (urgent if urgent.any() else picks)), True
            dirty[:] = True

    def widen(
        self, shield: ShieldDraft, choices: Ints, refused: Bools, budget: float
    ) -> tuple[ShieldDraft, Ints]:
        """Add what sweeps alone can decide, and mark what they refuse. Also returns the undecided choices.

        The new nodes are completed once, at the end. If that fails, all choices are left undecided.
        """
        g, forced, risks = self.task.graph, shield.allowed.copy(), shield.risks.copy()
        arena = Arena(self._order, forced, self.task.usable, self._limit)
        screening = Screening(choices, reached(g, forced), refused.copy(), np.zeros_like(forced), self._clear)
        position, spent = (0, max(1, len(choices) // 64)), 0
        while position[0] < len(choices) and spent < budget and self.task.deadline.remaining:
            work, position = screen(g, arena, screening, risks, position, min(budget - spent, _SLICE))
            spent += work
        self.work += spent
        self.most_work += spent  # what was screened should not be lost for want of its completion
        with grace():
            wider = self.complete(forced, ShieldDraft(forced, shield.policy, risks, None))
        if isinstance(wider, Refusal):
            return shield, choices
        refused |= screening.refused
        return wider, choices[screening.undecided[choices]]

    def worst_risk(self, forced: Bools) -> float:
        """The least worst risk of a shield with the forced choices, whatever the bound."""
        task, g = self.task, self.task.graph
        forced = task.closed(forced)
        usable = prob1e_choices(g, task.permitted | forced, forced)
        if not initial_has_choice(g, usable):  # the goal is lost, but the risk is still of interest
            g, usable = without_goal(g), task.permitted | forced
        risks = g.violated.astype(np.float64)
        self._play(
            g,
            Arena(self._order, forced & usable, usable, math.inf),
            risks,
            g.safety_open.copy(),
            checked=False,
        )
        return min(1.0, float(risks[g.initial]))

    @cached_property
    def _safest(self) -> PolicyValues:
        return safest(self._graph, self.task.usable, self._hint, self.task.deadline)

    def _judged(
        self, found: ShieldDraft, forced: Bools, usable: Bools, prove: bool, guessed: bool
    ) -> ShieldDraft | Refusal:
        task, g = self.task, self.task.graph
        if not prove and found.risks[g.initial] < self._clear:
            return found
        self.work += 20 * len(g.targets)
        # A true tie has short rationals. While growing, a near one is not worth long rationals.
        work = WORK if math.isinf(self.most_work) else min(WORK, 3 * len(g.targets) + 20_000)
        proof = certify(task.product, found.allowed, found.risks, task.deadline, work)
        self.work += 300 * work if isinstance(proof, Refusal) or proof.scale == 1 else 0
        if isinstance(proof, Certificate):
            return ShieldDraft(found.allowed, found.policy, found.risks, proof)
        # Other picks might have done better, unless there was nothing else to pick.
        picked = np.zeros(len(g.before_goal), np.bool_)
        picked[g.sources[found.allowed & ~forced]] = True
        if (picked & g.safety_open)[g.sources[forced]].any():  # a cycle might be left from another node
            picked = reached(g, found.allowed)
        others = usable & ~found.allowed & (picked & g.safety_open)[g.sources]
        if self._defers_ties and proof is Refusal.UNSAFE and others.any():
            return found
        return Refusal.given(proven=proof is Refusal.UNSAFE and not guessed and not others.any())

    def _play(self, g: Graph, arena: Arena, risks: Floats, dirty: Bools, checked: bool) -> Bools | Refusal:
        """Raise `risks` to the value of the game, and return the choices that keep to it."""
        (_, forced, usable, limit), before, shortcuts, swept = arena, risks.copy(), 0, 0
        for number in range(_ROUNDS):
            self.task.deadline.check()
            work = sweep(g, arena, risks, dirty, _SWEEPS)
            self.work, swept = self.work + work, swept + work
            if risks[g.initial] > limit:
                return Refusal.UNSAFE
            if self.work > self.most_work or shortcuts > _SHORTCUTS:
                break
            if (dirty & g.safety_open).any():
                # Nodes that have not moved are mostly best left out, but a cycle may run through them.
                moving = g.safety_open if shortcuts % 3 == 2 else risks > before
                fill = len(g.targets) * np.count_nonzero(moving) / 250  # what large cycles add to a shortcut
                if swept >= fill / 4 or number % _PATIENCE == _PATIENCE - 1:
                    np.maximum(risks, self._shortcut(forced, usable, risks, moving, checked), out=risks)
                    dirty |= g.safety_open
                    self.work += 100_000 + 20 * len(g.targets) + fill
                    shortcuts, swept = shortcuts + 1, 0
                continue
            self.work += 4 * len(g.targets)
            ahead = next_values(g, risks)
            level = usable & (~g.safety_open[g.sources] | (ahead <= risks[g.sources] * (1 + NOISE)))
            policy, _ = attractor(g, level, level)
            if not (usable & (g.before_goal & (policy < 0))[g.sources]).any():
                return level
            raise_traps(ordered_for(g, level), usable, policy, risks, dirty)
        return Refusal.UNDECIDED

    def _shortcut(self, forced: Bools, usable: Bools, risks: Floats, moving: Bools, checked: bool) -> Floats:
        """Where sweeps creep, fix the opponent's best choices and solve for our best answer directly."""
        g = without_goal(self.task.graph)
        ahead = next_values(g, risks)
        opponent = best_choices(g, forced, -ahead)
        mask = np.where((opponent >= 0)[g.sources], chosen(g, opponent), usable) & moving[g.sources]
        optimiser = Optimiser(g, mask, np.zeros(len(mask)), self.task.deadline)
        near = PolicyValues(opponent, np.zeros(len(risks)), risks)
        solved = optimiser.solve_part(math.inf, best_choices(g, mask, ahead), near, moving)
        return lower_risks(g, mask, solved) if checked else solved.risks


def _picks(g: Graph, level: Bools, forced: Bools, known: Ints) -> Ints:
    """A policy that arrives. It keeps to a known one where it can, because near ties may hide long detours."""
    has_forced = np.zeros_like(g.before_goal)
    has_forced[g.sources[forced]] = True
    preferred = np.where(has_forced[g.sources], forced, chosen(g, known))
    return np.where(
        g.before_goal, attractor(g, level, preferred)[0], best_choices(g, level, -1.0 * preferred)
    )
