"""Safety-constrained reinforcement learning for PRISM-language MDPs.

What this module and `prism_safe.gym` export is public, and nothing else is.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING

from prism_safe.support.errors import Error, Infeasible, LimitReached

if TYPE_CHECKING:
    from prism_safe.api.learning import learn
    from prism_safe.api.results import Interrupted, Result
    from prism_safe.api.schedulers import Scheduler, Shield
    from prism_safe.api.shielding import conflict_sets, shield
    from prism_safe.api.solving import solve
    from prism_safe.building.loading import load
    from prism_safe.building.steps.function import from_function
    from prism_safe.model.problem import Problem
    from prism_safe.verification.verdict import verify

__all__ = [
    "Error",
    "Infeasible",
    "Interrupted",
    "LimitReached",
    "Problem",
    "Result",
    "Scheduler",
    "Shield",
    "conflict_sets",
    "from_function",
    "learn",
    "load",
    "shield",
    "solve",
    "verify",
]

# Imported on first use, so that --help is instant and `check` does without the numerical libraries.
_HOMES = {
    "Interrupted": "api.results",
    "Problem": "model.problem",
    "Result": "api.results",
    "Scheduler": "api.schedulers",
    "Shield": "api.schedulers",
    "conflict_sets": "api.shielding",
    "from_function": "building.steps.function",
    "learn": "api.learning",
    "load": "building.loading",
    "shield": "api.shielding",
    "solve": "api.solving",
    "verify": "verification.verdict",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
