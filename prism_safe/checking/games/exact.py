"""The values of a `Total` as rationals, for small models and for the ties that no rounded number can decide.

The method is strategy iteration after Hoffman and Karp. With the leader's choices and nature's picks fixed, Storm
solves the MDP that is left to the other side. A nature on that side picks anew until it gains nothing, and only then
does the leader switch. If the leader has all states, Storm solves for it, unless nature is against it and
can cut transitions.

Invariant: the leader's strategy ends the game, and each switch is a strict gain. So no strategy comes twice.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from prism_safe.checking.games.totals import Total, range_ends
from prism_safe.checking.measures import numbers_of
from prism_safe.language.semantics.evaluation import Array
from prism_safe.model.nature import Nature
from prism_safe.storm.query import StormQuery
from prism_safe.support.arrays import Bools, Floats, offsets_of


def exact_values(total: Total, run: Callable[[StormQuery], Array], guess: Floats | None = None) -> Array:
    """Return the finite values of a total. `run` asks Storm, and nature starts from its best picks for a `guess`."""
    mdp, won, sign = total.mdp, numbers_of(total.won, True), 1 if total.leader else -1
    firsts, lengths = mdp.entry_offsets[:-1], np.diff(mdp.entry_offsets)
    nature = Nature(mdp.entry_offsets, *range_ends(mdp, True)) if mdp.ranges else None
    natures_sign = sign if total.nature_leads else -sign
    policy, picks = total.policy.copy(), total.widest_picks(True)
    if nature and guess is not None and not (total.nature_leads and mdp.may_cut):
        picks = nature.worst(natures_sign * guess[mdp.targets])
    is_alone = bool((total.leading == total.is_open).all()) and (total.nature_leads or not mdp.may_cut)
    switching = total.leading & (not is_alone)
    while True:
        choices = total.choices_under(policy, switching)
        values = won + run(_left_over(total, choices, picks, maximise=total.leader == is_alone))
        ahead = values[mdp.targets]
        has_switched = False
        if nature:
            better = nature.worst(natures_sign * ahead)
            gains = natures_sign * np.add.reduceat((better - picks) * ahead, firsts) > 0
            picks, has_switched = (
                np.where(gains.repeat(lengths), better, picks),
                total.nature_leads and bool(gains.any()),
            )
            if not total.nature_leads and (gains & choices).any():
                continue
        scores, best = sign * (total.rewards + np.add.reduceat(picks * ahead, firsts)), sign * values
        for choice in np.flatnonzero(switching[mdp.sources] & (scores > best[mdp.sources])).tolist():
            if scores[choice] > best[state := mdp.sources[choice]]:
                policy[state], best[state], has_switched = choice, scores[choice], True
        if not has_switched:
            return values


def _left_over(total: Total, choices: Bools, picks: Array, *, maximise: bool) -> StormQuery:
    """Return the query that is left for some choices and picks. Each state that ends the game gets a loop."""
    mdp, firsts, ends = total.mdp, total.mdp.entry_offsets[:-1], np.flatnonzero(~total.is_open)
    entries = choices.repeat(np.diff(mdp.entry_offsets)) & (picks > 0)
    rewards = total.rewards + np.add.reduceat(picks * numbers_of(total.won, True)[mdp.targets], firsts)
    counts = np.bincount(mdp.sources[choices], minlength=mdp.states)
    lengths = np.add.reduceat(entries.astype(np.int64), firsts)[choices]
    loops = offsets_of(counts)[ends]
    loop_entries = offsets_of(lengths)[loops]
    return StormQuery(
        'R{"r"}max=? [ C ]' if maximise else 'R{"r"}min=? [ F "a" ]',
        offsets_of(np.maximum(counts, 1)),
        offsets_of(np.insert(lengths, loops, 1)),
        np.insert(mdp.targets[entries], loop_entries, ends),
        np.insert(picks[entries], loop_entries, 1),
        labels={"a": ~total.is_open},
        choice_rewards={"r": np.insert(rewards[choices], loops, 0)},
    )
