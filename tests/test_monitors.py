"""A monitor with memory works in every command. The references are models with that memory written in by hand."""

import json
import runpy
from dataclasses import replace

import numpy as np
import pytest

import prism_safe
from prism_safe.gym import PrismEnv, Shielded
from prism_safe.model.monitor import BROKEN, FIRST, KEPT, Monitor
from tests.surface import from_text

# Each leg may be hurried, which slips with 1/2. `n` is the memory by hand: it counts the slips before this state.
ROAD = """mdp module m x:[0..4]; slip:bool; {declared}
  [walk] x<4 -> (x'=x+1)&(slip'=false){update};
  [run] x<4 -> 0.5:(x'=x+1)&(slip'=false){update} + 0.5:(x'=x+1)&(slip'=true){update};
  [end] x=4 -> (slip'=false){update}; endmodule
rewards "time" [walk] true:3+x/8; [run] true:1; endrewards"""
TIME = 'R{"time"}min=? [ F x=4 ]'
PLAIN = ROAD.format(declared="", update="")
COUNTED = ROAD.format(declared="n:[0..1];", update="&(n'=slip ? 1 : n)")


def with_table(text, table, **fields):
    """The problem on `PLAIN` whose constraint has this table, which reads 1 where there is a slip."""
    problem = from_text(PLAIN, text, TIME)
    monitor = Monitor(problem.model.where("slip").astype(np.int8), np.array(table), **fields)
    return problem.with_constraints((replace(problem.constraints[0], monitor=monitor),))


def twice(bound=0.3, **fields):
    return with_table(f"P<={bound} [ F slip ]", [[FIRST, FIRST + 1], [FIRST + 1, BROKEN]], **fields)


@pytest.mark.parametrize("bound", [0, 0.3, 0.6])
@pytest.mark.parametrize("randomized", [False, True])
@pytest.mark.parametrize("horizon", [None, 3])
def test_the_optimum_is_that_of_the_model_with_the_memory(bound, randomized, horizon, tmp_path):
    within = "" if horizon is None else f"<={horizon}"
    reference = from_text(COUNTED, f"P<={bound} [ F{within} slip & n=1 ]", TIME)
    expected = prism_safe.solve(reference, randomized=randomized, gap=1e-7)
    problem = twice(bound, horizon=horizon)
    for command in prism_safe.solve, prism_safe.learn:
        result = command(problem, randomized=randomized, gap=1e-7)
        assert (result.status, result.upper) == ("optimal", pytest.approx(expected.upper, rel=1e-6))
        result.scheduler.save(tmp_path / "best.json")
        assert prism_safe.verify(tmp_path / "best.json", problem).risk == pytest.approx(result.risk)


def test_a_step_bound_can_be_written_as_a_table():
    counting = [[FIRST + 1, BROKEN], [FIRST + 2, BROKEN], [KEPT, BROKEN]]
    # By hand: every leg is run, except the second if the first did not slip.
    for problem in with_table("P<=0.5 [ F slip ]", counting), from_text(PLAIN, "P<=0.5 [ F<=2 slip ]", TIME):
        assert prism_safe.solve(problem).upper == pytest.approx(3 + (1 + 3.125) / 2)


def test_a_success_that_takes_two_slips():
    problem = with_table("P<=0.5 [ F slip ]", [[FIRST, FIRST + 1], [FIRST + 1, KEPT]], must_succeed=True)
    result = prism_safe.solve(problem)
    assert (result.upper, result.risk) == (pytest.approx(4), pytest.approx(5 / 16))


@pytest.mark.parametrize("options", [{}, {"budget": True}, {"tolerance": 0.1}])
def test_a_shield_lets_an_agent_run_until_it_has_slipped(options, tmp_path):
    problem = twice(0)
    prism_safe.shield(problem, **options).save(tmp_path / "shield.json")
    shield = prism_safe.Shield.load(tmp_path / "shield.json", problem)
    shield.save(tmp_path / "guard.py")
    shield.report(tmp_path / "shield.html")
    guard, env = runpy.run_path(str(tmp_path / "guard.py"))["Guard"](), Shielded(PrismEnv(problem), shield)
    for seed in range(10):
        (x, slip), info = env.reset(seed=seed)
        guard.reset({"x": x, "slip": slip})
        has_slipped = False
        while x < 4:
            assert set(guard.allowed()) == ({"walk"} if has_slipped else {"walk", "run"})
            (x, slip), _, _, _, info = env.step(env.unwrapped.actions.index("run"))
            assert info["replaced"] == has_slipped
            guard.step("walk" if has_slipped else "run", {"x": x, "slip": slip})
            has_slipped |= bool(slip)


def test_the_monitor_is_one_more_variable():
    shield = prism_safe.shield(twice(0))
    assert shield.rows()[0] == {"x": 0, "slip": False, "_rule": 0, "phase": 0, "action": "walk"}
    assert shield.allowed({"x": 2, "slip": False, "_rule": 0}, phase=0) == ["walk", "run"]
    assert shield.allowed({"x": 2, "slip": False, "_rule": 1}, phase=0) == ["walk"]
    broken = prism_safe.shield(twice(0.9))  # a monitor that is decided remembers nothing
    assert broken.allowed({"x": 3, "slip": False, "_rule": 1}, phase=1) == ["walk", "run"]
    with pytest.raises(prism_safe.Error, match="pass phase="):
        shield.allowed({"x": 2, "slip": False, "_rule": 1})
    with pytest.raises(prism_safe.Error, match="'_rule', from 0 to 1"):
        shield.allowed({"x": 2, "slip": False}, phase=0)


def test_verify_runs_the_monitor_itself(tmp_path):
    prism_safe.shield(twice(0)).save(path := tmp_path / "shield.json")
    entries = json.loads(path.read_text())
    for entry in entries:
        entry["s"]["_rule"] = 1 - entry["s"]["_rule"]
    path.write_text(json.dumps(entries))
    assert "there is no entry" in prism_safe.verify(path, twice(0)).reason


def test_a_checkpoint_knows_its_monitor(tmp_path):
    prism_safe.learn(twice(), checkpoint=tmp_path / "run")
    in_a_row = with_table("P<=0.3 [ F slip ]", [[FIRST, FIRST + 1], [FIRST, BROKEN]])
    with pytest.raises(prism_safe.Error, match="safety property"):
        prism_safe.learn(in_a_row, checkpoint=tmp_path / "run")
