"""The scheduler and the shield that users hold."""

from __future__ import annotations

from prism_safe.mdp.permissive import PermissiveScheduler
from prism_safe.synthesis.shield import Synthesised


class Scheduler:
    """A safe scheduler: one choice, or one distribution over choices, for each state and phase that it reaches."""

    def __init__(self, permissive: PermissiveScheduler) -> None:
        self._permissive = permissive


class Shield:
    """A safe permissive scheduler: whatever keeps to the choices that it allows keeps the safety bound."""

    def __init__(self, synthesised: Synthesised) -> None:
        self._permissive, self._facts = synthesised.scheduler, synthesised.facts
