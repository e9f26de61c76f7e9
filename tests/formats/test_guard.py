"""The exported guard. `budget_trials.py` also compares it with `Shielded` on random problems."""

import runpy

import gymnasium
import pytest

import prism_safe
from prism_safe.gym import Shielded, from_env
from tests.surface import COST, at_most, finish, from_text, python, trap

ALONE = """
import sys
sys.path.insert(0, sys.argv[1])
from guard import Guard
guard = Guard()
guard.reset({"s": 0})
print(guard.allowed())
guard.step("a", {"s": 1})
print(guard.allowed(), round(guard.budget, 6))
"""


def exported(shield, folder):
    shield.save(path := folder / "guard.py")
    return runpy.run_path(path)


def test_it_runs_without_any_package(tmp_path):
    """After a, 0.06 more than d needs is left for 0.6 of the runs."""
    prism_safe.shield(trap("conflict", 0.3), budget=True).save(tmp_path / "guard.py")
    ended = finish(python("-I", "-S", "-c", ALONE, tmp_path))
    assert ended.out.splitlines() == ["['a', 'b']", "['d'] 0.5"], ended.err


def test_what_voids_the_guarantee_is_an_error(tmp_path):
    names = exported(prism_safe.shield(trap("conflict", 0.3), require="a"), tmp_path)
    guard, error = names["Guard"](), names["GuardError"]
    with pytest.raises(error, match="reset"):
        guard.allowed()
    with pytest.raises(error, match="cannot start"):
        guard.reset({"s": 1})
    guard.reset({"s": 0})
    guard.step("a", {"s": 1})
    with pytest.raises(error, match="forbids 'c'"):
        guard.step("c", {"s": 4})
    assert guard.choose("c") == "d" and guard.budget is None
    with pytest.raises(error, match="rules out"):
        guard.step("d", {"s": 3})


def test_names_stay_data(tmp_path):
    text = """mdp module m __import__ : [0..1]; [lambda] __import__=0 -> (__import__'=1); [exit] __import__=1 -> true;
    endmodule label "bad" = false; label "goal" = __import__=1; rewards "cost" true : 1; endrewards"""
    guard = exported(prism_safe.shield(from_text(text, at_most(0.1), COST)), tmp_path)["Guard"]()
    guard.reset({"__import__": 0})
    assert guard.allowed() == ["lambda"]
    assert "__import__" not in (tmp_path / "guard.py").read_text().partition("_DATA = (")[0]


def test_it_follows_an_environment_as_the_wrapper_does(tmp_path):
    env = gymnasium.make("FrozenLake-v1")
    holes = env.unwrapped.desc.flat
    problem = from_env(env, hazard=lambda s, a, t, r: holes[t] == b"H", risk=0.1, horizon=25)
    shield = prism_safe.shield(problem, budget=True)
    guard, env, blocked = exported(shield, tmp_path)["Guard"](seed=0), Shielded(env, shield), 0
    for seed in range(20):
        (state, info), is_over = env.reset(seed=seed), False
        guard.reset({"state": state})
        while not is_over:
            assert guard.allowed() == [str(a) for a in range(4) if info["action_mask"][a]]
            assert guard.budget == info["budget"]
            blocked += len(guard.allowed()) < 4
            action = guard.choose("2")
            state, _, terminated, truncated, info = env.step(int(action))
            guard.step(action, {"state": state})
            is_over = terminated or truncated
    assert blocked
