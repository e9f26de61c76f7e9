"""A product that is too large is refused from a count, and one that fits never is."""

import numpy as np
import pytest

import prism_safe
from prism_safe.product import exploration, size
from prism_safe.product.monitor import together
from prism_safe.product.product import build_product
from tests.surface import ROOT

HAZARDS = [f"P<=0.5 [ F h={number} ]" for number in (3, 4, 5, 6, 7, 8, 9, 10)]
GOAL = 'Rmin=? [ F "goal" ]'


def lake(side, *properties):
    return prism_safe.load(ROOT / "models" / "lake.prism", properties=properties, constants={"N": side})


@pytest.mark.parametrize(
    "properties", [[*HAZARDS, GOAL], ["Rmin=? [ C<=1000000 ]"], ["P<=0.5 [ F<=99999 h=3 ]", GOAL]]
)
def test_it_is_refused_without_a_second_attempt(properties, monkeypatch):
    explore, rooms = exploration._explore, []
    monkeypatch.setattr(exploration, "_explore", lambda *given: rooms.append(given[-1]) or explore(*given))
    with pytest.raises(prism_safe.Error, match="more than 100,000,000 transitions"):
        build_product(lake(200, *properties))
    assert len(rooms) == 1


def test_the_count_is_that_of_the_product():
    problem = lake(15, *HAZARDS[:4], "P<=0.5 [ x<9 U y=9 ]", GOAL)
    counted = size.count_without_steps(problem.model.mdp, together(problem.monitors), np.zeros(1), 10**9)
    assert counted == build_product(problem).mdp.transitions


@pytest.mark.parametrize(
    "properties", [["Rmin=? [ C<=300 ]"], ["P<=0.5 [ F<=40 h=3 ]", "P<=0.5 [ F<=200 x=4 ]", GOAL]]
)
def test_a_product_that_just_fits_is_built(properties, monkeypatch):
    problem = lake(8, *properties)
    transitions = build_product(problem).mdp.transitions
    monkeypatch.setattr(exploration, "MAX_UNROLLED_TRANSITIONS", transitions + 50)
    assert build_product(problem).mdp.transitions == transitions
