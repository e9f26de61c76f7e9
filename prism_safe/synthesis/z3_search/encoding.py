"""The encoding as the paper prints it (Section 4.1, Theorem 2), which z3 confirms a shield and its certificate against.

Its constraints bind reached nodes only. They are written as SMT-LIB text, which z3 reads far faster than terms
built through its Python API.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from fractions import Fraction
from math import lcm

import numpy as np
import z3

from prism_safe.certificates.certificate import Certificate
from prism_safe.certificates.exact import exact_charges
from prism_safe.certificates.permissive import PermissiveScheduler
from prism_safe.numerics.graph import reached
from prism_safe.product.product import Product
from prism_safe.support.arrays import Bools
from prism_safe.support.errors import Error
from prism_safe.support.limits import Deadline, time_is_up
from prism_safe.synthesis.z3_search.smt import check, new_context, rational, read


def confirm(shield: PermissiveScheduler, deadline: Deadline) -> None:
    """Raises an `Error` unless the shield's choices and risks are a model of the encoding."""
    for view, certificate in zip(shield.product.views, shield.certificates, strict=True):
        _confirm(deadline.during(_constraints(view, shield.allowed, certificate)), deadline)


def _confirm(constraints: Iterable[str], deadline: Deadline) -> None:
    solver = z3.SimpleSolver(ctx=new_context())
    read(solver, "".join(constraints))
    satisfiable = check(solver, [], deadline)
    if satisfiable is None:
        raise time_is_up()
    if not satisfiable:
        raise Error("z3 refutes a shield that passed the exact check; please report this as a bug")


def _constraints(view: Product, mask: Bools, certificate: Certificate) -> Iterator[str]:
    """Risks are multiplied by the certificate's scale, since whole numbers are quicker than fractions."""
    mdp, g, scale, bound, charge = view.mdp, view.graph, certificate.scale, view.bound, exact_charges(view)
    nodes = np.flatnonzero(reached(g, mask))
    is_open, violated, allowed = g.safety_open.tolist(), g.violated.tolist(), mask.tolist()
    for node in nodes.tolist():  # constraint 3, and the values of the other risks
        risk = certificate[node] if is_open[node] else Fraction(violated[node])
        yield f"(define-const p{node} Real {rational(risk * scale)})(assert (<= 0.0 p{node}))"
    yield f"(assert ({'<' if bound.strict else '<='} p{g.initial} {rational(bound.value * scale)}))"  # 1
    for node in nodes[g.safety_open[nodes]].tolist():
        choices = mdp.choices_of(node)
        yield f"(assert (or {' '.join(str(allowed[c]).lower() for c in choices)}))"  # 2
        for c in (c for c in choices if allowed[c]):  # 4
            successors = mdp.successors(c)
            common = lcm(*(p.denominator for _, p in successors))
            terms = (f"(* {p.numerator * (common // p.denominator)}.0 p{t})" for t, p in successors)
            own = rational(charge(c) * scale * common) if len(g.charges) else "0.0"
            yield f"(assert (>= (* {common}.0 p{node}) (+ {own} {' '.join(terms)})))"
