"""Rules with each reader, each kind of nature, and each way to run a shield. The references are by hand."""

import json
import re
import runpy
import shlex
import shutil
from dataclasses import replace

import gymnasium
import numpy as np
import pytest

import prism_safe
from prism_safe.building.rules import automaton
from prism_safe.gym import PrismEnv, Shielded, from_env
from prism_safe.model.monitor import BROKEN, FIRST
from tests.language.texts import refusal
from tests.surface import ROOT, cli, from_text
from tests.test_monitors import COUNTED, PLAIN, TIME
from tests.test_reference_docs import blocks

MODELS = ROOT / "tests" / "data" / "rules"
COST = 'R{"cost"}min=? [ F "goal" ]'
ALARM = 'P>=0.9 [ G ("alarm" => F<=5 "ack") ]'
ONCE, BY_HAND = "P>=0.7 [ G (slip => X G !slip) ]", "P<=0.3 [ F slip & n=1 ]"


@pytest.mark.parametrize(
    ("model", "rule", "optimum"),  # Storm's, on models with a monitor written by hand
    [
        ("plant", ALARM, 17.33566621),
        ("marsh", 'P>=0.95 [ G ("wet" => X !"wet") ]', 12.72908465),
        ("marsh", 'P>=0.7 [ (F<=6 "post") & (G !"deep") ]', 12.47950596),
        ("marsh", 'P<=0.2 [ F ("wet" & X F<=2 "wet") ]', 12.18519978),
        ("depot", 'P>=0.8 [ (F "a") & (F "b") ]', 19.55064116),
    ],
)
def test_reference_optima(model, rule, optimum):
    problem = prism_safe.load(MODELS / f"{model}.prism", properties=[rule, COST])
    assert prism_safe.solve(problem, randomized=True, gap=1e-7).upper == pytest.approx(optimum, rel=1e-6)


def test_the_manual(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(MODELS / "plant.prism", tmp_path)
    assert [cli(*shlex.split(line)[1:]).code for line in blocks("rules", "sh")[0].splitlines()] == [0, 0]
    rows = re.findall(r"`(.*)` \| (Safe|Co-safe) \| (\d+) \|", (ROOT / "docs" / "rules.md").read_text())
    assert len(rows) == 10
    for formula, kind, states in rows:
        names = dict.fromkeys(re.findall(r'"\w+"', formula))
        labels = "".join(f"label {name} = mod(floor(s/{2**i}), 2)=1;" for i, name in enumerate(names))
        moves = "".join(f"[] true -> (s'={s});" for s in range(8))
        (monitor,) = from_text(
            f"mdp module m s:[0..7]; {moves} endmodule {labels}", f"P>=1 [ {formula} ]"
        ).monitors
        assert (len(monitor.table), monitor.must_succeed) == (int(states), kind == "Co-safe")


@pytest.mark.parametrize(
    "pair",
    [("P<=0.6 [ F slip ]", "P>=0.4 [ (G !slip) & (G x<9) ]"), ("P>=0.7 [ F slip ]", "P<=0.3 [ !(F slip) ]")],
)
def test_a_rule_that_is_one_until_needs_no_memory(pair):
    plain, rule = (prism_safe.solve(from_text(PLAIN, text, TIME)) for text in pair)
    assert (rule.upper, rule.risk) == pytest.approx((plain.upper, plain.risk))
    assert rule.scheduler.rows()[0] == plain.scheduler.rows()[0]


@pytest.mark.parametrize("command", [prism_safe.solve, prism_safe.learn])
@pytest.mark.parametrize("nature", ["none", "tolerance", "intervals", "from 0"])
def test_against_each_nature(command, nature, tmp_path):
    ends = {"intervals": "[0.4,0.6]:", "from 0": "[0,1]:"}.get(nature, "0.5:")
    problem, reference = (
        from_text(model.replace("0.5:", ends), text, TIME).with_tolerance(0.1 * (nature == "tolerance"))
        for model, text in ((PLAIN, ONCE), (COUNTED, BY_HAND))
    )
    result, expected = command(problem), prism_safe.solve(reference)
    assert result.upper == pytest.approx(expected.upper, rel=1e-3)
    result.scheduler.save(tmp_path / "best.json")
    assert prism_safe.verify(tmp_path / "best.json", problem).risk == pytest.approx(result.risk)


def test_learned_probabilities_beat_the_ranges_at_the_start():
    rule = "P>=0.55 [ G (slip => X G !slip) ]"
    problem = from_text(PLAIN.replace("0.5:", "[0.2,0.8]:"), rule, TIME)
    result = prism_safe.learn(problem, learn_probabilities=True, probability_depends_on=[], max_episodes=2000)
    assert result.upper < prism_safe.solve(problem).upper and result.risk <= 0.45


# After the fast way the guard may hold the agent for ever at s=2. That matters only if the stamp is still to get.
GATE = """smg player agent [fast], [slow], [go] endplayer player guard [hold], [free] endplayer
module m s:[0..5];
  [fast] s=0 -> 0.75:(s'=1) + 0.25:(s'=2); [slow] s=0 -> (s'=1); [go] s=1 -> (s'=2);
  [hold] s=2 -> true; [free] s=2 -> (s'=1); endmodule
rewards "cost" [slow] true:4; [fast] true:1; endrewards"""


@pytest.mark.parametrize(("bound", "cost"), [(0.75, 1), (0.8, 4)])
def test_in_a_game_what_the_other_player_can_withhold_is_missed(bound, cost, tmp_path):
    problem = from_text(GATE, f"<<agent>> P>={bound} [ F (s=1 & F s=2) ]", 'R{"cost"}min=? [ F s=2 ]')
    result = prism_safe.solve(problem)
    assert (result.upper, result.risk) == (pytest.approx(cost), pytest.approx(0.25 * (cost == 1)))
    for holder in result.scheduler, prism_safe.shield(problem, budget=True):
        holder.save(tmp_path / "file.json")
        assert prism_safe.verify(tmp_path / "file.json", problem)


def test_a_success_that_is_out_of_reach_needs_no_giving_up():
    problem = from_text(PLAIN, "P>=0.5 [ F (slip & X F slip) ]", TIME)
    result = prism_safe.solve(problem, memoryless=True)
    assert result.risk == pytest.approx(5 / 16) and "!" not in str(result.scheduler.rows())


def test_a_rule_with_a_total_that_may_settle(tmp_path):
    text = """mdp module m s:[0..2]; [wait] s=0 -> true; [go] s<2 -> (s'=s+1); [back] s=2 -> (s'=0); endmodule
    rewards [go] true:1; endrewards"""
    problem = from_text(text, "Rmin=? [ C ]", "P>=1 [ F (s=2 & X F s=2) ]")
    result = prism_safe.solve(problem)
    result.scheduler.save(tmp_path / "best.json")
    assert result.upper == pytest.approx(4) and prism_safe.verify(tmp_path / "best.json", problem)


@pytest.mark.parametrize("options", [{}, {"budget": True}, {"budget": True, "tolerance": 0.1}])
def test_a_shielded_agent_and_a_guard_agree_and_see_each_violation(options, tmp_path):
    problem = prism_safe.load(
        MODELS / "plant.prism", properties=[ALARM, 'P<=1 [ F ("rush" & X "rush") ]', COST]
    )
    prism_safe.shield(problem, **options).save(tmp_path / "shield.json")
    shield = prism_safe.Shield.load(tmp_path / "shield.json", problem)
    assert {"_rule1", "_rule2"} < shield.rows()[0].keys()
    shield.save(tmp_path / "guard.py")
    guard, env = runpy.run_path(str(tmp_path / "guard.py"))["Guard"](), Shielded(PrismEnv(problem), shield)
    names, actions, late = env.unwrapped.variables, env.unwrapped.actions, 0
    for seed in range(100):
        observation, info = env.reset(seed=seed)
        guard.reset(dict(zip(names, observation.tolist(), strict=True)))
        seen, terminated = [], False
        while not terminated:
            allowed = [actions[i] for i in np.flatnonzero(info["action_mask"])]
            assert set(guard.allowed()) == set(allowed)
            action = min(allowed, key=["close", "rush", "work", "page", "visit"].index)
            observation, _, terminated, _, info = env.step(actions.index(action))
            guard.step(action, dict(zip(names, observation.tolist(), strict=True)))
            seen.append(info["labels"])
        is_late = any(
            "alarm" in one and "ack" not in set().union(*seen[i : i + 6]) for i, one in enumerate(seen)
        )
        assert is_late == (info["phase"] % 10 in (1, 5)) or info["phase"] == 4
        assert info["violated"] >= is_late
        late += is_late
    assert late <= 20


def steps(state):
    x = state["x"]
    return {"dry": [(1, {"x": x + 1}, 0, x == 3)], "wet": [(1, {"x": x + 1}, 1, x == 3)]}


@pytest.mark.parametrize(
    ("rule", "horizon", "best"),
    [
        ('G ("wet" => X !"wet")', None, 2),
        ('G ("wet" => X !"wet")', 3, 1),  # a last step that is wet goes on for ever
        ('G ("wet" => X (!"wet" | "done"))', 3, 2),
        ('G ("wet" => F<=2 !"wet")', None, 2),
        ('G ("wet" => F<=2 (!"wet" | "done"))', None, 3),
        ('F ("wet" & X (!"wet" & X !"wet"))', 3, 2),
        ('F ("done" & X !"wet")', 2, 1),
    ],
)
def test_an_episode_of_a_function(rule, horizon, best, tmp_path):
    labels = {"wet": lambda step: step.action == "wet"}
    problem = prism_safe.from_function(
        {"x": 0}, steps, labels=labels, properties=[f"P>=1 [ {rule} ]"], horizon=horizon
    )
    result = prism_safe.solve(problem)
    result.scheduler.save(tmp_path / "best.json")
    assert result.lower == pytest.approx(best) and prism_safe.verify(tmp_path / "best.json", problem)


def test_the_labels_of_an_environment():
    env = gymnasium.make("FrozenLake-v1", is_slippery=False, max_episode_steps=12)
    labels = {"down": lambda step: step.action == 1}
    problem = from_env(env, labels=labels, properties=['P>=1 [ G ("down" => X !"down") ]'])
    assert prism_safe.solve(problem).lower == pytest.approx(1)
    safe = Shielded(env, prism_safe.shield(problem))
    safe.reset(seed=0)
    assert [safe.step(1)[4]["replaced"] for _ in range(2)] == [False, True]


def test_a_goal_in_an_environment():
    env = gymnasium.make("FrozenLake-v1", is_slippery=False, max_episode_steps=12)
    labels = {"key": lambda step: step.successor == 2, "home": lambda step: step.successor == 0}
    errand = 'F ("key" & F "home")'
    assert '(F "done")' in refusal(from_env, env, labels=labels, properties=[f"Tmin=? [ {errand} ]"])
    endless = from_env(env, labels=labels, properties=[f"Tmin=? [ {errand} ]"], horizon=float("inf"))
    assert prism_safe.solve(endless).upper == pytest.approx(4)
    simulated = PrismEnv(from_env(env, labels=labels, properties=[f'Tmin=? [ ({errand}) | (F "done") ]']))
    for actions, ending in ("2200", (True, False)), ("0" * 12, (False, True)):
        simulated.reset(seed=0)
        *earlier, last = (simulated.step(simulated.actions.index(name))[2:4] for name in actions)
        assert (set(earlier), last) == ({(False, False)}, ending)


def test_drn_and_jani(tmp_path):
    """In both, a fair coin is tossed for ever."""
    rows = "".join(
        f"state {s} {name}\n\taction toss\n\t\t0 : 0.5\n\t\t1 : 0.5\n" for s, name in enumerate(["init", "h"])
    )
    header = "@type: MDP\n@parameters\n\n@reward_models\n\n@nr_states\n2\n@nr_choices\n2\n@model\n"
    (tmp_path / "coin.drn").write_text(header + rows)
    sides = [
        {"location": "l", "probability": {"exp": 0.5}, "assignments": [{"ref": "h", "value": side}]}
        for side in (False, True)
    ]
    coin = {"name": "coin", "locations": [{"name": "l"}], "initial-locations": ["l"]}
    model = {
        "jani-version": 1,
        "name": "coin",
        "type": "mdp",
        "variables": [{"name": "h", "type": "bool", "initial-value": False}],
        "automata": [coin | {"edges": [{"location": "l", "destinations": sides}]}],
        "system": {"elements": [{"automaton": "coin"}]},
    }
    (tmp_path / "coin.jani").write_text(json.dumps(model))
    for name, h in ("coin.drn", '"h"'), ("coin.jani", "h"):
        problem = prism_safe.load(
            tmp_path / name, properties=[f"Tmin=? [ F ({h} & X {h}) ]", f"P<=0.4 [ F<=2 ({h} & X {h}) ]"]
        )
        result = prism_safe.solve(problem)
        assert (result.upper, result.risk) == (pytest.approx(6), pytest.approx(3 / 8))


def test_a_wrong_translation_cannot_confirm_an_unsafe_file(tmp_path, monkeypatch):
    right = automaton.progressed
    with monkeypatch.context() as patch:  # the second slip is overlooked
        patch.setattr(
            automaton, "progressed", lambda *parts: np.where((t := right(*parts)) == BROKEN, FIRST, t)
        )
        wrong = from_text(PLAIN, ONCE, TIME)
    result = prism_safe.solve(wrong)
    result.scheduler.save(path := tmp_path / "best.json")
    assert (
        result.upper == pytest.approx(4) and "violates the formula" in prism_safe.verify(path, wrong).reason
    )
    assert not prism_safe.verify(path, from_text(PLAIN, ONCE, TIME))


def test_a_goal_that_ends_too_early_is_found_out(tmp_path):
    problem = from_text(PLAIN, "Tmin=? [ F (x=1 & F x=3) ]")
    monitor = problem.objective.goal_monitor
    early = replace(monitor, table=np.where(monitor.table > FIRST, 0, monitor.table))
    wrong = problem.with_objective(replace(problem.objective, goal_monitor=early))
    prism_safe.solve(wrong).scheduler.save(path := tmp_path / "best.json")
    assert "violates the formula" in prism_safe.verify(path, wrong).reason


def test_a_forged_state_of_the_monitor_does_not_help(tmp_path):
    """A scheduler that always runs claims that it has never slipped, or in each entry that it has."""
    problem = from_text(PLAIN, ONCE, TIME)
    prism_safe.solve(from_text(PLAIN, ONCE.replace("0.7", "0"), TIME)).scheduler.save(
        path := tmp_path / "all.json"
    )
    entries = json.loads(path.read_text())
    assert "which breaks" in prism_safe.verify(path, problem).reason
    for forged in 0, 1:
        path.write_text(json.dumps([entry | {"s": entry["s"] | {"_rule": forged}} for entry in entries]))
        assert not prism_safe.verify(path, problem)


@pytest.mark.parametrize(
    ("rule", "words"),
    [
        ("P>=0.5 [ G (x=1 => X x=2) ]", "always holds, so the rule is never violated"),
        ("P<=0.5 [ F (x=2 & F x=1) ]", "never holds, so the rule is never violated"),
        ("P>=0.5 [ F (x=1 & F x=3) ]", "always holds, so the rule is never violated"),
        ("P>=0.5 [ G (x=1 => X x=3) ]", "never holds, so the rule is always violated"),
        ("P>=0.5 [ F (x=2 & F x=1) ]", "never holds, so the rule is always violated"),
        (ONCE, None),
    ],
)
def test_the_notice_on_a_foregone_verdict(rule, words, caplog):
    prism_safe.solve(from_text(PLAIN, rule, TIME))
    assert words in caplog.text if words else "violated" not in caplog.text
