"""Shields with a budget, on models that can be worked out by hand.

In `conflict.prism`, a leads to s=1 with 0.6 and b with 0.4. There c is bad with 0.6 and d with 0.4.
"""

import json
import pickle
from fractions import Fraction

import pytest

import prism_safe
from prism_safe.gym import PrismEnv, Shielded
from tests.surface import CONFLICT, COST, at_most, cli, entries_of, from_text, trap

GAMBLES = """
mdp
module m
  round : [0..3]; hit : bool;
  [gamble] round<3 -> 0.1 : (round'=round+1) & (hit'=true) + 0.9 : (round'=round+1);
  [pay]    round<3 -> (round'=round+1);
  [] round=3 -> true;
endmodule
label "bad" = hit;
label "goal" = round=3;
rewards "cost" [pay] true : 1; endrewards
rewards "nerves" [gamble] true : 2; endrewards
"""


def budget_shield(safety):
    return prism_safe.shield(trap("conflict", safety), budget=True)


def allowed_after(shield, problem, actions):
    """At each step of a run without a violation."""
    env = Shielded(PrismEnv(problem), shield, on_forbidden="raise")
    names = env.unwrapped.actions
    for seed in range(50):
        infos = [env.reset(seed=seed)[1]]
        for action in actions:
            if not infos[-1]["violated"]:
                infos.append(env.step(names.index(action))[4])
        if not infos[-1]["violated"]:
            return [
                {name for name, on in zip(names, info["action_mask"], strict=True) if on} for info in infos
            ]
    raise AssertionError("each run had a violation")


@pytest.mark.parametrize(
    ("safety", "first"),
    [
        (0.24, ["a", "b"]),
        ('P<0.24 [ F "bad" ]', ["b"]),
        ("P<=0.24-1e-30 [ F s=2 ]", ["b"]),
        (0.16, ["b"]),
    ],
)
def test_a_choice_is_allowed_just_if_a_safe_way_goes_on(safety, first):
    problem = trap("conflict", safety)
    assert allowed_after(budget_shield(safety), problem, []) == [set(first)]


def test_less_than_the_least_risk_is_infeasible():
    with pytest.raises(prism_safe.Infeasible, match=r"0\.16"):
        budget_shield('P<0.16 [ F "bad" ]')


def test_what_is_allowed_depends_on_the_budget():
    shield = budget_shield(0.3)
    assert shield.allowed({"s": 1}, budget=0.6) == ["c", "d"]
    assert shield.allowed({"s": 1}, budget=0.59) == ["d"]
    assert (shield.synthesis, shield.risk, round(shield.best_inside, 9)) == ("budget", 0.3, 2.8)
    assert pickle.loads(pickle.dumps(shield)).allowed({"s": 1}, budget=0.6) == ["c", "d"]


@pytest.mark.parametrize("budget", [None, -1, "much", (0.1, 0.2), float("nan")])
def test_the_budget_has_to_be_named(budget):
    with pytest.raises(prism_safe.Error, match="give budget="):
        budget_shield(0.3).allowed({"s": 1}, budget=budget)


def test_it_remembers_the_risk_that_was_taken():
    """One gamble in any round keeps 0.1. A shield without a budget has to pick the round."""
    problem = from_text(GAMBLES, at_most(0.1), COST)
    shield, both = prism_safe.shield(problem, budget=True), {"gamble", "pay"}
    assert allowed_after(shield, problem, ["pay", "pay"]) == [both] * 3
    assert allowed_after(shield, problem, ["gamble", "pay"]) == [both, {"pay"}, {"pay"}]


def test_a_budget_that_was_shown_as_a_float_covers_what_it_did():
    problem = from_text(GAMBLES.replace("0.1 :", "1/3 :").replace("0.9 :", "2/3 :"), at_most("1/3"), COST)
    shield = prism_safe.shield(problem, budget=True)
    budget = Shielded(PrismEnv(problem), shield).reset(seed=0)[1]["budget"]
    assert shield.allowed({"round": 0, "hit": False}, budget=budget) == ["gamble", "pay"]


def test_a_region_that_is_hardly_ever_left_does_not_stop_it():
    """The walk drifts to the middle, and by symmetry ends in the hazard with 1/2."""
    text = """mdp module m x:[0..140] init 70; s:[0..2];
      [safe] s=0 -> 0.99:(s'=2) + 0.01:(s'=1)&(x'=0);
      [in] s=0 -> (s'=1);
      [w] s=1 & x>0 & x<70 -> 0.7:(x'=x+1) + 0.3:(x'=x-1);
      [w] s=1 & x=70 -> 0.5:(x'=x+1) + 0.5:(x'=x-1);
      [w] s=1 & x>70 & x<140 -> 0.7:(x'=x-1) + 0.3:(x'=x+1);
      [w] s=1 & (x=0|x=140) -> (s'=2)&(x'=70);
      [w] s=2 -> true; endmodule"""
    shield = prism_safe.shield(from_text(text, "P<=0.1 [F s=1&x=0]", "Tmin=? [F s=2]"), budget=True)
    assert [row["budget"] for row in shield.rows()[:2]] == pytest.approx([0.01, 0.5])


def test_each_constraint_has_a_budget():
    problem = from_text(GAMBLES, at_most(0.5), 'R{"nerves"}<=2 [ F "goal" ]', COST)
    shield = prism_safe.shield(problem, budget=True)
    assert Shielded(PrismEnv(problem), shield).reset(seed=0)[1]["budget"] == (0.5, 2)
    assert shield.allowed({"round": 0, "hit": False}, budget=(0.5, 1.9)) == ["pay"]


def test_the_budget_can_be_observed():
    problem = trap("conflict", 0.3)
    env = Shielded(PrismEnv(problem), budget_shield(0.3), observe_budget=True)
    observation, info = env.reset(seed=0)
    assert observation["budget"].tolist() == pytest.approx([0.3]) and info["budget"] == 0.3
    assert observation in env.observation_space and env.step(0)[0] in env.observation_space
    with pytest.raises(prism_safe.Error, match="needs a shield with a budget"):
        Shielded(PrismEnv(problem), prism_safe.shield(problem), observe_budget=True)


def _more_to_start_with(entries):
    budget = entries[0]["budget"][0]
    budget["start"] = str(Fraction(budget["start"]) * 2)


def _no_risk_ahead(entries):
    for entry in entries:
        entry["bound"] = "0"


def _always_allowed(entries):
    for entry in entries:
        entry["c"], entry["more"] = entry["c"] + entry["more"], []


def _beyond_any_budget(entries):
    scale = int(entries[0]["budget"][0]["scale"])
    entries[-1] |= {"bound": "2", "levels": [[str(2 * scale)] * 2]}


@pytest.mark.parametrize("forge", [_beyond_any_budget, _more_to_start_with, _no_risk_ahead, _always_allowed])
def test_a_forged_file_is_refuted(tmp_path, forge):
    problem = trap("conflict", 0.3)
    entries, path = entries_of(budget_shield(0.3), tmp_path)
    assert prism_safe.verify(path, problem)
    assert prism_safe.Shield.load(path, problem).allowed({"s": 1}, budget=0.6) == ["c", "d"]
    forge(entries)
    path.write_text(json.dumps(entries))
    assert not prism_safe.verify(path, problem)
    with pytest.raises(prism_safe.Error, match="no shield for this problem"):
        prism_safe.Shield.load(path, problem)


def test_it_is_refuted_for_a_lower_bound(tmp_path):
    assert not prism_safe.verify(entries_of(budget_shield(0.3), tmp_path)[1], trap("conflict", 0.29))


@pytest.mark.parametrize(
    "options",
    [
        ["--randomized"],
        ["--memoryless"],
        ["--require", "a"],
        ["--synthesis", "smt"],
        ["--export-shield", "shield.csv"],
        ["--export-shield", "shield.drn"],
    ],
)
def test_what_does_not_go_with_it_is_refused_by_name(options, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ended = cli("shield", CONFLICT, "--budget", *options)
    assert ended.code == 2 and "budget" in ended.err and any(word in ended.err for word in options)


def test_the_risk_if_allowed_is_the_budget_that_an_action_needs():
    shield = prism_safe.shield(prism_safe.load(CONFLICT), budget=True)
    assert shield.risk_if_allowed({"s": 0}, "a") == pytest.approx(0.6 * 0.4)
    assert shield.risk_if_allowed({"s": 1}, "c") == pytest.approx(0.6)
    assert "needs:\n  c in (s=1): 0.6" in cli("shield", CONFLICT, "--budget", "--risk-if-allowed", "c").out
    riskless = prism_safe.shield(trap("loitering", 0), budget=True)
    assert riskless.risk_if_allowed({"s": 0}, "patrol") == pytest.approx(1e-7)
