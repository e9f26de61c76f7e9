"""An interval for a probability that holds at all times, from k successes in n trials.

Let m be the probability of the trials under a mixture over the success rate with Krichevsky and Trofimov's prior,
`B(k + ½, n - k + ½) / π`. For the true rate p, `m / (p^k (1 - p)^(n - k))` is a martingale with mean 1. By Ville's
inequality it ever reaches 1/α with probability α at most (Robbins, 1970). The interval has the rates for which it has
not: those with `n·KL(k/n, p) < regret + ln(1/α)`, where the regret is the log of the best likelihood over m.

Invariant: Newton's method starts outside the interval on a convex function, so each of its iterates is a valid end.
"""

from __future__ import annotations

import math

import numpy as np

from prism_safe.support.arrays import Floats, Ints

GRID = 10**7  # ends are multiples of its inverse, so that the last bits of a logarithm do not show in them
_MARGIN = 2**-16  # of a step of the grid, and a thousand times the rounding error of an end
_NEWTON_STEPS = 5  # further steps move no end on the grid, for counts up to 10^15
_TABULATED = 200  # from here on, two terms of Stirling's series are off by less than 10^-14

_HALF_LOG_TAU = math.log(math.tau) / 2
_ENTROPIES = [n * math.log(n or 1) - n for n in range(_TABULATED)]
# What ln Γ(n + ½) and ln Γ(n + 1) have beyond the leading terms of Stirling's series, which cancel in the regret.
_HALF_RESTS = np.array([math.lgamma(n + 0.5) - one - _HALF_LOG_TAU for n, one in enumerate(_ENTROPIES)])
_WHOLE_RESTS = np.array(
    [math.lgamma(n + 1) - one - math.log(math.tau * (n or 1)) / 2 for n, one in enumerate(_ENTROPIES)]
)


def intervals(successes: Ints, trials: Ints, log_thresholds: Floats) -> tuple[Ints, Ints]:
    """Return the ends of each interval in steps of the grid, rounded outwards. The thresholds are ln(1/α).

    Each needs at least one trial. No upper end is 0, and no lower end is the whole grid.
    """
    k, m, n = (counts.astype(np.float64) for counts in (successes, trials - successes, trials))
    whole_rest = _rest(n, _WHOLE_RESTS, 1 / 12, -1 / 360)
    half_rests = _rest(k, _HALF_RESTS, -1 / 24, 7 / 2880) + _rest(m, _HALF_RESTS, -1 / 24, 7 / 2880)
    level = np.log(math.pi / 2 * n) / 2 + whole_rest - half_rests + log_thresholds
    return _lower_ends(k, m, level), GRID - _lower_ends(m, k, level)


def _rest(n: Floats, table: Floats, first: float, third: float) -> Floats:
    """Return a rest of Stirling's series: from the table, or from the coefficients of 1/n and 1/n³."""
    inverse = 1 / np.maximum(n, 1)
    tabulated = table[np.minimum(n, _TABULATED - 1).astype(np.int64)]
    return np.where(n < _TABULATED, tabulated, inverse * (first + third * inverse * inverse))


def _lower_ends(successes: Floats, failures: Floats, level: Floats) -> Ints:
    """Return the rates p below k/n at which `n·KL(k/n, p)` is the level, in steps of the grid and rounded down."""
    k = np.maximum(successes, 1)
    odds = k / np.maximum(failures, 1)
    # The unknown is t = ln(p·n/k). It starts at the nearer of the bounds for Poisson counts of successes and failures.
    t = -np.sqrt(2 * level / k) - level / k
    with np.errstate(divide="ignore"):
        t = np.maximum(t, np.log1p(-np.minimum((level + np.sqrt(level * (level + 2 * failures))) / k, 1)))
    for _ in range(_NEWTON_STEPS):
        shrinking = np.expm1(t)
        growth = -odds * shrinking  # the share by which 1 - p exceeds its estimate
        excess = -k * t - failures * np.log1p(growth) - level
        t -= excess / np.where(failures > 0, (k * shrinking - k * growth) / (1 + growth), -k)
    rates = np.exp(t) * successes / (successes + failures)
    return np.maximum(np.floor(rates * GRID - _MARGIN), 0).astype(np.int64)
