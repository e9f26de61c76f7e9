"""The one way in to planning: the search that suits a task."""

from __future__ import annotations

from prism_safe.planning.branch_and_bound import BranchAndBound
from prism_safe.planning.robust.search import RobustSearch
from prism_safe.planning.search import Search
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Floats


def search_for(task: SynthesisTask, model_costs: Floats) -> BranchAndBound:
    """Return a search for the cheapest scheduler of a task."""
    return (RobustSearch if task.product.mdp.ranges else Search)(task, model_costs)
