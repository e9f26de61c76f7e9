"""How many subproblems branch and bound may solve. The limits count work and not seconds, so that runs repeat."""

from __future__ import annotations

from prism_safe.product.task import SynthesisTask

# Work is counted in transitions of the product.
_WORK = 1e8  # of a search by default
_BRIEF_WORK = 8e6  # of a brief search
_OVERHEAD = 15_000  # the work of a subproblem, however small the model
_COLUMN_FACTOR = 4  # a subproblem takes so many times the work with column generation
_ROOT_SUBPROBLEMS = 2  # what a brief search gets on a model of any size


def default_subproblems(task: SynthesisTask) -> int:
    """Return the default limit on subproblems."""
    count = _WORK / subproblem_work(task)
    return max(20, int(count / _COLUMN_FACTOR)) if needs_columns(task) else max(200, int(count))


def brief_subproblems(task: SynthesisTask) -> int:
    """Return a limit with which branching takes a second or so, or on a large model as long as the root."""
    count = _BRIEF_WORK / subproblem_work(task)
    return _ROOT_SUBPROBLEMS + int(count / _COLUMN_FACTOR if needs_columns(task) else count)


def subproblem_work(task: SynthesisTask) -> int:
    """Return about how much work the relaxation of one subproblem takes."""
    return len(task.graph.targets) + _OVERHEAD


def needs_columns(task: SynthesisTask) -> bool:
    """Return whether the relaxation needs column generation. One risk does not, if all costs stop at the goal."""
    event = task.product.problem.objective and task.product.problem.objective.event
    return not task.has_one_risk or bool(event and not event.must_succeed)
