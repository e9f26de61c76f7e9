"""A game in tables, exports and environments. In `gate.prism`, all values can be worked out by hand."""

import json
import runpy

import pytest
from gymnasium.utils.env_checker import check_env

import prism_safe
from prism_safe import Error
from prism_safe.gym import PrismEnv, Shielded
from prism_safe.gym.adversary import AgainstShield
from prism_safe.gym.translation import GymSystem
from prism_safe.model.names import find_choice
from prism_safe.shields.runtime import locate
from tests.opposed import Case, allowed_in
from tests.surface import ROOT, entries_of, from_text

GATE = ROOT / "tests" / "data" / "formats" / "gate.prism"


@pytest.fixture(scope="module")
def gate():
    return prism_safe.load(GATE)


def play(env, *names):
    env.reset(seed=0)
    return [env.step(env.unwrapped.actions.index(name))[4] for name in names][-1]


def test_a_scheduler_says_nothing_of_the_other_players_turns(gate, tmp_path):
    scheduler = prism_safe.solve(gate).scheduler
    assert {row["action"] for row in scheduler.rows()} == {"window", "run", "go"}
    with pytest.raises(Error, match="it is the turn of guard, and the scheduler chooses only for thief"):
        scheduler.distribution({"s": 2})
    for suffix in "txt", "csv", "drn":
        scheduler.save(tmp_path / f"best.{suffix}")
    assert "(2)" not in (tmp_path / "best.txt").read_text()
    assert "\n2," not in (tmp_path / "best.csv").read_text()
    induced = prism_safe.load(tmp_path / "best.drn", properties=['Pmax=? [ F "violated" ]'])
    assert prism_safe.solve(induced).lower == pytest.approx(0.1 + 0.9 * 0.25)


def test_a_shield_counts_and_restricts_only_the_agent(gate):
    shield, budgeted = prism_safe.shield(gate), prism_safe.shield(gate, budget=True)
    assert (shield.reachable_states, shield.allowed_choices, shield.enabled_choices) == (2, 3, 4)
    assert (budgeted.reachable_states, budgeted.allowed_choices, budgeted.enabled_choices) == (2, 4, 4)
    assert shield.allowed({"s": 2}) == budgeted.allowed({"s": 2}, budget=0) == ["listen", "nap"]
    assert shield.risk_if_allowed({"s": 0}, "door") == pytest.approx(0.4 + 0.6 * 0.25)
    assert budgeted.risk_if_allowed({"s": 0}, "door") == pytest.approx(0.4)


@pytest.mark.parametrize("kind", ["scheduler", "shield", "budget_shield"])
def test_a_file_that_restricts_the_other_player_is_refuted(gate, kind, tmp_path):
    entries = json.loads(GATE.with_name(f"game_{kind}.json").read_text())
    if kind == "scheduler":
        entries.append({"s": {"s": 2}, "m": 0, "c": [{"index": 5, "prob": 1}]})
    else:
        (entry,) = (one for one in entries if one["s"] == {"s": 2})
        entry["more"] = [entry["c"].pop(0)]
    (path := tmp_path / "forged.json").write_text(json.dumps(entries))
    assert "does not always allow action [listen]" in prism_safe.verify(path, gate).reason


def test_a_scheduler_that_never_gets_a_turn_is_an_empty_file(tmp_path):
    text = """smg player a [stay] endplayer player b [x], [y] endplayer module m s : [0..2];
        [x] s=0 -> 0.5:(s'=1) + 0.5:(s'=2); [y] s=0 -> true; [stay] s>0 -> true; endmodule"""
    (path := tmp_path / "empty.json").write_text("[]")
    assert prism_safe.verify(path, from_text(text, "<<a>> P<=0.5 [ F s=1 ]")).risk == 0.5
    assert not prism_safe.verify(path, from_text(text, "<<a>> P<0.5 [ F s=1 ]"))


def test_a_randomised_scheduler_and_shield_verify(tmp_path):
    problem = prism_safe.load(
        GATE, properties=['<<thief>> P<=0.2 [ F "seen" ]', 'R{"cost"}min=? [ F "goal" ]']
    )
    shield = prism_safe.shield(problem, randomized=True)
    for holder in prism_safe.solve(problem, randomized=True).scheduler, shield:
        assert prism_safe.verify(entries_of(holder, tmp_path)[1], problem)
    assert shield.risk_if_allowed({"s": 3}, "run") == pytest.approx(0.325)


def test_the_budget_is_the_least_that_the_other_player_may_have_left(gate, tmp_path):
    """Had the guard dozed, there would be enough left to run. The thief cannot know that."""
    shield = prism_safe.shield(gate, budget=True)
    shield.save(tmp_path / "guard.py")
    guard = runpy.run_path(tmp_path / "guard.py")["Guard"]()
    guard.reset({"s": 0})
    guard.step("door", {"s": 1})
    assert guard.allowed() == ["pass"] and guard.safety_confidence is None
    guard.step("pass", {"s": 3})
    assert guard.allowed() == ["walk"] and guard.budget == 0
    info = play(Shielded(PrismEnv(gate, adversary=lambda state, actions: "doze"), shield), "door", "pass")
    assert (info["budget"], info["adversary_action"], info["replaced"]) == (0, "doze", False)


def test_the_adversaries(gate):
    env = PrismEnv(gate)
    check_env(env, skip_render_check=True)
    assert sorted(env.actions) == ["door", "go", "pass", "run", "walk", "window"]
    assert [env.actions[i] for i in play(env, "door")["action_mask"].nonzero()[0]] == ["pass"]
    assert play(env, "door", "pass")["action"] == "look" and play(env, "window", "run")["replaced"]
    env, taken = PrismEnv(gate, adversary="random"), set()
    for seed in range(20):
        env.reset(seed=seed)
        taken.add([env.step(env.actions.index(name)) for name in ("door", "pass")][1][4]["action"])
    assert taken == {"look", "doze"}
    with pytest.raises(Error, match=r"returned 'run' in state \(s=1\); it has to return one of"):
        play(PrismEnv(gate, adversary=lambda state, actions: "run"), "door", "pass")
    with pytest.raises(Error, match='adversary has to be "worst"'):
        PrismEnv(gate, adversary="best")


@pytest.mark.parametrize("budget", [False, True])
def test_the_worst_adversary_knows_the_shield_that_it_faces(budget):
    """A shot harms even the safest agent with 0.1. A lure harms only one that takes the bait, but with 0.3."""
    text = """smg player a [bite], [leave], [end] endplayer player b [shoot], [lure] endplayer module m s : [0..3];
        [shoot] s=0 -> 0.1:(s'=2) + 0.9:(s'=3); [lure] s=0 -> (s'=1); [bite] s=1 -> 0.3:(s'=2) + 0.7:(s'=3);
        [leave] s=1 -> (s'=3); [end] s>1 -> true; endmodule"""
    problem = from_text(text, "<<a>> P<=0.3 [ F s=2 ]")
    env = PrismEnv(problem)
    assert (
        play(Shielded(env, prism_safe.shield(problem, budget=budget)), "pass")["adversary_action"] == "lure"
    )
    assert play(env, "pass")["action"] == "shoot"


def test_a_system_passes_and_hears_what_the_other_player_took(gate):
    class Silent(PrismEnv):
        def step(self, action):
            *result, _ = super().step(action)
            return *result, {}

    for env, is_told in (PrismEnv(gate), True), (Silent(gate), False):
        system = GymSystem(gate, env, None, None)
        turn = system.step(find_choice(gate.model, system.reset(0), "door"))[0]
        assert system.taken is None
        assert gate.model.valuation(system.step(-1)[0])["s"] in (3, 4)
        assert system.taken == (find_choice(gate.model, turn, "look") if is_told else None)


def test_a_turn_that_the_model_rules_out_is_an_error(gate):
    other = from_text(
        GATE.read_text().replace("0.4:(s'=4) + 0.6:(s'=3)", "(s'=5)"), '<<thief>> P<=1 [ F "seen" ]'
    )
    env = Shielded(
        PrismEnv(other, adversary=lambda state, actions: actions[0]), prism_safe.shield(gate, budget=True)
    )
    with pytest.raises(Error, match=r"moved to \(s=5\) after another player's turn in state \(s=1\)"):
        play(env, "door", "pass")


class Played(Case):
    """A random game in which the other player takes each of the `harmful` choices equally often."""

    def picks(self, allowed, node):
        if not (own := self.harmful.get(node)):
            return super().picks(allowed, node)
        rows = [self.corners[node[0]][i][0] for i in own]
        return [[{t: sum(row.get(t, 0) for row in rows) / len(rows) for t in set().union(*rows)}]]


def try_adversary(seed, folder):
    case = Played(seed, "game")
    problem, case.harmful = case.load(1), {}
    try:
        shield = prism_safe.shield(problem)
    except prism_safe.Infeasible:
        return False
    allowed, against = allowed_in(entries_of(shield, folder)[0]), AgainstShield(shield._table)
    worst = case.risk(allowed)
    for s, phase in allowed:
        names = against.actions(locate(problem, {"s": s}, phase)) if s in case.theirs else []
        case.harmful[s, phase] = [int(name[-1]) for name in names]
    assert case.risk(allowed) == worst
    return True


def test_with_the_riskiest_agent_the_worst_adversary_meets_the_risk_of_the_shield(tmp_path):
    assert sum(try_adversary(seed, tmp_path) for seed in range(10)) >= 5
