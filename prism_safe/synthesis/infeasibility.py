"""Why no scheduler or shield exists, in words that say what would help."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from prism_safe.numerics.graph import without_goal
from prism_safe.numerics.policy_iteration import safest
from prism_safe.numerics.reachability import initial_has_choice, prob1e_choices
from prism_safe.numerics.tolerances import SAME_VALUE
from prism_safe.product.task import SynthesisTask
from prism_safe.support.errors import LimitReached
from prism_safe.support.wording import option
from prism_safe.synthesis.completion import ShieldCompleter
from prism_safe.synthesis.synthesiser import Synthesiser

_MISSED_GOAL = (
    "A scheduler that may miss the goal has infinite cost. If a run may also end in the hazard, "
    'make the target the goal or the hazard, G | T, as in [ F "goal" | "crash" ].'
)


def explain(task: SynthesisTask) -> str:
    """The reason, for a task that is proven impossible."""
    if task.restrictions and _may_be_feasible(task.restricted([])):
        needed = list(task.restrictions)
        for restriction in task.restrictions:
            rest = [other for other in needed if other is not restriction]
            needed = needed if _may_be_feasible(task.restricted(rest)) else rest
        listed = ", ".join(map(str, needed))
        cause = _cause(task.restricted(needed))
        together, remedy = (" together", "Drop one of them") if len(needed) > 1 else ("", "Drop or narrow it")
        return f"No shield can meet {listed}{together}: {cause}. {remedy}."
    g, everything, text = task.graph, np.ones_like(task.permitted), task.product.problem.safety.text
    arriving = prob1e_choices(g, everything)
    least = safest(without_goal(g), everything, None, task.deadline).risk
    if not initial_has_choice(g, arriving):
        return f"No scheduler reaches the goal almost surely. {_MISSED_GOAL} The least possible risk is {least:.10g}."
    on_arrival = safest(g, arriving, None, task.deadline).risk
    if task.memoryless and _may_be_feasible(replace(task.restricted([]), memoryless=False)):
        return (
            f"No memoryless scheduler keeps {text} and reaches the goal. "
            f"Without {option('memoryless', True)}, one does."
        )
    reason = f"No scheduler keeps {text}: the least possible risk is {on_arrival:.10g}"
    if least >= on_arrival * (1 - SAME_VALUE):
        return f"{reason}."
    return f"{reason} if it is to reach the goal almost surely, and {least:.10g} if not. {_MISSED_GOAL}"


def _cause(task: SynthesisTask) -> str:
    if not initial_has_choice(task.graph, prob1e_choices(task.graph, task.permitted, task.required)):
        return "the goal could no longer be reached almost surely"
    risk = ShieldCompleter(task).worst_risk(task.required)
    if task.bound.admits(risk * (1 + SAME_VALUE)):
        return "the same choices in every phase would be unsafe or miss the goal"
    return f"the risk would be at least {risk:.10g}"


def _may_be_feasible(task: SynthesisTask) -> bool:
    try:
        return Synthesiser("numeric", 0).first(task, np.zeros_like(task.required)) is not None
    except LimitReached:
        return True
