"""Minimal conflict sets (Definition 7): choices such that every scheduler that takes them all is unsafe.

By the paper's Lemma 1 there may be exponentially many, so they are listed one by one, as in the MARCO algorithm.
z3 keeps the map of the sets that are still to be explored. A set from it is either shrunk to a minimal
conflict set, which rules out its supersets, or lies within a safe scheduler, which rules out that one's subsets.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import z3

from prism_safe.certificates.certificate import Refusal
from prism_safe.certificates.policies import looks_safe, safer_policy
from prism_safe.numerics.bellman import next_values
from prism_safe.numerics.graph import chosen, reached
from prism_safe.numerics.policy_iteration import safest
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Ints
from prism_safe.support.errors import LimitReached
from prism_safe.synthesis.z3_search.smt import is_satisfiable, new_context

_SAFE_IN_A_ROW = 2000  # safe schedulers in a row after which the search gives up


def minimal_conflict_sets(task: SynthesisTask) -> Iterator[list[int]]:
    """Yield all minimal conflict sets of a task whose product has no goal, or raise `LimitReached` on giving up."""
    return _Enumeration(task).sets()


class _Enumeration:
    def __init__(self, task: SynthesisTask) -> None:
        self._task = task
        g = task.graph
        self._hint: Ints | None = None
        rises = next_values(g, safest(g, task.permitted, None, task.deadline).risks)
        self._elements = (np.diff(g.choice_offsets) > 1)[g.sources]
        choices = np.flatnonzero(self._elements)
        self._riskiest_first = choices[np.argsort(-rises[choices], kind="stable")].tolist()
        self._sources = g.sources.tolist()
        self._known: dict[int, list[frozenset[int]]] = defaultdict(list)  # by each of their choices
        self._map = z3.Solver(ctx=new_context())
        self._map.from_string("".join(f"(declare-const x{c} Bool)" for c in choices.tolist()))
        for node in task.deadline.during(np.unique(g.sources[choices]).tolist()):
            names = " ".join(f"x{c}" for c in task.product.mdp.choices_of(node))
            self._map.from_string(f"(assert ((_ at-most 1) {names}))")

    def sets(self) -> Iterator[list[int]]:
        g, safe_in_a_row = self._task.graph, 0
        while (seed := self._unexplored()) is not None:
            policy = self._safe_policy(seed)
            if policy is None:
                conflict = sorted(self._shrink([], seed))
                safe_in_a_row = 0
                for c in conflict:
                    self._known[c].append(frozenset(conflict))
                self._require_one([f"(not x{c})" for c in conflict])
                yield conflict
            elif (safe_in_a_row := safe_in_a_row + 1) > _SAFE_IN_A_ROW:
                raise LimitReached("the search for conflict sets reached its work limit")
            else:
                taken = chosen(g, policy)
                others = self._elements & ~taken & reached(g, taken)[g.sources]
                self._require_one([f"x{c}" for c in np.flatnonzero(others)])

    def _require_one(self, literals: list[str]) -> None:
        self._map.from_string(f"(assert (or false {' '.join(literals)}))")

    def _unexplored(self) -> list[int] | None:
        """Return an unexplored set from the map, or None if none is left.

        The set is filled up with risky choices, as far as it then contains no known conflict set.
        """
        if not is_satisfiable(self._map, self._task.deadline):
            return None
        model = self._map.model()
        seed = {int(variable.name()[1:]) for variable in model.decls() if z3.is_true(model[variable])}
        nodes = {self._sources[c] for c in seed}
        for c in self._riskiest_first:
            if self._sources[c] not in nodes and not any(known - seed == {c} for known in self._known[c]):
                seed.add(c)
                nodes.add(self._sources[c])
        return sorted(seed)

    def _shrink(self, kept: list[int], candidates: list[int]) -> list[int]:
        """Return a minimal part of the candidates that conflicts together with `kept`, by halving (QuickXplain)."""
        if self._safe_policy(kept) is None:
            return []
        if len(candidates) == 1:
            return candidates
        first, second = candidates[: len(candidates) // 2], candidates[len(candidates) // 2 :]
        from_second = self._shrink(kept + first, second)
        return self._shrink(kept + from_second, first) + from_second

    def _safe_policy(self, choices: list[int]) -> Ints | None:
        """Return a safe policy that takes all the choices, or None if they are a conflict set."""
        task, g = self._task, self._task.graph
        free = np.ones(len(g.before_goal), np.bool_)
        free[g.sources[choices]] = False
        mask = free[g.sources]
        mask[choices] = True
        solution = safest(g, mask, self._hint, task.deadline)
        self._hint = solution.policy
        policy = solution.policy if looks_safe(task, solution) else safer_policy(task, mask, solution)
        if policy is Refusal.UNDECIDED:
            raise LimitReached("a risk is too close to the bound to decide whether a set conflicts")
        return None if isinstance(policy, Refusal) else policy
