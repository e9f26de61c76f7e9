"""The turns of the other players in a game, as choices of nature.

Each such node gets a single choice, which leads to an auxiliary node for each of the player's choices with any
probability from 0 to 1. Picking the worst of those distributions is picking the worst choice.
"""

from __future__ import annotations

import itertools
from dataclasses import replace
from fractions import Fraction

import numpy as np

from prism_safe.model.ranges import Range
from prism_safe.product.exploration import Explored
from prism_safe.support.arrays import Bools, offsets_of, spans


def with_turns(explored: Explored, opposed: Bools) -> Explored:
    """Return the product in which nature moves for the other players, whose turn it is in the `opposed` states."""
    mdp = explored.mdp
    is_theirs = opposed[explored.state][mdp.sources] & (explored.choice >= 0)
    theirs, counts = np.flatnonzero(is_theirs), np.diff(mdp.choice_offsets)
    # The first choice of a turn keeps its place and becomes nature's. All of them get a copy at the end.
    kept = np.flatnonzero(~is_theirs | (np.arange(mdp.choices) == mdp.choice_offsets[mdp.sources]))
    is_turn, choices = is_theirs[kept], np.concatenate([kept, theirs])
    sizes = counts[mdp.sources[kept[is_turn]]]
    lengths = np.diff(mdp.entry_offsets)[choices]
    lengths[: len(kept)][is_turn] = sizes
    is_pick = np.repeat(np.append(is_turn, np.zeros(len(theirs), np.bool_)), lengths)
    copied = spans(mdp.entry_offsets, np.concatenate([kept[~is_turn], theirs]))[0]

    distinct, numbers = np.unique(sizes, return_inverse=True)
    targets, codes = np.empty(len(is_pick), np.int32), np.empty(len(is_pick), np.int32)
    targets[~is_pick], codes[~is_pick] = mdp.targets[copied], mdp.probability_ids[copied]
    targets[is_pick] = mdp.states + np.arange(len(theirs))
    codes[is_pick] = len(mdp.fractions) + np.repeat(numbers, sizes)
    nodes = np.concatenate([np.arange(mdp.states), mdp.sources[theirs]])
    new_counts = np.concatenate(
        [np.bincount(mdp.sources[kept], minlength=mdp.states), np.ones(len(theirs), np.int64)]
    )
    extended = replace(
        mdp,
        choice_offsets=offsets_of(new_counts),
        entry_offsets=offsets_of(lengths),
        targets=targets,
        probability_ids=codes,
        fractions=(*mdp.fractions, *(Fraction(1, size) for size in distinct.tolist())),
        ranges=(
            *itertools.starmap(Range, mdp.ends),
            *(Range(Fraction(size == 1), Fraction(1)) for size in distinct.tolist()),
        ),
    )
    origins = explored.choice[choices]
    origins[: len(kept)][is_turn] = -1
    triples = explored.state[nodes], explored.mode[nodes], explored.step[nodes]
    return Explored(extended, *triples, origins, explored.gives_up[choices])
