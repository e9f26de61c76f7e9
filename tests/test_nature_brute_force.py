"""`solve`, `learn` and `shield` against nature, held to brute force and to values worked out by hand."""

import pytest

import prism_safe
from tests.nature_oracle import TooLarge
from tests.nature_trials import NATURE_TRIALS
from tests.surface import FAULTS, from_text

SEEDS = {
    "solve": range(28),
    "randomized": [*range(42, 56), 2241],
    "threshold": range(63, 84),
    "learn": range(84, 91),
    "shield": range(98, 105),
    "data": range(112, 133),
    "learn_probabilities": range(133, 154),
}
GAME = """smg
player agent [cheap], [dear], [rest] endplayer
player other [wait], [strike] endplayer
module m s : [0..3];
[cheap] s=0 -> (s'=1);
[dear] s=0 -> (s'=3);
[wait] s=1 -> (s'=3);
[strike] s=1 -> 0.5:(s'=2) + 0.5:(s'=3);
[rest] s>1 -> true;
endmodule
rewards "cost" [cheap] true : 1; [wait] true : 1; [dear] true : 10; endrewards
"""


@pytest.mark.parametrize("name", NATURE_TRIALS)
def test_answers_are_sound_and_feasible_problems_get_one(name):
    outcomes = []
    for seed in SEEDS[name]:
        try:
            outcomes.append(NATURE_TRIALS[name](seed))
        except TooLarge:
            continue
    assert "full" in outcomes
    assert not {"no scheduler", "no shield", "worse, optimal", "worse than unmixed"} & set(outcomes)
    assert name != "solve" or set(outcomes) <= {"full", "refused"}


@pytest.mark.parametrize("relation", ["<", "<="])
def test_a_mix_uses_up_the_bound_in_a_game(relation):
    # The cheap way costs 2 at worst and has the risk 1/2 at worst, so half of the runs can take it.
    problem = from_text(GAME, f"<<agent>> P{relation}0.25 [ F s=2 ]", 'R{"cost"}min=? [ F s>1 ]')
    assert prism_safe.solve(problem, randomized=True).upper == pytest.approx(6, rel=1e-4)


def test_a_threshold_at_the_worst_cost_is_met():
    problem = from_text(GAME, "<<agent>> P<=0.5 [ F s=2 ]", 'R{"cost"}<=2 [ F s>1 ]')
    assert prism_safe.solve(problem).status == "satisfied"


def test_the_upper_bound_is_close_where_nature_can_stall_for_free():
    text = (FAULTS / "rare_drift.prism").read_text().replace("N = 24", "N = 44").replace("init 1", "init 22")
    text = text.replace("1-2*tiny", "[0.7,1]").replace("tiny :", "[0,0.15] :")
    result = prism_safe.solve(from_text(text, 'Pmin=? [ F "aground" ]'), max_iterations=1)
    # Policy iteration over nature's picks, with 120 digits, gives this for a pond of size 40.
    assert result.upper == pytest.approx(0.00084771954, rel=1e-6)
