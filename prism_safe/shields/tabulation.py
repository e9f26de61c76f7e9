"""Between tables and the product, on which synthesis and planning work."""

from __future__ import annotations

from collections import defaultdict
from fractions import Fraction

import numpy as np

from prism_safe.certificates.certificate import Certificate
from prism_safe.certificates.permissive import PermissiveScheduler
from prism_safe.product.mixing import with_mixes
from prism_safe.product.product import Product, build_product
from prism_safe.shields.induced import split
from prism_safe.shields.table import Integers, Table
from prism_safe.support.arrays import Bools, Ints
from prism_safe.support.errors import Error


def tabulate(scheduler: PermissiveScheduler, permissive: bool) -> Table:
    """The table of a scheduler, or with `permissive` that of a shield with its certificate."""
    product, mdp, nodes = scheduler.product, scheduler.product.mdp, np.flatnonzero(scheduler.covered)
    taken = np.flatnonzero(scheduler.allowed & scheduler.covered[mdp.sources])
    sizes = np.where(product.choice[taken] < 0, np.diff(mdp.entry_offsets)[taken], 1)
    parts = np.append(0, np.cumsum(sizes))
    choice = np.repeat(product.choice[taken], sizes)
    codes, mixed = np.full(len(choice), len(mdp.fractions)), choice < 0
    # A mix leads to one auxiliary node for each of its parts.
    branches = (np.repeat(mdp.entry_offsets[taken] - parts[:-1], sizes) + np.arange(len(choice)))[mixed]
    choice[mixed], codes[mixed] = (
        product.choice[mdp.choice_offsets[mdp.targets[branches]]],
        mdp.probability_ids[branches],
    )
    used, codes = np.unique(codes, return_inverse=True)
    fractions = (*mdp.fractions, Fraction(1))
    return Table(
        problem=product.problem,
        state=product.state[nodes],
        phase=product.phase[nodes],
        step=product.step[nodes],
        option_offsets=np.append(np.searchsorted(mdp.sources[taken], nodes), len(taken)),
        part_offsets=parts,
        choice=choice,
        weight_ids=codes,
        weights=tuple(fractions[code] for code in used),
        bounds=_bounds(scheduler.certificate, nodes) if permissive else None,
    )


def _bounds(certificate: Certificate, nodes: Ints) -> tuple[Integers, Integers]:
    if isinstance(certificate.values, np.ndarray):
        values = certificate.values[nodes]
        divisors = np.gcd(values, certificate.scale)
        return (values // divisors).astype(object), (certificate.scale // divisors).astype(object)
    numerators, denominators = split([certificate[node] for node in nodes.tolist()])
    return numerators, denominators


def on_product(table: Table) -> tuple[Product, Bools, Ints]:
    """The product with the table's mixes, the choices in it that the table allows, and each entry's node."""
    product = build_product(table.problem)
    entries = table.find(product.state, product.phase, product.step)
    # Nodes without choices are in no table, although one with the same phase may be.
    covered = np.flatnonzero((entries >= 0) & (np.diff(product.mdp.choice_offsets) > 0))
    nodes = np.empty(len(table), np.int64)
    nodes[entries[covered]] = covered
    shifts = product.mdp.choice_offsets[nodes] - table.problem.model.mdp.choice_offsets[table.state]
    choices = table.choice + np.repeat(shifts[table.owners], np.diff(table.part_offsets))
    allowed = np.zeros(product.mdp.choices, np.bool_)
    allowed[choices[table.part_offsets[:-1][table.outright]]] = True
    for weight, firsts in _mixes_by_weight(table).items():
        parts = np.array(firsts)[np.argsort(choices[firsts], kind="stable")]
        mixed = with_mixes(product, choices[parts], choices[parts + 1], weight)
        product, allowed, choices = mixed.product, mixed.mask(allowed), mixed.moved[choices]
    return product, allowed, nodes


def _mixes_by_weight(table: Table) -> dict[Fraction, list[int]]:
    """The first part of each mix."""
    if np.diff(table.part_offsets).max(initial=0) > 2:
        raise Error("this shield has a mix of more than two choices, for which the risk cannot be computed")
    firsts = defaultdict(list)
    for part in table.part_offsets[:-1][~table.outright].tolist():
        firsts[table.weights[table.weight_ids[part]]].append(part)
    return firsts
