import runpy

import pytest

import prism_safe
from tests.surface import ROOT, from_text

EXAMPLES, LAKE = ROOT / "examples", ROOT / "tests" / "data" / "lake"
TRUE_EFFORT = 'rewards "effort" !over : 1 + col; [up] true : 1; endrewards'


def test_frozen_lake_ends_near_the_optimum():
    result = runpy.run_path(str(EXAMPLES / "frozen_lake.py"))["result"]
    assert result.status == "optimal" and result.risk <= 0.05
    assert result.lower == pytest.approx(0.233333, rel=0.01)  # by a linear program over the expected visits


def test_a_model_of_the_lake_learns_what_is_optimal_for_known_costs():
    result = runpy.run_path(str(LAKE / "frozen_lake.py"))["result"]
    texts = (LAKE / "frozen_lake.prism").read_text() + TRUE_EFFORT, 'P<=0.25 [ F "hole" ]'
    known = prism_safe.solve(from_text(*texts, 'R{"effort"}min=? [ F over ]'), gap=1e-6)
    assert result.status == "optimal" and result.upper == pytest.approx(known.upper, rel=1e-3)
    assert 3 / 17 <= result.risk <= 0.25  # at best, 14 of 17 crossings succeed


def test_the_shield_keeps_a_random_agent_near_the_bound(capsys):
    episodes = runpy.run_path(str(EXAMPLES / "random_agent.py"))["EPISODES"]
    without, shielded = (int(line.split(": ")[1].split()[0]) for line in capsys.readouterr().out.splitlines())
    assert shielded <= 0.2 * episodes and without >= 0.5 * episodes


def test_a_learner_in_lava_gap_gets_near_the_best_return_and_never_burns():
    names = runpy.run_path(str(EXAMPLES / "lava_gap.py"))
    assert names["burns"] == 0 and min(names["returns"][-10:]) > 0.9  # the best is 0.946 on average
    # The shield forbids the steps into the lava and no others, in every layout.
    env, safe, facing = names["env"].unwrapped, names["safe"], set()
    for seed in range(20):
        info, is_over = safe.reset(seed=seed)[1], False
        safe.action_space.seed(seed)
        while not is_over:
            is_lava = getattr(env.grid.get(*env.front_pos), "type", None) == "lava"
            assert info["action_mask"].tolist() == [1, 1, not is_lava, 1, 1, 1, 1]
            facing.add(is_lava)
            _, _, terminated, truncated, info = safe.step(safe.action_space.sample())
            is_over = terminated or truncated
    assert facing == {False, True}


def test_only_the_shield_for_the_game_holds_against_the_worst_janitor():
    names = runpy.run_path(str(EXAMPLES / "chased.py"))
    wary, lucky, caught = (count / names["EPISODES"] for count in names["counts"].values())
    assert max(wary, lucky) < 0.12 < caught  # the bound is 0.1, and three standard errors are 0.02
