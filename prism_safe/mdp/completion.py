"""Is there a shield that allows certain choices?

This is a game. An opponent picks among the forced choices, and we add one choice to each node so that the
goal stays in reach and the opponent's best risk is least. Its value is approached from below, so the answer
is no as soon as the initial value passes the bound, and values can be reused when more choices are forced.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from prism_safe.mdp.arrays import Bools, Floats, Ints
from prism_safe.mdp.arrival import attractor, starts_well, viable
from prism_safe.mdp.certificate import Certificate, Refusal, certify
from prism_safe.mdp.enclosure import lower_risks
from prism_safe.mdp.graph import Graph, aimless, best_choices, chosen, components, next_values, trimmed
from prism_safe.mdp.iteration import safest
from prism_safe.mdp.kernel import kernel
from prism_safe.mdp.rules import Rules

_STILL = 1e-13  # a smaller relative rise is not passed on
_LEVEL = 1e-12  # risks this close count as equal
_DOUBT = 1e-9  # this close to the bound, floating point does not decide
_SWEEPS = 300
_ROUNDS = 400
_SHORTCUTS = 12


@dataclass(frozen=True, eq=False)
class Completed:
    """A shield that floating point finds safe. Only a certificate makes it so."""

    allowed: Bools
    policy: Ints  # arrives almost surely, and stays inside `allowed`
    risks: Floats  # in no node above the worst risk of any shield that contains the forced choices
    certificate: Certificate | None


class Game:
    """Completes sets of choices to shields, and counts the transitions that it visits in `work`."""

    def __init__(self, rules: Rules, hint: Ints | None = None) -> None:
        self.rules, self._hint, self.work = rules, hint, 0
        self._limit = float(rules.bound.value) * (1 + _DOUBT)

    def complete(self, forced: Bools, after: Completed | None = None, *, prove: bool = False) -> Completed | Refusal:
        """A shield with the forced choices, which include those of `after`. With `prove`, it is certified."""
        rules, g = self.rules, self.rules.graph
        if not starts_well(g, rules.usable):
            return Refusal(certain=True)
        forced, guessed = rules.closed(forced), False
        risks = (self._least_risks if after is None else after.risks).copy()
        dirty = np.full(len(risks), after is None)
        if after is not None:
            dirty[g.sources[forced & ~after.allowed]] = True
        while True:
            usable = viable(g, rules.usable, forced) if (forced & ~rules.usable).any() else rules.usable
            if not starts_well(g, usable):
                return Refusal(certain=not guessed)
            policy = self._play(g, forced, usable, risks, dirty, self._limit)
            if isinstance(policy, Refusal):
                return Refusal(policy.certain and not guessed)
            allowed = trimmed(g, forced | chosen(g, policy))
            if not rules.memoryless or not (trimmed(g, rules.closed(allowed)) & ~allowed).any():
                return self._judged(Completed(allowed, policy, risks, None), forced, usable, prove, guessed)
            # Our picks differ between phases. Keep those on which risk depends first, and pick the rest anew.
            picks = allowed & ~forced
            urgent = picks & g.risky[g.sources]
            forced, guessed = rules.closed(forced | (urgent if urgent.any() else picks)), True
            dirty[:] = True

    def worst_risk(self, forced: Bools) -> float:
        """The least worst risk of a shield with the forced choices, whatever the bound."""
        rules, g = self.rules, self.rules.graph
        forced = rules.closed(forced)
        usable = viable(g, rules.permitted | forced, forced)
        if not starts_well(g, usable):  # the goal is lost, but the risk is still of interest
            g, usable = aimless(g), rules.permitted | forced
        risks = g.violated.astype(np.float64)
        self._play(g, forced, usable, risks, g.risky.copy(), 2.0)
        return min(1.0, float(risks[g.initial]))

    @cached_property
    def _least_risks(self) -> Floats:
        g, usable = self.rules.graph, self.rules.usable
        return lower_risks(g, usable, safest(g, usable, self._hint, self.rules.deadline))

    def _judged(self, found: Completed, forced: Bools, usable: Bools, prove: bool, guessed: bool) -> Completed | Refusal:
        rules, g = self.rules, self.rules.graph
        if not prove and found.risks[g.initial] < float(rules.bound.value) * (1 - _DOUBT):
            return found
        self.work += 20 * len(g.targets)
        proof = certify(rules.product, found.allowed, found.risks, rules.deadline)
        if isinstance(proof, Certificate):
            return Completed(found.allowed, found.policy, found.risks, proof)
        # Other picks might have done better, unless there was nothing else to pick.
        picked = np.zeros(len(g.pays), np.bool_)
        picked[g.sources[found.allowed & ~forced]] = True
        others = usable & ~found.allowed & (picked & g.risky)[g.sources]
        return Refusal(proof.certain and not guessed and not others.any())

    def _play(self, g: Graph, forced: Bools, usable: Bools, risks: Floats, dirty: Bools, limit: float) -> Ints | Refusal:
        """Raise `risks` to the value of the game, and return our policy."""
        forced, shortcuts = forced & usable, 0
        for _ in range(_ROUNDS):
            self.rules.deadline.check()
            self.work += _raise(g, forced, usable, risks, dirty, limit)
            if risks[g.initial] > limit:
                return Refusal(certain=True)
            if dirty.any():
                if (shortcuts := shortcuts + 1) > _SHORTCUTS:
                    break
                self._shortcut(forced, usable, risks, dirty)
                continue
            self.work += 4 * len(g.targets)
            ahead = next_values(g, risks)
            level = usable & (~g.risky[g.sources] | (ahead <= risks[g.sources] * (1 + _LEVEL)))
            policy, _ = attractor(g, level, forced)
            if not (usable & (g.pays & (policy < 0))[g.sources]).any():
                return np.where(g.pays, policy, best_choices(g, usable, np.where(forced, -1.0, ahead)))
            _raise_traps(g, usable, policy, risks, dirty, *components(g, level))
        return Refusal(certain=False)

    def _shortcut(self, forced: Bools, usable: Bools, risks: Floats, dirty: Bools) -> None:
        """Where sweeps creep, fix the opponent's best choices and solve for our best answer directly."""
        g = aimless(self.rules.graph)
        opponent = best_choices(g, forced, -next_values(g, risks))
        mask = np.where((opponent >= 0)[g.sources], chosen(g, opponent), usable)
        np.maximum(risks, lower_risks(g, mask, safest(g, mask, None, self.rules.deadline)), out=risks)
        dirty |= g.risky
        self.work += 50 * len(g.targets)


@kernel
def _raise(g: Graph, forced: Bools, usable: Bools, risks: Floats, dirty: Bools, limit: float) -> int:
    """Sweep the dirty nodes until none is left or the limit is passed. Returns the work done."""
    groups, rows, targets, probabilities, order = g.groups, g.rows, g.targets, g.probabilities, g.order
    back_offsets, back_choices, sources, pays, risky = g.back_offsets, g.back_choices, g.sources, g.pays, g.risky
    work = 0
    for _ in range(_SWEEPS):
        moved = False
        work += len(order) // 4
        for node in order:
            if not dirty[node]:
                continue
            dirty[node] = False
            if not risky[node]:
                continue
            theirs, ours = 0.0, np.inf
            for c in range(groups[node], groups[node + 1]):
                if not usable[c] or (ours <= theirs and not forced[c]):
                    continue
                risk = leaves = 0.0
                for e in range(rows[c], rows[c + 1]):
                    if targets[e] != node:
                        risk += probabilities[e] * risks[targets[e]]
                        leaves += probabilities[e]
                work += rows[c + 1] - rows[c]
                if leaves > 0 or not pays[node]:
                    risk = risk / leaves if leaves > 0 else 0.0
                    ours = min(ours, risk)
                    theirs = max(theirs, risk) if forced[c] else theirs
            value = max(theirs, ours)
            if risks[node] * (1 + _STILL) < value < np.inf:
                risks[node], moved = value, True
                for i in range(back_offsets[node], back_offsets[node + 1]):
                    dirty[sources[back_choices[i]]] = True
        if not moved or risks[g.initial] > limit:
            break
    return work


@kernel
def _raise_traps(g: Graph, usable: Bools, policy: Ints, risks: Floats, dirty: Bools, order: Ints, starts: Ints) -> None:
    """No node of a set that has to be left is safer than the safest way out of it."""
    inside = np.zeros(len(risks), np.bool_)
    for k in range(len(starts) - 1):
        low, high = starts[k], starts[k + 1]
        if high - low == 1 or not g.pays[order[low]] or policy[order[low]] >= 0:
            continue
        for i in range(low, high):
            inside[order[i]] = True
        least = np.inf
        for i in range(low, high):
            for c in range(g.groups[order[i]], g.groups[order[i] + 1]):
                risk = leaves = 0.0
                for e in range(g.rows[c], g.rows[c + 1]):
                    if not inside[g.targets[e]]:
                        risk += g.probabilities[e] * risks[g.targets[e]]
                        leaves += g.probabilities[e]
                if usable[c] and leaves > 0:
                    least = min(least, risk / leaves)
        for i in range(low, high):
            node = order[i]
            inside[node] = False
            if risks[node] < least < np.inf:
                risks[node] = least
                for j in range(g.back_offsets[node], g.back_offsets[node + 1]):
                    dirty[g.sources[g.back_choices[j]]] = True
