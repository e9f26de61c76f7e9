"""A scheduler's risk against nature, which picks probabilities within ranges and moves for the other players.

The method is policy iteration over nature's picks. In doubles it proposes the worst ones: their exact risk may refute
the scheduler, and their values, a little raised, may pass as a certificate. If neither happens, the risk is very near
the bound, and the iteration goes on in rationals.

Invariant: nature switches only for a strict gain. So it never closes a cycle in which it waits for ever for the harm
that it means to do, and the values of its picks only rise.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

import numpy as np

from prism_safe.model.nature import Numbers
from prism_safe.numerics.tolerances import CERTIFICATE_MARGINS, LEAST_CHANGE
from prism_safe.shields.induced import Induced, split
from prism_safe.shields.table import Integers, Refuted
from prism_safe.support.arrays import Bools, Floats, Ints
from prism_safe.support.errors import LimitReached
from prism_safe.support.limits import Deadline, interruptible
from prism_safe.verification.certificate import certified_risk
from prism_safe.verification.chain import chain_risk, equations
from prism_safe.verification.elimination import TooMuchWork, solve_exactly
from prism_safe.verification.forcing import end_components
from prism_safe.verification.measure import Measure
from prism_safe.verification.worst_case import worst_probabilities

_ROUNDS = 100  # the most rounds of policy iteration
# A tie with the bound needs exact values, which doubles show if their denominators are below this.
_SIMPLE = 10**7
# A gain so many times smaller than the margin is not followed: the margin covers it, and rounding may be its cause.
_MARGIN_PER_GAIN = 10_000
_EXACT_WORK = 500_000  # operations on rationals that a round may take, which is some seconds


def worst_chain_risk(induced: Induced, added: Measure, deadline: Deadline) -> Fraction:
    """Return an upper bound on the worst risk that keeps the constraint, or else a risk that breaks it.

    Raise `LimitReached` if the worst risk is too close to the bound for either to be found.
    """
    bound, table, chain = added.constraint.bound, induced.table, _first_chain(induced)
    if not len(table):
        return added.at_once
    components, within = np.arange(len(table)), np.zeros(len(induced.source), np.bool_)
    if table.opposed.any() or table.problem.model.mdp.may_cut:
        components, within = end_components(induced, added.onward < 0, deadline)
    nearest = chain
    for margin in CERTIFICATE_MARGINS:
        chain, values, raised = _worst(induced, chain, added, within, margin=margin, deadline=deadline)
        for candidate in _candidates(
            _levelled(values, components, added), _levelled(raised, components, added)
        ):
            top, bottom = split(candidate)
            with suppress(Refuted):
                if bound.admits(risk := certified_risk(induced, added, top, bottom, deadline)):
                    return risk
        if margin == CERTIFICATE_MARGINS[0]:
            nearest = chain
            if not bound.admits(risk := chain_risk(chain, added, deadline)):
                return risk
    with suppress(TooMuchWork):
        return _exact_risk(induced, nearest, added, deadline)
    raise LimitReached(f"the worst risk is too close to the bound of {added.constraint.text} to be decided")


def _first_chain(induced: Induced) -> Induced:
    """Return the Markov chain in which nature cuts nothing, and the other players choose at random.

    It has one row for each entry, with the branches of all its options.
    """
    table, mdp = induced.table, induced.table.problem.model.mdp
    picks = split(mdp.fractions)[:, mdp.probability_ids[induced.transition]]
    picks[1] *= np.diff(table.option_offsets)[induced.source].astype(object)
    return replace(induced, rows=induced.rows[table.option_offsets], picks=picks)


def _improved(induced: Induced, chain: Induced, worth: Numbers, least_gain: float) -> Induced | None:
    """Return the chain with nature's best picks for the branches' `worth`, or None if no entry gains by them.

    An entry keeps its picks unless it gains more than a share of its value. `worth` has doubles or fractions.
    """
    table, every = induced.table, slice(None)

    def expected(probabilities: tuple[Integers, Integers], rows: Ints) -> Numbers:
        shares = _fractions(*probabilities) if worth.dtype == object else _doubles(*probabilities)
        return np.add.reduceat(shares * worth, rows[:-1])

    picks = worst_probabilities(induced, every, worth)
    of_options = expected(induced.probabilities(every, picks), induced.rows)
    best = np.maximum.reduceat(of_options, table.option_offsets[:-1])
    gains = best > expected(chain.probabilities(every), chain.rows) * (1 + least_gain)
    if not gains.any():
        return None
    attaining = np.flatnonzero(of_options == best[table.owners])
    is_taken = np.zeros(len(of_options), np.bool_)
    is_taken[attaining[np.unique(table.owners[attaining], return_index=True)[1]]] = True
    picks[0, ~is_taken.repeat(np.diff(induced.rows))] = 0
    assert chain.picks is not None
    return replace(chain, picks=np.where(gains[induced.source], picks, chain.picks))


def _worst(
    induced: Induced, chain: Induced, added: Measure, within: Bools, *, margin: float, deadline: Deadline
) -> tuple[Induced, Floats, Floats]:
    """Return the chain at nature's worst picks, each entry's value in it, and those values raised.

    For the raised values, each branch also pays `margin` times its value, which leaves room for rounding. Those
    `within` an end component pay nothing, since a run could take them for ever.
    """
    amounts = _doubles(*added.amounts)[added.amount_ids]
    for _ in deadline.during(range(_ROUNDS)):
        values, room = np.zeros((2, len(induced.table) + 1))
        if (system := equations(chain, added, Fraction(1), everywhere=True)) is None:
            break
        solve = interruptible(system.solver)
        values[system.entries] = _finite(solve(_doubles(system.hits, system.scales)))[:-1]
        pays = (amounts + values[added.onward]) * ~within
        paid = np.add.reduceat(_doubles(*chain.probabilities(slice(None))) * pays, chain.rows[:-1])
        room[system.entries] = _finite(solve(np.append(paid[system.entries], 0)))[:-1]
        worth = amounts + values[added.onward] + margin * (pays + room[added.onward])
        if (better := _improved(induced, chain, worth, max(LEAST_CHANGE, margin / _MARGIN_PER_GAIN))) is None:
            break
        chain = better
    return chain, values[:-1], (values + margin * room)[:-1]


def _exact_risk(induced: Induced, chain: Induced, added: Measure, deadline: Deadline) -> Fraction:
    """Return the worst risk, by policy iteration in rationals from the picks of a chain, or raise `TooMuchWork`."""
    amounts = _fractions(*added.amounts)[added.amount_ids]
    for _ in deadline.during(range(_ROUNDS)):
        values = np.zeros(len(induced.table) + 1, object)
        if (system := equations(chain, added, Fraction(1), everywhere=True)) is not None:
            values[system.entries] = solve_exactly(system, _EXACT_WORK, deadline)[:-1]
        if (better := _improved(induced, chain, amounts + values[added.onward], 0)) is None:
            return sum((p * values[entry] for entry, p in added.firsts.items()), added.at_once)
        chain = better
    raise TooMuchWork


def _fractions(numerators: Integers, denominators: Integers) -> Numbers:
    return np.array(list(map(Fraction, numerators, denominators)), object)


def _doubles(numerators: Integers, denominators: Integers) -> Floats:
    return (numerators / denominators).astype(np.float64)


def _finite(values: Floats) -> Floats:
    return np.nan_to_num(values, posinf=0, neginf=0).clip(min=0)


def _levelled(values: Floats, components: Ints, added: Measure) -> Floats:
    """Return values as a certificate needs them: equal within each end component, and 1 where all is decided."""
    highest = np.zeros(len(values))
    np.maximum.at(highest, components, values)
    return np.where(added.is_open, highest[components], 1.0)


def _candidates(values: Floats, raised: Floats) -> Iterator[list[Fraction]]:
    """Yield bounds that may pass as a certificate: the raised values, and then simple fractions near the values."""
    yield [Fraction(value) for value in raised.tolist()]
    yield [Fraction(value).limit_denominator(_SIMPLE) for value in values.tolist()]
