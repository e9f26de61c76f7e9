"""Corners of the wider forms that brute force does not reach. Each value is worked out by hand."""

import pytest

import prism_safe
from prism_safe.api.comparison import storm_multi

MOST = 'R{"r"}max=? [ F s>=2 ]'
# Each row is a state, an action, its successors and its reward. State 3 is the hazard.
GAMBLES = [(0, "bold", {2: 0.7, 3: 0.3}, 7), (0, "mild", {2: 0.9, 3: 0.1}, 2), (0, "sure", {2: 1}, 1)]


@pytest.fixture
def load(tmp_path):
    def loaded(rows, *properties, starts="s=0", **options):
        lines = ["mdp", "module m", "s : [0..3];", "[end] s>=2 -> true;"]
        for state, action, successors, _ in rows:
            updates = " + ".join(f"{p} : (s'={target})" for target, p in successors.items())
            lines.append(f"[{action}] s={state} -> {updates};")
        lines += ["endmodule", f"init {starts} endinit", 'rewards "r"']
        lines += [f"[{action}] s={state} : {reward};" for state, action, _, reward in rows]
        (path := tmp_path / "model.prism").write_text("\n".join([*lines, "endrewards"]))
        return prism_safe.load(path, properties=properties, **options)

    return loaded


@pytest.mark.parametrize("budgets", [[], ["T<=9 [ F s>=2 ]"]])
def test_conflict_sets_need_a_probability(load, budgets):
    with pytest.raises(prism_safe.Error, match="exactly one constraint, on a probability"):
        prism_safe.conflict_sets(load(GAMBLES, MOST, *budgets))


def test_a_budget_has_no_risk_to_show(load):
    shield = prism_safe.shield(load(GAMBLES, "Tmin=? [ F s>=2 ]", 'R{"r"}<=2 [ F s>=2 ]'))
    assert shield.allowed({"s": 0}) == ["mild", "sure"]
    with pytest.raises(prism_safe.Error, match="has none"):
        shield.risk_if_allowed({"s": 0}, "bold")


def test_storm_is_told_of_starts_that_have_failed(load):
    problem = load(GAMBLES, 'R{"r"}min=? [ F s=2 ]', starts="s=0 | s=3", failure_cost=10)
    assert storm_multi(problem, 30).value == pytest.approx((1 + 10) / 2, abs=1e-3)


def test_a_cycle_that_a_budget_limits_is_not_called_infinite(load):
    problem = load([(0, "lap", {0: 1}, 1), (0, "leave", {2: 1}, 0)], MOST, "T<=6 [ F s>=2 ]")
    with pytest.raises(prism_safe.Error, match="no finite optimum apart from the constraints"):
        prism_safe.solve(problem, randomized=True)  # five laps would be best


@pytest.mark.parametrize(("lap", "leave"), [(1e-6, 1e8), (1, -1e14)])
def test_a_small_gain_on_a_cycle_is_still_infinite(load, lap, leave):
    with pytest.raises(prism_safe.Error, match=r"no finite optimum.*\[lap\]"):
        prism_safe.solve(load([(0, "lap", {0: 1}, lap), (0, "leave", {2: 1}, leave)], MOST))


@pytest.mark.parametrize("penalty", [-1e12, -1e18])
def test_a_penalty_that_is_avoided_does_not_close_the_gap(load, penalty):
    result = prism_safe.solve(load([*GAMBLES, (0, "ruin", {2: 1}, penalty)], MOST, "P<=0.1 [ F s=3 ]"))
    assert result.status == "optimal"
    assert (result.lower, result.upper) == pytest.approx((2, 2), rel=1e-3)


def test_a_small_gain_adds_up_in_a_long_run(load):
    # A billion laps earn 1.00005, although one lap and then leaving earns only 5e-14 more than leaving at once.
    rows = [(0, "leave", {2: 1}, 1), (0, "lap", {1: "1-1e-9", 2: "1e-9"}, 1.00005e-9), (1, "back", {0: 1}, 0)]
    result = prism_safe.solve(load(rows, MOST), gap=1e-6)
    assert 1.00004 < result.lower <= 1.00005 <= result.upper


@pytest.mark.parametrize("command", [prism_safe.solve, prism_safe.learn])
def test_a_tie_with_kappa_is_decided_exactly(load, command):
    result = command(load(GAMBLES, 'R{"r"}>=2 [ F s>=2 ]', "P<=0.1 [ F s=3 ]"))
    assert (result.status, result.lower) == ("satisfied", 2)
    assert command(load(GAMBLES, 'R{"r"}>2 [ F s>=2 ]', "P<=0.1 [ F s=3 ]")).status != "satisfied"
    # 2 + 0.1 * 3
    result = command(load(GAMBLES[:2], 'R{"r"}<=2.3 [ F s=2 ]', failure_cost=3))
    assert (result.status, result.upper) == ("satisfied", 2.3)


def test_cycles_that_cancel_leave_a_bound_that_can_be_checked(tmp_path):
    (path := tmp_path / "grid.prism").write_text("""mdp
        module m x : [0..40]; y : [0..40]; bad : bool;
          [right] x<40 -> 0.9 : (x'=x+1) + 0.1 : true;
          [left] x>0 -> 0.9 : (x'=x-1) + 0.1 : true;
          [fast] y<40 -> 0.7 : (y'=y+1) + 0.29 : true + 0.01 : (bad'=true);
          [slow] y<40 -> 0.3 : (y'=y+1) + 0.7 : true;
          [wait] true -> true;
        endmodule
        rewards "r" [right] true : 0.1*(x+1); [left] true : -0.1*x; [slow] true : -1; endrewards""")
    problem = prism_safe.load(path, properties=['R{"r"}max=? [ F x=40 & y=40 ]', "P<=0.2 [ F bad ]"])
    result = prism_safe.solve(problem, randomized=True)
    # Going right earns 82 / 0.9. Going slowly all the way would cost 40 / 0.3.
    assert result.status == "optimal"
    assert 82 / 0.9 - 40 / 0.3 < result.lower <= result.upper < 82 / 0.9 - 1


@pytest.mark.parametrize("prize", [1e6, 1e9])
def test_a_prize_that_is_not_worth_its_price_does_not_blur_the_optimum(prize, tmp_path):
    (tmp_path / "m.prism").write_text(f"""mdp module m s : [0..4];
        [far] s=0 -> (s'=1); [back] s=1 -> (s'=0); [try] s=1 -> 0.5 : (s'=2) + 0.5 : (s'=0); [win] s=2 -> (s'=4);
        [safe] s=0 -> (s'=4); [risky] s=0 -> 0.2 : (s'=3) + 0.8 : (s'=4); [end] s>=3 -> (s'=4); endmodule
        rewards [far] true : {2 * prize}; [win] true : -{prize}; [safe] true : 5; [risky] true : 1; endrewards""")
    problem = prism_safe.load(tmp_path / "m.prism", properties=["Rmin=? [ F s=4 ]", "P<=0.1 [ F s=3 ]"])
    result = prism_safe.solve(problem, randomized=True, gap=1e-6)
    assert result.status == "optimal" and (result.lower, result.upper) == pytest.approx((3, 3), rel=2e-6)
