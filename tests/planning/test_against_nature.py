"""Solving against nature where the right value is known by hand or from Storm, and what is said if nothing is safe."""

import pytest
import stormpy

import prism_safe
from tests.surface import COST, ROOT, at_most, from_text

DOOR = """smg
player walker [front], [back], [rest] endplayer
player keeper [open], [shut], [trip] endplayer
module m s : [0..3] init 0;
  [front] s=0 -> (s'=1);  [back] s=0 & BACK -> 0.7:(s'=2) + 0.3:(s'=3);
  [open] s=1 -> (s'=2);  [trip] s=1 -> 0.75:(s'=2) + 0.25:(s'=3);  [shut] s=1 & SHUT -> (s'=0);  [rest] s>1 -> true;
endmodule label "goal" = s>1; label "bad" = s=3; rewards "cost" [front] true : 1; [back] true : 5; endrewards"""


def door(bound, back="true", shut="false"):
    return from_text(DOOR.replace("BACK", back).replace("SHUT", shut), f"<<walker>> {at_most(bound)}", COST)


@pytest.mark.parametrize("bound", [0, 0.1])
def test_the_message_gives_the_risk_that_the_adversary_can_force(bound):
    assert (
        "can force a risk of 0.25. It would do with a bound of 0.25" in prism_safe.solve(door(bound)).reason
    )
    for budget in False, True:
        with pytest.raises(prism_safe.Infeasible, match=r"force a risk of 0\.25"):
            prism_safe.shield(door(bound), budget=budget)


def test_a_way_that_the_adversary_can_block_does_not_count():
    assert "force a risk of 0.3" in prism_safe.solve(door(0.25, shut="true")).reason
    assert "can block every way" in prism_safe.solve(door(1, "false", "true")).reason
    assert prism_safe.solve(door(0.3, shut="true")).upper == pytest.approx(5)


@pytest.mark.parametrize(
    "call",
    [
        prism_safe.conflict_sets,
        lambda game: prism_safe.shield(game, synthesis="milp"),
        lambda game: prism_safe.learn(game, method="paper"),
        lambda game: prism_safe.solve(game, tolerance=0.1, data=[]),
    ],
)
def test_what_needs_one_mdp_refuses_a_game(call):
    with pytest.raises(prism_safe.Error, match="is a game"):
        call(door(0.3))


def test_ends_that_doubles_cannot_tell_from_a_cut_are_refused():
    text = """mdp module m s : [0..2] init 0; [go] s=0 -> [0,0.5]:(s'=1) + [0,0.5]:(s'=2) + [0,STAY]:true;
    [rest] s>0 -> true;
    endmodule label "goal" = s>0; rewards "cost" [go] true : 1; endrewards"""
    assert prism_safe.solve(from_text(text.replace("STAY", "0.999"), COST)).upper == pytest.approx(1000)
    assert prism_safe.solve(from_text(text.replace("STAY", "1"), COST)).status == "infeasible"
    with pytest.raises(prism_safe.Error, match="round them"):
        prism_safe.solve(from_text(text.replace("STAY", "0." + "9" * 18), COST))


@pytest.mark.parametrize(
    ("query", "nature"),
    [
        ('Pmin=? [ F "off_line" ]', "MAXIMIZE"),
        ("Pmax=? [ F offset=3 & pos=20 ]", "MINIMIZE"),
        ('R{"time"}min=? [ F "goal" ]', "MAXIMIZE"),
    ],
)
def test_without_a_constraint_the_optimum_is_that_of_storms_interval_engine(query, nature):
    path = ROOT / "tests" / "data" / "uncertain" / "follow_line_ranges.prism"
    program = stormpy.parse_prism_program(path)
    (formula,) = stormpy.parse_properties(query, program)
    options = stormpy.BuilderOptions([formula, formula], build_full=True)
    model = stormpy.build_model[stormpy.Interval](program, options=options)
    mode = getattr(stormpy.UncertaintyResolutionMode, nature)
    expected = stormpy.model_checking(model, formula, uncertainty_resolution_mode=mode).get_value_vector()[0]
    result = prism_safe.solve(prism_safe.load(path, properties=[query]), gap=1e-6)
    assert result.status == "optimal" and (result.lower, result.upper) == pytest.approx(
        (expected,) * 2, rel=1e-5
    )


@pytest.mark.parametrize(
    ("name", "lower", "upper"), [("follow_line", 766.63, 767.59), ("explorer", 37.999, 38.17)]
)
def test_the_case_studies_are_as_close_as_another_program_found_them(name, lower, upper):
    result = prism_safe.solve(prism_safe.load(ROOT / "models" / f"{name}.prism"), tolerance=0.1)
    assert lower <= result.lower <= result.upper <= upper


@pytest.mark.parametrize("further", [[], ['R{"cost"}<=25 [ F "goal" ]']])
def test_branching_proves_the_optimum_of_a_game(further):
    properties = ['<<sender>> P<=0.1 [ F "crash" ]', *further, COST]
    game = prism_safe.load(
        ROOT / "tests/data/games/jammer.prism", properties=properties, constants="PACKETS=4,BURSTS=2"
    )
    result = prism_safe.solve(game)
    assert result.status == "optimal" and result.upper == pytest.approx(
        15.54812291
    )  # as another program found it
