"""One suite for every engine."""

from dataclasses import replace

import numpy as np
import pytest

import prism_safe
from prism_safe.synthesis.completion.completer import ShieldDraft
from prism_safe.synthesis.engines import ENGINES
from prism_safe.synthesis.synthesiser import Engine
from prism_safe.synthesis.z3_search import engine as z3_engine
from tests.surface import JANITOR, ROOT, trap

every_engine = pytest.mark.parametrize("engine", ENGINES)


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
    monkeypatch.setattr("prism_safe.synthesis.optimisers.engine._maximise", lambda *_: False)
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
    monkeypatch.setattr(z3_engine, "SEARCHED_CHOICES", 3)
    monkeypatch.setattr(z3_engine, "CONFIRMED_TRANSITIONS", 3)
    assert prism_safe.shield(trap("conflict", 0.3)).synthesis == "numeric"


class Greedy(Engine):
    """It proposes every choice, and then the seed with one choice more at a time."""

    name = "greedy"

    def grow(self, request, synthesiser):
        task, allowed = request.task, request.seed
        completer = synthesiser.completer(task, request.hint)
        for choice in np.flatnonzero(task.usable):
            draft = completer.complete(allowed | (np.arange(len(allowed)) == choice))
            if isinstance(draft, ShieldDraft):
                draft = synthesiser.offer(task, draft, self.name)
                allowed = draft.allowed
                synthesiser.offer(task, replace(draft, allowed=task.usable), self.name)


def test_a_new_engine_needs_only_a_name_and_cannot_pass_an_unsafe_draft(monkeypatch):
    monkeypatch.setitem(ENGINES, "greedy", Greedy())
    shield = prism_safe.shield(prism_safe.load("conflict.prism"), synthesis="greedy")
    assert (shield.synthesis, shield.allowed_choices, shield.risk) == ("greedy", 3, 0.24)


@every_engine
def test_a_problem_without_a_constraint_gets_all_that_keeps_the_goal(engine):
    problem = prism_safe.load("conflict.prism", properties=['Tmin=? [ F "goal" ]'])
    shield = prism_safe.shield(problem, synthesis=engine)
    assert (shield.allowed_choices, shield.enabled_choices) == (4, 4)


class Careless(Engine):
    """It offers some choices that it has not completed, or nothing at all."""

    name = "careless"

    def __init__(self, choose):
        self.choose = choose

    def grow(self, request, synthesiser):
        if self.choose:
            draft = synthesiser.first(request.task, request.seed)
            synthesiser.offer(request.task, replace(draft, allowed=self.choose(request.task)), self.name)


DEAD_END = """mdp
module m
  x : [0..2];
  [go] x=0 -> (x'=1);
  [also] x=0 -> (x'=1);
  [stray] x=0 -> (x'=2);
endmodule
rewards true : 1; endrewards
"""


@pytest.mark.parametrize(
    ("choose", "options"),
    [
        (None, {}),
        (lambda task: task.permitted, {}),
        (lambda task: task.usable | ~task.permitted, {"forbid": ["also"]}),
        (lambda task: task.usable & ~task.required, {"require": ["go"]}),
    ],
    ids=["nothing", "dead end", "forbidden", "not required"],
)
def test_an_engine_cannot_break_the_task_or_make_it_look_infeasible(monkeypatch, tmp_path, choose, options):
    monkeypatch.setitem(ENGINES, "careless", Careless(choose))
    (path := tmp_path / "model.prism").write_text(DEAD_END)
    problem = prism_safe.load(path, properties=["P<=0.5 [ F false ]", "Rmin=? [ F x=1 ]"])
    shield = prism_safe.shield(problem, synthesis="careless", **options)
    assert shield.allowed({"x": 0}) == ["go"]


def test_z3_grows_a_memoryless_shield_where_there_is_no_constraint(tmp_path):
    (path := tmp_path / "model.prism").write_text(DEAD_END)
    problem = prism_safe.load(path, properties=["Rmin=? [ F x=1 ]"])
    shield = prism_safe.shield(problem, synthesis="smt", memoryless=True, timeout=60)
    assert (shield.allowed({"x": 0}), shield.locally_maximal) == (["go", "also"], True)
