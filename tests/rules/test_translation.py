"""Monitors against the meaning of their formulas: right, minimal, early, and numbered as the manual says."""

import pickle
from dataclasses import replace
from random import Random

import numpy as np
import pytest

import prism_safe
from prism_safe.model.monitor import BROKEN, FIRST, KEPT
from prism_safe.shields.table import Refuted
from prism_safe.support.limits import NEVER
from prism_safe.verification.rules import check_rules
from tests.language.texts import refusal
from tests.rules.formulas import FREE, on_free, random_rule, satisfies, text_of
from tests.surface import from_text

FORMULAS = 40


def steps_of(problem, monitor=None):
    """The monitor's next state, by its state and the value of s."""
    monitor = monitor or problem.monitors[0]
    table = monitor.table[:, monitor.letters[np.argsort(problem.model.variables["s"])]]
    return np.vstack([np.full((FIRST, table.shape[1]), [[KEPT], [BROKEN]]), table])


def passes(steps, must_succeed, prefix, cycle):
    state = FIRST
    for s in [*prefix, *cycle * len(steps)]:
        state = steps[state, s]
    return state == KEPT or (state != BROKEN and not must_succeed)


def lassos(random, count):
    for _ in range(count):
        letters = random.sample(range(8), random.choice([2, 3, 8]))
        yield random.choices(letters, k=random.randrange(7)), random.choices(letters, k=random.randint(1, 3))


def is_minimal(steps):
    """Whether Moore's algorithm merges no states."""
    classes = np.minimum(np.arange(len(steps)), FIRST)
    for _ in steps:
        classes = np.unique(np.column_stack([classes, classes[steps]]), axis=0, return_inverse=True)[
            1
        ].ravel()
    return len(set(classes)) == len(steps)


def has_both_outcomes(steps, must_succeed):
    """Whether from each open state some word gets the verdict that has to be reached, and some word avoids it."""
    reaches = np.arange(len(steps)) == (KEPT if must_succeed else BROKEN)
    avoids = ~reaches
    for _ in steps:
        reaches, avoids = reaches[steps].any(axis=1), avoids & avoids[steps].any(axis=1)
    return (reaches & avoids)[FIRST:].all()


@pytest.mark.parametrize("kind", [-1, 0, 1])
def test_random_formulas(kind, count=FORMULAS):
    random = Random(kind)
    for _ in range(count):
        formula, holds = random_rule(random, kind), random.random() < 0.5
        problem = on_free(text := text_of(formula), "P>=0.5" if holds else "P<=0.5")
        steps, must_succeed = steps_of(problem), problem.constraints[0].must_succeed
        for lasso in lassos(random, 40):
            assert passes(steps, must_succeed, *lasso) == (satisfies(formula, *lasso) == holds), (text, lasso)
        is_decided = len(set(steps[FIRST])) == 1 and steps[FIRST, 0] < FIRST
        assert is_minimal(steps) and (is_decided or has_both_outcomes(steps, must_succeed)), text
        met = [
            state for state in dict.fromkeys([FIRST, *problem.monitors[0].table.ravel()]) if state >= FIRST
        ]
        assert met == list(range(FIRST, len(steps))), text
        check_rules(problem, NEVER)


@pytest.mark.parametrize("kind", [-1, 0, 1])
def test_the_verifier_finds_each_corruption_that_lets_a_violation_pass(kind, count=FORMULAS // 2):
    random, found = Random(kind + 3), 0
    for _ in range(count):
        problem = on_free(text_of(formula := random_rule(random, kind)))
        (safety,), words = problem.constraints, list(lassos(random, 60))
        violations = [lasso for lasso in words if not satisfies(formula, *lasso)]
        for _ in range(5):
            table = safety.monitor.table.copy()
            table.flat[random.randrange(table.size)] = random.randrange(FIRST + len(table))
            wrong = replace(
                safety.monitor, table=table, must_succeed=safety.must_succeed and random.random() < 0.9
            )
            if any(passes(steps_of(problem, wrong), wrong.must_succeed, *lasso) for lasso in violations):
                found += 1
                with pytest.raises(Refuted, match="passes a run that violates the formula"):
                    check_rules(problem.with_constraints((replace(safety, monitor=wrong),)), NEVER)
    assert found >= 10


@pytest.mark.parametrize(
    ("formula", "rows"),
    [
        ("G (a => F<=20 b)", 21),
        ("G (a => F<=2000 b)", 2001),
        ("G (a => G<=20 !b)", 21),
        ("G (a => (b U<=20 c))", 21),
        ("(G (a => F<=9 b)) & (G (a => F<=4 b))", 5),
        ("G (a => X X X b)", 8),
        ("(G !a) & (G !b)", 1),
        ("F (a & F (b & F c))", 3),
    ],
)
def test_sizes(formula, rows):
    for problem in on_free(formula), on_free(f"!({formula})", "P<=0.5"), on_free(formula, "P<=0.5"):
        assert len(problem.monitors[0].table) == rows
        check_rules(problem, NEVER)


def test_verdicts_come_before_the_syntax_shows_them():
    assert (on_free("(F a) | (X X !a)").monitors[0].table == KEPT).all()
    assert steps_of(on_free("G (a => (X X b) & (X X !b))"))[FIRST].tolist() == [FIRST] * 4 + [BROKEN] * 4
    # No state has both conditions, so that is no letter.
    assert steps_of(on_free("G (s=0 => X (s=1 & (G<=0 s=2)))"))[FIRST].tolist() == [BROKEN] + [FIRST] * 7


def test_the_numbering_follows_the_order_of_the_conditions():
    """The letters are 00, 01, 10 and 11, so the first new state has seen only the second condition."""
    for formula, after_a, after_b in (
        ("(F a) & (F b)", 2, 1),
        ("(F b) & (F a)", 1, 2),
        ("(F !!b) & !(G !a)", 1, 2),
    ):
        assert (steps_of(on_free(formula))[FIRST, [0, 4, 2]] - FIRST).tolist() == [0, after_a, after_b]


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("G F a", "1:12: no finite run decides this formula, since it is neither safe nor co-safe"),
        ("G (a => F b)", "give a step bound k, as in G (a => (F<=k b))"),
        ("F G s+1>2*s", "as in F<=k (G s+1>2*s)"),
        ("(F>=2 a) & !(F b)", "as in (F[2,k] a) & !(F b)"),
        ("(F a) <=> b", "neither safe nor co-safe"),
        ("a", "a path without a temporal operator"),
        ("(F a) || (F b)", "a conditional probability"),
        ("(F a) = (F b)", "cannot be joined like this"),
        ("G (X<=2 a)", "X takes no step bound"),
        ("G (a => F{1}<=2 b)", "a reward bound inside LTL"),
        ("G (a => X s)", "a condition on states"),
        ("G (a => X P>0.5 [ F b ])", "not allowed here"),
        ("(G (c => F<=3 a)) & (G (a => F=30 b))", "1:39: the monitor of this rule"),
        (
            "G (a => F<=1000000000 b)",
            "grows past 10,000 states, mostly for what it has to remember of F<=1",
        ),
        ("G (a => " + "X " * 20 + "b)", "to remember of X (X (X"),
    ],
)
def test_refusals(formula, cause):
    assert cause in refusal(on_free, formula)


def test_a_formula_that_is_too_much_work_is_refused(monkeypatch):
    monkeypatch.setattr("prism_safe.building.rules.progression.MOST_WORK", 50_000)
    assert "too large to build" in refusal(
        on_free, " & ".join(f"((F={i} a) | (F={i} b))" for i in range(1, 30))
    )


def test_rules_that_are_too_large_together(tmp_path):
    problem = from_text(FREE, *(f"P>=0.5 [ G (a => F<={300 + i} b) ]" for i in range(8)))
    (path := tmp_path / "empty.json").write_text("[]")
    assert "remember too much together" in refusal(prism_safe.shield, problem)
    assert "remember too much together" in refusal(prism_safe.verify, path, problem)


def test_a_deep_formula():
    problem = on_free("X " * 190 + "a")
    check_rules(pickle.loads(pickle.dumps(problem)), NEVER)
    check_rules(on_free("F (a & " * 90 + "b" + ")" * 90), NEVER)
    assert prism_safe.shield(problem).risk == 0.5


@pytest.mark.parametrize(
    ("properties", "cause"),
    [
        (["Tmin=? [ F G a ]"], "a goal has to be co-safe, but this G has to hold for ever"),
        (["Tmin=? [ !(F a) ]"], "as in !(F<=k a)"),
        (["Tmin=? [ F<=3 a ]"], "a total needs a goal with no step bound"),
        (["Tmin=? [ F (a & F b) ]", "T<=9 [ F (b & F a) ]"], "has to end where the episode does"),
        (["Tmin=? [ F (a & F b) ]", "T<=9 [ F (a & b) ]"], "has to end where the episode does"),
    ],
)
def test_refused_goals(properties, cause):
    assert cause in refusal(from_text, FREE, *properties)
