"""Results in plain words and as a table, for the terminal and for the report."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import PurePath

from prism_safe.learning.checkpoints.journal import Iteration
from prism_safe.model.problem import CostConstraint, Objective, Problem
from prism_safe.numerics.tolerances import LEAST_GAP, SEVEN_DIGITS
from prism_safe.report.findings import ResultFields, ShieldFields
from prism_safe.report.guarantee import percent, scope
from prism_safe.support.wording import counted

_COLUMNS = ("#", "seconds", "states", "allowed", "episodes", "violations", "lower", "upper")
_MOST_ROWS = 60  # deployments that the table shows


def title(problem: Problem) -> str:
    """Return the name of the model's file, without its folder."""
    return PurePath(problem.model.name).name


def sizes(problem: Problem) -> str:
    """Return the model's numbers of states, choices and transitions in words."""
    mdp = problem.model.mdp
    counts = {"state": mdp.states, "choice": mdp.choices, "transition": mdp.transitions}
    return ", ".join(counted(count, noun) for noun, count in counts.items())


def properties(problem: Problem) -> list[tuple[str, str]]:
    """Return the heading and the text of each property, with the objective last."""
    kinds = [
        ("budget" if isinstance(one, CostConstraint) else "reach" if one.must_succeed else "safety", one.text)
        for one in problem.constraints
    ]
    return [*kinds, ("performance", problem.objective.text)] if problem.objective else kinds


def table(iterations: Sequence[Iteration]) -> list[tuple[str, ...]]:
    """Return the headings, and a row for each deployment. A long table loses its middle."""
    has_widths = any(row.width is not None for row in iterations)
    headings = _COLUMNS + ("width",) * has_widths
    rows: list[tuple[str, ...]] = [
        (
            str(number),
            f"{row.seconds:.2f}",
            f"{row.shield.reachable_states:,}",
            f"{row.shield.allowed_choices:,}/{row.shield.enabled_choices:,}",
            f"{row.episodes:,}",
            f"{row.violations:,}",
            f"{row.lower:.7g}",
            f"{row.upper:.7g}",
            *["" if row.width is None else f"{row.width:.3g}"] * has_widths,
        )
        for number, row in enumerate(iterations, start=1)
    ]
    if len(rows) > _MOST_ROWS:
        rows[_MOST_ROWS // 2 : -_MOST_ROWS // 2] = [("...",) * len(headings)]
    return [headings, *rows]


def verdict(result: ResultFields, problem: Problem | None) -> list[str]:
    """Return a result as sentences, of which the first is the answer. `problem` is None if its build was stopped."""
    objective = problem.objective if problem else None
    if problem is None or objective is None or result.status == "infeasible":
        lines = [ending(result.status, result.reason)]
    else:
        lines = _answer(result, problem, objective)
    if problem is None:
        return lines
    if result.scheduler is not None and result.status != "infeasible":
        words = (
            ("Its worst risk is", "At worst, it keeps") if problem.has_nature else ("Its risk is", "It keeps")
        )
        lines += _constraints(result, problem, *words)
        lines += scope(problem.model, float(problem.model.tolerance), problem.narrowing)
    if confidence := result.confidence or (result.scheduler and result.safety_confidence):
        certain = " Safety is certain." * (result.safety_confidence is None)
        which = "The bounds on the system's optimum" if problem.narrowing else "These bounds"
        lines.append(f"{which} hold with a confidence of {percent(confidence)}.{certain}")
    if result.estimate is not None:
        lines.append(f"At the sample means, the scheduler's value is {result.estimate:.7g}.")
    if episodes := sum(row.episodes for row in result.iterations):
        violations = sum(row.violations for row in result.iterations)
        broken = "the safety property" if _is_plain(problem) else "a constraint"
        lines.append(
            f"Learning took {counted(len(result.iterations), 'deployment')} and "
            f"{counted(episodes, 'episode')}, of which {violations:,} "
            f"({violations / episodes:.1%}) violated {broken}."
        )
    return lines


def _answer(result: ResultFields, problem: Problem, objective: Objective) -> list[str]:
    """Return the sentences on the status and the bounds of a result that is not infeasible."""
    # With data, the bounds are on the optimum of the one real system, and not on a worst case.
    is_worst_case = problem.has_nature and problem.narrowing is None
    if result.status == "stopped":
        return [ending(result.status, result.reason), _so_far(result, objective, is_worst_case)]
    is_exact = result.status == "optimal" and result.confidence is None and problem.narrowing is None
    claim = f"{result.status.capitalize()}: {'in the worst case, ' * is_worst_case}a safe scheduler "
    claim += _attains(result, objective) + (" or more" if objective.maximise else " or less") * (not is_exact)
    if result.status == "satisfied":
        return [f"{claim}: {objective.text} holds."]
    why = [f"The bounds differ because {result.reason}."] * (result.status == "safe")
    return [f"{claim}, and {_margin(result, objective)}.", *why]


def shield_verdict(shield: ShieldFields, problem: Problem) -> list[str]:
    """Return sentences on what a shield allows and what it guarantees."""
    states = f"in the {counted(shield.reachable_states, 'state')} that it reaches"
    has_budget = shield.synthesis == "budget"
    verb = "lets the budget decide on" if has_budget else "allows"
    choices = f"{shield.allowed_choices:,} of {counted(shield.enabled_choices, 'choice')}"
    return [
        f"Safe: the shield {verb} {choices} {states}.",
        *_constraints(shield, problem, "The worst risk that it admits is", "At worst, it keeps"),
        *scope(problem.model, shield.tolerance, problem.narrowing),
        *_best_inside(shield, problem),
        *[_extent(shield)] * (not has_budget),
    ]


def _best_inside(shield: ShieldFields, problem: Problem) -> list[str]:
    if problem.objective is None:
        return []
    if shield.best_inside is None:
        return ["It is not known how well an agent can do inside it."]
    own = " at the model's own probabilities" * bool(shield.tolerance)
    own = own if problem.has_own_probabilities else " in the worst case"
    return [f"The best known scheduler inside it {_verb(problem.objective)} {shield.best_inside:.7g}{own}."]


def _extent(shield: ShieldFields) -> str:
    """Return what is known about whether a shield could allow more."""
    if shield.most_permissive:
        return "No shield allows more."
    text = "No further choice can be added." if shield.locally_maximal else "Further choices may be safe too."
    if shield.most_permissive is False:
        text += " A limit ended the search for the most permissive one."
    return text


def ending(status: str, reason: str | None) -> str:
    """Return the sentence for a status and its reason, as in "Stopped: interrupted."."""
    text = (reason or "the bounds have not met").rstrip(".")
    return f"{status.capitalize()}: {f'no{text[2:]}' if text.startswith('No ') else text}."


def _is_plain(problem: Problem) -> bool:
    """Return whether the only constraint is a safety property, as in the paper."""
    return problem.has_one_risk and not problem.probabilities[0].must_succeed


def _constraints(
    found: ResultFields | ShieldFields, problem: Problem, of_risk: str, of_others: str
) -> list[str]:
    """Return a sentence on each constraint. It begins with `of_risk` in a plain problem, and else with `of_others`."""
    if _is_plain(problem):
        bound = float(problem.constraints[0].bound.value)
        return [f"{of_risk} {found.risk:.7g}, within the bound of {bound:.7g}."]
    return [
        f"{of_others} {one.property} with {one.value:.7g}"
        + (f"; loosening that gains {one.multiplier:.4g} a unit." if one.multiplier else ".")
        for one in found.constraints
    ]


def attained(result: ResultFields, objective: Objective | None) -> float:
    """Return the bound on the objective that the returned scheduler is proven to attain."""
    return result.lower if objective and objective.maximise else result.upper


def _verb(objective: Objective) -> str:
    return "has a probability of" if objective.event else "earns" if objective.maximise else "costs"


def _attains(result: ResultFields, objective: Objective) -> str:
    return f"{_verb(objective)} {attained(result, objective):.7g}"


def _so_far(result: ResultFields, objective: Objective, is_worst_case: bool) -> str:
    """Return the sentence on what a stopped search has found."""
    limit, at_worst = (result.upper, "at least") if objective.maximise else (result.lower, "at most")
    if result.scheduler is None:
        case = " in the worst case" * is_worst_case
        verb = "have a probability of" if objective.event else _verb(objective).removesuffix("s")
        at_best = "at most" if objective.maximise else "at least"
        outlook = f"; any would {verb} {at_best} {limit:.7g}{case}" if math.isfinite(limit) else ""
        return f"No safe scheduler was found by then{outlook}."
    claim = f"{_verb(objective)} {at_worst} {attained(result, objective):.7g}"
    opening = "In the worst case, the" if is_worst_case else "The"
    return f"{opening} best safe scheduler so far {claim}, and {_margin(result, objective)}."


def _margin(result: ResultFields, objective: Objective) -> str:
    """Return the clause on how much better a scheduler could be, as in "none costs less than 2.7 (a gap of 1%)"."""
    limit, better = (result.upper, "more") if objective.maximise else (result.lower, "less")
    none = f"none {_verb(objective).split()[0]} {better}"
    width, size = result.upper - result.lower, max(abs(result.lower), abs(result.upper))
    if width <= SEVEN_DIGITS * size or width < LEAST_GAP:
        return none
    return f"{none} than {limit:.7g} (a gap of {100 * width / size:.3g}%)"
