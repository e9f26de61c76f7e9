"""Results in plain words and as a table, for the terminal and for the report."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import PurePath

import numpy as np

from prism_safe.api.results import Result
from prism_safe.api.schedulers import Shield
from prism_safe.learning.journal import Iteration
from prism_safe.model.problem import Problem
from prism_safe.numerics.tolerances import SEVEN_DIGITS
from prism_safe.shields.phases import spread
from prism_safe.support.wording import counted

COLUMNS = ("#", "seconds", "states", "allowed", "episodes", "violations", "lower", "upper")
_MOST_ROWS = 60


def title(problem: Problem) -> str:
    return PurePath(problem.model.name).name


def sizes(problem: Problem) -> str:
    mdp = problem.model.mdp
    return ", ".join(
        map(counted, (mdp.states, mdp.choices, mdp.transitions), ("state", "choice", "transition"))
    )


def properties(problem: Problem) -> dict[str, str]:
    objective = {"performance": problem.objective.text} if problem.objective else {}
    return {"safety": problem.safety.text, **objective}


def rows(iterations: Sequence[Iteration]) -> list[tuple[str, ...]]:
    """A row for each deployment, under `COLUMNS`. A long table loses its middle."""
    table: list[tuple[str, ...]] = [
        (
            str(number),
            f"{row.seconds:.2f}",
            f"{row.shield.reachable_states:,}",
            f"{row.shield.allowed_choices:,}/{row.shield.enabled_choices:,}",
            f"{row.episodes:,}",
            f"{row.violations:,}",
            f"{row.lower:.7g}",
            f"{row.upper:.7g}",
        )
        for number, row in enumerate(iterations, start=1)
    ]
    if len(table) > _MOST_ROWS:
        table[_MOST_ROWS // 2 : -_MOST_ROWS // 2] = [("...",) * len(COLUMNS)]
    return table


def verdict(result: Result, problem: Problem | None) -> list[str]:
    """Sentences, of which the first is the answer."""
    if problem is None or result.status == "infeasible":
        lines = [ending(result.status, result.reason)]
    elif result.status == "stopped":
        lines = [ending(result.status, result.reason), _so_far(result)]
    elif result.status == "satisfied" and problem.objective:
        lines = [
            f"Satisfied: a safe scheduler costs {result.upper:.7g} or less: {problem.objective.text} holds."
        ]
    else:
        lines = [f"Optimal: a safe scheduler costs {result.upper:.7g}, and {_margin(result)}."]
    if problem is None:
        return lines
    if result.risk is not None and result.status != "infeasible":
        lines.append(f"Its risk is {result.risk:.7g}, within the bound of {_bound(problem)}.")
        lines += _unused_budget(result.risk, problem)
    if result.episodes:
        lines.append(
            f"Learning took {counted(len(result.iterations), 'deployment')} and "
            f"{counted(result.episodes, 'episode')}, of which {result.violations:,} "
            f"({result.violations / result.episodes:.1%}) violated the safety property."
        )
    return lines


def shield_verdict(shield: Shield, problem: Problem) -> list[str]:
    if shield.most_permissive:
        extent = "No shield allows more."
    else:
        extent = (
            "No further choice can be added."
            if shield.locally_maximal
            else "Further choices may be safe too."
        )
        extent += " A limit ended the search for the most permissive one." * (shield.most_permissive is False)
    return [
        f"Safe: the shield allows {shield.allowed_choices:,} of {counted(shield.enabled_choices, 'choice')} "
        f"in the {counted(shield.reachable_states, 'state')} that it reaches.",
        f"The worst risk that it admits is {shield.risk:.7g}, within the bound of {_bound(problem)}.",
        extent,
        *_unused_budget(shield.risk, problem),
    ]


def ending(status: str, reason: str | None) -> str:
    text = (reason or "the bounds have not met").rstrip(".")
    return f"{status.capitalize()}: {f'no{text[2:]}' if text.startswith('No ') else text}."


def _unused_budget(risk: float, problem: Problem) -> list[str]:
    """The goal has to be reached surely, so a hazard that ends the run is avoided whatever the bound."""
    mdp, hazard = problem.model.mdp, problem.safety.hazard
    if risk > 0 or problem.safety.bound.value == 0 or problem.objective is None or not hazard.any():
        return []
    sources = np.repeat(mdp.sources, np.diff(mdp.entry_offsets))
    if (spread(problem.objective.goal, mdp.targets, sources) & hazard).any():
        return []
    return [
        "No hazard has a way on to the goal, so no risk can be taken before the goal, whatever the bound. "
        'If a hazard ends the run, add it to the target, as in F "goal" | "crash".'
    ]


def _so_far(result: Result) -> str:
    if math.isinf(result.upper):
        return f"No safe scheduler was found by then; any would cost at least {result.lower:.7g}."
    return f"The best safe scheduler so far costs at most {result.upper:.7g}, and {_margin(result)}."


def _margin(result: Result) -> str:
    if result.upper - result.lower <= SEVEN_DIGITS * result.upper:
        return "none costs less"
    return (
        f"none costs less than {result.lower:.7g} (a gap of {100 * (1 - result.lower / result.upper):.3g}%)"
    )


def _bound(problem: Problem) -> str:
    return f"{float(problem.safety.bound.value):.7g}"
