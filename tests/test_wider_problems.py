"""Rewards, probabilities, several constraints, horizons, failure costs and several starts, with values by hand.

On the ledge, dashing ends the run at once and falls with 0.3. Creeping takes two steps and falls with 0.0396.
So a mix that dashes with the probability 0.0604 / 0.2604 falls with 0.1.
"""

import json
import math

import pytest
import stormpy

import prism_safe
from prism_safe.gym import PrismEnv, Shielded
from tests.surface import ROOT, cli, entries_of, from_text

MODELS = ROOT / "tests" / "data" / "objectives"
DASH = 0.0604 / 0.2604
FALLS, POINTS, EFFORT = (
    'P<=0.1 [ F "fallen" ]',
    'R{"points"}max=? [ F at>=2 ]',
    'R{"effort"}min=? [ F at>=2 ]',
)
ENDS = '[ F "goal" | "crash" ]'
TWO_BOUNDS = f'R{{"energy"}}min=? {ENDS}', 'P<=0.08 [ F "crash" ]', 'P<=0.15 [ F "seen" ]'
WAITING = """mdp module m s : [0..2];
[wait] s=0 -> true; [dash] s=0 -> 0.7:(s'=1) + 0.3:(s'=2); [end] s>0 -> true; endmodule"""
ROUND = """mdp module m s : [0..3];
[up] s=0 -> (s'=1); [on] s=1 -> (s'=2); [back] s=2 -> (s'=0); [out] s<3 -> (s'=3); endmodule
rewards "r" [up] true : 0.1; [on] true : 0.2; [back] true : BACK; endrewards"""
TWO_STARTS = """mdp module m s : [0..3];
[walk] s<2 -> (s'=2); [run] s=0 -> 0.8:(s'=2) + 0.2:(s'=3); [run] s=1 -> 0.6:(s'=2) + 0.4:(s'=3); [end] s>1 -> true;
endmodule init s<2 endinit rewards "r" [walk] true : 5; [run] true : 1; endrewards"""


def load(name, *properties, **options):
    return prism_safe.load(MODELS / f"{name}.prism", properties=properties, **options)


def arguments(name, *properties):
    return MODELS / f"{name}.prism", *(word for text in properties for word in ("--prop", text))


def assert_optimum(result, value):
    assert result.status == "optimal"
    assert result.lower - 1e-12 <= value <= result.upper + 1e-12
    assert result.upper - result.lower <= 1e-6 * abs(value) + 1e-9


@pytest.mark.parametrize("command", [prism_safe.solve, prism_safe.learn])
@pytest.mark.parametrize(
    ("properties", "randomized", "deterministic"),
    [
        ((POINTS, FALLS), 7 * DASH + 1.98 * (1 - DASH), 1.98),
        ((POINTS,), 7, 7),
        ((EFFORT, 'P>=0.9 [ !"fallen" U "home" ]'), DASH + 5.94 * (1 - DASH), 5.94),
        ((POINTS, "T<=1.49 [ F at>=2 ]", 'P<=0.3 [ F "fallen" ]'), 7, 7),
        (('R{"effort"}max=? [ F at>=2 ]', "T<=1.49 [ F at>=2 ]"), (1 + 5.94) / 2, 1),
        (('R{"points"}max=? [ C<=1 ]', FALLS), 7 * DASH + 1 - DASH, 1),
    ],
)
def test_totals_on_the_ledge(command, properties, randomized, deterministic):
    problem = load("ledge", *properties)
    assert_optimum(command(problem, gap=1e-6, randomized=True), randomized)
    assert_optimum(command(problem, gap=1e-6), deterministic)


@pytest.mark.parametrize(
    ("properties", "optimum"),
    [
        (('Pmax=? [ F "home" ]', FALLS), 0.9604),
        (('Pmax=? [ F<=1 "home" ]', FALLS), 0.7 * DASH),
        (('Pmin=? [ F "fallen" ]', "T<=1.49 [ F at>=2 ]"), (0.3 + 0.0396) / 2),
        (('Pmax=? [ G !"fallen" ]',), 0.9604),
        (('Pmin=? [ G !"fallen" ]', FALLS), 0.9),
    ],
)
def test_probabilities_on_the_ledge(properties, optimum):
    problem = load("ledge", *properties)
    assert_optimum(prism_safe.solve(problem, gap=1e-6, randomized=True), optimum)
    with pytest.raises(prism_safe.Error, match="nothing to learn; use solve"):
        prism_safe.learn(problem)


def test_each_constraint_has_its_value_and_its_multiplier():
    problem = load("ledge", POINTS, 'P>=0.9 [ G !"fallen" ]', "T<=5 [ F at>=2 ]")
    result = prism_safe.solve(problem, gap=1e-6, randomized=True)
    assert [one.property for one in result.constraints] == ['P>=0.9 [ G !"fallen" ]', "T<=5 [ F at>=2 ]"]
    assert [one.value for one in result.constraints] == pytest.approx([0.9, DASH + 1.98 * (1 - DASH)])
    assert [one.multiplier for one in result.constraints] == pytest.approx([(7 - 1.98) / 0.2604, 0], abs=1e-3)
    assert result.risk == pytest.approx(0.1)


@pytest.mark.parametrize(("kappa", "status"), [(1.9, "satisfied"), (-3, "satisfied"), (2, "infeasible")])
def test_a_reward_to_reach_is_the_threshold(kappa, status):
    result = prism_safe.solve(load("ledge", f'R{{"points"}}>={kappa} [ F at>=2 ]', FALLS))
    assert result.status == status
    assert status == "satisfied" or "the greatest possible reward lies between 1.98" in result.reason


def test_a_clash_names_just_the_constraints_in_it():
    # Flying high costs 20 but is seen, flying low may crash, and going round costs 36.
    clashing = 'P<=0.01 [ F "crash" ]', 'P<=0.01 [ F "seen" ]', f'R{{"energy"}}<=20 {ENDS}'
    problem = load("drone", TWO_BOUNDS[0], f"T<=9 {ENDS}", *clashing)
    reason = prism_safe.solve(problem, randomized=True).reason
    assert reason.startswith(f"No scheduler keeps {clashing[0]}, {clashing[1]} and {clashing[2]} together")
    with pytest.raises(prism_safe.Infeasible, match="These clash"):
        prism_safe.shield(problem)
    alone = prism_safe.solve(load("ledge", EFFORT, FALLS, 'P>=0.97 [ F "home" ]')).reason
    assert alone == 'No scheduler keeps P>=0.97 [ F "home" ]: the greatest possible probability is 0.9604.'


def test_constraints_that_only_a_mix_keeps(tmp_path):
    problem = load("ledge", EFFORT, FALLS, "T<=1.9 [ F at>=2 ]")
    assert "With randomized=True, one does" in prism_safe.solve(problem).reason
    shield = prism_safe.shield(problem, randomized=True)
    assert (shield.allowed({"at": 0}), len(shield.mixes({"at": 0}))) == ([], 1)
    assert prism_safe.verify(entries_of(shield, tmp_path)[1], problem)


def test_a_scheduler_may_give_up_and_stay_for_good(tmp_path):
    problem = from_text(WAITING, "Pmax=? [ F s=1 ]", "P<=0.1 [ F s=2 ]")
    result = prism_safe.solve(problem, gap=1e-6, randomized=True)
    assert_optimum(result, 0.7 / 3)
    assert result.scheduler.distribution({"s": 0}) == pytest.approx({"dash": 1 / 3, "wait!": 2 / 3})
    assert result.scheduler.distribution({"s": 0}, phase=10) == {"wait": 1}
    entries, path = entries_of(result.scheduler, tmp_path)
    assert prism_safe.verify(path, problem).risk == pytest.approx(0.1)
    del entries[0]["c"][1]["give_up"]  # then it dashes sooner or later
    path.write_text(json.dumps(entries))
    assert "is 0.3, which breaks" in prism_safe.verify(path, problem).reason
    with pytest.raises(prism_safe.Error, match="memoryless=True does not go with a success"):
        prism_safe.solve(problem, memoryless=True)


@pytest.mark.parametrize("command", [prism_safe.solve, prism_safe.learn])
def test_a_cycle_that_gains_is_named(command):
    problem = from_text(ROUND.replace("BACK", "-0.29"), 'R{"r"}max=? [ F s=3 ]')
    with pytest.raises(prism_safe.Error, match=r"no finite optimum.* action \[on\] in state \(s=1\).*C<=k"):
        command(problem)
    # Without the way back, it can earn each reward once.
    assert_optimum(command(problem, forbid="back", gap=1e-6), 0.3)


@pytest.mark.parametrize("back", ["-0.3", "-0.31"])
def test_a_cycle_whose_rewards_cancel_or_lose_is_none(back):
    assert_optimum(
        prism_safe.solve(from_text(ROUND.replace("BACK", back), 'R{"r"}max=? [ F s=3 ]'), gap=1e-6), 0.3
    )


def test_a_horizon_bounds_what_a_cycle_gains():
    problem = from_text(ROUND.replace("BACK", "-0.1"), 'R{"r"}max=? [ C<=8 ]')
    assert_optimum(prism_safe.learn(problem, gap=1e-6), 2 * 0.2 + 0.3)


@pytest.mark.parametrize("command", [prism_safe.solve, prism_safe.learn])
@pytest.mark.parametrize(("cost", "optimum"), [(10, 1 + 3), (100, 5.94 + 3.96)])
def test_a_failure_cost_prices_the_hazard(command, cost, optimum):
    problem = load("ledge", 'R{"effort"}min=? [ F "home" ]', 'P<=0.3 [ F "fallen" ]')
    assert "say what that costs with failure_cost" in command(problem).reason
    assert_optimum(command(problem, gap=1e-6, failure_cost=cost), optimum)


@pytest.mark.parametrize(
    ("objective", "cost", "cause"),
    [(POINTS, -1, "at least 0"), (POINTS, math.nan, "finite"), ("Tmin=? [ C<=3 ]", 1, "a goal to miss")],
)
def test_a_failure_cost_that_means_nothing_is_refused(objective, cost, cause):
    with pytest.raises(prism_safe.Error, match=cause):
        load("ledge", objective, failure_cost=cost)


@pytest.mark.parametrize("command", [prism_safe.solve, prism_safe.learn])
def test_the_bound_is_over_the_draw_of_a_start(command, tmp_path):
    problem = from_text(TWO_STARTS, 'R{"r"}min=? [ F s>1 ]', "P<=0.1 [ F s=3 ]")
    result = command(problem, gap=1e-6)
    assert_optimum(result, (1 + 5) / 2)
    assert [result.scheduler.distribution({"s": s}) for s in (0, 1)] == [{"run": 1}, {"walk": 1}]
    path = entries_of(result.scheduler, tmp_path)[1]
    assert prism_safe.verify(path, problem).risk == pytest.approx(0.1)
    stricter = from_text(TWO_STARTS, 'R{"r"}min=? [ F s>1 ]', "P<0.1 [ F s=3 ]")
    assert "over the initial states is 0.1" in prism_safe.verify(path, stricter).reason


def test_an_environment_may_start_in_any_start_state():
    problem = from_text(TWO_STARTS, 'R{"r"}min=? [ F s>1 ]', "P<=0.1 [ F s=3 ]")
    assert_optimum(prism_safe.learn(problem, gap=1e-6, environment=PrismEnv(problem)), 3)
    env = Shielded(PrismEnv(problem), prism_safe.shield(problem))
    firsts = (env.reset(seed=seed) for seed in range(20))
    assert {(int(state[0]), int(info["action_mask"].sum())) for state, info in firsts} == {(0, 2), (1, 1)}


def test_an_environment_gives_the_reward_and_the_failure_cost():
    problem = load("ledge", 'R{"points"}max=? [ F "home" ]', failure_cost=20)
    env, outcomes = PrismEnv(problem), set()
    for seed in range(30):
        env.reset(seed=seed)
        outcomes.add(env.step(env.actions.index("dash"))[1:3])
    assert outcomes == {(7, True), (-13, True)}
    assert_optimum(prism_safe.learn(problem, gap=1e-6, environment=env), 1.98 - 20 * 0.0396)


def test_a_shield_keeps_a_budget_against_an_agent_that_circles():
    text = WAITING + ' rewards "r" [wait] true : COST; [dash] true : 1; endrewards'
    for cost, allowed in (("0", ["wait", "dash"]), ("1e-9", ["dash"])):
        problem = from_text(text.replace("COST", cost), "Tmin=? [ F s>0 ]", 'R{"r"}<=100 [ F s>0 ]')
        assert prism_safe.shield(problem).allowed({"s": 0}) == allowed


def test_a_forged_bound_on_any_constraint_is_refuted(tmp_path):
    problem = load("drone", *TWO_BOUNDS, f'R{{"energy"}}<=30 {ENDS}')
    entries, path = entries_of(shield := prism_safe.shield(problem), tmp_path)
    assert prism_safe.Shield.load(path, problem).constraints == shield.constraints
    for number, constraint in enumerate(shield.constraints):
        bounds = entries[0]["bounds"][:]
        bounds[number] = "0"
        path.write_text(json.dumps([{**entries[0], "bounds": bounds}, *entries[1:]]))
        verdict = prism_safe.verify(path, problem)
        assert constraint.value == 0 or f"for {constraint.property}, above" in verdict.reason
    path.write_text(json.dumps(entries))
    assert (
        "3 bounds, and the problem 2 constraints"
        in prism_safe.verify(path, load("drone", *TWO_BOUNDS)).reason
    )


def test_storm_finds_the_same_values_in_the_export(tmp_path):
    result = prism_safe.solve(load("drone", *TWO_BOUNDS, f"T<=9 {ENDS}"), gap=1e-6, randomized=True)
    result.scheduler.save(path := tmp_path / "best.drn")
    model = stormpy.build_model_from_drn(str(path))
    formulas = (
        'R{"energy"}=? [ F "arrived" ]',
        'P=? [ F "violated_1" ]',
        'P=? [ F "violated_2" ]',
        'R{"budget_3"}=? [ F "arrived" ]',
    )
    values = [
        stormpy.model_checking(model, stormpy.parse_property(text)).get_value(model.initial_states[0])
        for text in formulas
    ]
    assert values == pytest.approx([16.276, *(one.value for one in result.constraints)], rel=1e-5)


@pytest.mark.parametrize(
    "properties",
    [
        ("drone", *TWO_BOUNDS[::-1]),  # in the other order, Storm misses the optimum
        ("ledge", POINTS, FALLS),
        ("ledge", 'Pmax=? [ G !"fallen" ]', "T<=1.49 [ F at>=2 ]"),
    ],
)
def test_storms_multi_agrees(properties):
    ended = cli("solve", *arguments(*properties), "--randomized", "--compare-storm", "--json").json
    assert ended["storm"]["value"] == pytest.approx(ended["upper"], rel=1e-3)


def test_a_reward_is_no_cost_in_any_message(tmp_path):
    ended = cli(*arguments("ledge", POINTS, FALLS), "--report", page := tmp_path / "r.html")
    assert "a safe scheduler earns 1.98, and none earns more" in ended.out
    assert "assuming that each reward lies between 0 and 7" in ended.err
    assert "cost" not in ended.out and "cost" not in page.read_text()
    assert (
        "earns 7, outside its bounds 0 and 5"
        in cli(*arguments("ledge", POINTS, FALLS), "--cost-upper", 5).err
    )


def test_a_checkpoint_tells_the_forms_apart(tmp_path):
    first = prism_safe.learn(load("drone", *TWO_BOUNDS), checkpoint=(path := tmp_path / "run"))
    again = prism_safe.learn(load("drone", *TWO_BOUNDS), checkpoint=path)
    assert (again.upper, again.episodes) == (first.upper, first.episodes)
    for other in (TWO_BOUNDS[:2], (TWO_BOUNDS[0].replace("min", "max"), *TWO_BOUNDS[1:])):
        with pytest.raises(prism_safe.Error, match="of another problem"):
            prism_safe.learn(load("drone", *other), checkpoint=path)


def test_a_sweep_takes_the_wider_forms():
    bound = 'const double L; P<=L [ F "fallen" ]'
    given = *arguments("ledge", bound, 'R{"points"}max=? [ F "home" ]'), "--failure-cost", 10
    runs = cli("sweep", *given, "--const", "L=0.1:0.2:0.3", "--solve", "--jobs", 1, "--json").json["runs"]
    assert [run["lower"] for run in runs] == pytest.approx([1.98 - 0.396, 7 - 3])


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda problem: prism_safe.learn(problem, method="paper"), "method='paper'"),
        (lambda problem: prism_safe.shield(problem, synthesis="milp"), "synthesis='milp'"),
        (prism_safe.conflict_sets, "conflict sets"),
    ],
)
def test_what_needs_one_risk_is_refused_by_name(call, name):
    with pytest.raises(prism_safe.Error, match=f"{name} is for problems with exactly one constraint"):
        call(load("drone", *TWO_BOUNDS))


def test_signed_rewards_of_a_trader():
    """The optimum is that of a linear program over the expected visits."""
    problem = load("market", 'R{"gain"}max=? [ F "closed" ]', 'P<=0.05 [ F "broke" ]')
    assert prism_safe.learn(problem, gap=1e-6, randomized=True).lower == pytest.approx(1.90029, rel=2e-6)
