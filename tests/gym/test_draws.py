"""Each draw of numpy's generator is enumerated with its exact probabilities, or refused by name."""

import bisect
import collections
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

from prism_safe.gym.exploring.generator import ScriptedGenerator
from prism_safe.gym.exploring.script import Refused, Script


def plain(value):
    return tuple(np.ravel(value).tolist()) if np.ndim(value) else np.asarray(value).item()


def distribution(draw):
    generator, found = ScriptedGenerator(Script()), collections.Counter()
    for probability, value in generator.script.runs(lambda: draw(generator)):
        found[plain(value)] += probability
    return dict(found)


def shuffled(rng, items, **options):
    rng.shuffle(items, **options)
    return items


def by_subtraction(rng):
    left = rng.random()
    for number, share in enumerate([0.1, 0.2, 0.7]):
        if (left := left - share) < 0:
            return number
    return -1


DRAWS = {
    "below": lambda rng: rng.random() < 0.3,
    "above": lambda rng: np.float32(0.3) < rng.random(),
    "twice": lambda rng: ((u := rng.random()) < 0.2) + (u < 0.5) + 2 * (0.1 <= u < 0.9),
    "array of draws": lambda rng: rng.random(3) < [0.1, 0.5, 1],
    "cumulative": lambda rng: np.argmax(np.cumsum([0.2, 0, 0.3, 0.5]) > rng.random()),
    "bisect": lambda rng: bisect.bisect([0.25, 0.4], rng.random()),
    "searchsorted": lambda rng: np.searchsorted([0.25, 0.4], rng.random()),
    "numpy's numbers": lambda rng: np.float64(2) - np.int8(3) * rng.random() >= np.array(0.5),
    "itself": lambda rng: [(u := rng.random()) < u, u <= u, u > u, u >= u],
    "subtraction": by_subtraction,
    "cut": lambda rng: int(rng.random() * 2.5),
    "cut towards 0": lambda rng: int(rng.uniform(-1.5, 1.5)),
    "mirrored": lambda rng: 1 - rng.random() / 2 > 0.9,
    "infinite": lambda rng: -np.inf < rng.uniform(2, 3) < np.inf,
    "negated": lambda rng: ~(rng.random() < np.float64(0.3)),
    "negated item": lambda rng: ~(rng.random(1)[0] < 0.3),
    "Booleans added": lambda rng: (rng.random() < np.float64(0.3)) + (rng.random() < np.float64(0.5)),
    "floor": lambda rng: np.floor(rng.uniform(-1, 1.5)),
    "ceiling": lambda rng: np.ceil(rng.uniform(-1, 1.5)),
    "rounded": lambda rng: round(rng.random() * 2),
    "quotient": lambda rng: rng.random() // 0.4,
    "none chosen": lambda rng: rng.choice([], 0),
    "integers": lambda rng: rng.integers(3),
    "endpoint": lambda rng: rng.integers(-1, 1, endpoint=True, dtype=np.int8),
    "broadcast": lambda rng: rng.integers([0, 5], [2, 8]),
    "sized": lambda rng: rng.integers(2, size=(2, 1)),
    "choice": lambda rng: rng.choice([7, 7, 9]),
    "weighted": lambda rng: rng.choice(["a", "b", "c"], p=[0.25, 0, 0.75]),
    "rows": lambda rng: rng.choice([(0, 1), (2, 3), (4, 5)], p=np.array([0.1, 0.2, 0.7], np.float32)),
    "columns": lambda rng: rng.choice([(0, 1, 2), (3, 4, 5)], axis=1),
    "with replacement": lambda rng: rng.choice(3, 2, p=[0.5, 0.3, 0.2]),
    "without replacement": lambda rng: rng.choice(4, 2, replace=False),
    "weighted without": lambda rng: rng.choice(3, 2, replace=False, p=[0.6, 0.3, 0.1]),
    "shuffle": lambda rng: shuffled(rng, [1, 1, 2, 3]),
    "shuffle an axis": lambda rng: shuffled(rng, np.arange(6).reshape(2, 3), axis=1),
    "permutation": lambda rng: rng.permutation(3),
    "permuted": lambda rng: rng.permuted([[0, 1], [2, 3]], axis=1),
    "binomial": lambda rng: rng.binomial(4, 0.3),
    "multinomial": lambda rng: rng.multinomial(3, [0.2, 0.5, 0.3]),
    "hypergeometric": lambda rng: rng.hypergeometric(3, 4, 5),
    "colours": lambda rng: rng.multivariate_hypergeometric([1, 2, 3], 3),
    "bytes": lambda rng: rng.bytes(1)[0] < 64,
    "spawned": lambda rng: sum(child.integers(2) for child in rng.spawn(2)),
}


@pytest.mark.parametrize("name", DRAWS)
def test_the_outcomes_are_those_of_numpy(name):
    exact, rng, draws = distribution(DRAWS[name]), np.random.default_rng(0), 3000
    counts = collections.Counter(plain(DRAWS[name](rng)) for _ in range(draws))
    assert sum(exact.values()) == 1 and counts.keys() == exact.keys()
    assert all(stats.binomtest(counts[one], draws, float(p)).pvalue > 1e-4 for one, p in exact.items())


def test_the_probabilities_are_exact():
    assert distribution(DRAWS["twice"]) == {
        2: Fraction(1, 2),
        4: Fraction(1, 10),
        3: Fraction(3, 10),
        0: Fraction(1, 10),
    }
    assert distribution(DRAWS["binomial"])[2] == 6 * Fraction(21, 100) ** 2
    assert distribution(DRAWS["weighted without"])[2, 0] == Fraction(1, 10) * Fraction(6, 9)


def until_content(rng):
    while rng.integers(3) != 2:
        pass


def swallowing(rng):
    try:
        return rng.normal()
    except BaseException:
        return 0


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda rng: rng.normal(), "np_random.normal, which is continuous"),
        (lambda rng: rng.poisson(2), "np_random.poisson, which has no largest outcome"),
        (lambda rng: float(rng.random()), "the value of a continuous draw"),
        (lambda rng: rng.random() < rng.random(), "the value of a continuous draw"),
        (lambda rng: rng.random() ** 2 < 0.5, "the value of a continuous draw"),
        (lambda rng: np.exp(rng.random(2)), "the value of a continuous draw"),
        (lambda rng: np.sin(rng.random()), "the value of a continuous draw"),
        (lambda rng: rng.permutation(52), "more than 200,000 ways"),
        (lambda rng: rng.integers(2**32), "more than 200,000 ways"),
        (until_content, "draws until it is content"),
        (swallowing, "np_random.normal"),
    ],
)
def test_what_cannot_be_enumerated_is_refused_with_its_line(draw, cause):
    with pytest.raises(Refused, match=rf"{cause}.*test_draws\.py:\d+ in .*; \w+"):
        distribution(draw)
