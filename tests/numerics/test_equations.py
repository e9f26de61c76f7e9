"""Each solver for a component against numpy's dense one, and against closed forms where that fails."""

import numpy as np
import pytest

from prism_safe.numerics.equations import solver
from prism_safe.numerics.equations.dissection import dissect
from prism_safe.numerics.equations.elimination import factor, substitute
from prism_safe.numerics.equations.iteration import by_krylov, by_sweeps
from prism_safe.numerics.equations.system import System, reordered


def system_of(matrix):
    rows, columns = np.nonzero(matrix)
    offsets = np.searchsorted(rows, np.arange(len(matrix) + 1))
    exits = np.maximum(1 - matrix.sum(axis=1), 0)
    return System(offsets, columns.astype(np.int32), matrix[rows, columns], np.ones(len(matrix)), exits)


def grid(side, back_to_start=0.0):
    """A fair walk that ends at the edges."""
    line = np.eye(side, k=1) + np.eye(side, k=-1)
    matrix = (np.kron(line, np.eye(side)) + np.kron(np.eye(side), line)) / 4 * (1 - back_to_start)
    matrix[1:, 0] += back_to_start
    return matrix


def well_connected(size):
    rng, matrix = np.random.default_rng(0), np.zeros((size, size))
    for row in range(size):
        matrix[row, (row + 1 + rng.choice(size - 1, 8, replace=False)) % size] = 0.999 / 8
    return matrix


SHAPES = {"grid": grid(30), "hub": grid(30, 0.001), "well connected": well_connected(900)}


@pytest.mark.parametrize("forwards", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_values_and_visits_are_numpys(shape, forwards):
    matrix, known = SHAPES[shape], np.random.default_rng(1).random((2, 900))
    known[1, 1:] = 0
    expected = np.linalg.solve(np.eye(900) - (matrix.T if forwards else matrix), known.T).T
    found = solver.solve(system_of(matrix), known, np.zeros_like(known), forwards=forwards)
    assert found == pytest.approx(expected, rel=1e-9, abs=1e-15)


def test_a_well_connected_component_is_not_eliminated(monkeypatch):
    monkeypatch.setattr(solver, "factor", None)
    (steps,) = solver.solve(system_of(SHAPES["well connected"]), np.ones((1, 900)), np.zeros((1, 900)))
    assert steps == pytest.approx(1000, rel=1e-10)


def test_iterations_say_when_they_have_not_converged():
    system, known = system_of(SHAPES["grid"]), np.ones(900)
    assert not by_sweeps(system, known, np.zeros(900))
    assert not by_krylov(system, known, np.zeros(900), 3)
    assert by_krylov(system, known, np.zeros(900), 1000)


@pytest.mark.parametrize("back_to_start", [0, 0.001])
def test_dissection_keeps_the_factors_sparser_than_the_band(back_to_start):
    system = system_of(grid(50, back_to_start))
    order, _ = dissect(system, np.inf)
    assert sorted(order) == list(range(2500))
    band, dissected = (factor(one, 10**9, 10**7).offsets[-1] for one in (system, reordered(system, order)))
    assert dissected < band / 2


def test_elimination_is_precise_for_the_tiniest_values():
    """This is the gambler's ruin, with odds of 9 to 1 against him."""
    matrix = 0.9 * np.eye(60, k=-1) + 0.1 * np.eye(60, k=1)
    system = system_of(matrix)._replace(exits=np.array([0.9, *[0] * 58, 0.1]))
    x = np.append(np.zeros(59), 0.1)
    substitute(factor(system, 10**6, 10**6), x)
    assert x[0] == pytest.approx(8 / (9**61 - 1), rel=1e-12, abs=0)
