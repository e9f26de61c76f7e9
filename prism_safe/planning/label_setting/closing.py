"""The label-setting search takes turns with branch and bound, to close the same gap."""

from __future__ import annotations

from prism_safe.planning.incumbent import Incumbent
from prism_safe.planning.label_setting.labels import LabelSetting
from prism_safe.planning.label_setting.turns import Turns
from prism_safe.planning.limits import default_subproblems, subproblem_work
from prism_safe.planning.stopping import StoppingCriterion
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Ints

_WORK_FACTOR = 50  # a turn may do so many operations for each transition that branch and bound has visited


class LabelCloser:
    """The turns of the label-setting search within one `Search`.

    They raise `lower`, a proven bound for deterministic schedulers, and offer better schedulers to the incumbent.
    """

    def __init__(self, task: SynthesisTask, incumbent: Incumbent, previous: LabelCloser | None) -> None:
        """Start from what a `previous` closer found for other costs: whether turns help, and with which segments."""
        self._task, self._incumbent = task, incumbent
        self.lower = 0.0
        self._turns = Turns(default_subproblems(task), at_once=previous is not None and previous.lower > 0)
        self._whole_components: bool = previous is not None and previous._whole_components

    def is_due(self, criterion: StoppingCriterion, lower: float, solved: int) -> bool:
        """Return whether branch and bound has stalled at a `lower` bound, after so many subproblems."""
        if self._incumbent.best is None or self._task.randomized:
            return False
        upper = self._incumbent.upper
        return self._turns.is_due(solved, upper - lower, criterion.cutoff(upper) - lower)

    def take_turn(
        self, criterion: StoppingCriterion, lower: float, solved: int, multiplier: float, hint: Ints | None
    ) -> None:
        """Try to close the gap, within about the work that branching has had, for each kind of segments."""
        labels = LabelSetting(self._task, self._incumbent.costs, multiplier, hint)
        work = float(_WORK_FACTOR * max(solved, self._turns.patience) * subproblem_work(self._task))
        kinds = self._whole_components, not self._whole_components
        if not any(self._narrow(labels, criterion, lower, work, whole=kind) for kind in kinds):
            self._turns.failed(solved)

    def _narrow(
        self, labels: LabelSetting, criterion: StoppingCriterion, lower: float, work: float, *, whole: bool
    ) -> bool:
        """Raise the lower bound or improve the incumbent for as long as that works. Return whether the gap closes.

        With `whole`, the segments span whole components.
        """
        incumbent = self._incumbent
        # The first target is halfway to the cutoff. That takes less work, and may yield a better scheduler.
        share = 0.5
        while (lower := max(lower, self.lower)) < (cutoff := criterion.cutoff(incumbent.upper)):
            target, upper = cutoff - (1 - share) * (cutoff - lower), incumbent.upper
            outcome = labels.below(target, work, whole_components=whole)
            work -= outcome.work
            if outcome.refuted:
                self.lower, share = target, 1.0
            elif outcome.policy is not None:
                incumbent.consider(outcome.policy)
            if not outcome.refuted and incumbent.upper == upper:
                return False
            self._whole_components = whole
        return True
