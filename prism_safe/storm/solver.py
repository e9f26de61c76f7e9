"""Runs in the worker: Storm answers a `StormQuery`, in its sound or its exact environment."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import stormpy
from stormpy import developer
from stormpy.datastructures import BitVector, SparseMatrixBuilder

from prism_safe.numerics.pareto import Point, corners
from prism_safe.storm.query import StormQuery
from prism_safe.support.arrays import Ints
from prism_safe.support.errors import StormFailure

_CHUNK = 2**18  # about this many matrix entries are turned into Python objects at a time
# Weighted sums are solved this many times more precisely than the curve, so that 1 prints as 1.
_SOLVER_SHARE = 1000


def values(query: StormQuery, precision: Fraction) -> np.ndarray:
    """Return the formula's truth or value in each state, to a relative precision unless the query is exact."""
    # Storm's exact long-run method for chains is far quicker than that for MDPs.
    is_chain = len(query.entry_offsets) == query.states + 1
    as_chain = is_chain and query.exact and query.formula.endswith("[ LRA ]")
    result = _check(query, _model(query, as_chain=as_chain), _environment(query, precision))
    if not result.is_quantitative():
        return np.array([result[state] for state in range(query.states)], bool)
    vector = result.get_value_vector()
    return np.array([_fraction(value) for value in vector], object) if query.exact else np.array(vector)


def values_at(query: StormQuery, precision: Fraction, states: Ints) -> np.ndarray:
    """Return an array over all states that has the formula's value in the given `states`, and 0 elsewhere.

    This is for formulas that Storm answers only in the one initial state, so each state is made that in turn.
    """
    model = _model(query)
    found = np.zeros(query.states, object if query.exact else float)
    for state in states.tolist():
        model.labeling.set_states("init", BitVector(query.states, [state]))
        result = _check(query, model, _environment(query, precision), only_initial_states=True)
        found[state] = _fraction(result.get_value(state)) if query.exact else result.get_value(state)
    return found


def multi(query: StormQuery, precision: Fraction | None) -> tuple[float | bool, float]:
    """Return the optimum or the verdict of a multi(...), and the seconds that Storm took for it."""
    environment = _environment(query)
    model = _model(query)
    if precision is not None:
        environment.modelchecker().multi().precision = stormpy.Rational(str(precision))
    start = time.perf_counter()
    result = _check(query, model, environment)
    seconds = time.perf_counter() - start
    if result.is_quantitative():
        return _double(result.get_value(query.initial)), seconds
    return bool(result[query.initial]), seconds


def curve(query: StormQuery, signs: Sequence[int], precision: Fraction) -> list[Point]:
    """Return the corners of the Pareto curve of a multi(...). An objective that is minimised has the sign -1.

    Storm only optimises weighted sums here, because its own list of corners is not reliable in floating point.
    """
    environment = _environment(query)
    formula = stormpy.parse_property(query.formula).get_raw_formula()
    # The default, optimistic value iteration, can get stuck where two schedulers tie. Only it takes long-run averages.
    if not query.exact and "[ LRA ]" not in query.formula:
        environment.solver().min_max().method = stormpy.environments.MinMaxMethod.INTERVAL_ITERATION
    checker, _ = developer.create_weight_vector_checker(environment, _model(query), formula, False)
    number = (lambda value: stormpy.Rational(str(Fraction(value)))) if query.exact else float
    checker.set_weighted_precision(number(0 if query.exact else precision / _SOLVER_SHARE))

    def signed(point: Sequence[Any]) -> Point:
        return tuple(sign * _double(value) + 0.0 for sign, value in zip(signs, point, strict=True))

    @functools.cache
    def best_for(weights: Point) -> Point:
        checker.check(environment, list(map(number, weights)))
        return signed(checker.get_achievable_point())

    return [signed(point) for point in corners(best_for, len(signs), float(precision))]


def _environment(query: StormQuery, precision: Fraction | None = None) -> Any:
    environment = stormpy.environments.exact() if query.exact else stormpy.environments.sound()
    if precision is not None and not query.exact:
        environment.solver().min_max().precision = stormpy.Rational(str(precision))
        environment.modelchecker().conditional().precision = stormpy.Rational(str(precision))
    return environment


def _check(query: StormQuery, model: Any, environment: Any, **options: bool) -> Any:
    formula = stormpy.parse_property(query.formula)
    result = stormpy.model_checking(model, formula, environment=environment, **options)
    if result is None:
        raise StormFailure("Storm does not support this property; simplify it")
    return result


def _model(query: StormQuery, *, as_chain: bool = False) -> Any:
    kind = stormpy.Rational if query.exact else float
    labels = stormpy.models.StateLabeling(query.states)
    for name, mask in {"init": np.arange(query.states) == query.initial, **query.labels}.items():
        labels.add_label(name)
        labels.set_states(name, BitVector(query.states, np.flatnonzero(mask).tolist()))
    reward_model = stormpy.models.SparseRewardModel[kind]
    rewards = {
        name: reward_model(optional_state_action_reward_vector=_numbers(vector))
        for name, vector in query.choice_rewards.items()
    } | {
        name: reward_model(optional_state_reward_vector=_numbers(vector))
        for name, vector in query.state_rewards.items()
    }
    components = stormpy.models.SparseModelComponents[kind](
        transition_matrix=_matrix(query, kind, grouped=not as_chain),
        state_labeling=labels,
        reward_models=rewards,
    )
    return (stormpy.models.SparseDtmc if as_chain else stormpy.models.SparseMdp)[kind](components)


def _matrix(query: StormQuery, kind: type, *, grouped: bool) -> Any:
    choices = len(query.entry_offsets) - 1
    builder = SparseMatrixBuilder[kind](
        rows=choices,
        columns=query.states,
        entries=len(query.targets),
        has_custom_row_grouping=grouped,
        row_groups=query.states * grouped,
    )
    owners = np.repeat(np.arange(choices), np.diff(query.entry_offsets))
    step = max(1, query.states * _CHUNK // len(owners))
    for first in range(0, query.states, step):
        groups = query.choice_offsets[first : first + step + 1]
        part = slice(query.entry_offsets[groups[0]], query.entry_offsets[groups[-1]])
        numbers = _numbers(query.probabilities[part])
        builder.add_next_values(
            owners[part].tolist(), query.targets[part].tolist(), numbers, groups[:-1].tolist() * grouped
        )
    return builder.build()


def _numbers(vector: np.ndarray) -> list:
    if vector.dtype != object:
        return vector.tolist()
    rational = functools.cache(lambda ratio: stormpy.Rational(f"{ratio[0]}/{ratio[1]}"))
    return [rational(value.as_integer_ratio()) for value in vector]


def _double(value: Any) -> float:
    return value if isinstance(value, float) else float(_fraction(value))


def _fraction(value: Any) -> Fraction | float:
    """Return an exact result of Storm's as a `Fraction`. Storm gives a float only for infinity."""
    return math.inf if isinstance(value, float) else Fraction(str(value))
