"""`--require` and `--forbid`: choices named as `ACTION` or `ACTION:GUARD`."""

from __future__ import annotations

import difflib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from prism_safe.model.model import Model
from prism_safe.support.arrays import Bools
from prism_safe.support.errors import Error
from prism_safe.support.wording import notice, option


@dataclass(frozen=True, eq=False)
class Restriction:
    """One `--require` or `--forbid`, with the choices that its text names."""

    required: bool
    text: str
    choices: Bools  # a mask of the model's choices

    def __str__(self) -> str:
        return option("require" if self.required else "forbid", self.text)


def read_restrictions(model: Model, require: Sequence[str], forbid: Sequence[str]) -> list[Restriction]:
    """Return the restrictions that the texts of `--require` and `--forbid` stand for, the required ones first."""
    required = [_read(model, text, required=True) for text in require]
    return required + [_read(model, text, required=False) for text in forbid]


def choices_named(model: Model, text: str) -> Bools:
    """Return the mask of the model's choices that `ACTION` or `ACTION:GUARD` names."""
    action, colon, guard = text.partition(":")
    named = model.actions == _action_number(model, action)
    return named & model.where(guard)[model.mdp.sources] if colon else named


def _action_number(model: Model, action: str) -> int:
    """Return the number of an action, whose name may stand in brackets. `[]` names the choices without a name."""
    name = action.strip().removeprefix("[").removesuffix("]").strip()
    if name in model.action_names:
        return model.action_names.index(name)
    close = difflib.get_close_matches(name, model.action_names, n=1)
    known = ", ".join(other or "[]" for other in model.action_names)
    hint = f"did you mean {close[0]}?" if close else f"its actions are {known}"
    raise Error(f"{model.name} has no action {name!r}; {hint}")


def _read(model: Model, text: str, required: bool) -> Restriction:
    restriction = Restriction(required, text, np.zeros(model.mdp.choices, np.bool_))
    try:
        restriction.choices[:] = choices_named(model, text)
    except Error as error:
        raise Error(f"{restriction}: {error}") from None
    if not restriction.choices.any():
        notice("%s matches no choice of a reachable state", restriction)
    return restriction
