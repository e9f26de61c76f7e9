"""Distributions over two choices, as further choices of the product."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from prism_safe.mdp.arrays import Bools, Ints, spans
from prism_safe.mdp.mdp import Mdp
from prism_safe.mdp.product import Product

# Weights have this many decimals at most, so that the number in an exported file is the number checked.
WEIGHT_DECIMALS = 15


@dataclass(frozen=True, eq=False)
class Mixed:
    """A product with mixes, and where the choices of the product without them went."""

    product: Product
    moved: Ints
    mixes: Ints

    def mask(self, mask: Bools) -> Bools:
        """A set of the old choices, with the mixes and their parts."""
        result = np.ones(self.product.mdp.choices, np.bool_)
        result[self.moved] = mask
        return result

    def policy(self, policy: Ints) -> Ints:
        """A policy of the old product, changed to take the mixes."""
        mdp = self.product.mdp
        result = np.concatenate([np.where(policy < 0, -1, self.moved[policy]), mdp.groups[len(policy) : -1]])
        result[mdp.sources[self.mixes]] = self.mixes
        return result.astype(np.int32)


def with_mixes(product: Product, bold: Ints, careful: Ints, weight: Fraction) -> Mixed:
    """Add the mixes that take `bold[i]` with the given weight and else `careful[i]`; `bold` ascends."""
    mdp, count = product.mdp, len(bold)
    nodes, parts = mdp.sources[bold], np.column_stack([bold, careful]).ravel()
    at_row = mdp.groups[nodes + 1]
    at_entry = np.repeat(mdp.rows[at_row], 2)
    part_entries, part_rows = spans(mdp.rows, parts)
    lengths = np.concatenate([np.insert(np.diff(mdp.rows), at_row, 2), np.diff(part_rows)])
    sizes = np.diff(mdp.groups) + np.bincount(nodes, minlength=mdp.states)
    weight_codes = np.tile([len(mdp.fractions), len(mdp.fractions) + 1], count)
    auxiliary = mdp.states + np.arange(2 * count)
    extended = Mdp(
        mdp.initial,
        np.cumsum(np.concatenate([[0], sizes, np.ones(2 * count, np.int64)])),
        np.cumsum(np.concatenate([[0], lengths])),
        np.concatenate([np.insert(mdp.targets, at_entry, auxiliary), mdp.targets[part_entries]]),
        np.concatenate([np.insert(mdp.codes, at_entry, weight_codes), mdp.codes[part_entries]]),
        (*mdp.fractions, weight, 1 - weight),
    )
    origin = np.concatenate([np.arange(mdp.states), mdp.sources[parts]])
    old = np.arange(mdp.choices)
    return Mixed(
        Product(
            product.problem,
            extended,
            product.state[origin],
            product.phase[origin],
            product.step[origin],
            product.pays[origin],
            np.concatenate([np.insert(product.choice, at_row, -1), product.choice[parts]]),
            product.plain,
        ),
        old + np.searchsorted(at_row, old, side="right"),
        at_row + np.arange(count),
    )
