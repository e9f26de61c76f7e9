"""A stand-in for `np_random` whose draws follow a script, each with its exact probability."""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache, wraps
from typing import Any

import numpy as np

from prism_safe.building.explorer import as_rational
from prism_safe.gym.exploring.script import Script
from prism_safe.gym.exploring.uniform import Uniform
from prism_safe.numerics.tolerances import SUM_OF_PROBABILITIES

_UNBOUNDED = "geometric", "logseries", "negative_binomial", "poisson", "zipf"


def _scripted(method: Callable[..., Any]) -> Callable[..., Any]:
    """Let a method take the place of numpy's for as long as the generator follows its script."""
    real = getattr(np.random.Generator, method.__name__)

    @wraps(method)
    def call(self: ScriptedGenerator, *arguments: Any, **keywords: Any) -> Any:
        return (real if self.is_real else method)(self, *arguments, **keywords)

    return call


class ScriptedGenerator(np.random.Generator):
    """Has numpy's draws with finitely many outcomes, and uniform ones. All others are refused by name."""

    def __init__(self, script: Script) -> None:
        super().__init__(np.random.PCG64(0))
        self.script = script
        self.is_real = False  # if set, it draws as numpy does

    @_scripted
    def random(self, size: Any = None, dtype: Any = None, out: Any = None) -> Any:
        self.script.draw()
        if out is not None:
            Uniform.drawn(self.script).refuse()
        return Uniform.drawn(self.script) if size is None else self._each(self._item, size, object, 0, 1)

    @_scripted
    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        self.script.draw()
        if size is None and np.ndim(low) == np.ndim(high) == 0:
            return self._uniform(low, high)
        return self._each(self._item, size, object, low, high)

    @_scripted
    def integers(
        self, low: Any, high: Any = None, size: Any = None, dtype: Any = np.int64, endpoint: bool = False
    ) -> Any:
        low, high = (0, low) if high is None else (low, high)

        def one(least: int, most: int) -> Any:
            if (count := int(most) - int(least) + endpoint) < 1:
                raise ValueError("low >= high")
            self.script.draw(count)
            kind = dtype if dtype in (int, bool) else np.dtype(dtype).type
            return kind(int(least) + self.script.pick(count))

        return self._each(one, size, dtype, low, high)

    @_scripted
    def choice(
        self,
        a: Any,
        size: Any = None,
        replace: bool = True,
        p: Any = None,
        axis: int = 0,
        shuffle: bool = True,
    ) -> Any:
        items = np.asarray(a)
        count = items.shape[axis] if items.ndim else int(items)
        if (count < 1 and (size is None or np.prod(size))) or (p is not None and len(p) != count):
            raise ValueError("a must not be empty, and p must have its length")
        if size is None and items.ndim == 0:
            return self._index(count, p)
        if size is None and items.ndim == 1:
            return items[self._index(count, p, items)]
        wanted = 1 if size is None else int(np.prod(size))
        if replace:
            indices = [self._index(count, p) for _ in range(wanted)]
        elif shuffle:
            indices = self._without_replacement(count, p, wanted)
        else:
            self.script.refuse(
                "calls np_random.choice with shuffle=False", "leave that out, and sort the result"
            )
        chosen = np.array(indices, np.int64).reshape(() if size is None else size)
        return items.take(chosen, axis=axis) if items.ndim else chosen

    @_scripted
    def shuffle(self, x: Any, axis: int = 0) -> None:
        if isinstance(x, np.ndarray):
            x[...] = x.take(self._order(x.shape[axis]), axis=axis)
        else:
            for position, item in enumerate([x[i] for i in self._order(len(x))]):
                x[position] = item

    @_scripted
    def permutation(self, x: Any, axis: int = 0) -> Any:
        items = np.arange(x) if isinstance(x, int | np.integer) else np.array(x)
        self.shuffle(items, axis)
        return items

    @_scripted
    def permuted(self, x: Any, *, axis: int | None = None, out: Any = None) -> Any:
        items = np.array(x)
        if axis is None:
            items = self.permutation(items.ravel()).reshape(items.shape)
        else:
            items = np.apply_along_axis(self.permutation, axis, items)
        if out is not None:
            out[...] = items
        return items if out is None else out

    @_scripted
    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return self._each(
            lambda trials, chance: self._successes(trials, as_rational(chance)), size, np.int64, n, p
        )

    @_scripted
    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        def one(trials: int, row: int) -> list[int]:
            counts, rest = list[int](), Fraction(1)
            for chance in map(as_rational, rows[row][:-1]):  # as in numpy, the last gets what is left
                given_rest = min(chance / rest, Fraction(1)) if rest > 0 else 0
                counts.append(self._successes(trials - sum(counts), given_rest))
                rest -= chance
            return [*counts, trials - sum(counts)]

        chances = np.asarray(pvals)
        rows = chances.reshape(-1, chances.shape[-1])
        return np.array(self._each(one, size, np.int64, n, np.arange(len(rows)).reshape(chances.shape[:-1])))

    @_scripted
    def hypergeometric(self, ngood: Any, nbad: Any, nsample: Any, size: Any = None) -> Any:
        return self._each(self._good_ones, size, np.int64, ngood, nbad, nsample)

    @_scripted
    def multivariate_hypergeometric(
        self, colors: Any, nsample: int, size: Any = None, method: str = ""
    ) -> Any:
        def one(wanted: int) -> list[int]:
            counts: list[int] = []
            for i, good in enumerate(colors):
                counts.append(self._good_ones(good, sum(colors[i + 1 :]), wanted - sum(counts)))
            return counts

        return np.array(self._each(one, size, np.int64, nsample))

    @_scripted
    def bytes(self, length: int) -> Any:
        self.script.draw(256**length)
        return bytes(self.script.pick(256) for _ in range(length))

    def spawn(self, n_children: int) -> list[Any]:
        """Return the generator itself for each child. Its draws are independent anyway."""
        return [self] * n_children

    def _each(self, one: Callable[..., Any], size: Any, dtype: Any, *parameters: Any) -> Any:
        """Draw once, or for each element of the array that the size or the parameters ask for."""
        if size is None and all(isinstance(value, int | float | np.generic) for value in parameters):
            return one(*parameters)
        shape = (
            np.broadcast_shapes(*map(np.shape, parameters)) if size is None else tuple(np.atleast_1d(size))
        )
        draws = list(map(one, *(np.broadcast_to(value, shape).flat for value in parameters)))
        array = np.array(draws, dtype)
        return array.reshape((*shape, *array.shape[1:])) if shape or size is not None else draws[0]

    def _uniform(self, low: Any, high: Any) -> Any:
        drawn = Uniform.drawn(self.script)
        if low == 0 and high == 1:
            return drawn
        least, most = (as_rational(np.asarray(end).flat[0]) for end in (low, high))
        return drawn * (most - least) + least

    def _item(self, low: float, high: float) -> Any:
        """Return a uniform draw for an array."""
        drawn = self._uniform(low, high)
        return drawn.as_numpys() if isinstance(drawn, Uniform) else np.float64(drawn)

    def _index(self, count: int, p: Any, items: Any = None) -> int:
        """Draw an index. Of several whose `items` are equal numbers or texts, the first stands for all."""
        keys = None if items is None or items.dtype == object else tuple(items.tolist())
        if p is None and (keys is None or len(set(keys)) == count):
            self.script.draw(count)
            return self.script.pick(count)
        return self._weighted(*_options((Fraction(1, count),) * count if p is None else tuple(p), keys))

    def _weighted(self, options: tuple[int, ...], weights: tuple[Fraction, ...]) -> int:
        self.script.draw(len(options))
        return options[self.script.pick(weights)]

    def _without_replacement(self, count: int, p: Any, wanted: int) -> list[int]:
        weights = [Fraction(1, count)] * count if p is None else list(_distribution(tuple(p)))
        if wanted > (possible := sum(map(bool, weights))):
            raise ValueError("cannot take a larger sample than the population when replace is False")
        self.script.draw(math.perm(possible, wanted))
        indices = []
        for _ in range(wanted):
            options, total = [i for i, weight in enumerate(weights) if weight], sum(weights)
            shares = len(options) if p is None else [weights[i] / total for i in options]
            indices.append(options[self.script.pick(shares)])
            weights[indices[-1]] = Fraction(0)
        return indices

    def _order(self, count: int) -> list[int]:
        self.script.draw(math.factorial(min(count, 20)))
        left = list(range(count))
        return [left.pop(self.script.pick(len(left))) for _ in range(count)]

    def _successes(self, trials: int, chance: Fraction | int) -> int:
        if trials < 0 or not 0 <= chance <= 1:
            raise ValueError("n < 0, p < 0 or p > 1")
        self.script.draw(trials)
        return self._weighted(*_binomial(int(trials), Fraction(chance)))

    def _good_ones(self, good: int, bad: int, wanted: int) -> int:
        if min(good, bad, wanted) < 0 or wanted > good + bad:
            raise ValueError("ngood + nbad < nsample")
        self.script.draw(min(good, bad, wanted))
        counts = tuple(range(max(0, wanted - bad), min(good, wanted) + 1))
        ways = math.comb(good + bad, wanted)
        return self._weighted(
            counts, tuple(Fraction(math.comb(good, k) * math.comb(bad, wanted - k), ways) for k in counts)
        )


def _distribution(p: tuple[Any, ...]) -> list[Fraction]:
    """Return the fractions that some probabilities stand for, scaled to sum to 1 as numpy scales them."""
    exact = list(map(as_rational, p))
    total = sum(exact, Fraction(0))
    if min(exact) < 0 or abs(total - 1) > SUM_OF_PROBABILITIES:
        raise ValueError("the probabilities are negative, or do not sum to 1")
    return [one / total for one in exact]


@lru_cache(10_000)
def _options(
    p: tuple[Any, ...], keys: tuple[Any, ...] | None
) -> tuple[tuple[int, ...], tuple[Fraction, ...]]:
    """Return the first index of each key that can be drawn, and the probability of each such key."""
    firsts: dict[Any, int] = {}
    weights: dict[int, Fraction] = {}
    for index, weight in enumerate(_distribution(p)):
        if weight:
            first = firsts.setdefault(index if keys is None else keys[index], index)
            weights[first] = weights.get(first, 0) + weight
    return tuple(weights), tuple(weights.values())


@lru_cache(10_000)
def _binomial(trials: int, chance: Fraction) -> tuple[tuple[int, ...], tuple[Fraction, ...]]:
    return _options(
        tuple(math.comb(trials, k) * chance**k * (1 - chance) ** (trials - k) for k in range(trials + 1)),
        None,
    )


def _refusing(name: str) -> Callable[..., Any]:
    def method(self: ScriptedGenerator, *_: Any, **__: Any) -> Any:
        kind = "which has no largest outcome" if name in _UNBOUNDED else "which is continuous"
        self.script.refuse(
            f"calls np_random.{name}, {kind}", "draw from a list of values with np_random.choice"
        )

    method.__name__ = name
    return _scripted(method)


# Any draw that a later numpy adds is refused too.
for _name in set(dir(np.random.Generator)) - set(vars(ScriptedGenerator)) - {"bit_generator"}:
    if not _name.startswith("_"):
        setattr(ScriptedGenerator, _name, _refusing(_name))
