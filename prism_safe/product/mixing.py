"""Distributions over choices as further choices of the product: the induced MDP of Definition 8."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from prism_safe.product.product import Product
from prism_safe.support.arrays import Bools, Ints, offsets_of, spans

# Weights have this many decimals at most, so that the number in an exported file is the number checked.
WEIGHT_DECIMALS = 15


@dataclass(frozen=True, eq=False)
class Mixed:
    """A product to which mixes were added, and how its choices relate to those of the old product."""

    product: Product
    moved: Ints  # the new number of each old choice
    mixes: Ints  # the choices that are mixes

    def mask(self, mask: Bools) -> Bools:
        """Return a mask of the old product as one of the new, with all mixes and their parts added."""
        result = np.ones(self.product.mdp.choices, np.bool_)
        result[self.moved] = mask
        return result

    def policy(self, policy: Ints) -> Ints:
        """Return a policy of the old product as one of the new, which takes the mix wherever there is one."""
        mdp = self.product.mdp
        in_old_nodes = np.where(policy < 0, -1, self.moved[policy])
        result = np.concatenate([in_old_nodes, mdp.choice_offsets[len(policy) : -1]])
        result[mdp.sources[self.mixes]] = self.mixes
        return result.astype(np.int32)


def with_mixes(product: Product, riskier: Ints, safer: Ints, weight: Fraction) -> Mixed:
    """Add the mixes that take `riskier[i]` with the given weight and else `safer[i]`; `riskier` ascends."""
    parts = np.column_stack([riskier, safer]).ravel()
    weight_ids = np.tile([0, 1], len(riskier))
    return with_distributions(product, parts, np.full(len(riskier), 2), (weight, 1 - weight), weight_ids)


def with_distributions(
    product: Product, parts: Ints, sizes: Ints, weights: Sequence[Fraction], weight_ids: Ints
) -> Mixed:
    """Return the product with further mixes, which have to come in the order of their nodes.

    `parts` lists the choices of all mixes, of which mix k has `sizes[k]`. Part i has the weight
    `weights[weight_ids[i]]`.
    """
    mdp, nodes = product.mdp, product.mdp.sources[parts[np.cumsum(sizes) - sizes]]
    at_row = mdp.choice_offsets[nodes + 1]
    at_entry = np.repeat(mdp.entry_offsets[at_row], sizes)
    part_entries, part_rows = spans(mdp.entry_offsets, parts)
    lengths = np.concatenate([np.insert(np.diff(mdp.entry_offsets), at_row, sizes), np.diff(part_rows)])
    counts = np.diff(mdp.choice_offsets) + np.bincount(nodes, minlength=mdp.states)
    auxiliary, weight_codes = mdp.states + np.arange(len(parts)), len(mdp.fractions) + weight_ids
    codes = np.insert(mdp.probability_ids, at_entry, weight_codes)
    extended = replace(
        mdp,
        choice_offsets=offsets_of(np.concatenate([counts, np.ones(len(parts), np.int64)])),
        entry_offsets=offsets_of(lengths),
        targets=np.concatenate([np.insert(mdp.targets, at_entry, auxiliary), mdp.targets[part_entries]]),
        probability_ids=np.concatenate([codes, mdp.probability_ids[part_entries]]),
        fractions=(*mdp.fractions, *weights),
    )
    origin = np.concatenate([np.arange(mdp.states), mdp.sources[parts]])
    of_nodes = {name: getattr(product, name) for name in ("state", "mode", "step", "potential")}
    copied = {name: values[origin] for name, values in of_nodes.items() if values is not None}
    for name, blank in ("choice", -1), ("gives_up", False):
        values = getattr(product, name)
        copied[name] = np.concatenate([np.insert(values, at_row, blank), values[parts]])
    moved = np.arange(mdp.choices) + np.searchsorted(at_row, np.arange(mdp.choices), side="right")
    return Mixed(replace(product, mdp=extended, **copied), moved, at_row + np.arange(len(nodes)))
