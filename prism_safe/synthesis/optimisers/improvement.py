"""The most permissive shield so far, and the way from a solver's proposal to a better one."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from prism_safe.certificates.certificate import Refusal
from prism_safe.numerics.bellman import next_values
from prism_safe.numerics.graph import trimmed
from prism_safe.numerics.tolerances import LEAST_CHANGE, LEAST_IMPROVEMENT
from prism_safe.support.arrays import Bools
from prism_safe.synthesis.completion.completer import ShieldCompleter, ShieldDraft
from prism_safe.synthesis.numeric.growth import grown

_REGROWTH_WORK = 2e8  # transitions that a regrowth may visit. No check or repair gets more
_LEAST_SWEEPS = 100  # sweeps that a regrowth, a check or a repair gets however large the model
_CHECK_SWEEPS = 2000  # sweeps for completing a proposal
_REPAIR_SWEEPS = 200  # sweeps for repairing an unsafe proposal
_SMALL_SWEEP = 5000  # transitions that a sweep counts as, at least


class BestShield:
    """The most permissive shield so far. `shield` is certified and allows the `seed`.

    `on_better` is called with each shield that takes its place.
    """

    def __init__(
        self,
        completer: ShieldCompleter,
        seed: Bools,
        shield: ShieldDraft,
        on_better: Callable[[ShieldDraft], object],
    ) -> None:
        self.completer, self.task, self.seed, self.shield = completer, completer.task, seed, shield
        self._on_better = on_better

    @property
    def size(self) -> int:
        return self.count(self.shield.allowed)

    def count(self, allowed: Bools) -> int:
        """Return how many of the choices count towards a shield's size."""
        return int(np.count_nonzero(allowed & self.task.product.counted))

    @cached_property
    def safest(self) -> ShieldDraft:
        """A draft with risks that no shield goes below. It allows nothing, so any choices can be completed after it."""
        nothing = np.zeros_like(self.seed)
        # With ties between phases, the risks would be those of guessed picks, which other shields need not have.
        least = ShieldCompleter(self.task.untied(), self.shield.policy).complete(nothing)
        if isinstance(least, Refusal):
            least = replace(self.shield, risks=self.task.graph.violated.astype(np.float64)[None])
        return replace(least, allowed=nothing)

    def offer(self, shield: ShieldDraft | Refusal) -> None:
        """Keep a draft if it is better than the best shield and passes the exact check."""
        if isinstance(shield, ShieldDraft) and shield.certificates is None and self._is_better(shield):
            shield = self._complete(shield.allowed, shield, prove=True)
        if isinstance(shield, ShieldDraft) and self._is_better(shield):
            self.shield = shield
            self._on_better(shield)

    def propose(self, allowed: Bools) -> None:
        """Offer a shield with these choices, and with all others that then raise no risk."""
        g = self.task.graph
        if np.array_equal(allowed, self.shield.allowed):
            return
        shield = self._complete(allowed, self.safest)
        shield = self._repaired(allowed) if isinstance(shield, Refusal) else shield
        if isinstance(shield, ShieldDraft):
            free = next_values(g, shield.risks[0]) <= shield.risks[0][g.sources] * (1 + LEAST_CHANGE)
            free = self.task.tied_within(self.task.usable & (free | ~g.safety_open[g.sources]))
            wider = self._complete(trimmed(g, shield.allowed | free), shield)
            self.offer(wider if isinstance(wider, ShieldDraft) else shield)

    def regrow(self) -> None:
        """Grow the best shield again, since what windows have changed may have made room anywhere."""
        self.offer(grown(self.completer, self.shield, None, self._work(math.inf)))

    def _repaired(self, allowed: Bools) -> ShieldDraft | Refusal:
        """Return the best shield without what an unsafe proposal drops, and with as much of what it adds as fits."""
        old = self.shield.allowed
        kept = self._complete(trimmed(self.task.graph, allowed & old), self.safest)
        if isinstance(kept, Refusal):
            return kept
        return grown(self.completer, kept, np.flatnonzero(allowed & ~old), self._work(_REPAIR_SWEEPS))

    def _complete(self, forced: Bools, after: ShieldDraft, *, prove: bool = False) -> ShieldDraft | Refusal:
        with self.completer.effort.limited(self._work(_CHECK_SWEEPS)):
            return self.completer.complete(forced | self.seed, after, prove=prove)

    def _work(self, sweeps: float) -> float:
        transitions = max(len(self.task.graph.targets), _SMALL_SWEEP)
        return max(min(sweeps * transitions, _REGROWTH_WORK), _LEAST_SWEEPS * transitions)

    def _is_better(self, shield: ShieldDraft) -> bool:
        """Return whether a draft keeps the seed and has more choices than the best, or as many with less risk.

        Less risk leaves the next window more to spend.
        """
        if (self.seed & self.shield.allowed & ~shield.allowed).any():
            return False
        initial = self.task.graph.initial
        gain = self.count(shield.allowed) - self.size
        safer = shield.risks[:, initial] < self.shield.risks[:, initial] * (1 - LEAST_IMPROVEMENT)
        return gain > 0 or (gain == 0 and bool(safer.any()))
