"""Cheap policies that are safe against nature, where the cost and each risk meet their own worst picks.

Such a problem has no Bellman equation, so these are heuristics, and a proposal counts only once it is certified.
The first backs the totals up side by side. The second is fictitious play: an adversary that raises the cost and one
that raises a risk may lead a run to different nodes, so each node weighs the totals by how often their natures have
come there. The third is local search, which spends what is left of the bounds.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from prism_safe.numerics.graph import best_choices, chosen, row_sums
from prism_safe.numerics.nature import worst_probabilities
from prism_safe.numerics.reachability import proper_policy
from prism_safe.numerics.strategy_iteration import Play, StrategyIteration
from prism_safe.numerics.tolerances import BOUND_RESERVE, LEAST_IMPROVEMENT, NOISE, TINY
from prism_safe.numerics.visits import visits
from prism_safe.planning.heuristics.rounding import in_class, pack, with_choices
from prism_safe.planning.robust.multipliers import Trial
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools, Floats, Ints

_SIDE_BY_SIDE_ROUNDS = (
    6  # the most rounds of switches for one set of multipliers, since they need not converge
)
_STRAYING = 0.02  # the weight of all other picks beside nature's, so that nodes off its way have a say too
_BALANCINGS = 40  # the most multipliers that are tried in search of a first safe policy
_PATIENCE = 2  # the bouts in a row that may be in vain
_ROUNDS = 80  # of one bout of fictitious play
_PRICE_STEP = 0.1  # the share by which fictitious play moves a multiplier in one round, at most


class _Pace(NamedTuple):
    """How a bout of fictitious play goes."""

    forgetting: float  # the weight of the latest visits beside the earlier ones
    straying: float  # as `_STRAYING`


_PACES = _Pace(0.1, 0.1), _Pace(0.1, 0.02), _Pace(0.03, 0.3), _Pace(0.03, 0.02), _Pace(0.3, 0.1)


class Slopes(NamedTuple):
    """What a play's totals would do under other choices. Each array has a row for each total."""

    rises: Floats  # of a node's value, if it took the choice once
    frequencies: Floats  # of each node, under that total's nature


class OwnNatures:
    """The heuristics within a Prob1E mask, for a solver whose totals are the reduced cost and then the risks."""

    def __init__(self, task: SynthesisTask, solver: StrategyIteration, mask: Bools) -> None:
        self._task, self._solver, self._mask = task, solver, mask
        self._latest: Play | None = None
        self._limits = task.room - BOUND_RESERVE * task.scales * (task.room > 0)

    def play(self, policy: Ints) -> Play:
        """Return a policy, made to arrive and to fit the task's class, with each nature's best response."""
        g = self._task.graph
        policy = in_class(self._task, proper_policy(g, self._mask, chosen(g, policy)))
        self._latest = self._solver.respond(policy, self._latest)
        return self._latest

    def looks_safe(self, play: Play) -> bool:
        """Return whether a play arrives, and keeps each bound in floating point."""
        return bool(np.isfinite(play.totals[0]) and (play.totals[1:] <= self._task.room * (1 + NOISE)).all())

    def side_by_side(self, start: Play, multipliers: Floats) -> Trial:
        """Return the trial in which each node takes the choice with the least `worst cost + Σ μ·worst risk`."""
        start = self._latest or start
        if not np.isfinite(start.values).all():
            start = self._solver.respond(
                proper_policy(self._task.graph, self._mask, chosen(self._task.graph, start.policy))
            )
        play = self._solver.improve(self._mask, start, np.append(1.0, multipliers), _SIDE_BY_SIDE_ROUNDS)
        self._latest = play
        return Trial(multipliers, play, float(play.totals[0]), play.totals[1:])

    def balanced(self, trial: Trial) -> Iterator[Trial]:
        """Yield further trials until one looks safe, for when only a mix of those so far would be.

        The multipliers of the constraints that the last one missed rise, and the others fall, by ever less.
        """
        task, least = self._task, (trial.cost or 1.0) / self._task.scales / 100
        for number in task.deadline.during(range(1, _BALANCINGS)):
            if self.looks_safe(trial.play):
                return
            factor, is_missed = 1 + 2 / number, trial.risks > task.room
            multipliers = np.where(
                is_missed, np.maximum(trial.multipliers * factor, least), trial.multipliers / factor
            )
            yield (trial := self.side_by_side(trial.play, multipliers))

    def improvements(self, play: Play, multipliers: Floats, enough: float, plays: int) -> Iterator[Play]:
        """Yield ever cheaper safe plays, from bouts of fictitious play that each end in local search.

        No one pace suits all games, so each bout has its own. All start from the same `play`, and
        together they evaluate so many `plays` at most.
        """
        least, in_vain = play.totals[0] if self.looks_safe(play) else np.inf, 0
        rounds = min(_ROUNDS, 2 * plays // 3)
        for pace in _PACES[: 2 * plays // (3 * rounds)]:
            if least <= enough or in_vain == _PATIENCE:
                return
            tried = itertools.chain(self._fictitious(play, multipliers, pace, rounds), [play])
            start, in_vain = (
                min(filter(self.looks_safe, tried), key=lambda one: one.totals[0], default=None),
                in_vain + 1,
            )
            found = start and self.polished(start, enough, rounds // 2)
            if found and found.totals[0] < least * (1 - LEAST_IMPROVEMENT):
                least, in_vain = found.totals[0], 0
                yield found

    def _fictitious(self, play: Play, multipliers: Floats, pace: _Pace, rounds: int) -> Iterator[Play]:
        """Yield the plays of one bout of fictitious play. Each multiplier follows its constraint's excess."""
        task, g = self._task, self._task.graph
        multipliers = np.where(multipliers > 0, multipliers, play.totals[0] / task.scales)
        rises, latest = self.slopes(play, pace.straying)
        frequencies = latest
        for _ in task.deadline.during(range(rounds if len(multipliers) else 0)):
            frequencies = frequencies + pace.forgetting * (latest - frequencies)
            scores = np.einsum("k,kc->c", np.append(1.0, multipliers), rises * frequencies[:, g.sources])
            switches = best_choices(g, self._mask & (scores < -NOISE * play.totals[0]), scores)
            if (switches >= 0).any():
                play = self.play(np.where(switches >= 0, switches, play.policy))
                if not np.isfinite(play.totals).all():
                    return
                yield play
                rises, latest = self.slopes(play, pace.straying)
            excess = (play.totals[1:] - task.room) / task.scales
            multipliers = multipliers * (1 + np.clip(excess, -_PRICE_STEP, _PRICE_STEP))

    def polished(self, play: Play, enough: float, evaluations: int) -> Play:
        """Return a safe play after switches that save cost and keep the bounds, until it costs `enough` at most."""
        task, refused = self._task, np.zeros_like(self._mask)
        switches = None
        for _ in task.deadline.during(range(evaluations)):
            if switches is None:
                switches = self._saving_switches(play, refused)
            if not len(switches) or play.totals[0] <= enough:
                break
            trial = self._solver.respond(with_choices(task, play.policy, switches), play)
            is_safe = (trial.totals[1:] <= np.maximum(self._limits, play.totals[1:])).all()
            if is_safe and trial.totals[0] < play.totals[0] * (1 - LEAST_IMPROVEMENT):
                play, switches = trial, None
            elif len(switches) == 1:
                refused[switches], switches = True, None
            else:
                switches = switches[: len(switches) // 2]
        return play

    def slopes(self, play: Play, straying: float = _STRAYING) -> Slopes:
        """Return the first-order effects of switching choices in a play."""
        g, solver = self._solver.g, self._solver
        rises, frequencies, straying = [], [], straying * g.may_cut
        for rewards, values, picks in zip(solver.rewards, play.values, play.probabilities, strict=True):
            values = np.nan_to_num(values, posinf=1e100)
            ahead = rewards + values[g.targets]
            rises.append(row_sums(g, worst_probabilities(g, ahead) * ahead) - values[g.sources])
            frequencies.append(
                visits(solver.fixed(picks + straying * (g.probabilities - picks)), play.policy)
            )
        return Slopes(np.array(rises), np.array(frequencies))

    def effects(self, play: Play) -> Floats:
        """Return by about how much each choice would change each total, if the policy switched to it."""
        rises, frequencies = self.slopes(play)
        return rises * frequencies[:, self._task.graph.sources]

    def weightiest(self, play: Play, choices: Bools) -> int:
        """Return the node of that one of some choices which would move a play's totals most."""
        weights = np.nan_to_num(np.append(1 / (play.totals[0] or 1), 1 / self._task.scales))
        stakes = np.einsum("k,kc->c", weights, np.abs(self.effects(play)))
        return int(self._task.graph.sources[np.argmax(np.where(choices, stakes, -1))])

    def _saving_switches(self, play: Play, refused: Bools) -> Ints:
        """Return cheaper choices that together keep the bounds to first order, the best first."""
        task, g, effects = self._task, self._task.graph, self.effects(play)
        if task.memoryless:
            effects = np.array([np.bincount(task.product.units, row)[task.product.units] for row in effects])
        slack = np.maximum(self._limits - play.totals[1:], 0)
        fits = (effects[1:] <= slack[:, None]).all(axis=0)
        offers = np.flatnonzero(self._mask & ~refused & fits & (effects[0] < -NOISE * play.totals[0]))
        # The slack of all constraints is used up as one, by each switch's largest share of any.
        shares = (effects[1:].clip(0, slack[:, None]) / (slack[:, None] + TINY)).max(axis=0, initial=0)
        offers = offers[np.argsort(shares[offers] / -effects[0, offers], kind="stable")]
        groups = task.product.sites[g.sources] if task.memoryless else g.sources
        return pack(offers, shares, groups.astype(np.int64), int(groups.max(initial=0)), 1.0)
