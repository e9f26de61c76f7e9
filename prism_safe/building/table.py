"""From a table of transitions with rewards, as environments have them, to a `Problem`.

A state of the model is one of the table, with what the last transition was: a `hazard`, or the end of the episode.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from prism_safe.language.checked_input import read_input
from prism_safe.language.parsing.property_parser import parse_expression
from prism_safe.language.semantics.evaluation import States, evaluate
from prism_safe.language.syntax.source import Source
from prism_safe.model.mdp import Mdp
from prism_safe.model.model import Model
from prism_safe.model.problem import Objective, Problem, Safety, Specification, Threshold
from prism_safe.numerics.tolerances import FLOAT_FRACTIONS, SUM_OF_PROBABILITIES, UNNOTICED_SUM
from prism_safe.support.arrays import Bools, Floats, Ints
from prism_safe.support.errors import Error
from prism_safe.support.wording import notice

REWARD = "reward"


class Arrival(NamedTuple):
    """A state of the model."""

    state: int
    hazard: bool = False
    done: bool = False


class Outcome(NamedTuple):
    probability: Fraction
    arrival: Arrival
    reward: float


Row = tuple[str, list[Outcome]]  # an action's name and what may come of it


@lru_cache(100_000, typed=True)
def as_rational(number: float) -> Fraction:
    """The simple fraction that a float stands for, if one is within its rounding; else its shortest decimal."""
    exact = Fraction(float(number))
    is_single = isinstance(number, np.float32) or float(np.float32(number)) == number
    for denominator, rounding in FLOAT_FRACTIONS[: 1 + is_single]:
        if (simple := exact.limit_denominator(denominator)) and abs(simple - exact) <= rounding * exact:
            return simple
    return Fraction(repr(float(number)))


def normalised(probabilities: list[Fraction], what: str) -> tuple[list[Fraction], bool]:
    """They sum to exactly 1. Also: did that take more than rounding explains?"""
    total = sum(probabilities, Fraction(0))
    if abs(total - 1) > SUM_OF_PROBABILITIES:
        raise Error(
            f"the probabilities of {what} sum to {float(total):.12g}, not 1; correct them, or divide each by their sum"
        )
    return probabilities if total == 1 else [p / total for p in probabilities], abs(total - 1) > UNNOTICED_SUM


def from_table(
    name: str,
    starts: Mapping[int, Fraction],
    rows_of: Callable[[int], Iterable[Row]],
    bound: Fraction | None,
    horizon: int | None,
) -> Problem:
    """To maximise the expected return of an episode, with at most that risk of a hazard in it."""
    model = _model(name, starts, rows_of)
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
        model, Specification(objective, (Safety(text, Threshold(bound), hazard, done & ~hazard, horizon),))
    )


def _model(name: str, starts: Mapping[int, Fraction], rows_of: Callable[[int], Iterable[Row]]) -> Model:
    arrivals = [Arrival(state) for state in starts]
    numbers = {arrival: number for number, arrival in enumerate(arrivals)}
    names: dict[str, int] = {"": 0}
    fractions: dict[Fraction, int] = {}
    counts, lengths, actions = [0], [0], []
    entries: list[tuple[int, int, float]] = []
    varying: dict[int, tuple[float, ...]] = {}
    for arrival in arrivals:  # which grows
        rows = [("", [Outcome(Fraction(1), arrival, 0.0)])] if arrival.done else list(rows_of(arrival.state))
        counts.append(len(rows))
        for action, outcomes in rows:
            actions.append(names.setdefault(action, len(names)))
            lengths.append(len(merged := _merged(outcomes)))
            for probability, target, reward in merged:
                if numbers.setdefault(target, len(arrivals)) == len(arrivals):
                    arrivals.append(target)
                if len(merged) < len(outcomes):
                    own = {outcome.reward for outcome in outcomes if outcome.arrival == target}
                    if len(own) > 1:
                        varying[len(entries)] = tuple(sorted(own))
                entries.append((numbers[target], fractions.setdefault(probability, len(fractions)), reward))
    targets, codes, rewards = map(np.array, zip(*entries, strict=True))
    mdp = Mdp(
        0,
        np.cumsum(counts),
        np.cumsum(lengths),
        targets.astype(np.int32),
        codes.astype(np.int32),
        tuple(fractions),
    )
    variables = dict(zip(Arrival._fields, map(np.array, zip(*arrivals, strict=True)), strict=True))
    # The bounds cover each reward in the table, also one that was merged with another.
    earned = [
        outcome.reward
        for state in {a.state for a in arrivals if not a.done}
        for _, row in rows_of(state)
        for outcome in row
    ]
    structures = {
        REWARD: np.add.reduceat(mdp.probabilities * rewards, mdp.entry_offsets[:-1]),
        f"{REWARD}_lower": np.full(mdp.choices, min(earned)),
        f"{REWARD}_upper": np.full(mdp.choices, max(earned)),
    }
    return Model(
        name=name,
        mdp=mdp,
        variables=variables,
        action_names=tuple(names),
        actions=np.array(actions, np.int32),
        reward_names=tuple(structures),
        costs=partial(_structure, structures),
        where=partial(_where, variables, len(starts)),
        label_names=("hazard", "done"),
        starts=dict(enumerate(starts.values())) if len(starts) > 1 else None,
        outcome_rewards=rewards,
        varying_rewards=varying,
        defaults={"hazard": False, "done": False},
    )


def _merged(outcomes: list[Outcome]) -> list[Outcome]:
    """One for each arrival, with the mean reward."""
    merged: dict[Arrival, Outcome] = {}
    for probability, arrival, reward in outcomes:
        if earlier := merged.get(arrival):
            probability, own = probability + earlier.probability, probability
            reward += (earlier.reward - reward) * float(1 - own / probability)
        merged[arrival] = Outcome(probability, arrival, reward)
    return list(merged.values())


def _structure(structures: Mapping[str, Floats], name: str) -> Floats:
    return structures[name]


def _where(variables: Mapping[str, Ints | Bools], initials: int, text: str) -> Bools:
    """A condition in the PRISM language, read beside a module that declares the variables."""
    low, high = variables["state"].min(), variables["state"].max()
    declared = f"mdp module table state : [{low}..{high}]; hazard : bool; done : bool; endmodule"
    source = Source("<table>", f'{declared} label "hazard" = hazard; label "done" = done;')
    scope = read_input(source, None, (), None).scope
    condition = scope.typed(
        parse_expression(Source("<condition>", text), scope.definitions), "bool", "a condition on states"
    )
    states = np.arange(len(variables["state"]))
    return np.array(
        evaluate(
            condition, States({**variables, '"init"': states < initials, '"deadlock"': states < 0}, states)
        )
    )
