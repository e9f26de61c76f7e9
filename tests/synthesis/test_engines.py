"""One suite for every engine."""

import pytest

import prism_safe
from prism_safe.synthesis import synthesiser
from tests.surface import JANITOR, ROOT, trap

every_engine = pytest.mark.parametrize("engine", synthesiser.ENGINES)


@every_engine
def test_conflict_loses_exactly_one_choice(engine):
    shield = prism_safe.shield(trap("conflict", 0.3), synthesis=engine)
    assert (shield.allowed_choices, shield.enabled_choices, shield.locally_maximal) == (3, 4, True)
    assert shield.risk == 0.24
    assert shield.synthesis == {"auto": "z3"}.get(engine, engine)


@every_engine
def test_patrolling_is_forbidden(engine):
    assert prism_safe.shield(trap("loitering", 0.01), synthesis=engine).allowed({"s": 0}) == ["leave"]


@every_engine
@pytest.mark.parametrize(("relation", "allowed"), [("<=", 4), ("<", 3)])
def test_a_tie_is_decided_exactly(engine, relation, allowed):
    shield = prism_safe.shield(trap("conflict", f'P{relation}0.36 [ F "bad" ]'), synthesis=engine)
    assert (shield.allowed_choices, shield.locally_maximal) == (allowed, True)


@every_engine
def test_a_way_to_the_goal_is_left(engine):
    assert prism_safe.shield(trap("free_idling", 0.1), synthesis=engine).allowed({"s": 1}) == ["wait", "walk"]
    with pytest.raises(prism_safe.Infeasible, match=r"forbid='walk': the risk would be at least 0\.5"):
        prism_safe.shield(trap("free_idling", 0.1), synthesis=engine, forbid="walk")


@every_engine
def test_a_randomised_shield_mixes_in_the_forbidden_choice(engine):
    shield = prism_safe.shield(trap("conflict", 0.3), synthesis=engine, require="a", randomized=True)
    assert shield.mixes({"s": 1}) == [{"c": 0.5, "d": 0.5}]  # 0.6 * (0.3 + 0.2) is the bound
    assert shield.risk == 0.3


@pytest.mark.parametrize("engine", ["maxsmt", "milp"])
def test_at_a_limit_the_best_so_far_is_returned(engine, monkeypatch, caplog):
    monkeypatch.setattr("prism_safe.api.shielding.SEARCH_SECONDS", 0.3)
    shield = prism_safe.shield(prism_safe.load(ROOT / "models" / "follow_line.prism"), synthesis=engine)
    assert shield.most_permissive is False
    assert shield.risk <= 0.01
    assert "most permissive so far" in caplog.text


@pytest.mark.parametrize(("engine", "timeout"), [("maxsmt", None), ("milp", 600)])
def test_an_optimiser_that_gains_nothing_allows_as_much_as_numeric(engine, timeout, monkeypatch):
    monkeypatch.setattr(
        synthesiser, "most_permissive", lambda engine, completer, seed, start, **_: (start, False)
    )
    # Here growth gets further if it starts from the best scheduler.
    problem = prism_safe.load(ROOT / "models" / "explorer.prism")
    numeric, optimised = (
        prism_safe.shield(problem, synthesis=name, timeout=timeout) for name in ("numeric", engine)
    )
    assert optimised.allowed_choices >= numeric.allowed_choices


def test_a_work_limit_is_owned_up_to_and_a_timeout_lifts_it(monkeypatch, caplog):
    monkeypatch.setattr("prism_safe.api.shielding._LEAST_WORK", 1000)
    problem = prism_safe.load(JANITOR)
    shield = prism_safe.shield(problem, synthesis="numeric")
    assert not shield.locally_maximal
    assert "growth reached its limit on work; timeout=60" in caplog.text
    patient = prism_safe.shield(problem, synthesis="numeric", timeout=600)
    assert patient.locally_maximal and patient.allowed_choices > shield.allowed_choices


def test_auto_leaves_large_models_to_floating_point_and_the_exact_check(monkeypatch):
    monkeypatch.setattr(synthesiser, "SEARCHED_CHOICES", 3)
    monkeypatch.setattr(synthesiser, "CONFIRMED_TRANSITIONS", 3)
    assert prism_safe.shield(trap("conflict", 0.3)).synthesis == "numeric"
