"""Files, shields and guards for games and for ranges from 0, against brute force."""

import json
import random
from fractions import Fraction

import pytest

import prism_safe
from prism_safe.verification import worst_chain
from tests.budget_trials import check_guard
from tests.opposed import Case, allowed_in
from tests.surface import entries_of, from_text

KINDS = "game", "tolerant game", "ranges"
HAIR = Fraction(1, 10**15)


def verdict_on(entries, problem, path, **options):
    path.write_text(json.dumps(entries))
    return prism_safe.verify(path, problem, **options)


def try_schedulers(case, path):
    """Random schedulers, with the bound at their exact risk and a hair beside it. Returns whether one arrived."""
    rng = random.Random(0)
    for _ in range(4):
        allowed = case.random_scheduler(rng)
        entries = case.entries(problem := case.load(1), allowed)
        if case.can_block(allowed):
            assert "no way to the goal" in verdict_on(entries, problem, path, tolerance=case.tolerance).reason
            continue
        risk = case.risk(allowed)
        bounds = [
            (risk, False, True),
            (risk, True, False),
            (risk - HAIR, False, False),
            ((risk + 1) / 2, False, True),
        ]
        for bound, strict, holds in bounds if risk else bounds[:1]:
            verdict = verdict_on(entries, case.load(bound, strict), path, tolerance=case.tolerance)
            assert verdict.confirmed == holds
            assert not holds or verdict.risk == pytest.approx(float(risk), abs=1e-9)
        return True
    return False


def try_shields(case, folder):
    """Honest schedulers and shields, and shields with one choice more or less. Returns whether there were any."""
    rng = random.Random(0)
    schedulers = (case.random_scheduler(rng) for _ in range(6))
    risk = next((case.risk(one) for one in schedulers if not case.can_block(one)), 1)
    if risk == 1:
        return False
    bound = min(risk + Fraction(1, 20), (1 + risk) / 2)
    problem, options = case.load(bound), {"tolerance": case.tolerance}
    entries, path = entries_of(prism_safe.solve(problem, **options).scheduler, folder)
    plan = allowed_in(entries)
    assert not {s for s, _ in plan} & case.theirs
    assert case.risk(plan) <= bound and not case.can_block(plan) and prism_safe.verify(path, problem)
    for budget in False, True:
        shield = prism_safe.shield(problem, budget=budget, **options)
        entries, path = entries_of(shield, folder)
        allowed, loaded = allowed_in(entries), prism_safe.Shield.load(path, problem)
        assert case.risk(allowed) <= shield.risk + 1e-15 and case.risk(allowed) <= bound
        assert not case.can_block(allowed)
        assert case.follow(loaded._table, 6, plan) <= bound
        assert sorted(map(str, loaded.rows())) == sorted(map(str, shield.rows()))
        assert loaded.allowed_choices == shield.allowed_choices
        check_guard(problem, loaded, 0)
        for forged in forgeries(case, problem, entries):
            if verdict_on(forged, problem, path):
                allowed = allowed_in(forged)
                assert case.risk(allowed) <= bound and not case.can_block(allowed)
                assert all(
                    len(allowed.get(n, "..")) == 2
                    for n in case.reached(allowed)
                    if n[0] in case.theirs - {4, 5}
                )
    return True


def forgeries(case, problem, entries):
    """Each entry with each other set of its choices."""
    index = {problem.model.action(c): c for c in range(problem.model.mdp.choices)}
    for i, entry in enumerate(entries):
        for own in ([0], [1], [0, 1]) if (s := entry["s"]["s"]) < case.BAD else ():
            choices = [{"index": index[f"a{s}_{k}"], "labels": [f"a{s}_{k}"]} for k in own]
            if choices != entry["c"]:
                yield [*entries[:i], entry | {"c": choices}, *entries[i + 1 :]]


@pytest.mark.parametrize("kind", KINDS)
def test_the_verdict_on_a_scheduler_is_that_of_brute_force(kind, tmp_path):
    assert sum(try_schedulers(Case(seed, kind), tmp_path / "file.json") for seed in range(8)) >= 3


@pytest.mark.parametrize("kind", KINDS)
def test_shields_keep_the_bound_and_the_goal_and_forged_ones_are_refuted(kind, tmp_path):
    assert sum(try_shields(Case(seed, kind), tmp_path) for seed in range(8)) >= 2


def ring(size, bound):
    """Nature may circle for ever, or leave anywhere for a gamble. The one in the last place loses with 1/3."""
    text = f"""mdp module m s : [0..{size}] init 0; at : [0..3] init 0;
        [go] at=0 -> [0,1]:(s'=mod(s+1,{size})) + [0,0.9]:(s'=mod(s+{size - 1},{size})) + [0,0.5]:(at'=1);
        [go] at=1 -> (s+1)/{3 * size}:(at'=2)&(s'=0) + 1-(s+1)/{3 * size}:(at'=3)&(s'=0);
        [go] at>1 -> true; endmodule"""
    problem = from_text(text, f"P<={bound} [ F at=2 ]")
    model = problem.model
    return problem, [
        {"s": model.valuation(s), "m": 0, "c": [{"index": s, "prob": 1}]} for s in range(model.mdp.states)
    ]


@pytest.mark.parametrize(("bound", "holds"), [("0.3334", True), ("0.3333", False)])
def test_a_cycle_that_nature_need_not_leave_needs_no_rationals(bound, holds, tmp_path, monkeypatch):
    monkeypatch.delattr(worst_chain, "_exact_risk")
    problem, entries = ring(60, bound)
    verdict = verdict_on(entries, problem, tmp_path / "file.json")
    assert verdict.confirmed == holds and (not holds or verdict.risk == pytest.approx(1 / 3))


@pytest.mark.parametrize(("high", "holds"), [("1", False), ("0.99999999999999999999", True)])
def test_whether_nature_can_block_the_goal_is_decided_exactly(high, holds, tmp_path):
    text = (
        f"mdp module m s : [0..1]; [go] s=0 -> [0,{high}]:(s'=0) + [0,1]:(s'=1); [go] s=1 -> true; endmodule"
    )
    problem = from_text(text, "P<=0.5 [ F false ]", "Tmin=? [ F s=1 ]")
    verdict = verdict_on(
        [{"s": {"s": 0}, "m": 0, "c": [{"index": 0, "prob": 1}]}], problem, tmp_path / "file.json"
    )
    assert verdict.confirmed == holds and (holds or "that nature cannot block" in verdict.reason)


@pytest.mark.parametrize("kind", KINDS)
def test_rationals_alone_find_the_worst_risk(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(worst_chain, "CERTIFICATE_MARGINS", ())
    assert sum(try_schedulers(Case(seed, kind), tmp_path / "file.json") for seed in range(8, 12))
