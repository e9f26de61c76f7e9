"""`verify` on the schedulers that stormpy writes."""

import json

import pytest
import stormpy

import prism_safe
from tests.surface import COST, TRAPS, at_most, trap

# Storm stops at the hazard if it builds for that alone, and then numbers the choices of the later states otherwise.
DETOUR = """mdp module m s : [0..4];
    [go] s=0 -> 0.2 : (s'=1) + 0.8 : (s'=2);
    [up] s=1 -> (s'=2); [out] s=1 -> (s'=4);
    [ford] s=2 -> 0.5 : (s'=3) + 0.5 : (s'=4); [bridge] s=2 -> (s'=4); [] s>2 -> true; endmodule
    label "bad" = s=1 | s=3;"""


def written(model, formula, folder, *, whole=True, names=True, labels=True, skip=False):
    formula = stormpy.parse_property(formula)
    options = stormpy.BuilderOptions() if whole else stormpy.BuilderOptions([formula.get_raw_formula()])
    if whole:
        options.set_build_all_labels(), options.set_build_all_reward_models()
    options.set_build_state_valuations(names), options.set_build_choice_labels(labels)
    built = stormpy.build_model(stormpy.parse_prism_program(str(model)), options=options)
    scheduler = stormpy.model_checking(built, formula, extract_scheduler=True).get_scheduler()
    (folder / "storm.json").write_text(scheduler.to_json_str(built, skip_unique_choices=skip))
    return folder / "storm.json"


@pytest.mark.parametrize("options", [{}, {"labels": False}, {"skip": True}])
@pytest.mark.parametrize("safety", [at_most(0.25), 'P<=0.25 [ F<=3 "bad" ]'])
def test_it_holds_in_every_phase(safety, options, tmp_path):
    model, problem = TRAPS / "second_crossing.prism", trap("second_crossing", safety)
    cheapest = prism_safe.verify(written(model, COST, tmp_path, **options), problem)
    assert not cheapest and "is 0.6" in cheapest.reason
    dearest = prism_safe.verify(written(model, COST.replace("min", "max"), tmp_path, **options), problem)
    assert dearest and dearest.risk == pytest.approx(0.2)


def test_a_model_that_storm_cut_short_is_matched_by_its_labels_or_refused(tmp_path):
    (model := tmp_path / "detour.prism").write_text(DETOUR)
    problem, safest = prism_safe.load(model, properties=[at_most(0.2)]), 'Pmin=? [ F "bad" ]'
    assert prism_safe.verify(written(model, safest, tmp_path, whole=False), problem).risk == pytest.approx(
        0.2
    )
    for missing in "labels", "names":
        with pytest.raises(prism_safe.Error, match="state valuations and choice labels"):
            prism_safe.verify(written(model, safest, tmp_path, whole=False, **{missing: False}), problem)


def test_numbers_that_a_cut_has_moved_onto_other_choices_are_refused(tmp_path):
    (model := tmp_path / "moved.prism").write_text("""mdp module m s : [0..2];
        [] s=0 -> 0.5 : (s'=1) + 0.5 : (s'=2); [] s=1 -> true; [] s=1 -> (s'=2); [] s=2 -> true; [] s=2 -> (s'=1);
        endmodule label "bad" = s=1;""")
    problem, riskiest = prism_safe.load(model, properties=[at_most(0.6)]), 'Pmax=? [ F "bad" ]'
    assert not prism_safe.verify(written(model, riskiest, tmp_path), problem)
    with pytest.raises(prism_safe.Error, match="numbers may not be those"):
        prism_safe.verify(written(model, riskiest, tmp_path, whole=False), problem)


def test_storms_memory_is_not_taken_for_a_phase(tmp_path):
    entry = {"s": {"s": 0}, "m": 0, "c": [{"index": 0, "prob": 1.0, "memory-updates": []}]}
    (tmp_path / "storm.json").write_text(json.dumps([entry]))
    with pytest.raises(prism_safe.Error, match="Storm's memory"):
        prism_safe.verify(tmp_path / "storm.json", trap("second_crossing", 0.25))
