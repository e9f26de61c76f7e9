from pathlib import Path

import pytest

from prism_safe.api.comparison import storm_multi
from prism_safe.building.loading import load

COST = 'R{"cost"}min=? [ F "goal" ]'


def answer(safety, objective=COST, model="conflict", seconds=60):
    return storm_multi(load(model, properties=[safety, objective]), seconds)


@pytest.mark.parametrize(
    ("safety", "objective", "value"),
    [
        ('P<=0.3 [ F "bad" ]', COST, 2.2),
        ('P>=0.7 [ G !"bad" ]', 'R{"cost"}<=9 [ F "goal" ]', 2.2),
        ('P<=0.3 [ F<=1 "bad" ]', COST, 1.6),
        ('P<=0.3 [ s=0 U "bad" ]', COST, 1.6),
        ('P<=0.3 [ F "bad" ]', 'Tmin=? [ F "goal" ]', 1.4),
    ],
)
def test_the_value_is_the_randomised_optimum(safety, objective, value):
    found = answer(safety, objective)
    assert (found.outcome, found.value) == ("value", pytest.approx(value, abs=1e-3))


def test_storms_answer_is_not_corrected():
    model = Path(__file__).parents[1] / "data" / "traps" / "free_idling.prism"
    assert answer('P<=0.1 [ F "bad" ]', model=model).value == pytest.approx(0, abs=1e-3)


def test_the_other_outcomes_are_told_apart():
    found = [answer('P<=0.1 [ F "bad" ]'), answer('P<=0.3 [ F "bad" ]', seconds=0), answer("P<=1 [ F s=0 ]")]
    assert [(item.outcome, item.value) for item in found] == [
        ("infeasible", None),
        ("timeout", None),
        ("failure", None),
    ]
