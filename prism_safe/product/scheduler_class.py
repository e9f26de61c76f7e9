"""From the user's options to a `SynthesisTask`: this is where the product is built, and the class is settled."""

from __future__ import annotations

from dataclasses import dataclass

from prism_safe.model.problem import Problem
from prism_safe.numerics.tolerances import CUT_SLACK
from prism_safe.product.product import build_product
from prism_safe.product.restrictions import read_restrictions
from prism_safe.product.task import SynthesisTask
from prism_safe.support.errors import Error
from prism_safe.support.limits import Deadline, interruptible, orderly_interrupts
from prism_safe.support.wording import option


@dataclass(frozen=True)
class SchedulerClass:
    """The schedulers among which a command looks. The restrictions are texts, `ACTION` or `ACTION:GUARD`."""

    randomized: bool = False
    memoryless: bool = False
    require: tuple[str, ...] = ()
    forbid: tuple[str, ...] = ()

    def task(self, problem: Problem, deadline: Deadline) -> SynthesisTask:
        """Build the product of a problem, and return the task of finding these schedulers in it."""
        if (choice := problem.model.mdp.nearly_cut(2 * CUT_SLACK)) is not None:
            raise Error(
                f"{problem.model.name}: in {problem.model.describe_choice(choice)}, some upper ends sum to so nearly 1 "
                "that floating point cannot tell whether the other transitions may be missing; round them"
            )
        restrictions = read_restrictions(problem.model, self.require, self.forbid)
        with orderly_interrupts(deadline):
            product = interruptible(lambda: build_product(problem))
            interruptible(lambda: product.graph)
        switches = {"randomized": self.randomized, "memoryless": self.memoryless}
        task = SynthesisTask.unrestricted(product, deadline=deadline, **switches).restricted(restrictions)
        if self.memoryless and product.may_give_up:
            raise Error(
                f"{option('memoryless', True)} does not go with a success that may be awaited for ever, since "
                "giving up on it is memory; leave the option out, or give the property a step bound"
            )
        _refuse_restricted_settling(task)
        return task


def _refuse_restricted_settling(task: SynthesisTask) -> None:
    """Raise an `Error` if `--memoryless` or a `--forbid` meets a total in which a run may settle in a free cycle."""
    problem = task.product.problem
    if problem.objective is None or problem.objective.settled is None:
        return
    after_settling = problem.objective.settled[problem.model.mdp.sources]
    forbids = any(not one.required and after_settling[one.choices].any() for one in task.restrictions)
    if task.memoryless or forbids:
        name = option("memoryless", True) if task.memoryless else f"this {option('forbid')}"
        raise Error(
            f"{name} does not go with a total without an end in which a run can stay for good in a free cycle, "
            "since it has to remember that; leave the option out, or give the total a goal"
        )
