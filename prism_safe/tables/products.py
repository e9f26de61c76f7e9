"""Between tables and the product, on which synthesis and planning work."""

from __future__ import annotations

from collections import defaultdict
from fractions import Fraction

import numpy as np

from prism_safe.errors import Error
from prism_safe.mdp.arrays import Bools, Ints
from prism_safe.mdp.certificate import Certificate
from prism_safe.mdp.mixing import with_mixes
from prism_safe.mdp.permissive import PermissiveScheduler
from prism_safe.mdp.product import Product, build_product
from prism_safe.tables.induced import split
from prism_safe.tables.table import Integers, Table


def tabulate(scheduler: PermissiveScheduler, permissive: bool) -> Table:
    """The table of a scheduler, or with `permissive` that of a shield with its certificate."""
    product, mdp, nodes = scheduler.product, scheduler.product.mdp, np.flatnonzero(scheduler.covered)
    taken = np.flatnonzero(scheduler.allowed & scheduler.covered[mdp.sources])
    sizes = np.where(product.choice[taken] < 0, np.diff(mdp.rows)[taken], 1)
    parts = np.append(0, np.cumsum(sizes))
    choice = np.repeat(product.choice[taken], sizes)
    codes, mixed = np.full(len(choice), len(mdp.fractions)), choice < 0
    # A mix leads to one auxiliary node for each of its parts.
    branches = (np.repeat(mdp.rows[taken] - parts[:-1], sizes) + np.arange(len(choice)))[mixed]
    choice[mixed], codes[mixed] = product.choice[mdp.groups[mdp.targets[branches]]], mdp.codes[branches]
    used, codes = np.unique(codes, return_inverse=True)
    fractions = (*mdp.fractions, Fraction(1))
    return Table(
        product.problem,
        product.state[nodes],
        product.phase[nodes],
        product.step[nodes],
        np.append(np.searchsorted(mdp.sources[taken], nodes), len(taken)),
        parts,
        choice,
        codes,
        tuple(fractions[code] for code in used),
        _bounds(scheduler.certificate, nodes) if permissive else None,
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
    covered = np.flatnonzero((entries >= 0) & (np.diff(product.mdp.groups) > 0))
    nodes = np.empty(len(table), np.int64)
    nodes[entries[covered]] = covered
    shifts = product.mdp.groups[nodes] - table.problem.model.mdp.groups[table.state]
    choices = table.choice + np.repeat(shifts[table.owners], np.diff(table.parts))
    allowed = np.zeros(product.mdp.choices, np.bool_)
    allowed[choices[table.parts[:-1][table.outright]]] = True
    for weight, firsts in _mixes_by_weight(table).items():
        parts = np.array(firsts)[np.argsort(choices[firsts], kind="stable")]
        mixed = with_mixes(product, choices[parts], choices[parts + 1], weight)
        product, allowed, choices = mixed.product, mixed.mask(allowed), mixed.moved[choices]
    return product, allowed, nodes


def _mixes_by_weight(table: Table) -> dict[Fraction, list[int]]:
    """The first part of each mix."""
    if np.diff(table.parts).max(initial=0) > 2:
        raise Error("this shield has a mix of more than two choices, for which the risk cannot be computed")
    firsts = defaultdict(list)
    for part in table.parts[:-1][~table.outright].tolist():
        firsts[table.weights[table.codes[part]]].append(part)
    return firsts
