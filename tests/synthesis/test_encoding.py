"""The models of the encoding are exactly the safe sets of choices, and with the cuts exactly the shields."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from prism_safe import Error
from prism_safe.certificates.certificate import Certificate
from prism_safe.support.limits import NEVER
from prism_safe.synthesis.optimisers.maxsmt import MaxSmt
from prism_safe.synthesis.optimisers.program import Program
from prism_safe.synthesis.z3_search.encoding import confirm
from prism_safe.synthesis.z3_search.structure import Clause
from tests import core
from tests.core import BAD, CONFLICT, GOAL, TWO_PHASES, Small, Structure, by_hand

ALL_BUT_A_WITH_C = {"a d", "b c", "b d", "a b d", "b c d"}
IDLING = {"wait": (0, {0: 1}), "right": (0, {1: 1}), "left": (1, {0: 1}), "leave": (1, {BAD: 0.1, GOAL: 0.9})}
ISLAND = {"home": (0, {GOAL: 1}), "sail": (0, {1: 1}), "east": (1, {2: 1}), "west": (2, {1: 0.5, GOAL: 0.5})}


class Satisfying(Program):
    def gains(self):
        return {}


def models(small, *clauses, cutting=False):
    """The mask of each model, in the nodes that it reaches."""
    program, sources, nothing = Satisfying(small.task), small.graph.sources, small.copies(())
    solver, found = MaxSmt(program, nothing, nothing), []
    solver.add(clauses)
    while (answer := solver.solve(NEVER).allowed) is not None:
        if cutting and (cuts := program.cuts(answer)):
            solver.add(cuts)
            assert not all(holds(small, cut, answer) for cut in cuts)
            continue
        found.append(allowed := small.trimmed(program.completed(answer)))
        here = program.choices & np.isin(sources, sources[allowed])
        solver.add([Clause(*(np.flatnonzero(here & part).tolist() for part in (answer, ~answer)))])
    return found


def named_models(small, *clauses, **options):
    return {small.named(mask) for mask in models(small, *clauses, **options)}


def holds(small, clause, allowed):
    """Whether a clause holds if the nodes with an allowed choice count as reached."""
    nodes = set(small.graph.sources[allowed].tolist())
    true = {*np.flatnonzero(allowed).tolist(), *map(Structure(small.task).reach, nodes)}
    return not true.issuperset(clause.given) or not true.isdisjoint(clause.some)


@pytest.mark.parametrize(
    ("bound", "strict", "expected"),
    [
        ("0.36", False, ALL_BUT_A_WITH_C | {"a c", "a b c", "a c d", "a b c d"}),
        ("0.36", True, ALL_BUT_A_WITH_C),
        ("0.24", False, ALL_BUT_A_WITH_C),
        ("0.23" + "9" * 30, False, {"b d"}),
        ("0.16", False, {"b d"}),
        ("0.16", True, set()),
    ],
)
def test_the_models_of_the_papers_example_at_each_tie(bound, strict, expected):
    assert named_models(by_hand(CONFLICT, bound, strict=strict)) == expected


@pytest.mark.parametrize(("bound", "strict", "count"), [(1, False, 1), (1, True, 0), (0.5, False, 0)])
def test_a_start_in_a_hazard_has_the_risk_one(bound, strict, count):
    assert len(models(by_hand(CONFLICT, bound, strict=strict, hazard={0}))) == count


def test_a_node_that_is_not_reached_may_be_unsafe():
    actions = {"home": (0, {GOAL: 1}), "visit": (0, {1: 1}), "crash": (1, {BAD: 1})}
    assert named_models(by_hand(actions, 0.5)) == {"home"}


def test_the_models_are_the_safe_sets():
    for small in core.random_problems():
        case, usable = small.case, small.pairs(small.task.usable)
        if small.shields:
            safe = [s for s in case.permissive_schedulers if s <= usable and case.admits(case.worst_risk(s))]
            assert {at_risk(small.pairs(mask)) for mask in models(small)} == set(map(at_risk, safe))


def at_risk(pairs):
    return frozenset((node, c) for node, c in pairs if node[1] == "open")


@pytest.mark.parametrize("kind", core.KINDS)
def test_with_cuts_the_models_are_the_shields(kind):
    for small in core.random_problems(kind):
        if small.task.usable.any():
            found = {small.pairs(mask) for mask in models(small, cutting=True)}
            assert found <= set(small.shields)
            assert set(map(at_risk, found)) == set(map(at_risk, small.shields))


def test_cuts_remove_the_models_that_never_arrive():
    small = by_hand(IDLING, 0.1)
    arriving = {"right leave", "right left leave", "wait right leave", "wait right left leave"}
    assert named_models(small) == arriving | {"wait", "right left", "wait right left"}
    assert named_models(small, cutting=True) == arriving


def test_no_cut_and_no_entry_clause_loses_a_shield():
    rng, cuts = np.random.default_rng(0), 0
    for case in core.random_cases():
        small = Small(core.bounded(case, 1))
        structure = Structure(small.task)
        clauses = list(structure.entry_clauses())
        for _ in range(8):
            answer = small.policy(structure.choices & (rng.random(len(structure.choices)) < 0.6))
            answer = np.where(answer < 0, small.policy(structure.choices), answer)
            found = structure.cuts(np.isin(range(len(structure.choices)), answer))
            clauses, cuts = clauses + found, cuts + len(found)
        for shield in map(small.mask_of, small.shields[:20]):
            assert all(holds(small, clause, shield) for clause in clauses)
    assert cuts > 100


def test_choices_count_only_where_they_are_reached():
    small = by_hand(ISLAND)
    structure, padded = Structure(small.task), small.mask("home east west")
    assert not all(holds(small, clause, small.mask("home west")) for clause in structure.entry_clauses())
    assert all(holds(small, clause, padded) for clause in structure.entry_clauses())  # a cycle enters itself
    assert not all(holds(small, cut, padded) for cut in structure.cuts(padded))
    assert structure.cuts(small.mask("sail east west")) == []


def test_rules_and_exclusions_remove_just_the_models_that_break_them():
    assert named_models(by_hand(CONFLICT, 0.3, required="c")) == {"b c", "b c d"}
    assert named_models(by_hand(CONFLICT, 0.3, forbidden="b")) == {"a d"}
    assert named_models(by_hand(TWO_PHASES, 0.3, hazard={1}, memoryless=True)) == {"go on@1 slow slow@1"}
    small = by_hand(CONFLICT, 0.3)
    assert named_models(small, Structure(small.task).exclusion(small.mask("b d"))) == {"a d", "b c"}


def with_risks(shield, risks, scale):
    values = [Fraction(risk) * scale for risk in risks.split()]
    return replace(
        shield, certificates=[Certificate(dict(enumerate(values if scale == 1 else map(int, values))), scale)]
    )


@pytest.mark.parametrize("scale", [1, 1000])
def test_z3_confirms_a_shield_with_any_valid_risks_and_no_others(scale):
    shield = by_hand(CONFLICT, 0.3).shield("a d")
    for risks in ("0.24 0.4", "0.3 0.5"):
        confirm(with_risks(shield, risks, scale), NEVER)
    for risks in ("0.23 0.4", "0.24 0.39", "0.301 0.5"):
        with pytest.raises(Error, match="z3 refutes"):
            confirm(with_risks(shield, risks, scale), NEVER)


@pytest.mark.parametrize("choices", ["a c d", "a"])
def test_z3_refutes_a_choice_too_many_or_too_few(choices):
    small = by_hand(CONFLICT, 0.3)
    with pytest.raises(Error, match="z3 refutes"):
        confirm(replace(small.shield("a d"), allowed=small.mask(choices)), NEVER)


def test_z3_refutes_a_tie_with_a_strict_bound():
    shield = by_hand(CONFLICT, 0.25, strict=True).shield("a d")
    with pytest.raises(Error, match="z3 refutes"):
        confirm(with_risks(shield, "0.25 0.4", 1), NEVER)
