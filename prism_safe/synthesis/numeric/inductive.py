"""Certificate first: a shield around a plan, with no search.

Growth asks for the worst risk of ever larger shields. On a large cycle, such a shield lets an agent loiter for
astronomically long, and that risk is out of the reach of doubles. So here the certificate p comes first. It is the
risk of one quick policy, raised by a share of what that leaves of the bound. One pass then finds all choices with
`Σ P·p(t) <= p(s)`, and the exact check confirms them. The shield always holds that policy, which arrives.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import Enum, auto

import numpy as np

from prism_safe.certificates.certificate import Refusal, certify, unit_of
from prism_safe.certificates.enclosure import charges_or_zeros
from prism_safe.certificates.exact import BRIEF_WORK
from prism_safe.numerics.bellman import next_risks
from prism_safe.numerics.evaluation import evaluate
from prism_safe.numerics.graph import best_choices, chosen, having, reached, trimmed, without_goal
from prism_safe.numerics.nature import worst_case
from prism_safe.numerics.reachability import end_component_choices, proper_policy
from prism_safe.numerics.slack import from_above, rounding_room
from prism_safe.numerics.tolerances import LEAST_VISITS
from prism_safe.numerics.visits import visits
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools, Floats, Ints
from prism_safe.synthesis.completion.completer import ShieldDraft

_ROOM_USED = 0.9  # the share of the room below a bound that is spread. The rest is for rounding


class Spread(Enum):
    """How the room that a policy leaves below a bound is shared out among the nodes in which it still has a risk."""

    NOWHERE = auto()  # no slack, which still keeps the choices that tie with the policy's
    BY_STEP = auto()  # each step gets the same slack, so most goes to the nodes that runs visit most
    BY_NODE = auto()  # each node gets the same share, so one that runs seldom visit gets much slack


def inductive_shield(
    task: SynthesisTask, plan: Bools, hint: Ints, spreads: Sequence[Spread]
) -> ShieldDraft | None:
    """Return the largest certified shield that one of the spreads gives, or None if none passes the check.

    `plan` has one choice in each node that it reaches, and `hint` says how to go on from the others.
    The task must not require choices or tie them together.
    """
    g = task.graph
    elsewhere = proper_policy(g, task.usable, chosen(g, hint))
    policy = np.where(reached(g, plan), best_choices(g, plan, np.zeros(len(plan))), elsewhere)
    risks = task.risks(policy)
    proposers = [_Proposer(view, policy, row) for view, row in zip(task.views, risks, strict=True)]
    proposals = []
    for spread in task.deadline.during(spreads):
        raised = np.array([proposer.raised(spread) for proposer in proposers]).reshape(risks.shape)
        allowed = task.usable.copy()
        for proposer, row in zip(proposers, raised, strict=True):
            allowed &= proposer.keeping_to(row)
        proposals.append((trimmed(g, allowed | chosen(g, policy)), raised))
    proposals.sort(key=lambda proposal: -np.count_nonzero(proposal[0] & task.product.counted))
    for allowed, raised in proposals:
        proof = certify(task.product, allowed, raised, task.deadline, BRIEF_WORK)
        if not isinstance(proof, Refusal):
            # A draft's risks are lower bounds for later growth, which a certificate is not.
            return ShieldDraft(allowed, policy, np.zeros_like(risks)).proven_by(proof)
    return None


class _Proposer:
    """Proposes certificates for one constraint, each of which holds for one policy."""

    def __init__(self, view: SynthesisTask, policy: Ints, risks: Floats) -> None:
        g = self._g = view.graph
        self._policy = policy
        self._most = np.inf if len(g.charges) else 1.0
        taken = chosen(g, policy) & g.safety_open[g.sources]
        self._unit = unit_of(view.product, taken, risks)  # the precision of the exact check
        self._least = from_above(g, taken, charges_or_zeros(g), risks, self._unit)
        self._room = _ROOM_USED * (float(view.bound.value) - self._least[g.initial])
        self._at_risk = having(g, taken & ~end_component_choices(g, taken)) & (risks > 0)

    def raised(self, spread: Spread) -> Floats:
        """Return the policy's risks, with the room below the bound spread over its steps."""
        g = without_goal(worst_case(self._g, self._least))
        if spread is Spread.NOWHERE or self._room <= 0:
            return np.minimum(self._least, self._most)
        slack = self._at_risk.astype(np.float64)
        if spread is Spread.BY_NODE:
            slack /= visits(g, self._policy) + LEAST_VISITS
        totals = evaluate(g, self._policy, slack[g.sources], active=g.safety_open).costs
        return np.minimum(self._least + self._room * totals / (totals[g.initial] or np.inf), self._most)

    def keeping_to(self, risks: Floats) -> Bools:
        """Return the choices that do not raise the expected risk, with room for rounding."""
        g, own = self._g, risks[self._g.sources]
        # A choice with no riskier successor needs no room, since its check rounds nothing upwards.
        is_level = np.maximum.reduceat(risks[g.targets], g.entry_offsets[:-1]) <= own
        is_level &= g.charges == 0 if len(g.charges) else True
        room = rounding_room(g, chosen(g, self._policy), risks, self._unit)
        return ~g.safety_open[g.sources] | is_level | (next_risks(g, risks) + room <= own)
