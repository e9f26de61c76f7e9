"""A shield allows the best scheduler, and says what that attains."""

import pytest

import prism_safe
from tests.formats.test_exports import storm_values
from tests.surface import JANITOR, ROOT, at_most, from_text, trap

ONLY_BOUNDS = """
mdp
module m
  s : [0..1];
  [a] s=0 -> (s'=1);
  [] s=1 -> true;
endmodule
label "bad" = false;
rewards "cost_lower" [a] true : 1; endrewards
rewards "cost_upper" [a] true : 2; endrewards
"""


def test_storm_finds_best_inside_in_the_induced_model(tmp_path):
    shield = prism_safe.shield(prism_safe.load(ROOT / "models" / "explorer.prism"))
    shield.save(path := tmp_path / "shield.drn")
    (least,) = storm_values(path, 'Rmin=? [ F "arrived" ]')
    assert shield.best_inside == pytest.approx(least, rel=1e-5)
    assert shield.best_inside == pytest.approx(37.88, rel=1e-3)


@pytest.mark.parametrize(("randomized", "optimum"), [(False, 2.8), (True, 2.2)])
def test_it_is_the_optimum(randomized, optimum):
    shield = prism_safe.shield(trap("conflict", 0.3), randomized=randomized)
    assert shield.best_inside == pytest.approx(optimum)


def test_with_only_bounds_on_the_costs_a_notice_says_so(caplog):
    shield = prism_safe.shield(from_text(ONLY_BOUNDS, at_most(0.1), 'R{"cost"}min=? [ F s=1 ]'))
    assert shield.best_inside is None and "only bounds" in caplog.text


def test_the_shield_of_learn_allows_its_scheduler():
    result = prism_safe.learn(prism_safe.load(JANITOR), synthesis="numeric", cost_depends_on="x,y", gap=0.01)
    allowed = {tuple(row.values()) for row in result.shield.rows()}
    assert {tuple(row.values())[:-1] for row in result.scheduler.rows()} <= allowed
    assert result.shield.best_inside == result.upper
