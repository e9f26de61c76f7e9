import contextlib
import math

import numpy as np
import pytest

import prism_safe
from prism_safe.api.options import task_for
from prism_safe.numerics.policy_iteration import PolicyIteration
from prism_safe.planning import search
from prism_safe.planning.lagrangian import bounds
from prism_safe.planning.lagrangian.bounds import own_bound, storm_bound
from prism_safe.planning.lagrangian.relaxation import relax
from prism_safe.storm import worker
from tests.surface import JANITOR, trap


@pytest.mark.parametrize(
    ("name", "bound", "optimum"),
    [("conflict", 0.3, 2.2), ("second_crossing", 0.25, 8), ("hazard_after_goal", 0.1, 4.2)],
)
def test_storms_bound_and_ours_are_each_the_randomised_optimum(name, bound, optimum):
    problem = trap(name, bound)
    task = task_for(problem)
    optimiser = PolicyIteration(task.graph, task.usable, task.product.costs(problem.costs()))
    relaxed = relax(task, optimiser, np.zeros(1), None, math.inf, 1e-12)
    with storm_bound(task, optimiser, relaxed, 1e-6) as answer:
        assert optimum * (1 - 1e-6) <= answer() <= optimum
    assert optimum * (1 - 1e-9) <= own_bound(task, optimiser, relaxed) <= optimum


def test_the_bound_over_all_schedulers_is_storms(monkeypatch):
    monkeypatch.setattr(search, "own_bound", lambda *arguments: 0.0)
    assert prism_safe.solve(prism_safe.load(JANITOR), randomized=True).lower == pytest.approx(
        76.447651, rel=1e-4
    )


def test_a_crash_of_storm_leaves_our_bound(monkeypatch):
    problem, started = trap("conflict", 0.3), worker.started
    monkeypatch.setattr(worker, "started", lambda *_, deadline: started("os:_exit", 1, deadline=deadline))
    result = prism_safe.solve(problem, randomized=True)
    assert result.status == "optimal"
    assert result.lower <= 2.2 <= result.upper


def test_a_limit_on_subproblems_keeps_the_gap_open():
    result = prism_safe.solve(prism_safe.load(JANITOR), max_iterations=1)
    assert result.status == "stopped"
    assert result.lower <= 76.447652 and result.upper >= 76.619344


def test_a_bound_of_storms_that_is_too_high_is_not_believed(monkeypatch):
    started = worker.started

    @contextlib.contextmanager
    def too_high(*arguments, **options):
        with started(*arguments, **options) as result:
            yield lambda: result() * 1.5

    monkeypatch.setattr(worker, "started", too_high)
    monkeypatch.setattr(
        bounds, "weighted_values", lambda *given, real=bounds.weighted_values: real(*given) * 1.5
    )
    assert prism_safe.solve(trap("conflict", 0.3), randomized=True).lower <= 2.2
