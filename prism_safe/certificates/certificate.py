"""The proof that a set of choices is safe. Nothing is deployed or returned without one.

It is a model of the paper's constraints 1, 3 and 4, so by its Theorem 2 the choices are safe: a vector p with
`p(init)` within the bound, 1 where the property is violated, and `p(s) >= Σ P(s,a,t)·p(t)` for each allowed choice.
There is one for each constraint. For a cost constraint, the right-hand side also has the choice's charge.
Where probabilities have ranges, the inequality has to hold for all of them. Floating point proposes p;
integers or rationals check it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from prism_safe.certificates.enclosure import charges_or_zeros, padded
from prism_safe.certificates.exact import BRIEF_WORK, WORK, exact_risks, is_inductive_exactly
from prism_safe.model.problem import CostConstraint
from prism_safe.numerics.bellman import next_risks
from prism_safe.numerics.graph import Graph, best_choices, having, ordered_for, reached
from prism_safe.numerics.kernel import kernel, sweeping
from prism_safe.numerics.nature import pivot_entry
from prism_safe.numerics.reachability import end_component_choices
from prism_safe.numerics.slack import from_above
from prism_safe.numerics.tolerances import (
    CERTIFICATE_MARGINS,
    OUTWARD_ROUNDING,
    THINNEST_MARGIN,
    TIE,
    TINY_BOUND,
)
from prism_safe.product.product import Product
from prism_safe.support.arrays import Bools, Floats, Ints
from prism_safe.support.limits import Deadline

SCALE = 2**62  # the integer that stands for a probability of 1
# Shields with up to so many choices get their exact risks as the certificate, because a person can read those.
READABLE_CHOICES = 100
_READABLE_WORK = 3000  # the work that such a certificate may take, in the unit of `exact.WORK`
_SMALL_CHOICES = 500  # with up to so many choices, rationals get their full work even away from a tie
_SWEEPS = 200  # the most sweeps over a large component; a small one gets more


@dataclass(frozen=True, eq=False)
class Certificate:
    """A proven bound p on the risk from each node that the allowed choices reach: `values[node] / scale`."""

    values: Ints | Mapping[int, Fraction]
    scale: int

    def __getitem__(self, node: int) -> Fraction:
        value = self.values[node]
        return value if isinstance(value, Fraction) else Fraction(int(value), self.scale)

    @property
    def risk(self) -> Fraction:
        """The bound on the risk from the initial node."""
        return self[0]

    @cached_property
    def denominator(self) -> int:
        """A common denominator of all values."""
        if isinstance(self.values, np.ndarray):
            return self.scale
        return math.lcm(*{value.denominator for value in self.values.values()})

    def whole(self, nodes: Ints, scale: int) -> NDArray[Any]:
        """Return the values of some nodes times `scale`, a multiple of the `denominator`, as Python's integers."""
        if isinstance(self.values, np.ndarray):
            return self.values[nodes].astype(object) * (scale // self.scale)
        return np.array([int(self.values[node] * scale) for node in nodes.tolist()], object)

    def doubles(self, nodes: int) -> Floats:
        """Return the values of all `nodes` as doubles, rounded up. A node without a value gets 0."""
        if isinstance(self.values, np.ndarray):
            return (self.values / self.scale).astype(np.float64) * (1 + OUTWARD_ROUNDING)
        values = np.zeros(nodes)
        values[list(self.values)] = [float(value) for value in self.values.values()]
        return values * (1 + OUTWARD_ROUNDING)


Certificates = tuple[Certificate, ...]  # one for each constraint


class Refusal(Enum):
    """Why there is no certificate."""

    UNSAFE = auto()  # proven
    UNDECIDED = auto()  # a limit on work left the question open

    @classmethod
    def given(cls, *, proven: object) -> Refusal:
        """Return `UNSAFE` if that is proven, and else `UNDECIDED`."""
        return cls.UNSAFE if proven else cls.UNDECIDED


def certify(
    product: Product, allowed: Bools, risks: Floats, deadline: Deadline, work: int = WORK
) -> Certificates | Refusal:
    """Return a certificate for each constraint, which proves every scheduler within `allowed` safe; or a `Refusal`.

    `risks` estimates the worst risks, in a row for each constraint. `allowed` has to hold choices in the nodes that it
    reaches, and only there. `work` limits the computation in rationals.
    """
    g = product.graph
    decided = having(g, allowed) | (np.diff(g.choice_offsets) == 0)
    if not decided[reached(g, allowed)].all():  # nothing would bound the risk from there on
        return Refusal.UNSAFE
    certificates = []
    for view, row in zip(product.views, risks, strict=True):
        if isinstance(answer := _certify_view(view, allowed, row, deadline, work), Refusal):
            return answer
        certificates.append(answer)
    return tuple(certificates)


def certify_everywhere(
    view: Product,
    mask: Bools,
    nodes: Bools,
    risks: Floats,
    deadline: Deadline,
    known: tuple[Certificate, Bools] | None = None,
    *,
    only_exact: bool = False,
) -> Certificate | None:
    """Return proven bounds on a mask's worst risks from all of `nodes`, or None if none are found.

    The mask must not leave `nodes`. The bounds need not keep the constraint's own bound. They are no higher than a
    `known` certificate on its nodes, and elsewhere, if they are rounded, no lower than `risks`. With `only_exact`, only
    the exact risks of a small mask are tried.
    """
    g = view.graph
    mask = mask & g.safety_open[g.sources]

    def exactly(work: int) -> Certificate | None:
        start = best_choices(g, mask, -next_risks(g, risks))
        exact = exact_risks(view, mask, start, worst=True, deadline=deadline, work=work, nodes=nodes)
        return exact and Certificate(exact[0], 1)

    readable = exactly(_READABLE_WORK) if np.count_nonzero(mask) <= READABLE_CHOICES else None
    if readable or only_exact:
        return readable
    if known:
        risks = np.where(known[1], known[0].doubles(len(risks)), risks)
    kept = known and known[1]
    for estimate, margin in _estimates(view, mask if kept is None else mask & ~kept[g.sources], risks):
        if not _is_close(estimate, risks) and (exact := exactly(WORK)):
            return exact
        found, is_inductive = _proposal(view, mask, estimate, margin, kept)
        if is_inductive:
            return _overlaid(found, *known) if known else found
    return exactly(WORK)


def _overlaid(certificate: Certificate, known: Certificate, where: Bools) -> Certificate:
    """Return a certificate with the values of `known` in the nodes `where`, and those of `certificate` elsewhere."""
    scale, nodes = math.lcm(certificate.scale, known.denominator), np.flatnonzero(where)
    values = certificate.whole(np.arange(len(where)), scale)
    values[nodes] = known.whole(nodes, scale)
    return Certificate(values, scale)


def _certify_view(
    product: Product, allowed: Bools, risks: Floats, deadline: Deadline, work: int
) -> Certificate | Refusal:
    """Certify one constraint. Small shields try rationals first; others try integers, doubles and then rationals."""
    g = product.graph
    mask = allowed & g.safety_open[g.sources]
    if len(g.charges) and g.charges[end_component_choices(g, mask)].any():  # an agent could pay for ever
        return Refusal.UNSAFE
    if np.count_nonzero(mask) <= READABLE_CHOICES:
        answer = _in_rationals(product, allowed, risks, deadline, _READABLE_WORK)
        if answer is not Refusal.UNDECIDED:
            return answer
    found = _in_integers(product, mask, risks)
    if found is None and 0 < product.bound.value < TINY_BOUND:
        found = _in_doubles(product, allowed, risks, deadline)
    # Away from a tie, what has defeated doubles on a large model also makes rationals too long.
    is_tie = abs(risks[g.initial] - float(product.bound.value)) <= TIE * float(product.bound.value)
    if not is_tie and np.count_nonzero(mask) > _SMALL_CHOICES:
        work = min(work, BRIEF_WORK)
    return found or _in_rationals(product, allowed, risks, deadline, work)


def _in_rationals(
    product: Product, allowed: Bools, risks: Floats, deadline: Deadline, work: int
) -> Certificate | Refusal:
    """Return the exact worst risks as the certificate, if `work` is enough to find them and they keep the bound."""
    g = product.graph
    start = best_choices(g, allowed, -next_risks(g, risks))
    exact = exact_risks(product, allowed, start, worst=True, deadline=deadline, work=work)
    if exact is not None and product.bound.admits(exact[0][g.initial]):
        return Certificate(exact[0], 1)
    return Refusal.given(proven=exact is not None)


def _in_integers(product: Product, mask: Bools, risks: Floats) -> Certificate | None:
    """Return a certificate in fixed point that is near the estimated risks and keeps the bound, or None."""
    bound, initial = product.bound, product.graph.initial
    if risks[initial] * (1 - CERTIFICATE_MARGINS[0]) > bound.value:
        return None
    for estimate, margin in _estimates(product, mask, risks):
        if margin > CERTIFICATE_MARGINS[0] and estimate[initial] * (1 + margin) > bound.value:
            continue
        found, is_inductive = _proposal(product, mask, estimate, margin)
        if margin == CERTIFICATE_MARGINS[0] and not bound.admits(found.risk):
            found, is_inductive = _proposal(product, mask, estimate, THINNEST_MARGIN)
        if is_inductive and bound.admits(found.risk):
            return found
    return None


def _estimates(product: Product, mask: Bools, risks: Floats) -> Iterator[tuple[Floats, float]]:
    """Yield risks to propose, each with a margin. Each leaves more room for rounding than the last."""
    narrowest, *wider = CERTIFICATE_MARGINS
    yield risks, narrowest
    slack = _with_slack(product, mask, risks, 1 / max(_in_units(product, mask, risks)[0], 1))
    widened = [(risks, margin) for margin in wider]
    yield from [(slack, narrowest), *widened] if _is_close(slack, risks) else [*widened, (slack, narrowest)]


def _is_close(estimate: Floats, risks: Floats) -> bool:
    """Return whether an estimate lies no further above the risks than the widest margin would."""
    return bool((estimate - risks).max() <= CERTIFICATE_MARGINS[-1] * risks.max())


def unit_of(product: Product, mask: Bools, risks: Floats) -> float:
    """Return the amount in whose multiples a certificate for these risks is checked."""
    return 0.0 if product.bound.value < TINY_BOUND else 1 / max(_in_units(product, mask, risks)[0], 1)


def _with_slack(product: Product, mask: Bools, risks: Floats, unit: float) -> Floats:
    """Return values a little above the worst risks, with room for a check in multiples of `unit`."""
    g = product.graph
    return from_above(g, mask, charges_or_zeros(g), np.where(g.safety_open, risks, g.violated), unit)


def _in_doubles(product: Product, allowed: Bools, risks: Floats, deadline: Deadline) -> Certificate | None:
    """Propose doubles, which resolve the tiniest risks, and check them in rationals. That takes no elimination."""
    g = product.graph
    mask = allowed & g.safety_open[g.sources]
    doubles, nodes = _with_slack(product, mask, risks, 0.0), np.flatnonzero(reached(g, allowed))
    if not product.bound.admits(doubles[g.initial]) or not np.isfinite(doubles).all():
        return None
    doubles = doubles if len(g.charges) else np.minimum(doubles, 1)
    doubles = np.where(g.safety_open, np.maximum(doubles, 0), g.violated)  # constraint 3
    values = dict(zip(nodes.tolist(), map(Fraction, doubles[nodes].tolist()), strict=True))
    if product.bound.admits(values[g.initial]) and is_inductive_exactly(product, mask, values, deadline):
        return Certificate(values, 1)
    return None


def _proposal(
    product: Product, mask: Bools, risks: Floats, margin: float, kept: Bools | None = None
) -> tuple[Certificate, bool]:
    """Return the risks with a margin in fixed point, and whether they were made inductive outside the `kept` nodes."""
    scale, charges = _in_units(product, mask, risks)
    if scale < 2 or np.isnan(risks).any():
        return Certificate(np.zeros(len(risks), np.int64), 1), False
    mask = mask if kept is None else mask & ~kept[product.graph.sources]
    g, most = ordered_for(product.graph, mask), SCALE / scale
    below = np.array([math.floor(low * SCALE) for low, _ in product.mdp.ends], np.int64)
    above = np.array([math.ceil(high * SCALE) for _, high in product.mdp.ends], np.int64)
    estimate = np.where(g.safety_open, np.minimum(padded(np.clip(risks, 0, most), margin), most), g.violated)
    values = np.ceil(estimate * scale).astype(np.int64)
    rounded = below, above, charges
    is_inductive = _make_inductive(g, mask, product.mdp.probability_ids, rounded, values, margin)
    return Certificate(values, scale), is_inductive


def _in_units(product: Product, mask: Bools, risks: Floats) -> tuple[int, Ints]:
    """Return the scale at which the risks fit in 62 bits, and a cost constraint's charges at it, rounded up."""
    g, constraint = product.graph, product.constraint
    if not isinstance(constraint, CostConstraint):
        return SCALE, np.zeros(0, np.int64)
    largest = max(risks[g.sources[mask]].max(initial=1), g.charges[mask].max(initial=1))
    scale = SCALE >> math.frexp(min(largest, SCALE))[1] + 1
    amounts = np.array([min(math.ceil(amount * scale), SCALE) for amount in constraint.amounts], np.int64)
    return scale, np.where(mask & (product.choice >= 0), amounts[constraint.amount_ids[product.choice]], 0)


@intrinsic
def _add_product(context: Any, high: Any, low: Any, a: Any, b: Any) -> Any:
    """Return `(high, low) + a * b`, computed in 128 bits, as two halves again."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide, half = ir.IntType(128), ir.IntType(64)
        high, low, a, b = arguments
        total = builder.or_(builder.shl(builder.sext(high, wide), wide(64)), builder.zext(low, wide))
        total = builder.add(total, builder.mul(builder.sext(a, wide), builder.sext(b, wide)))
        halves = builder.trunc(builder.ashr(total, wide(64)), half), builder.trunc(total, half)
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(types.int64, 2)(types.int64, types.int64, types.int64, types.int64), generate


@sweeping
@kernel
def _make_inductive(
    g: Graph, mask: Bools, probability_ids: Ints, rounded: tuple[Ints, Ints, Ints], p: Ints, noise: float
) -> bool:
    """Raise p in place until `charge + Σ P(s,a,t)·(p(t) - p(s)) <= 0` for each choice. Return False on giving up.

    For any number m, the sum is `m - p(s) + Σ P·(p(t) - m)`. In that, each probability is rounded, or moved within its
    range, to the side that makes it larger. With the right m nothing is lost by the latter. It is below 2^127 in size.
    """
    (below, above, charges), targets = rounded, g.targets
    for k in range(len(g.starts) - 1):
        sweeps, moved = 0, True
        while moved:
            sweeps, moved = sweeps + 1, False
            if sweeps > _SWEEPS + 20_000 // (g.starts[k + 1] - g.starts[k]):
                return False
            for i in range(g.starts[k], g.starts[k + 1]):
                node = g.order[i]
                for c in range(g.choice_offsets[node], g.choice_offsets[node + 1]):
                    if not mask[c]:
                        continue
                    high = low = widest = 0
                    leaves, charge = 0.0, charges[c] if len(charges) else 0
                    high, low = _add_product(high, low, charge, SCALE)
                    pivot = p[targets[pivot_entry(g, c, p)]] if len(g.ranges) else p[node]
                    high, low = _add_product(high, low, pivot - p[node], SCALE)
                    for e in range(g.entry_offsets[c], g.entry_offsets[c + 1]):
                        rise = p[targets[e]] - pivot
                        weight = above[probability_ids[e]] if rise > 0 else below[probability_ids[e]]
                        high, low = _add_product(high, low, weight, rise)
                        widest = max(widest, p[targets[e]] - p[node])
                        leaves += above[probability_ids[e]] * (targets[e] != node)
                    if high > 0 or (high == 0 and low != 0):
                        # Floating point only sizes the step: the next sweep checks the choice again.
                        excess = (high + (low < 0)) * 2.0**64 + low
                        step = (
                            np.int64(min(excess / min(leaves, SCALE), SCALE)) + 1 if leaves > 0 else SCALE + 1
                        )
                        if charge == 0:
                            step = widest if widest <= noise * p[node] else min(widest, step)
                        if step > SCALE - p[node]:
                            return False
                        p[node] += step
                        moved = True
    return True
