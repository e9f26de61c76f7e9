"""Why no scheduler or shield exists, in words that say what would help."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from prism_safe.errors import LimitReached
from prism_safe.mdp.arrival import starts_well, viable
from prism_safe.mdp.completion import Game
from prism_safe.mdp.graph import aimless
from prism_safe.mdp.iteration import safest
from prism_safe.mdp.restrictions import Restriction, make_rules
from prism_safe.mdp.rules import Rules
from prism_safe.spelling import option
from prism_safe.synthesis.synthesiser import Synthesiser

_MISSED_GOAL = (
    "A scheduler that may miss the goal has infinite cost. If a run may also end in the hazard, "
    'make the target the goal or the hazard, G | T, as in [ F "goal" | "crash" ].'
)


def explain(rules: Rules, restrictions: Sequence[Restriction]) -> str:
    """The reason, for rules that are proven impossible to meet."""
    if restrictions and _may_be_feasible(rules, [], rules.memoryless):
        needed = list(restrictions)
        for restriction in restrictions:
            rest = [other for other in needed if other is not restriction]
            needed = needed if _may_be_feasible(rules, rest, rules.memoryless) else rest
        listed = ", ".join(map(str, needed))
        cause = _cause(make_rules(rules.product, needed, rules.memoryless, rules.randomized, rules.deadline))
        together, remedy = (" together", "Drop one of them") if len(needed) > 1 else ("", "Drop or narrow it")
        return f"No shield can meet {listed}{together}: {cause}. {remedy}."
    g, everything, text = rules.graph, np.ones_like(rules.permitted), rules.product.problem.safety.text
    arriving = viable(g, everything)
    least = safest(aimless(g), everything, None, rules.deadline).risk
    if not starts_well(g, arriving):
        return f"No scheduler reaches the goal almost surely. {_MISSED_GOAL} The least possible risk is {least:.10g}."
    on_arrival = safest(g, arriving, None, rules.deadline).risk
    if rules.memoryless and _may_be_feasible(rules, [], memoryless=False):
        return (
            f"No memoryless scheduler keeps {text} and reaches the goal. "
            f"Without {option('memoryless', True)}, one does."
        )
    reason = f"No scheduler keeps {text}: the least possible risk is {on_arrival:.10g}"
    if least >= on_arrival * (1 - 1e-9):
        return f"{reason}."
    return f"{reason} if it is to reach the goal almost surely, and {least:.10g} if not. {_MISSED_GOAL}"


def _cause(rules: Rules) -> str:
    if not starts_well(rules.graph, viable(rules.graph, rules.permitted, rules.required)):
        return "the goal could no longer be reached almost surely"
    risk = Game(rules).worst_risk(rules.required)
    if rules.bound.admits(risk * (1 + 1e-9)):
        return "the same choices in every phase would be unsafe or miss the goal"
    return f"the risk would be at least {risk:.10g}"


def _may_be_feasible(rules: Rules, restrictions: Sequence[Restriction], memoryless: bool) -> bool:
    fewer = make_rules(rules.product, restrictions, memoryless, rules.randomized, rules.deadline)
    try:
        return Synthesiser("numeric", 0).first(fewer, np.zeros_like(fewer.required)) is not None
    except LimitReached:
        return True
