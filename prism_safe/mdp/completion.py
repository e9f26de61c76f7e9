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

from prism_safe.limits import grace
from prism_safe.mdp.arrays import Bools, Floats, Ints
from prism_safe.mdp.arrival import attractor, starts_well, viable
from prism_safe.mdp.certificate import Certificate, Refusal, certify
from prism_safe.mdp.enclosure import lower_risks
from prism_safe.mdp.evaluation import Solution
from prism_safe.mdp.exact import WORK
from prism_safe.mdp.graph import (
    Graph,
    aimless,
    best_choices,
    chosen,
    components,
    next_values,
    ordered_for,
    reached,
    trimmed,
)
from prism_safe.mdp.iteration import Optimiser, safest
from prism_safe.mdp.raising import raise_traps, screen, sweep
from prism_safe.mdp.rules import Rules

_LEVEL = 1e-12  # risks this close count as equal
_ABOVE, _BELOW = 3e-13, 2e-11  # this close to the bound, floating point does not decide
_SWEEPS = 8
_ROUNDS = 400
_SHORTCUTS = 60
_SLICE = 3e7  # transitions screened between looks at the clock
_RESERVE = 0.0
_PATIENCE = 30  # rounds, at most, between shortcuts


@dataclass(frozen=True, eq=False)
class Completed:
    """A shield that floating point finds safe. Only a certificate makes it so."""

    allowed: Bools
    policy: Ints  # arrives almost surely, and stays inside `allowed`
    risks: Floats  # in no node above the worst risk of any shield that contains the forced choices
    certificate: Certificate | None


class Game:
    """Completes sets of choices to shields, and counts in `work` the transitions that it visits, up to `most_work`."""

    def __init__(self, rules: Rules, hint: Ints | None = None) -> None:
        self.rules, self._hint = rules, hint
        self.work, self.most_work = 0.0, math.inf
        self._limit = float(rules.bound.value) * (1 + _ABOVE)
        self._clear = float(rules.bound.value) * (1 - _BELOW)
        self._graph = g = ordered_for(rules.graph, rules.usable)
        self._order = g.order[g.risky[g.order]]

    def complete(
        self, forced: Bools, after: Completed | None = None, *, prove: bool = False
    ) -> Completed | Refusal:
        """A shield with the forced choices, which include those of `after`. With `prove`, it is certified."""
        g, usable = self._graph, self.rules.usable
        if not starts_well(g, usable):
            return Refusal(certain=True)
        forced = self.rules.closed(forced)
        if after is not None:
            dirty = np.zeros_like(g.risky)
            dirty[g.sources[forced & ~after.allowed]] = True
            return self._complete(forced, after.policy, after.risks.copy(), dirty, prove, checked=False)
        known = self._safest.policy
        answer = self._complete(
            forced, known, self._safest.risks.copy(), g.risky.copy(), prove, checked=False
        )
        if isinstance(answer, Completed):
            return answer
        # This refusal may declare a problem infeasible, so it has to rest on checked values.
        return self._complete(
            forced, known, lower_risks(g, usable, self._safest), g.risky.copy(), prove, checked=True
        )

    def _complete(
        self, forced: Bools, known: Ints, risks: Floats, dirty: Bools, prove: bool, *, checked: bool
    ) -> Completed | Refusal:
        rules, g, guessed = self.rules, self.rules.graph, False
        while True:
            usable = viable(g, rules.usable, forced) if (forced & ~rules.usable).any() else rules.usable
            if not starts_well(g, usable):
                return Refusal(certain=not guessed)
            level = self._play(g, forced, usable, risks, dirty, self._limit, checked=checked)
            if isinstance(level, Refusal):
                return Refusal(level.certain and not guessed)
            policy = _picks(g, level, forced, known)
            allowed = trimmed(g, forced | chosen(g, policy))
            if not rules.memoryless or not (trimmed(g, rules.closed(allowed)) & ~allowed).any():
                return self._judged(Completed(allowed, policy, risks, None), forced, usable, prove, guessed)
            # Our picks differ between phases. Keep those on which risk depends first, and pick the rest anew.
            picks = allowed & ~forced
            urgent = picks & g.risky[g.sources]
            forced, guessed = rules.closed(forced | (urgent if urgent.any() else picks)), True
            dirty[:] = True

    def widen(
        self, shield: Completed, choices: Ints, refused: Bools, budget: float
    ) -> tuple[Completed, Ints]:
        """Add what sweeps alone can decide, and mark what they refuse. Also returns the undecided choices.

        The new nodes are completed once, at the end. If that fails, all choices are left undecided.
        """
        g, forced, risks, marks = self.rules.graph, shield.allowed.copy(), shield.risks.copy(), refused.copy()
        limits, seen = (self._clear, self._limit), reached(g, forced)
        undecided, position, spent = np.zeros_like(forced), (0, max(1, len(choices) // 64)), 0
        deadline, reserve = self.rules.deadline, _RESERVE * len(g.targets)
        while position[0] < len(choices) and spent < budget and deadline.remaining > reserve * bool(spent):
            work, position = screen(
                g,
                self._order,
                forced,
                self.rules.usable,
                risks,
                seen,
                choices,
                marks,
                limits,
                undecided,
                position,
                min(budget - spent, _SLICE),
            )
            spent += work
        self.work += spent
        self.most_work += spent  # what was screened should not be lost for want of its completion
        with grace():
            wider = self.complete(forced, Completed(forced, shield.policy, risks, None))
        if isinstance(wider, Refusal):
            return shield, choices
        refused |= marks
        return wider, choices[undecided[choices]]

    def worst_risk(self, forced: Bools) -> float:
        """The least worst risk of a shield with the forced choices, whatever the bound."""
        rules, g = self.rules, self.rules.graph
        forced = rules.closed(forced)
        usable = viable(g, rules.permitted | forced, forced)
        if not starts_well(g, usable):  # the goal is lost, but the risk is still of interest
            g, usable = aimless(g), rules.permitted | forced
        risks = g.violated.astype(np.float64)
        self._play(g, forced, usable, risks, g.risky.copy(), 2.0, checked=False)
        return min(1.0, float(risks[g.initial]))

    @cached_property
    def _safest(self) -> Solution:
        return safest(self._graph, self.rules.usable, self._hint, self.rules.deadline)

    def _judged(
        self, found: Completed, forced: Bools, usable: Bools, prove: bool, guessed: bool
    ) -> Completed | Refusal:
        rules, g = self.rules, self.rules.graph
        if not prove and found.risks[g.initial] < self._clear:
            return found
        self.work += 20 * len(g.targets)
        # A true tie has short rationals. While growing, a near one is not worth long rationals.
        work = WORK if math.isinf(self.most_work) else min(WORK, 3 * len(g.targets) + 20_000)
        proof = certify(rules.product, found.allowed, found.risks, rules.deadline, work)
        self.work += 300 * work if isinstance(proof, Refusal) or proof.scale == 1 else 0
        if isinstance(proof, Certificate):
            return Completed(found.allowed, found.policy, found.risks, proof)
        # Other picks might have done better, unless there was nothing else to pick.
        picked = np.zeros(len(g.pays), np.bool_)
        picked[g.sources[found.allowed & ~forced]] = True
        others = usable & ~found.allowed & (picked & g.risky)[g.sources]
        return Refusal(proof.certain and not guessed and not others.any())

    def _play(
        self,
        g: Graph,
        forced: Bools,
        usable: Bools,
        risks: Floats,
        dirty: Bools,
        limit: float,
        *,
        checked: bool,
    ) -> Bools | Refusal:
        """Raise `risks` to the value of the game, and return the choices that keep to it."""
        forced, before, shortcuts, swept = forced & usable, risks.copy(), 0, 0
        for number in range(_ROUNDS):
            self.rules.deadline.check()
            work = sweep(g, self._order, forced, usable, risks, dirty, limit, _SWEEPS)
            self.work, swept = self.work + work, swept + work
            if risks[g.initial] > limit:
                return Refusal(certain=True)
            if self.work > self.most_work or shortcuts > _SHORTCUTS:
                break
            if (dirty & g.risky).any():
                # Nodes that have not moved are mostly best left out, but a cycle may run through them.
                moving = g.risky if shortcuts % 3 == 2 else risks > before
                fill = len(g.targets) * np.count_nonzero(moving) / 250  # what large cycles add to a shortcut
                if swept >= fill / 4 or number % _PATIENCE == _PATIENCE - 1:
                    np.maximum(risks, self._shortcut(forced, usable, risks, moving, checked), out=risks)
                    dirty |= g.risky
                    self.work += 100_000 + 20 * len(g.targets) + fill
                    shortcuts, swept = shortcuts + 1, 0
                continue
            self.work += 4 * len(g.targets)
            ahead = next_values(g, risks)
            level = usable & (~g.risky[g.sources] | (ahead <= risks[g.sources] * (1 + _LEVEL)))
            policy, _ = attractor(g, level, level)
            if not (usable & (g.pays & (policy < 0))[g.sources]).any():
                return level
            raise_traps(g, usable, policy, risks, dirty, *components(g, level))
        return Refusal(certain=False)

    def _shortcut(self, forced: Bools, usable: Bools, risks: Floats, moving: Bools, checked: bool) -> Floats:
        """Where sweeps creep, fix the opponent's best choices and solve for our best answer directly."""
        g = aimless(self.rules.graph)
        ahead = next_values(g, risks)
        opponent = best_choices(g, forced, -ahead)
        mask = np.where((opponent >= 0)[g.sources], chosen(g, opponent), usable) & moving[g.sources]
        optimiser = Optimiser(g, mask, np.zeros(len(mask)), self.rules.deadline)
        near = Solution(opponent, np.zeros(len(risks)), risks)
        solved = optimiser.solve_part(math.inf, best_choices(g, mask, ahead), near, moving)
        return lower_risks(g, mask, solved) if checked else solved.risks


def _picks(g: Graph, level: Bools, forced: Bools, known: Ints) -> Ints:
    """A policy that arrives. It keeps to a known one where it can, because near ties may hide long detours."""
    has_forced = np.zeros_like(g.pays)
    has_forced[g.sources[forced]] = True
    preferred = np.where(has_forced[g.sources], forced, chosen(g, known))
    return np.where(g.pays, attractor(g, level, preferred)[0], best_choices(g, level, -1.0 * preferred))
