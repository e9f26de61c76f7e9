"""Pareto curves against brute force and against threshold queries."""

import itertools
from random import Random

import numpy as np
import pytest

from prism_safe.checking import measures
from prism_safe.numerics.pareto import corners
from tests.language.texts import answers
from tests.surface import FAULTS


@pytest.mark.parametrize(
    ("name", "value"), [("pareto_lost_corner", 0.508126), ("pareto_extra_points", 0.797129)]
)
def test_a_curve_has_its_corners_and_nothing_else(name, value):
    (points,) = answers(
        (FAULTS / f"{name}.prism").read_text(), 'multi(Pmax=? [F "full"], Pmax=? [F "early"])'
    )
    assert np.array(points) == pytest.approx(np.array([(value, 1), (1, value)]), abs=1e-6)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("objectives", [2, 3, 4])
def test_the_corners_of_a_cloud_with_many_ties_and_noise(objectives, seed):
    rng = np.random.default_rng(seed)
    cloud = rng.integers(0, 5, (40, objectives)) / 4 * 10.0 ** rng.integers(-1, 3, objectives)
    cloud = cloud[(cloud / cloud.max(axis=0)).sum(axis=1) <= 0.7 * objectives]

    def solve(weights):
        noisy = cloud + rng.uniform(-1e-10, 1e-10, cloud.shape)
        return tuple(noisy[np.argmax(noisy @ weights)])

    found = np.array(corners(solve, objectives, 1e-6))
    # Only a corner is the best for weights in general position.
    weights = rng.dirichlet(np.full(objectives, 0.3), 50_000) / cloud.max(axis=0) + 1e-9
    assert (found @ weights.T).max(axis=0) == pytest.approx((cloud @ weights.T).max(axis=0), abs=1e-6)
    assert len(found) == len(np.unique(cloud[np.argmax(cloud @ weights.T, axis=0)], axis=0))


def random_model(rng):
    """Runs go forward through some states, with a few steps back, and end in one of three."""
    size, commands, rewards = rng.randint(4, 9), [], []
    for state, action in itertools.product(range(size), range(3)):
        targets = [rng.randint(state + 1, size + 2), rng.randint(max(state - 1, 0), size + 2)]
        p = rng.randint(1, 9) / 10
        commands.append(f"[a{action}] s={state} -> {p} : (s'={targets[0]}) + 1-{p} : (s'={targets[1]});")
        rewards.append(f"[a{action}] s={state} : {rng.randint(0, 4)};")
    return f"""module m s : [0..{size + 2}]; {" ".join(commands)} [] s>={size} -> true; endmodule
        rewards {" ".join(rewards)} endrewards
        label "a" = s={size} | s={rng.randrange(1, size)}; label "b" = s={size + 1}; label "end" = s>={size};"""


@pytest.mark.parametrize("seed", range(24))
def test_each_face_agrees_with_threshold_queries(seed, monkeypatch):
    rng = Random(seed)
    text = random_model(rng)
    first = rng.choice(['Pmax=? [ F "a" ]', 'Pmin=? [ F "a" ]', 'Rmin=? [ F "end" ]', 'Pmax=? [ G<=3 !"a" ]'])
    with monkeypatch.context() as patch:
        patch.setattr(measures, "_FEW_STATES", 0 if seed % 4 else 100)
        (points,) = answers(text, f'multi({first}, Pmax=? [ F "b" ])')
    values, chances = np.array(sorted(points, key=lambda point: point[1])).T
    assert chances[-1] == pytest.approx(answers(text, 'Pmax=? [ F "b" ]')[0], abs=1e-6)
    # Exact arithmetic gives the best value under a threshold: at none, at each corner, and in the middle of each face.
    thresholds = np.clip([0, *chances - 1e-8, *(chances[1:] + chances[:-1]) / 2], 0, None)
    best = answers(text, *(f'multi({first}, P>={one:.12f} [ F "b" ])' for one in thresholds))
    assert best == pytest.approx(np.interp(thresholds, chances, values), abs=2e-5)
    slopes = np.diff(values) / np.diff(chances)
    assert (np.abs(slopes) > 1e-6).all() and (np.abs(np.diff(slopes)) > 1e-6).all(), "each point is a corner"
