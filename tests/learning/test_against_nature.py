"""Learning the costs when nature picks anew at each step, or other players move."""

import pytest

import prism_safe
from prism_safe.gym import PrismEnv
from tests import crossings
from tests.surface import CONFLICT, COST, at_most, from_text

# The keeper of the gate may wave a walker through, or search him. The tunnel avoids him.
TOLL = """smg
player walker [gate], [tunnel], [rest] endplayer
player keeper [wave], [search] endplayer
module m s : [0..3] init 0;
  [gate] s=0 -> (s'=1);  [tunnel] s=0 -> 0.95:(s'=2) + 0.05:(s'=3);
  [wave] s=1 -> (s'=2);  [search] s=1 -> (s'=2);  [rest] s>1 -> true;
endmodule label "goal" = s>1; label "bad" = s=3;
rewards "cost" [gate] true : 1; [search] true : 4; [tunnel] true : 9; endrewards"""


def toll():
    return from_text(TOLL, f"<<walker>> {at_most(0.1)}", COST)


def test_under_a_tolerance_it_finds_the_best_worst_case():
    # Action a costs 1 and leads on with at most 0.64, where d costs 3.
    result = prism_safe.learn(prism_safe.load(CONFLICT), tolerance=0.1, cost_lower=1, cost_upper=5)
    assert result.status == "optimal" and result.safety_confidence is None
    assert result.upper == pytest.approx(1 + 0.64 * 3) == result.true_cost
    assert result.shield.best_inside == pytest.approx(1 + 0.6 * 3)


def test_in_an_interval_model_the_bounds_meet_those_of_solve():
    solved, learned = prism_safe.solve(crossings.ranged()), prism_safe.learn(crossings.ranged())
    assert solved.lower <= learned.true_cost <= learned.upper * (1 + 1e-9) and learned.lower <= solved.upper
    assert learned.upper == pytest.approx(solved.upper, rel=2e-3)


def test_a_reward_that_depends_on_the_outcome_is_priced_at_the_worst_outcomes():
    def transitions(state):
        return {
            "bet": [((0.2, 0.6), {"x": 1}, 10, True), ((0.4, 0.8), {"x": 2}, -1, True)],
            "pass": [(1, {"x": 3}, 1, True)],
        }

    problem = prism_safe.from_function({"x": 0}, transitions)
    for result in prism_safe.solve(problem), prism_safe.learn(problem):
        assert result.status == "optimal" and result.lower == pytest.approx(0.2 * 10 - 0.8)


@pytest.mark.parametrize("adversary", [None, "random"])
def test_in_a_game_it_learns_the_other_players_costs_too(adversary):
    result = prism_safe.learn(toll(), environment=adversary and PrismEnv(toll(), adversary=adversary))
    assert result.status == "optimal" and result.upper == pytest.approx(5)


def test_it_ends_safe_when_the_adversary_shows_nothing_new():
    kindly = PrismEnv(toll(), adversary=lambda state, actions: "wave")
    result = prism_safe.learn(toll(), environment=kindly)
    assert result.status == "safe" and "shows nothing new" in result.reason
    assert (result.lower, result.upper) == pytest.approx((1, 9))  # a search may cost anything from 0 to 9
