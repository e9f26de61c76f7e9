"""A faulty property leaves the others of its file alone, and --prop picks among them."""

import pytest

from prism_safe.building.loading import load
from prism_safe.checking.check import check
from prism_safe.language.syntax.source import Source
from prism_safe.sweep.plan import plan
from tests.language.texts import refusal

SAFETY, COST = 'P<=0.3 [ F "bad" ]', 'R{"cost"}min=? [ F "goal" ]'
FAULTS = [
    'Pmax=? [ F "bad"',
    'Pmax=? [ F "bad ]',
    'Pmax=? [ F ("bad" ]',
    'Pmax=? F "bad" ]',
    'Pmax? [ F "bad" ]',
    "Pmax=? [ F “bad” ]",
    'Pmax=? [ F "bad" &\n s==1 ]',
    'Pmax=? [ F "unknown" ]',
    'Pmax min=? [ F "bad" ]',
    '<<1>> Pmax=? [ F "bad" ]',
    "# a remark",
    "1e9999",
]


def found(text, **options):
    return list(check("conflict", Source("p", text), **options)[1])


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("end", [";\n", "\n"])
def test_the_neighbours_of_a_fault_are_answered(fault, end):
    before, faulty, after = found(end.join(["1 +\n 1", f'"x": {fault}', "Tmax=? [ C<=3\n]"]))
    assert (before.value, faulty.name, faulty.value, after.value) == (2, "x", None, 3)
    assert str(faulty.error).startswith("p:4:" if "\n" in fault else "p:3:")


def test_a_faulty_declaration_fails_what_uses_it(caplog):
    uses, also, other = found('const int k = 2 +;\nlabel "l" = s==1;\n k; "l"; 1+1')
    assert (str(uses.error)[:4], str(also.error)[:4], other.value) == ("p:1:", "p:2:", 2)
    assert "'k' cannot be used" in caplog.text


def test_a_fault_reached_twice_is_no_cycle_and_a_double_name_fails_only_its_uses():
    answers = found('"a": nothing; "a" + 1; "a" + 2; "b": 1; "b": 2; "b" + 1')
    assert ["unknown name" in str(answer.error) for answer in answers[:3]] == [True] * 3
    assert [answer.value for answer in answers[3:]] == [1, 2, None]


@pytest.mark.parametrize("picks", [["2", "4"], ["4, 2"], ['"safe"', "cheap"], [SAFETY, COST]])
def test_a_property_that_is_not_asked_for_cannot_fail_a_load(picks):
    props = Source("p", f'{FAULTS[0]}\n"safe": {SAFETY}\n{FAULTS[5]}\n"cheap": {COST}')
    problem = load("conflict", props, properties=picks)
    assert (problem.constraints[0].text, problem.objective.text) == (SAFETY, COST)
    assert refusal(load, "conflict", props).startswith("p:1:17: unexpected end")


def test_a_reward_bound_is_never_dropped_from_a_safety_property():
    assert "only check supports" in refusal(load, "conflict", properties=['P<=0.3 [ F{"cost"}<=1 "bad" ]'])


def test_a_path_stands_for_its_file_and_a_sweep_carries_the_text(tmp_path):
    path = tmp_path / "my properties"
    path.write_text(f"{SAFETY}\n{COST}")
    assert load("conflict", properties=[str(path)]).objective.text == COST
    sweep = plan("conflict", None, {"properties": [str(path)], "constants": ""}, None, True, {})
    path.unlink()
    (run,) = sweep.runs
    assert str(path) in sweep.files
    assert load(run.model, run.props, **run.loading).constraints[0].text == SAFETY
    assert "no such file" in refusal(load, "conflict", properties=[str(tmp_path / "gone.props")])
