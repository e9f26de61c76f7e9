"""Conversions between tables and the product, on which synthesis and planning work."""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from prism_safe.certificates.certificate import Certificate, Certificates
from prism_safe.certificates.permissive import PermissiveScheduler
from prism_safe.product.mixing import with_distributions
from prism_safe.product.product import Product, build_product
from prism_safe.shields.induced import split
from prism_safe.shields.table import Integers, Table
from prism_safe.support.arrays import Bools, Ints, offsets_of
from prism_safe.support.errors import Error


def tabulate(scheduler: PermissiveScheduler, permissive: bool) -> Table:
    """Return the table of a scheduler, or with `permissive` that of a shield with its certificates."""
    product, mdp = scheduler.product, scheduler.product.mdp
    nodes = np.flatnonzero(scheduler.covered)
    taken = np.flatnonzero(scheduler.allowed & scheduler.covered[mdp.sources])
    sizes = np.where(product.choice[taken] < 0, np.diff(mdp.entry_offsets)[taken], 1)
    parts = offsets_of(sizes)
    origin = np.repeat(taken, sizes)
    codes = np.full(len(origin), len(mdp.fractions))  # that of the weight 1, which is appended below
    mixed = product.choice[origin] < 0
    # A mix leads to one auxiliary node for each of its parts.
    branches = (np.repeat(mdp.entry_offsets[taken] - parts[:-1], sizes) + np.arange(len(origin)))[mixed]
    origin[mixed], codes[mixed] = mdp.choice_offsets[mdp.targets[branches]], mdp.probability_ids[branches]
    # The product has another player's turn as a mix. Here each of its parts is an option.
    is_turn = product.opposed[mdp.sources[taken]]
    codes[np.repeat(is_turn, sizes)] = len(mdp.fractions)
    options = np.where(is_turn, sizes, 1)
    used, codes = np.unique(codes, return_inverse=True)
    fractions = (*mdp.fractions, Fraction(1))
    return Table(
        problem=product.problem,
        state=product.state[nodes],
        phase=product.phase[nodes],
        memory=product.memory[nodes],
        option_offsets=offsets_of(options)[np.append(np.searchsorted(mdp.sources[taken], nodes), len(taken))],
        part_offsets=offsets_of(np.repeat(sizes // options, options)),
        choice=product.choice[origin],
        gives_up=product.gives_up[origin],
        weight_ids=codes,
        weights=tuple(fractions[code] for code in used),
        bounds=_bounds(scheduler.certificates, nodes) if permissive else None,
    )


def _bounds(certificates: Certificates, nodes: Ints) -> tuple[Integers, Integers]:
    """Return the numerators and the denominators of the bounds in some nodes, with a row for each certificate."""
    rows = [_fractions(one, nodes) for one in certificates]
    both = np.array(rows, object).reshape(len(certificates), 2, len(nodes))
    return both[:, 0], both[:, 1]


def _fractions(certificate: Certificate, nodes: Ints) -> tuple[Integers, Integers]:
    if isinstance(certificate.values, np.ndarray):
        values = certificate.values[nodes]
        divisors = np.gcd(values, certificate.scale)
        return (values // divisors).astype(object), (certificate.scale // divisors).astype(object)
    numerators, denominators = split([certificate[node] for node in nodes.tolist()])
    return numerators, denominators


def on_product(table: Table) -> tuple[Product, Bools, Ints]:
    """Return the product with the table's mixes, the choices in it that the table allows, and each entry's node."""
    product = build_product(table.problem)
    entries = table.find(product.state, product.phase, product.memory)
    # Nodes without choices are in no table, although one with the same phase may be.
    covered = np.flatnonzero((entries >= 0) & (np.diff(product.mdp.choice_offsets) > 0) & ~product.auxiliary)
    nodes = np.empty(len(table), np.int64)
    nodes[entries[covered]] = covered
    sizes = np.diff(table.part_offsets)
    owners = np.repeat(nodes[table.owners], sizes)
    keys = _keys(product, product.mdp.sources, product.gives_up, product.choice)  # which ascend
    wanted = _keys(product, owners, table.gives_up, np.where(product.opposed[owners], -1, table.choice))
    choices = np.minimum(keys.searchsorted(wanted), len(keys) - 1)
    if (keys[choices] != wanted).any():
        raise Error("this shield gives up where a run cannot stay for good, so its risks cannot be computed")
    allowed, mixed = product.auxiliary[product.mdp.sources], np.repeat(~table.outright, sizes)
    allowed[choices[~mixed]] = True
    if not mixed.any():
        return product, allowed, nodes
    parts = np.flatnonzero(mixed)[np.argsort(owners[mixed], kind="stable")]
    sizes = sizes[~table.outright][np.argsort(nodes[table.owners[~table.outright]], kind="stable")]
    wider = with_distributions(product, choices[parts], sizes, table.weights, table.weight_ids[parts])
    return wider.product, wider.mask(allowed), nodes


def _keys(product: Product, nodes: Ints, gives_up: Bools, choices: Ints) -> Ints:
    """Return one number for each combination of a node, whether it gives up, and a choice of the model or -1."""
    return (2 * nodes.astype(np.int64) + gives_up) * (product.problem.model.mdp.choices + 1) + choices
