"""From a table of transitions with rewards, as environments have them, to a `Problem`.

A state of the model is one of the table, with what the last transition was: a `hazard`, or the end of the episode.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Collection, Iterable
from dataclasses import replace
from fractions import Fraction

import numpy as np

from prism_safe.building.explored import Structure, explore
from prism_safe.building.explorer import Choice, Explorer, Outcome, State
from prism_safe.model.model import Model
from prism_safe.model.monitor import Monitor
from prism_safe.model.problem import Objective, Problem, Safety, Specification, Threshold
from prism_safe.support.errors import Error
from prism_safe.support.wording import notice

REWARD = "reward"


class TableExplorer(Explorer):
    """The model of a table. Its states are triples of a state of the table and the two flags."""

    variables, label_names = ("state", "hazard", "done"), ("hazard", "done")
    reward_names = REWARD, f"{REWARD}_lower", f"{REWARD}_upper"

    @abstractmethod
    def rows(self, state: int) -> Iterable[Choice]:
        """Return the choices of a state of the table."""

    def choices(self, state: State) -> Iterable[Choice]:
        return [Choice("", [Outcome(Fraction(1), state)])] if state[2] else self.rows(state[0])

    def labels(self, state: State) -> Collection[str]:
        return [name for name, holds in zip(self.label_names, state[1:], strict=True) if holds]


def from_table(table: TableExplorer, bound: Fraction | None, horizon: int | None) -> Problem:
    """Return the problem of maximising an episode's expected return, with at most that risk of a hazard in it."""
    model, name = _model(table), table.name
    hazard, done = (np.asarray(model.variables[flag], np.bool_) for flag in ("hazard", "done"))
    if horizon is None and not done.any():
        raise Error(f"{name} never terminates and has no time limit; give a horizon=...")
    end = '[ F "done" ]' if horizon is None else f"[ C<={horizon} ]"
    objective = Objective(f'R{{"{REWARD}"}}max=? {end}', done, REWARD, maximise=True, horizon=horizon)
    if bound is None:
        return Problem(model, Specification(objective, ()))
    if not hazard.any():
        notice(
            "the hazard holds for no transition that %s can take, so every scheduler is safe; check it", name
        )
    text = f'P<={float(bound):g} [ F{"" if horizon is None else f"<={horizon}"} "hazard" ]'
    return Problem(
        model,
        Specification(objective, (Safety(text, Threshold(bound), Monitor.until(hazard, done, horizon)),)),
    )


def _model(table: TableExplorer) -> Model:
    space = explore(table)
    listed = space.structures[REWARD]
    varying = {entry: tuple(sorted({float(r) for _, r in own})) for entry, own in listed.varying.items()}
    # The bounds cover each reward in the table, also one that was merged with another.
    earned = [*listed.transitions.values(), *(reward for own in varying.values() for reward in own)]
    ends = {f"{REWARD}_lower": min(earned), f"{REWARD}_upper": max(earned)}
    bounds = {
        name: Structure(states=dict.fromkeys(range(space.mdp.states), end)) for name, end in ends.items()
    }
    return replace(
        replace(space, structures={REWARD: listed, **bounds}).model(space.signature.scope),
        outcome_rewards=space.transition_rewards(REWARD),
        varying_rewards=varying,
        defaults={"hazard": False, "done": False},
    )
