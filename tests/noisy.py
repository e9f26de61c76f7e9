"""An environment with random costs of several shapes, for the tests and for `scripts/random_costs.py`."""

import gymnasium
import numpy as np

import prism_safe
from prism_safe.gym import PrismEnv
from tests.surface import trap

MOST = 5  # the upper bound on each cost; the means are 1, 3 and 4
OPTIMUM = 2.2  # of the paper's example under 0.3, over randomised schedulers
SHAPES = {
    "skewed": lambda rng, mean: MOST * rng.beta(0.3, 0.3 * (MOST / mean - 1)),
    "all or nothing": lambda rng, mean: MOST * (rng.random() < mean / MOST),
    "tiny": lambda rng, mean: mean + rng.uniform(-1e-6, 1e-6),
}


def noisy_env(shape, seed, factor=1):
    rng = np.random.default_rng(seed)
    return gymnasium.wrappers.TransformReward(
        PrismEnv(trap("conflict", 0.3)), lambda reward: -SHAPES[shape](rng, -factor * reward)
    )


def learn_noisy(shape, seed, factor=1, **options):
    given = {
        "confidence": 0.95,
        "randomized": True,
        "synthesis": "numeric",
        "cost_lower": 0,
        "cost_upper": MOST,
        "seed": seed,
    }
    return prism_safe.learn(
        trap("conflict", 0.3), environment=noisy_env(shape, seed, factor), **given | options
    )


def holds_throughout(result):
    return all(row.lower <= OPTIMUM <= row.upper for row in (*result.iterations, result))
