"""A reader that implements `Explorer` works in `load` and in `check`."""

from fractions import Fraction

import pytest

import prism_safe
from prism_safe.building import readers
from prism_safe.building.explorer import Choice, Explorer, Outcome
from prism_safe.checking.check import check
from prism_safe.sweep.plan import plan

THIRD = Fraction(1, 3)


class Stairs(Explorer):
    """From each stair, a step costs 3. A jump costs 1 and uses fuel, and falls with a probability of 1/3."""

    variables, label_names, reward_names = ("x", "down"), ("top", "fell"), ("cost", "fuel")

    def __init__(self, source, _request):
        self.name, self._top = source.name, int(source.text)

    def starts(self):
        return {(0, False): Fraction(1)}

    def choices(self, state):
        x, up = state[0], (state[0] + 1, False)
        if x == self._top:
            return []
        jump = [
            Outcome(THIRD, up, {"fuel": 0.1}),
            Outcome(THIRD, up, {"fuel": 0.2}),
            Outcome(THIRD, (x + 1, True)),
        ]
        return [Choice("step", [Outcome(Fraction(1), up)], {"cost": 2}), Choice("jump", jump)]

    def labels(self, state):
        return ["top"] * (state[0] == self._top) + ["fell"] * state[1]

    def rewards(self, state):
        return {"cost": 1}


@pytest.fixture
def stairs(tmp_path, monkeypatch):
    monkeypatch.setitem(readers.READERS, ".stairs", Stairs)
    (path := tmp_path / "four.stairs").write_text("4")
    return path


@pytest.mark.parametrize(
    ("constraint", "cost"),
    [('P<=5/9 [ F "fell" ]', 52 / 9), ('R{"fuel"}<=0.3 [ F "top" ]', 6), ('R{"fuel"}<=0.1 [ F x=4 ]', 10)],
)
def test_it_is_solved(stairs, constraint, cost):
    """Each jump saves 2 of 12, and uses 0.1 of fuel on average. After a fall, jumps add no more risk."""
    problem = prism_safe.load(stairs, properties=[constraint, 'R{"cost"}min=? [ F "top" ]'])
    assert prism_safe.solve(problem).upper == pytest.approx(cost)


def test_it_is_checked(stairs):
    properties = ["Pmax=? [ F down & x=1 ]", 'R{"cost"}max=? [ F "deadlock" ]', 'R{"cost"}max=? [ I=2 ]']
    summary, answers = check(stairs, properties=properties)
    assert (summary.states, summary.labels) == (9, ("top", "fell"))
    assert [answer.value for answer in answers] == pytest.approx([1 / 3, 12, 1])


def test_a_sweep_checks_its_properties_against_the_reader(stairs):
    loading = {"constants": "", "properties": ['P<=0.5 [ F "fell" ]', 'Rmin=? [ F "top" ]']}
    assert len(plan(str(stairs), None, loading, "1:2", False, {}).runs) == 2
    with pytest.raises(prism_safe.Error, match='unknown label "fall"'):
        plan(str(stairs), None, {**loading, "properties": ['P<=0.5 [ F "fall" ]']}, None, True, {})


def test_the_limit_on_states_holds(stairs):
    with pytest.raises(prism_safe.LimitReached, match="more than 8 states"):
        prism_safe.load(stairs, properties=['P<=0.5 [ F "fell" ]'], max_states=8)


def test_probabilities_that_are_no_distribution_are_refused(stairs, monkeypatch):
    monkeypatch.setattr(Stairs, "choices", lambda _, state: [Choice("go", [Outcome(THIRD, state)])])
    with pytest.raises(prism_safe.Error, match=r"action \[go\] .* do not sum to 1"):
        prism_safe.load(stairs, properties=['P<=0.5 [ F "fell" ]'])
