"""Tolerances and interval models, on models that can be worked out by hand."""

import re

import gymnasium
import pytest

import prism_safe
from prism_safe.gym import from_env
from tests.surface import CONFLICT, COST, at_most, cli, entries_of, from_text, trap

INTERVALS = """
mdp
module m
  s : [0..2];
  [dash]  s=0 -> [0.1,0.3] : (s'=1) + [0.6,0.95] : (s'=2);
  [creep] s=0 -> [0.01,0.05] : (s'=1) + [0.9,0.98] : (s'=2);
  [] s>0 -> true;
endmodule
label "bad" = s=1;
label "goal" = s>0;
rewards "cost" [dash] true : 1; [creep] true : 5; endrewards
"""


@pytest.fixture
def intervals(tmp_path):
    (path := tmp_path / "intervals.prism").write_text(INTERVALS)
    return path


@pytest.mark.parametrize("budget", [False, True])
@pytest.mark.parametrize(("bound", "allowed"), [(0.2816, ["a", "b"]), (0.2815, ["b"])])
def test_the_worst_probabilities_count_exactly(bound, allowed, budget):
    """At 10%, a reaches s=1 with 1 - 0.36 at most, and d is bad with 0.44. That makes 0.2816."""
    forbid = () if budget else "c"
    shield = prism_safe.shield(trap("conflict", bound), tolerance=0.1, budget=budget, forbid=forbid)
    assert shield.allowed({"s": 0}, budget=bound if budget else None) == allowed
    assert shield.tolerance == 0.1


def test_verify_takes_the_tolerance_of_the_file_or_another(tmp_path):
    problem = trap("conflict", 0.3)
    path = entries_of(prism_safe.shield(problem, tolerance=0.1), tmp_path)[1]
    verdict = prism_safe.verify(path, problem)
    assert verdict and verdict.tolerance == 0.1 and verdict.risk == pytest.approx(0.2816)
    assert not prism_safe.verify(path, problem, tolerance=0.2)


def test_a_scheduler_is_verified_at_the_worst_probabilities(tmp_path):
    problem = trap("conflict", 0.3)
    path = entries_of(prism_safe.solve(problem).scheduler, tmp_path)[1]
    assert prism_safe.verify(path, problem, tolerance=0.1).risk == pytest.approx(0.2816)
    assert not prism_safe.verify(path, problem, tolerance=0.2)  # 0.68 * 0.48


@pytest.mark.parametrize("budget", [False, True])
def test_without_a_shield_it_names_a_bound_and_a_tolerance_that_do(budget):
    """b and d have a risk of (0.4 * (1 + ε))²."""
    with pytest.raises(prism_safe.Infeasible) as infeasible:
        prism_safe.shield(trap("conflict", 0.2), tolerance=0.5, budget=budget)
    numbers = [float(text) for text in re.findall(r"0\.\d+", str(infeasible.value))]
    assert any(0.36 <= number <= 0.3601 for number in numbers) and 0.11 in numbers


@pytest.mark.parametrize("tolerance", [-0.1, 1, float("nan"), "some"])
def test_a_tolerance_is_a_share(tolerance):
    with pytest.raises(prism_safe.Error, match="tolerance"):
        prism_safe.shield(trap("conflict", 0.3), tolerance=tolerance)


def test_a_lake_that_is_less_slippery_than_its_model(tmp_path):
    """A slip of 0.30 for 1/3 puts 0.4 on the intended move, which is 20% more."""

    def lake(**options):
        env = gymnasium.make("FrozenLake-v1", **options)
        holes = env.unwrapped.desc.flat
        return from_env(env, hazard=lambda s, a, t, r: holes[t] == b"H", risk=0.1, horizon=30)

    shield = prism_safe.shield(lake(), tolerance=0.2)
    table, env = shield._table, gymnasium.make("FrozenLake-v1").unwrapped
    risks = dict.fromkeys(range(16), 0.0)
    for step in reversed(range(30)):
        ahead = {s: 1.0 if env.desc.flat[s] == b"H" else risks.get(s, 0.0) for s in range(16)}
        states = {int(s) for s in table.columns()["state"][(table.memory == step) & (table.phase == 0)]}
        risks = {
            s: max(
                sum(p * ahead[row[1]] for p, row in zip((0.3, 0.4, 0.3), env.P[s][int(a)], strict=True))
                for a in shield.allowed({"state": s, "_steps": step})
            )
            for s in states
        }
    assert 0.01 < risks[0] <= 0.1


@pytest.mark.parametrize(
    ("query", "value"),
    [("Pmaxmax", 0.3), ("Pmaxmin", 0.1), ("Pminmax", 0.05), ("Pminmin", 0.02)],  # 0.98 leaves 0.02
)
def test_check_lets_the_scheduler_and_the_probabilities_play(intervals, query, value):
    ended = cli("check", intervals, "--prop", f'{query}=? [ F "bad" ]', "--json")
    assert ended.json["results"][0]["value"] == pytest.approx(value)


def test_gains_that_are_tiny_in_each_step_add_up(tmp_path):
    """Each of 200 stages is left with 1e-6, by the side exit with 0.2 to 0.8 of that, and then lost with 1e-4."""
    (path := tmp_path / "slow.prism").write_text("""dtmc module m x:[0..200]; s:[0..2];
      [] s=0 & x<200 -> 0.999999:true + [2e-7,8e-7]:(x'=x+1) + [2e-7,8e-7]:(s'=1);
      [] s=1 -> 0.9999:(s'=0)&(x'=x+1) + 0.0001:(s'=2)&(x'=0);
      [] s=2 | (s=0 & x=200) -> true; endmodule""")
    results = cli("check", path, "--prop", "Pmax=? [F x=200]", "--prop", "Pmin=? [F x=200]", "--json").json
    values = [result["value"] for result in results["results"]]
    assert values == pytest.approx([(1 - 2e-5) ** 200, (1 - 8e-5) ** 200], rel=1e-8)


@pytest.mark.parametrize("restriction", [{"forbid": "b"}, {"require": "a"}])
def test_a_restriction_is_blamed_under_a_tolerance_too(restriction):
    with pytest.raises(prism_safe.Infeasible, match=next(iter(restriction))):
        prism_safe.shield(trap("conflict", 0.2), tolerance=0.01, **restriction)


def test_a_proof_for_a_smaller_tolerance_is_named_as_the_reason(tmp_path):
    path = entries_of(prism_safe.shield(trap("conflict", 0.9)), tmp_path)[1]
    assert (
        "made for a tolerance of 0," in prism_safe.verify(path, trap("conflict", 0.9), tolerance=0.01).reason
    )


@pytest.mark.parametrize("budget", [False, True])
@pytest.mark.parametrize(("bound", "allowed"), [(0.3, ["dash", "creep"]), (0.29, ["creep"])])
def test_a_shield_holds_for_all_of_the_intervals(bound, allowed, budget, tmp_path):
    problem = from_text(INTERVALS, at_most(bound), COST)
    shield = prism_safe.shield(problem, budget=budget)
    assert shield.allowed({"s": 0}, budget=bound if budget else None) == allowed
    assert shield.best_inside == pytest.approx(1 if len(allowed) > 1 else 5)
    assert prism_safe.verify(entries_of(shield, tmp_path)[1], problem)


@pytest.mark.parametrize("row", ["[0.3,0.1] : (s'=1)", "[0.5,0.6] : (s'=1)"])
def test_a_faulty_interval_is_named_by_its_line(row):
    with pytest.raises(prism_safe.Error, match=r"test\.prism:5"):
        from_text(INTERVALS.replace("[0.1,0.3] : (s'=1)", row), at_most(0.3))


@pytest.mark.parametrize("options", [["--conflicts"], ["--synthesis", "milp"], ["--synthesis", "maxsmt"]])
def test_what_needs_exact_probabilities_is_refused_by_name(options):
    ended = cli("shield", CONFLICT, "--tolerance", 0.1, *options)
    assert ended.code == 2 and options[-1] in ended.err
