"""The encoding as the paper prints it (Section 4.1, Theorem 2), which z3 confirms a shield and its certificate against.

Its constraints bind reached nodes only. They are written as SMT-LIB text, which z3 reads far faster than terms
built through its Python API.
"""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction
from math import lcm

import numpy as np
import z3

from prism_safe.certificates.certificate import Certificate
from prism_safe.certificates.exact import exact_charges
from prism_safe.certificates.permissive import PermissiveScheduler
from prism_safe.numerics.graph import reached
from prism_safe.numerics.nature import worst_successors
from prism_safe.product.product import Product
from prism_safe.support.arrays import Bools
from prism_safe.support.errors import Error
from prism_safe.support.limits import Deadline
from prism_safe.synthesis.z3_search.smt import is_satisfiable, new_context, rational, read


def confirm(shield: PermissiveScheduler, deadline: Deadline) -> None:
    """Raise an `Error` unless z3 finds the shield's choices and certificates to be a model of the encoding."""
    for view, certificate in zip(shield.product.views, shield.certificates, strict=True):
        solver = z3.SimpleSolver(ctx=new_context())
        read(solver, "".join(deadline.during(_constraints(view, shield.allowed, certificate))))
        if not is_satisfiable(solver, deadline):
            raise Error("z3 refutes a shield that passed the exact check; please report this as a bug")


def _constraints(view: Product, mask: Bools, certificate: Certificate) -> Iterator[str]:
    """Yield the paper's constraints 1 to 4 in SMT-LIB, with a shield's choices and risks filled in.

    Risks are multiplied by the certificate's scale, since whole numbers are quicker than fractions.
    """
    mdp, g, bound = view.mdp, view.graph, view.bound
    scale, charge = certificate.scale, exact_charges(view)
    nodes = np.flatnonzero(reached(g, mask))
    is_open, violated, allowed = g.safety_open.tolist(), g.violated.tolist(), mask.tolist()
    risks = {
        node: certificate[node] if is_open[node] else Fraction(violated[node]) for node in nodes.tolist()
    }
    for node, risk in risks.items():  # constraint 3, and the values of the other risks
        yield f"(define-const p{node} Real {rational(risk * scale)})(assert (<= 0.0 p{node}))"
    yield f"(assert ({'<' if bound.strict else '<='} p{g.initial} {rational(bound.value * scale)}))"  # 1
    for node in nodes[g.safety_open[nodes]].tolist():
        choices = mdp.choices_of(node)
        yield f"(assert (or {' '.join(str(allowed[c]).lower() for c in choices)}))"  # 2
        for c in (c for c in choices if allowed[c]):  # 4
            successors = worst_successors(mdp, c, risks) if mdp.ranges else mdp.successors(c)
            common = lcm(*(p.denominator for _, p in successors))
            terms = (f"(* {p.numerator * (common // p.denominator)}.0 p{t})" for t, p in successors)
            own = rational(charge(c) * scale * common) if len(g.charges) else "0.0"
            yield f"(assert (>= (* {common}.0 p{node}) (+ {own} {' '.join(terms)})))"
