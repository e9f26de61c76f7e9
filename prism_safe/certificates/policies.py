"""Whether a policy is safe, and whether any is: by floating point where that is clear, and else exactly."""

from __future__ import annotations

from prism_safe.certificates.certificate import Refusal, certify
from prism_safe.certificates.enclosure import lower_risks
from prism_safe.certificates.exact import exact_risks
from prism_safe.numerics.evaluation import PolicyValues
from prism_safe.numerics.graph import chosen, trimmed
from prism_safe.numerics.tolerances import NEAR_BOUND, NOISE
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools, Ints


def looks_safe(task: SynthesisTask, solution: PolicyValues) -> bool:
    """Return whether a policy seems to keep the bound. Doubles decide, except near the bound, where `certify` does.

    A policy that seems safe still needs a certificate to count.
    """
    bound = float(task.bound.value)
    if not bound * (1 - NEAR_BOUND) <= solution.risk <= bound * (1 + NOISE):
        return solution.risk < bound
    allowed = trimmed(task.graph, chosen(task.graph, solution.policy))
    return not isinstance(certify(task.product, allowed, solution.risks[None], task.deadline), Refusal)


def safer_policy(task: SynthesisTask, mask: Bools, safest: PolicyValues) -> Ints | Refusal:
    """Return a safe policy of a mask whose safest one looks unsafe in doubles, if exact arithmetic finds one.

    The refusal is `UNSAFE` if every policy of the mask is proven unsafe.
    """
    g = task.graph
    if not task.bound.admits(float(lower_risks(g, mask, safest)[g.initial])):
        return Refusal.UNSAFE
    exact = exact_risks(task.product, mask, safest.policy, worst=False, deadline=task.deadline)
    if exact is not None and task.bound.admits(exact[0][g.initial]):
        return exact[1]
    return Refusal.given(proven=exact is not None)
