"""Ranges that start at 0, and the outcomes of choices before they merge. All expected values are worked by hand."""

import itertools
import pickle
from fractions import Fraction

import pytest

from prism_safe import Error, from_function, load
from prism_safe.checking.check import check

READERS = "prism", "drn", "function"


def written(tmp_path, text, suffix="prism"):
    (path := tmp_path / f"model.{suffix}").write_text(text)
    return path


def one_choice(tmp_path, reader, row):
    """Return the model whose first state has one choice, with the outcomes `(low, high, successor)`."""
    if reader == "function":
        entries = [((low, high), {"state": to}, 0, True) for low, high, to in row]
        return from_function({"state": 0}, lambda state: {"go": entries}).model
    if reader == "prism":
        updates = " + ".join(f"[{low},{high}] : (state'={to})" for low, high, to in row)
        text = f"mdp module m state : [0..3]; [go] state=0 -> {updates}; [] state>0 -> true; endmodule"
    else:
        text = "@type: MDP\n@nr_states\n4\n@model\nstate 0 init\naction go\n"
        text += "".join(f"{to} : [{low}, {high}]\n" for low, high, to in row)
        text += "".join(f"state {n}\naction 0\n{n} : 1\n" for n in (1, 2, 3))
    return load(written(tmp_path, text, reader), properties=["P<=1 [ F state>0 ]"]).model


def outcomes(model, choice, variable):
    offsets, positions, transitions = model.outcomes()
    own = slice(offsets[choice], offsets[choice + 1])
    assert set(transitions[own]) == set(range(*model.mdp.entry_offsets[choice : choice + 2]))
    values = model.variables[variable][model.mdp.targets[transitions[own]]]
    return list(zip(positions[own].tolist(), values.tolist(), strict=True))


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ([(0, 1, 1), (0.1, 1, 2)], {1: (0, 0.9), 2: (0.1, 1)}),
        ([(0, 1, 1), (0.1, 0.2, 2)], {1: (0.8, 0.9), 2: (0.1, 0.2)}),
        ([(0, 0.3, 1), (0.5, 0.6, 2), (0.5, 0.7, 3)], {2: (0.5, 0.5), 3: (0.5, 0.5)}),
        ([(0, 0.5, 1), (0, 0.5, 1), (0.5, 1, 2)], {1: (0, 0.5), 2: (0.5, 1)}),
        ([(0.1, 1, 1), (0.5, 0.6, 2)], {1: (0.1, 1), 2: (0.5, 0.6)}),
    ],
)
def test_a_range_from_0_tightens_its_choice(tmp_path, reader, row, expected):
    model = one_choice(tmp_path, reader, row)
    mdp, entries = model.mdp, range(model.mdp.entry_offsets[1])
    found = {model.variables["state"][mdp.targets[e]]: mdp.ends[mdp.probability_ids[e]] for e in entries}
    assert found == {to: tuple(Fraction(str(end)) for end in ends) for to, ends in expected.items()}
    assert mdp.states == 1 + len(expected)
    assert all(low <= p <= high and p > 0 for p, (low, high) in zip(mdp.fractions, mdp.ends, strict=True))
    assert sum(p for _, p in mdp.successors(0)) == 1


def test_check_answers_with_a_range_from_0(tmp_path):
    one_choice(tmp_path, "prism", [(0, 1, 1), (0.1, 1, 2)])
    properties = ["Pmaxmax=? [ F state=1 ]", "Pmaxmin=? [ F state=1 ]"]
    assert [one.value for one in check(tmp_path / "model.prism", properties=properties)[1]] == [0.9, 0]


@pytest.mark.parametrize(("first", "averaged"), [((0, 0.5), ("fuel", "reward")), (0.25, ())])
def test_the_mean_of_merged_outcomes_moves_with_their_ranges(first, averaged):
    def make(*properties):
        row = [(first, {"x": 1}, 1, True), (first, {"x": 1}, 3, True), ((0.4, 1), {"x": 2}, 0, True)]
        costs = {"fuel": lambda step: step.reward, "time": lambda step: 1}
        return from_function({"x": 0}, lambda state: {"go": row}, costs=costs, properties=properties).model

    assert make().averaged_rewards == averaged
    assert make().outcome_rewards[0] == 2
    with pytest.raises(Error, match='"fuel" is not'):
        make('R{"fuel"}<=1 [ F "done" ]')


@pytest.mark.parametrize("reader", ["prism", "function"])
def test_outcomes_keep_their_positions(tmp_path, reader):
    model = one_choice(tmp_path, reader, [(0.2, 0.3, 2), (0, 0, 3), (0, 0.5, 1), (0.3, 0.3, 2)])
    assert outcomes(model, 0, "state") == [(0, 2), (2, 1), (3, 2)]
    assert [position for position, _ in outcomes(model, 1, "state")] == [0]


def test_a_drn_file_has_no_order_of_outcomes(tmp_path):
    with pytest.raises(Error, match=r"model\.drn: .* no order"):
        one_choice(tmp_path, "drn", [(1, 1, 1)]).outcomes()


def test_synchronised_commands_have_a_digit_each(tmp_path):
    text = """mdp
    module a x : [0..2]; [go] x=0 -> 0.5 : (x'=2) + 0.5 : (x'=1); endmodule
    module b y : [0..2]; [go] y=0 -> 0.5 : (y'=1) + y : (y'=0) + 0.5 : (y'=2); endmodule"""
    model = pickle.loads(pickle.dumps(load(written(tmp_path, text), properties=["P<=1 [ F x=1 ]"]).model))
    assert outcomes(model, 0, "x") == [(0, 2), (2, 2), (3, 1), (5, 1)]
    assert outcomes(model, 0, "y") == [(0, 1), (2, 2), (3, 1), (5, 2)]


def test_the_twins_of_settling_have_the_outcomes_of_their_originals(tmp_path):
    text = """mdp module m x : [0..2];
    [idle] x<2 -> 0.25 : (x'=1) + 0.5 : (x'=0) + 0.25 : (x'=1); [pay] x<2 -> (x'=2); [end] x=2 -> true;
    endmodule rewards "c" [pay] true : 1; endrewards"""
    problem = load(written(tmp_path, text), properties=['R{"c"}min=? [ C ]', "P<=1 [ F x=2 ]"])
    model = pickle.loads(pickle.dumps(problem.model))
    assert model.twins
    for choice in range(model.mdp.choices):
        is_idle = model.action(choice).startswith("idle")
        assert outcomes(model, choice, "x") == ([(0, 1), (1, 0), (2, 1)] if is_idle else [(0, 2)])


def test_outcomes_span_blocks_of_states(tmp_path, monkeypatch):
    monkeypatch.setattr("prism_safe.building.prism.assembly.BLOCK", 3)
    text = (
        "mdp module m x : [0..9]; [] true -> 0.5 : (x'=min(x+1,9)) + 0.5 : (x'=0); [] true -> true; endmodule"
    )
    model = load(written(tmp_path, text), properties=["P<=1 [ F x=9 ]"]).model
    expected = (([(0, min(x + 1, 9)), (1, 0)], [(0, x)]) for x in range(10))
    assert [outcomes(model, choice, "x") for choice in range(20)] == list(itertools.chain(*expected))
