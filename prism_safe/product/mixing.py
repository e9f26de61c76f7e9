"""Distributions over two choices as further choices of the product: the induced MDP of Definition 8."""

from __future__ import annotations

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from prism_safe.model.mdp import Mdp
from prism_safe.product.product import Product
from prism_safe.support.arrays import Bools, Ints, spans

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
        result = np.concatenate(
            [np.where(policy < 0, -1, self.moved[policy]), mdp.choice_offsets[len(policy) : -1]]
        )
        result[mdp.sources[self.mixes]] = self.mixes
        return result.astype(np.int32)


def with_mixes(product: Product, riskier: Ints, safer: Ints, weight: Fraction) -> Mixed:
    """Add the mixes that take `riskier[i]` with the given weight and else `safer[i]`; `riskier` ascends."""
    mdp, count = product.mdp, len(riskier)
    nodes, parts = mdp.sources[riskier], np.column_stack([riskier, safer]).ravel()
    at_row = mdp.choice_offsets[nodes + 1]
    at_entry = np.repeat(mdp.entry_offsets[at_row], 2)
    part_entries, part_rows = spans(mdp.entry_offsets, parts)
    lengths = np.concatenate([np.insert(np.diff(mdp.entry_offsets), at_row, 2), np.diff(part_rows)])
    sizes = np.diff(mdp.choice_offsets) + np.bincount(nodes, minlength=mdp.states)
    weight_codes = np.tile([len(mdp.fractions), len(mdp.fractions) + 1], count)
    auxiliary = mdp.states + np.arange(2 * count)
    extended = Mdp(
        mdp.initial,
        np.cumsum(np.concatenate([[0], sizes, np.ones(2 * count, np.int64)])),
        np.cumsum(np.concatenate([[0], lengths])),
        np.concatenate([np.insert(mdp.targets, at_entry, auxiliary), mdp.targets[part_entries]]),
        np.concatenate(
            [np.insert(mdp.probability_ids, at_entry, weight_codes), mdp.probability_ids[part_entries]]
        ),
        (*mdp.fractions, weight, 1 - weight),
    )
    origin = np.concatenate([np.arange(mdp.states), mdp.sources[parts]])
    copied = {name: getattr(product, name)[origin] for name in ("state", "phase", "step", "before_goal")}
    choice = np.concatenate([np.insert(product.choice, at_row, -1), product.choice[parts]])
    moved = np.arange(mdp.choices) + np.searchsorted(at_row, np.arange(mdp.choices), side="right")
    return Mixed(replace(product, mdp=extended, choice=choice, **copied), moved, at_row + np.arange(count))
