"""`.py`: a guard, which is the code of `guard_template.py` with a shield as one string of JSON.

No name from the model becomes code.
"""

from __future__ import annotations

import inspect
import json
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np

from prism_safe.formats import guard_template
from prism_safe.model.problem import CostConstraint
from prism_safe.shields import budget_rule, phases
from prism_safe.shields.budget_table import BudgetTable, bits_of
from prism_safe.shields.induced import induce
from prism_safe.shields.table import Table
from prism_safe.shields.turns import agent_actions
from prism_safe.support.arrays import offsets_of

_IMPORT = "from prism_safe.shields.budget_rule import expected_levels, share\n"
_NO_DATA = '_DATA = "{}"\n'
_CONFIDENCE = """

Observed steps have narrowed the ranges of the probabilities in this file. So the guarantee is not certain: it holds
with a confidence of {}.
\"""
"""
_LINE = 100  # characters of JSON in each line of the guard


def lines(table: Table) -> Iterator[str]:
    """Yield the text of the guard for a shield."""
    rule: tuple[Any, ...] = (budget_rule.worst_distribution, budget_rule.expected_levels, budget_rule.share)
    code = inspect.getsource(guard_template).replace("  # noqa: F401", "").removesuffix(_NO_DATA)
    if (confidence := table.problem.safety_confidence) is not None:
        code = code.replace('\n"""\n', _CONFIDENCE.format(float(confidence)), 1)
    yield code.replace(_IMPORT, "\n" + "\n\n".join(map(inspect.getsource, rule)))
    text = json.dumps(_structure(table) | _budgets(table), separators=(",", ":"))
    yield "_DATA = (\n"
    yield from (f"    {text[first : first + _LINE]!r}\n" for first in range(0, len(text), _LINE))
    yield ")\n"


def _structure(table: Table) -> dict[str, Any]:
    """Return the guard's data on the model and the table.

    The draw of a start state is stored as one more choice of the model, and one more part of the table.
    """
    problem, model, induced = table.problem, table.problem.model, induce(table)
    mdp = model.mdp
    names, numbers = agent_actions(model)
    states, phase, memory, violates = phases.at_start(problem)
    branches = offsets_of(np.diff(mdp.entry_offsets)[table.choice])
    arrays = {
        "choices": mdp.choice_offsets,
        "action": numbers,
        "transitions": np.append(mdp.entry_offsets, mdp.transitions + len(states)),
        "target": np.append(mdp.targets, states),
        "probability": np.append(mdp.probability_ids, len(mdp.fractions) + np.arange(len(states))),
        "options": table.option_offsets,
        "parts": table.part_offsets,
        "choice": np.append(table.choice, mdp.choices),
        "gives_up": table.gives_up.astype(int),
        "weight": table.weight_ids,
        "branches": np.append(branches, branches[-1] + len(states)),
        "entry": np.append(induced.target, table.find(states, phase, memory)),
        "violates": np.append(induced.violates, violates),
    }
    return {
        "properties": [one.text for one in problem.constraints],
        "tolerance": str(model.tolerance),
        "safety_confidence": problem.safety_confidence and float(problem.safety_confidence),
        "opposed": [] if model.opposed is None else np.flatnonzero(model.opposed).tolist(),
        "variables": {name: values.astype(np.int64).tolist() for name, values in model.variables.items()},
        "optional": [*model.defaults, *problem.memory.variables],
        "action_names": names,
        "weights": [weight.as_integer_ratio() for weight in table.weights],
        "draw": len(table.choice),
        **{name: array.tolist() for name, array in arrays.items()},
    }


def _budgets(table: Table) -> dict[str, Any]:
    """Return the guard's data for sharing out budgets. For a shield without budgets, most of its lists are empty."""
    problem, model = table.problem, table.problem.model
    ends = [*model.mdp.ends, *((p, p) for p in model.initial_distribution.values())]
    if not isinstance(table, BudgetTable):
        empty = "scales", "starting", "caps", "levels", "charges", "bits"
        return {"ends": _encoded(ends)} | {name: [] for name in empty}
    paying = phases.paying(problem, table.phase[table.owners])
    charges, charge = [], []  # for each constraint: its amounts, and for each part an index into those
    for one in problem.constraints:
        if isinstance(one, CostConstraint):
            charges.append([Fraction(0), *one.amounts])
            charge.append([*((1 + one.amount_ids[table.choice]) * paying).tolist(), 0])
        else:
            charges.append([Fraction(0)])
            charge.append([0] * (len(table.choice) + 1))
    numbers = {
        "scales": table.scales,
        "starting": table.starting,
        "caps": table.caps,
        "levels": table.open_levels(np.append(np.arange(len(table)), -1)).tolist(),
        "ends": ends,
        "charges": charges,
    }
    encoded = {name: _encoded(one) for name, one in numbers.items()}
    return {"bits": bits_of(problem), "charge": charge} | encoded


def _encoded(value: Any) -> Any:
    """Return nested numbers with each integer as hexadecimal text, and each fraction as a pair of those.

    Python reads decimal integers only up to some length, and hexadecimal ones of any.
    """
    if isinstance(value, Fraction):
        value = value.as_integer_ratio()
    if isinstance(value, list | tuple):
        return [_encoded(item) for item in value]
    return None if value is None else f"{value:x}"
