"""Whether a deterministic safe scheduler can cost less than a target, by forward label setting with dominance.

A label at a node is the cost and the risk that a run may still spend from there. It is unrelated to PRISM's labels.
A scheduler *keeps* a label if its cost and risk from that node are within it. A label is dropped if the relaxation
shows that nothing keeps it, or if another label there has at least as much of both. So the many orders of the same
risky choices, which branch and bound has to tell apart, become one label.

A run is *settled* once its cost or its risk is decided. A *segment* fixes choices until all other runs meet in one
node, and labels are pushed along segments.

Labels are rounded up. A scheduler that keeps a label, with cost to spare, thus keeps one at the end of its segment,
with no less to spare; and with more if any run was settled on the way, as must happen on each cycle that it takes.
Hence there is no such scheduler if the labels run out before one is kept to the end.
"""

from __future__ import annotations

import heapq
import math
from dataclasses import dataclass

import numpy as np

from prism_safe.certificates.enclosure import lower_risks
from prism_safe.numerics.graph import component_numbers
from prism_safe.numerics.policy_iteration import PolicyIteration
from prism_safe.numerics.tolerances import OUTWARD_ROUNDING, TINY
from prism_safe.planning.label_setting.segments import COST, MASS, RISK, Segments, Setting, segments_from
from prism_safe.planning.label_setting.ties import ExactBudgets
from prism_safe.planning.lagrangian.bounds import least_weighted
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Floats, Ints

_FRONT = 4096  # more labels than this at one node are merged
_PAIRS = 200_000  # the most pairs of a label and a segment that are combined at one time
_LABELS = 5_000_000  # the most labels in one pass, which limits the memory
# Work is in the operations that `segments_from` counts.
_VISIT_WORK = 60_000  # of taking a node from the queue
_PAIR_WORK = 40  # of extending a label by a segment
_EXACT_WORK = 4_000  # of redoing that in rationals
_RUNAWAY = 1e15  # a label with this multiple of the target is taken to be on a cycle that keeps it
# A label is a row: the COST and RISK that are left, and the MASS of the runs that get there. Then come the _VISIT that
# made it, the number of its _PAIR of segment and parent label in that visit, and _NEW, which is 1 until it is extended.
_VISIT, _PAIR, _NEW = 3, 4, 5


@dataclass(frozen=True)
class Outcome:
    """What the search for a scheduler below a target found."""

    refuted: bool = False  # proven: no deterministic safe scheduler costs less than the target
    policy: Ints | None = None  # a policy that may cost less, and has yet to be checked
    work: float = 0.0  # that the search took


class LabelSetting:
    """The label-setting search for one task and its costs.

    It ignores `memoryless` and `required`, which only take schedulers away.
    """

    def __init__(self, task: SynthesisTask, costs: Floats, multiplier: float, hint: Ints | None) -> None:
        g, self._task = task.graph, task
        optimiser = PolicyIteration(g, task.usable, costs, task.deadline)
        optimum = optimiser.solve(multiplier, hint)
        cheapest, safest = (optimiser.with_multiplier(optimum, extreme) for extreme in (0.0, math.inf))
        weighted = least_weighted(task, optimiser, np.array([multiplier]), optimum)
        least_costs = least_weighted(task, optimiser, np.zeros(1), cheapest)
        least_risks = lower_risks(g, task.usable, safest)
        component = component_numbers(g.order, g.starts).astype(np.int64)
        position = np.argsort(np.lexsort((-weighted, -component)))
        self._optimum, self._component = optimum.policy, component
        self._setting = Setting(
            mask=task.usable,
            costs=costs,
            position=np.where(g.before_goal & g.safety_open, position, -1),
            stage=np.arange(len(position)),
            weights=np.array([(1.0, 0.0), (0.0, 1.0), (1.0, multiplier)]),
            least=np.column_stack([least_costs, least_risks, weighted]),
        )

    def below(self, target: float, work: float, *, whole_components: bool) -> Outcome:
        """Look for a scheduler that costs less than the target, with a limit on the work.

        A run that comes back to the node of an earlier segment may choose anew there, which no scheduler of the class
        can. Segments that span `whole_components` rule that out, but there may be far more of them.
        """
        setting = self._setting._replace(stage=self._component) if whole_components else self._setting
        if setting.position[self._task.graph.initial] < 0:
            return Outcome()
        return _Pass(self._task, setting, self._optimum, target).run(work)


class _Pass:
    """One search for one target. Its `policy` fills in the nodes that no segment decides."""

    def __init__(self, task: SynthesisTask, setting: Setting, policy: Ints, target: float) -> None:
        self.task, self.setting, self.policy, self.target = task, setting, policy, target
        self._exact = ExactBudgets(task.product.mdp, setting)
        self._labels: dict[int, list[Floats]] = {}
        self._queue: list[tuple[int, int]] = []
        self._waiting: set[int] = set()
        # For each visit to a node, the origins of its labels and the choices of its segments.
        self._visits: list[tuple[Floats, Ints]] = []
        self._best: Floats | None = None  # the best label that was kept to the end
        self._spent, self._count = 0.0, 0

    def run(self, work: float) -> Outcome:
        """Extend labels, nearest to the start first, until none is left or the work is used up."""
        task = self.task
        risk = self._exact.rounded(task.bound.value)
        self._add(task.graph.initial, np.array([[self.target, risk, 1.0, -1, 0, 1]]))
        while self._queue:
            task.deadline.check()
            _, node = heapq.heappop(self._queue)
            labels = self._take(node)
            self._spent += _VISIT_WORK
            if not len(labels):
                continue
            if not labels[-1, COST] < _RUNAWAY * self.target:
                return Outcome(policy=self._policy(labels[-1]), work=self._spent)
            left = np.ascontiguousarray(labels[:, :MASS])
            segments, taken = segments_from(task.graph, self.setting, node, left, work - self._spent)
            self._spent += taken + (_PAIR_WORK * len(labels) * len(segments.ends) if segments else 0)
            if segments is None or self._spent > work or self._count > _LABELS:
                return Outcome(policy=self._policy(self._best), work=self._spent)
            self._extend(labels, segments)
        return Outcome(self._best is None, self._policy(self._best), self._spent)

    def _add(self, node: int, labels: Floats) -> None:
        self._count += len(labels)
        self._labels.setdefault(node, []).append(labels)
        if node not in self._waiting:
            self._waiting.add(node)
            heapq.heappush(self._queue, (int(self.setting.position[node]), node))

    def _take(self, node: int) -> Floats:
        """Return the node's labels that are neither dominated nor extended yet, and mark them as extended."""
        self._waiting.remove(node)
        front = _merged(_front(np.concatenate(self._labels[node])))
        self._labels[node], new = [front], front[front[:, _NEW] == 1]
        front[:, _NEW] = 0
        return new

    def _extend(self, labels: Floats, segments: Segments) -> None:
        """Extend a node's labels by its segments. Queue the results, or keep the best of those that settle all runs."""
        length = int((segments.choices >= 0).sum(axis=1).max(initial=0))
        self._visits.append((labels[:, _VISIT:_NEW].copy(), segments.choices[:, :length].copy()))
        step = max(1, _PAIRS // len(labels))
        for end in set(segments.ends.tolist()):
            numbers = np.flatnonzero(segments.ends == end)
            for first in self.task.deadline.during(range(0, len(numbers), step)):
                after = self._after(labels, segments, numbers[first : first + step], end)
                if len(after) and end >= 0:
                    self._add(end, _front(after) if len(numbers) > 1 else after)
                elif len(after):
                    after = after if self._best is None else np.vstack([after, self._best])
                    self._best = after[np.argmax(after[:, COST] * after[:, MASS])]

    def _after(self, labels: Floats, segments: Segments, numbers: Ints, end: int) -> Floats:
        """Return what the numbered segments, which share an end, leave of the labels, where that may be enough."""
        values = segments.values[numbers, None]
        before, mass = labels[:, :MASS], values[..., MASS:]
        left = (before - values[..., :MASS]) / mass * (1 + OUTWARD_ROUNDING)
        # Without the minimum, a free cycle would raise a label for ever.
        left = np.where(mass == 1, np.minimum(left, before), left)
        enough = (left >= 0).all(axis=2)
        if self.task.bound.strict:
            changes = (values[:, 0, RISK] > 0) | (values[:, 0, MASS] < 1)
            for i in np.flatnonzero(changes & (segments.choices[numbers, 1] < 0)):
                left[i, :, RISK] = self._exact.after(before[:, RISK], segments.choices[numbers[i], 0])
                self._spent += _EXACT_WORK * len(labels)
            enough &= left[..., RISK] > 0
        if end >= 0:
            allowed = left @ self.setting.weights.T * (1 + OUTWARD_ROUNDING) + TINY
            enough &= ~(allowed < self.setting.least[end]).any(axis=2)
        segment, label = np.nonzero(enough)
        after = np.ones((len(label), _NEW + 1))
        after[:, :MASS], after[:, MASS] = left[enough], labels[label, MASS] * mass[segment, 0, 0]
        after[:, RISK] = np.minimum(after[:, RISK], 2)  # any budget above 1 admits every scheduler
        after[:, _VISIT], after[:, _PAIR] = len(self._visits) - 1, numbers[segment] * len(labels) + label
        return after

    def _policy(self, label: Floats | None) -> Ints | None:
        """Return the policy whose choices led to a label. Where a node was decided twice, the later choice counts."""
        if label is None:
            return None
        (visit, pair), path = label[_VISIT:_NEW], []
        while visit >= 0:
            origins, choices = self._visits[int(visit)]
            segment, parent = divmod(int(pair), len(origins))
            path.append(choices[segment][choices[segment] >= 0])
            visit, pair = origins[parent]
        policy = self.policy.copy()
        for taken in reversed(path):
            policy[self.task.graph.sources[taken]] = taken
        return policy


def _front(labels: Floats) -> Floats:
    """Return the labels that no other dominates, by rising cost left. Of equal ones, the first stays."""
    labels = labels[np.lexsort((-labels[:, COST], -labels[:, RISK]))]
    better = np.ones(len(labels), np.bool_)
    better[1:] = labels[1:, COST] > np.maximum.accumulate(labels[:-1, COST])
    return labels[better]


def _merged(front: Floats) -> Floats:
    """Return a front of bounded size that dominates the given one.

    Neighbours merge into the one with the most risk left, which gets the most cost left among them.
    """
    if len(front) <= _FRONT:
        return front
    costs = front[:, COST]
    cells = np.floor((costs - costs[0]) / (costs[-1] - costs[0]) * (_FRONT - 1))
    firsts = np.flatnonzero(np.diff(cells, prepend=-1))
    merged = front[firsts]
    merged[:, COST] = np.maximum.reduceat(costs, firsts)
    merged[merged[:, COST] > costs[firsts], _NEW] = 1
    return merged
