"""What a guarantee covers and how sure it is, in words. `verify` says this too, so it needs nothing but the model."""

from __future__ import annotations

from prism_safe.model.model import Model, for_which_probabilities
from prism_safe.model.problem import Narrowing
from prism_safe.support.wording import listing


def scope(model: Model, tolerance: float, narrowing: Narrowing | None) -> list[str]:
    """Return sentences on the probabilities and the players that a guarantee covers. A plain MDP needs none."""
    if narrowing is None:
        return [*for_which_probabilities(model, tolerance), *_against_whom(model)]
    stated = ["the intervals"] * bool(model.intervals)
    stated += [f"a tolerance of {100 * tolerance:.10g}%"] * bool(tolerance)
    return [
        f"Safety holds with a confidence of {percent(narrowing.confidence)}, and no longer for certain, "
        "because observed steps have narrowed the ranges.",
        f"This assumes that the system's probabilities are fixed and within {' widened by '.join(stated)}"
        f"{_ties(narrowing.depends_on)}.",
    ]


def percent(confidence: float) -> str:
    """Return a confidence as a percentage, with enough digits that it is not rounded up to 100%."""
    return f"{100 * confidence:.15g}%"


def opponents(model: Model) -> list[str]:
    """Return the players of a game that the agent does not control."""
    return [] if model.opposed is None else [name for name in model.players if name not in model.coalition]


def _against_whom(model: Model) -> list[str]:
    if not (names := opponents(model)):
        return []
    who = "player ({}) does" if len(names) == 1 else "players ({}) do"
    return [f"This holds whatever the other {who.format(listing(names))}."]


def _ties(variables: tuple[str, ...] | None) -> str:
    if variables is None:
        return ""
    values = f" and the same values of {listing(variables)}" * bool(variables)
    return f", and that choices with the same action{values} have the same probabilities"
