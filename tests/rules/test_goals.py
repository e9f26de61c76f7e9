"""A co-safe formula as the goal of an episode. The references are by hand, or models with the memory written in."""

import json

import pytest

import prism_safe
from prism_safe.gym import PrismEnv, Shielded
from tests.language.texts import refusal
from tests.surface import from_text

# The key is at 0, the door at 3, and 4 is a pit. A leap goes two steps east, or into the pit.
HALL = """mdp module m x:[0..4] init 2; {declared}
  [west] x>0 & x<4 -> (x'=x-1){update};
  [east] x<3 -> 0.5:(x'=x+1){update} + 0.5:(x'=x){update};
  [leap] x<2 -> 0.9:(x'=x+2){update} + 0.1:(x'=4){update};
  [lie] x=4 -> true; endmodule
label "key" = x=0; label "door" = x=3; label "pit" = x=4;
rewards "effort" [east] true:1; [west] true:1; [leap] true:1; endrewards rewards "leaps" [leap] true:1; endrewards"""
PLAIN = HALL.format(declared="", update="")
COUNTED = HALL.format(declared="k:bool;", update="&(k'=k | x=0)")
GOAL, BY_HAND = '[ F ("key" & F "door") ]', '[ F k & "door" ]'
ERRAND = f'R{{"effort"}}min=? {GOAL}'


@pytest.mark.parametrize(
    ("goal", "steps"),
    [
        (GOAL, 2 + 6),
        ('[ (F "key") & (F "door") ]', 2 + 3),
        ('[ !"door" U ("key" & F "door") ]', 2 + 6),
        ('[ (F "key") | (F "door") ]', 2),
        ('[ F ("key" & X (x=1 | x!=1)) ]', 2),  # whatever follows the key will do
        ("[ X X x=0 ]", 2),
    ],
)
def test_optima_by_hand(goal, steps, tmp_path):
    problem = from_text(PLAIN, f"Tmin=? {goal}")
    result = prism_safe.solve(problem, gap=1e-7)
    assert (result.status, result.upper) == ("optimal", pytest.approx(steps))
    result.scheduler.save(tmp_path / "best.json")
    assert prism_safe.verify(tmp_path / "best.json", problem)


@pytest.mark.parametrize("command", [prism_safe.solve, prism_safe.learn])
@pytest.mark.parametrize(
    "constraint",
    ['P<=0.05 [ F "pit" ]', 'R{"leaps"}<=0.5 GOAL', "P>=0.7 [ G (x=1 => X x!=1) ]"],
)
def test_with_a_failure_cost_and_a_constraint(command, constraint, tmp_path):
    problem, reference = (
        from_text(text, f'R{{"effort"}}min=? {goal}', constraint.replace("GOAL", goal))
        for text, goal in ((PLAIN, GOAL), (COUNTED, BY_HAND))
    )
    options = {"failure_cost": 5, "randomized": True, "gap": 1e-6}
    result = command(problem, **options)
    assert result.upper == pytest.approx(prism_safe.solve(reference, **options).upper, rel=1e-5)
    result.scheduler.save(tmp_path / "best.json")
    assert prism_safe.verify(tmp_path / "best.json", problem, failure_cost=5)


def test_a_cost_constraint_may_spell_the_goal_in_another_way():
    problem = from_text(PLAIN, 'Tmin=? [ (F "key") & (F "door") ]', 'R{"leaps"}<=0 [ (F x=3) & !(G x>0) ]')
    assert prism_safe.solve(problem).upper == pytest.approx(5)


def test_a_wrong_order_fails_at_a_price():
    problem = from_text(
        PLAIN, 'Tmin=? [ !"door" U "key" ]'
    )  # to try the door takes two steps, as the key does
    assert prism_safe.solve(problem, failure_cost=0, forbid="west:x=1").upper == pytest.approx(2)


def test_what_does_not_go_with_such_a_goal():
    ordered = from_text(PLAIN, 'Tmin=? [ !"door" U ("key" & F "door") ]')
    assert "depends on the past in state" in refusal(prism_safe.solve, ordered, failure_cost=1)
    assert "has to end where the episode does" in refusal(from_text, PLAIN, ERRAND, 'R{"leaps"}<=1 [ C ]')
    assert prism_safe.solve(from_text(PLAIN, 'Tmin=? [ F ("pit" & F "door") ]')).status == "infeasible"


def test_an_environment_ends_at_the_good_prefix():
    problem = from_text(PLAIN, ERRAND)
    env = Shielded(PrismEnv(problem), prism_safe.shield(problem))
    env.action_space.seed(0)
    for seed in range(10):
        env.reset(seed=seed)
        has_key = terminated = False
        while not terminated:
            (x,), _, terminated, truncated, _ = env.step(env.action_space.sample())
            has_key |= x == 0
            assert (terminated, truncated) == (has_key and x == 3, False)


def test_an_environment_goes_on_in_a_sink_while_that_can_complete_the_goal():
    text = "mdp module m s:[0..2]; [a] s=0 -> (s'=1); [b] s=0 -> (s'=2); [a] s>0 -> true; endmodule"
    env = PrismEnv(from_text(text, "Tmin=? [ F G<=2 s=1 ]"))
    for first, endings in (0, [(False, False), (False, False), (True, False)]), (1, [(False, True)]):
        env.reset(seed=0)
        assert [env.step(first)[2:4] for _ in endings] == endings


def test_learning_in_an_environment():
    problem = from_text(PLAIN, ERRAND)
    result = prism_safe.learn(problem, environment=PrismEnv(problem), cost_lower=0.5, cost_upper=2, gap=1e-6)
    assert result.upper == pytest.approx(8)


def test_a_lookup_takes_the_state_of_the_goal_as_it_is_named():
    shield = prism_safe.shield(from_text(PLAIN, 'Tmin=? [ F ("key" & X "key") ]'))
    assert shield.allowed({"x": 0, "_rule": 1}, phase=0) == ["east"]


def test_verify_does_not_take_the_door_for_the_goal(tmp_path):
    problem = from_text(PLAIN, ERRAND)
    prism_safe.solve(problem).scheduler.save(path := tmp_path / "best.json")
    entries = json.loads(path.read_text())
    last = next(entry for entry in entries if entry["s"] == {"x": 2, "_rule": 1})
    path.write_text(json.dumps([last | {"s": {"x": 2, "_rule": 0}}]))
    assert "there is no entry for state (x=3)" in prism_safe.verify(path, problem).reason


def test_a_checkpoint_knows_its_goal(tmp_path):
    prism_safe.learn(from_text(PLAIN, "Tmin=? [ F (x=0 & F x=3) ]"), checkpoint=tmp_path / "run")
    with pytest.raises(prism_safe.Error, match="performance property"):
        prism_safe.learn(from_text(PLAIN, "Tmin=? [ F (x=3 & F x=0) ]"), checkpoint=tmp_path / "run")
