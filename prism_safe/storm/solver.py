"""Runs in the worker: Storm answers a `Task`, in its sound or its exact environment."""

from __future__ import annotations

import functools
import math
import time
from fractions import Fraction
from typing import Any

import numpy as np
import stormpy
from stormpy.datastructures import BitVector, SparseMatrixBuilder

from prism_safe.errors import StormFailure
from prism_safe.mdp.arrays import Ints
from prism_safe.storm.task import Task

_CHUNK = 2**18  # entries that are Python objects at a time


def values(task: Task, precision: Fraction) -> np.ndarray:
    """The formula's truth or value in each state, to a relative precision unless the task is exact."""
    result = _check(task, _model(task), _environment(task, precision))
    if not result.is_quantitative():
        return np.array([result[state] for state in range(task.states)], bool)
    vector = result.get_value_vector()
    return np.array([_fraction(value) for value in vector], object) if task.exact else np.array(vector)


def values_at(task: Task, precision: Fraction, states: Ints) -> np.ndarray:
    """For a formula that Storm answers only in the one initial state, which each of these is in turn."""
    model, found = _model(task), np.zeros(task.states, object if task.exact else float)
    for state in states.tolist():
        model.labeling.set_states("init", BitVector(task.states, [state]))
        value = _check(task, model, _environment(task, precision), only_initial_states=True).get_value(state)
        found[state] = _fraction(value) if task.exact else value
    return found


def multi(task: Task, precision: Fraction | None) -> tuple[float | bool | tuple, float]:
    """The optimum, verdict or Pareto points of a multi(...), and the seconds that Storm took for it."""
    environment, model = _environment(task), _model(task)
    if precision is not None:
        environment.modelchecker().multi().precision = stormpy.Rational(str(precision))
    start = time.perf_counter()
    result = _check(task, model, environment)
    seconds = time.perf_counter() - start
    if hasattr(result, "get_under_approximation"):
        points = result.get_under_approximation().vertices
        return tuple(sorted(tuple(map(_double, point)) for point in points)), seconds
    return _double(result.get_value(task.initial)) if result.is_quantitative() else bool(
        result[task.initial]
    ), seconds


def _environment(task: Task, precision: Fraction | None = None) -> Any:
    environment = stormpy.environments.exact() if task.exact else stormpy.environments.sound()
    if precision is not None and not task.exact:
        environment.solver().min_max().precision = stormpy.Rational(str(precision))
        environment.modelchecker().conditional().precision = stormpy.Rational(str(precision))
    return environment


def _check(task: Task, model: Any, environment: Any, **options: bool) -> Any:
    formula = stormpy.parse_property(task.formula)
    result = stormpy.model_checking(model, formula, environment=environment, **options)
    if result is None:
        raise StormFailure("Storm does not support this property; simplify it")
    return result


def _model(task: Task) -> Any:
    kind = stormpy.Rational if task.exact else float
    labels = stormpy.models.StateLabeling(task.states)
    for name, mask in {"init": np.arange(task.states) == task.initial, **task.labels}.items():
        labels.add_label(name)
        labels.set_states(name, BitVector(task.states, np.flatnonzero(mask).tolist()))
    reward_model = stormpy.models.SparseRewardModel[kind]
    rewards = {
        name: reward_model(optional_state_action_reward_vector=_numbers(vector))
        for name, vector in task.choice_rewards.items()
    } | {
        name: reward_model(optional_state_reward_vector=_numbers(vector))
        for name, vector in task.state_rewards.items()
    }
    components = stormpy.models.SparseModelComponents[kind](
        transition_matrix=_matrix(task, kind), state_labeling=labels, reward_models=rewards
    )
    return stormpy.models.SparseMdp[kind](components)


def _matrix(task: Task, kind: type) -> Any:
    choices = len(task.rows) - 1
    builder = SparseMatrixBuilder[kind](
        rows=choices,
        columns=task.states,
        entries=len(task.targets),
        has_custom_row_grouping=True,
        row_groups=task.states,
    )
    owners = np.repeat(np.arange(choices), np.diff(task.rows))
    step = max(1, task.states * _CHUNK // len(owners))
    for first in range(0, task.states, step):
        groups = task.groups[first : first + step + 1]
        part = slice(task.rows[groups[0]], task.rows[groups[-1]])
        numbers = _numbers(task.probabilities[part])
        builder.add_next_values(
            owners[part].tolist(), task.targets[part].tolist(), numbers, groups[:-1].tolist()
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
    return math.inf if isinstance(value, float) else Fraction(str(value))
