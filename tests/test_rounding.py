"""Problems in which rounding errors could add up, or small amounts hide behind large ones."""

import pytest

import prism_safe
from tests.surface import from_text

ROAD = """mdp module m i:[0..20000];
  [go] i<20000 -> (i'=i+1); [taxi] i=0 -> (i'=20000); [end] i=20000 -> true; endmodule
rewards "fuel" [go] true:0.3; endrewards
rewards "money" [taxi] true:100; endrewards"""
CHAIN = """mdp module m i:[0..50000]; bad:bool;
  [go] i<50000 -> 0.00000063:(bad'=true)&(i'=50000) + 0.99999937:(i'=i+1);
  [taxi] i=0 -> (i'=50000); [end] i=50000 -> true; endmodule"""
SLOW = """mdp module m s:[0..5];
  [pay] s=0 -> (s'=1); [fast] s=1 -> (s'=2); [slow] s=1 -> 0.9999999:(s'={loop}) + 0.0000001:(s'=2);
  [again] s=5 -> (s'=1); [back] s=2 -> (s'=1); [up] s=2 -> (s'=3); [down] s=3 -> (s'=2);
  [exit] s=2 -> (s'=4); [end] s=4 -> true; endmodule
rewards "r" [pay] true:-999999; [slow] true:-0.0000001; [back] true:5; [up] true:1; [down] true:-1;
  [exit] true:1000000; endrewards"""


def test_a_budget_that_is_used_up_exactly_in_many_steps_is_kept():
    problem = from_text(ROAD, 'R{"money"}min=? [F i=20000]', 'R{"fuel"}<=6000 [F i=20000]')
    assert prism_safe.solve(problem, require="go:i>0").upper == pytest.approx(0)


@pytest.mark.parametrize(
    ("synthesis", "bound", "allowed"),
    [
        ("smt", "0.0310090531611", ["go", "taxi"]),
        ("smt", "0.031009053161", ["taxi"]),
        ("numeric", "0.0310091", ["go", "taxi"]),
        ("numeric", "0.031009053161", ["taxi"]),
    ],
)
def test_a_long_path_is_allowed_just_within_the_bound_and_not_beyond(synthesis, bound, allowed):
    """Its risk is 1 - 0.99999937^50000 = 0.031009053161077."""
    shield = prism_safe.shield(from_text(CHAIN, f"P<={bound} [F bad]"), synthesis=synthesis)
    assert shield.allowed({"i": 0, "bad": False}) == allowed


def test_floating_point_claims_a_maximal_shield_only_if_it_has_the_long_path():
    shield = prism_safe.shield(from_text(CHAIN, "P<=0.0310090531611 [F bad]"), synthesis="numeric")
    assert shield.locally_maximal == ("go" in shield.allowed({"i": 0, "bad": False}))


def test_small_gains_add_up_beside_a_cycle_that_cancels():
    """Ten million slow steps gain 1, which makes the total 0."""
    result = prism_safe.solve(from_text(SLOW.format(loop=1), 'R{"r"}min=? [F s=4]'))
    assert result.lower <= 0 <= result.upper


def test_gains_that_doubles_cannot_tell_from_nothing_are_refused():
    with pytest.raises(prism_safe.Error, match="too far apart in size"):
        prism_safe.solve(from_text(SLOW.format(loop=5), 'R{"r"}min=? [F s=4]'))


def test_a_cycle_that_gains_is_found_before_a_large_cost():
    text = """mdp module m s:[0..2]; [up] s=0 -> (s'=1); [down] s=1 -> (s'=0); [exit] s=0 -> (s'=2); endmodule
    rewards "r" [up] true:1; [down] true:-1.000001; [exit] true:100000000; endrewards"""
    with pytest.raises(prism_safe.Error, match="down"):
        prism_safe.solve(from_text(text, 'R{"r"}min=? [F s=2]'))


@pytest.mark.parametrize(("least", "status"), [(-1e3, "optimal"), (-1e12, "stopped")])
def test_a_huge_cost_bound_does_not_pass_for_a_closed_gap(least, status):
    text = """mdp module m s:[0..1]; [a] s=0 -> (s'=1); [b] s=0 -> (s'=1); endmodule
    rewards "r" [a] true:2; [b] true:1; endrewards"""
    result = prism_safe.learn(from_text(text, 'R{"r"}min=? [F s=1]'), cost_lower=least, cost_upper=5)
    assert result.status == status and result.lower <= 1 <= result.upper


def test_a_bound_without_room_leaves_the_others_their_reserve():
    """Every scheduler meets s=2 with 0.1. The optimum is that of the linear program over occupation measures."""
    text = """mdp module m s:[0..4];
      [a] s=0 -> true; [b] s=0 -> 0.1:(s'=2)+0.9:(s'=4); [c] s=1 -> 0.8:true+0.2:(s'=0);
      [d] s=2 -> (s'=3); [e] s=2 -> true; [f] s=2 -> 0.3:(s'=4)+0.3:(s'=3)+0.4:(s'=1);
      [g] s=3 -> (s'=2); [h] s=3 -> 0.1:(s'=4)+0.9:(s'=2); [i] s=4 -> true; endmodule
    rewards "r" [a] true:1; [b] true:-2; [c] true:5; [e] true:7; [g] true:7; [h] true:1; endrewards
    rewards "b" [a] true:2; [b] true:1; [e] true:1; [f] true:2; [h] true:1; endrewards"""
    bounds = "P<=0.06 [F s=1]", "P<=0.1 [F s=2]", 'R{"b"}<=1.37 [F s=4]'
    result = prism_safe.solve(from_text(text, 'R{"r"}min=? [F s=4]', *bounds), randomized=True)
    assert result.status == "optimal" and result.upper == pytest.approx(-0.365, rel=2e-3)
