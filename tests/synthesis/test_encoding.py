"""The models of the encoding are exactly the safe sets of choices, and with the cuts exactly the shields."""

from fractions import Fraction

import numpy as np
import pytest
import z3

from tests import core
from tests.core import BAD, CONFLICT, GOAL, TWO_PHASES, Encoding, Small, Structure, by_hand

ALL_BUT_A_WITH_C = {"a d", "b c", "b d", "a b d", "b c d"}
IDLING = {"wait": (0, {0: 1}), "right": (0, {1: 1}), "left": (1, {0: 1}), "leave": (1, {BAD: 0.1, GOAL: 0.9})}
ISLAND = {"home": (0, {GOAL: 1}), "sail": (0, {1: 1}), "east": (1, {2: 1}), "west": (2, {1: 0.5, GOAL: 0.5})}


def solver_for(*texts):
    solver = z3.SimpleSolver()
    for text in texts:
        solver.from_string(text)
    return solver


def models(small, *clauses, cutting=False, scale=1):
    """The mask of each model, in the nodes that it reaches."""
    structure, sources = Structure(small.task), small.graph.sources
    encoding = Encoding(structure, scale)
    solver = solver_for(encoding.start(), encoding.cover(structure.nodes))
    solver.from_string(encoding.clauses([*structure.rule_clauses(), *clauses]))
    variables = {c: z3.Bool(encoding.name(c)) for c in np.flatnonzero(structure.choices)}
    found = []
    while solver.check() == z3.sat:
        model, answer = solver.model(), small.copies(())
        answer[[c for c, variable in variables.items() if z3.is_true(model[variable])]] = True
        if cutting and (cuts := structure.cuts(answer, counting=False)):
            solver.from_string(encoding.clauses(cuts))
            assert not all(holds(small, cut, answer) for cut in cuts)
            continue
        found.append(allowed := small.trimmed(structure.completed(answer)))
        here = np.isin(sources, sources[allowed])
        solver.add(z3.Or([variable != bool(answer[c]) for c, variable in variables.items() if here[c]]))
    return found


def named_models(small, *clauses, **options):
    return {small.named(mask) for mask in models(small, *clauses, **options)}


def holds(small, clause, allowed):
    """Whether a clause holds if the nodes with an allowed choice count as reached."""
    nodes = set(small.graph.sources[allowed].tolist())
    true = {*np.flatnonzero(allowed).tolist(), *map(Structure(small.task).reach, nodes)}
    return not true.issuperset(clause.given) or not true.isdisjoint(clause.some)


@pytest.mark.parametrize("scale", [1, 2**62])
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
def test_the_models_of_the_papers_example_at_each_tie(bound, strict, expected, scale):
    assert named_models(by_hand(CONFLICT, bound, strict=strict), scale=scale) == expected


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
            found = structure.cuts(np.isin(range(len(structure.choices)), answer), counting=True)
            clauses, cuts = clauses + found, cuts + len(found)
        for shield in map(small.mask_of, small.shields[:20]):
            assert all(holds(small, clause, shield) for clause in clauses)
    assert cuts > 100


def test_choices_count_only_where_they_are_reached():
    small = by_hand(ISLAND)
    structure, padded = Structure(small.task), small.mask("home east west")
    assert not all(holds(small, clause, small.mask("home west")) for clause in structure.entry_clauses())
    assert all(holds(small, clause, padded) for clause in structure.entry_clauses())  # a cycle enters itself
    assert structure.cuts(padded, counting=False) == []
    assert not all(holds(small, cut, padded) for cut in structure.cuts(padded, counting=True))
    assert structure.cuts(small.mask("sail east west"), counting=True) == []


def test_rules_and_exclusions_remove_just_the_models_that_break_them():
    assert named_models(by_hand(CONFLICT, 0.3, required="c")) == {"b c", "b c d"}
    assert named_models(by_hand(CONFLICT, 0.3, forbidden="b")) == {"a d"}
    assert named_models(by_hand(TWO_PHASES, 0.3, hazard={1}, memoryless=True)) == {"go on@1 slow slow@1"}
    small = by_hand(CONFLICT, 0.3)
    assert named_models(small, Structure(small.task).exclusion(small.mask("b d"))) == {"a d", "b c"}


@pytest.mark.parametrize(("chosen", "expected"), [("a b d", z3.sat), ("a c", z3.unsat), ("a", z3.unsat)])
def test_nodes_can_be_covered_bit_by_bit(chosen, expected):
    small = by_hand(CONFLICT, 0.3)
    encoding, nodes = Encoding(Structure(small.task)), np.arange(len(small.graph.before_goal))
    texts = [encoding.start(), encoding.cover(nodes == 0), encoding.cover(nodes >= 0)]
    assert solver_for(*texts, encoding.choose(small.mask(chosen))).check() == expected


@pytest.mark.parametrize(
    ("risks", "expected"),
    [("0.24 0.4", z3.sat), ("0.3 0.5", z3.sat), ("0.23 0.4", z3.unsat), ("0.24 0.39", z3.unsat)],
)
def test_fixed_risks_are_checked_and_not_solved_for(risks, expected):
    small = by_hand(CONFLICT, 0.3)
    structure = Structure(small.task)
    encoding = Encoding(structure, 1000, [Fraction(risk) for risk in risks.split()])
    texts = encoding.start(), encoding.cover(structure.nodes), encoding.choose(small.mask("a d"))
    assert solver_for("".join(texts)).check() == expected
