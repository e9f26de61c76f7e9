"""Problems that miss their bounds by a tie, or only at the worst probabilities, get their verdict."""

import os
import signal

import pytest

import prism_safe
from prism_safe.api import anchoring, endings
from prism_safe.planning import infeasibility
from tests.surface import CONFLICT, FAULTS, cli, trap

SHIELDS = [], ["--budget"], ["--randomized"], ["--memoryless"], ["--synthesis", "numeric"]


@pytest.mark.parametrize(
    "arguments", [["solve"], ["solve", "--randomized"], ["learn"], *(["shield", *o] for o in SHIELDS)]
)
@pytest.mark.parametrize(("name", "least"), [("tie_shield", 511 / 512), ("tie_solve", 1)])
def test_a_strict_bound_at_the_least_risk(name, least, arguments):
    ended = cli(*arguments, FAULTS / f"{name}.prism", "--timeout", 120, "--json")
    assert ended.json["status"] == "infeasible" and f"least possible risk is {least}" in ended.json["reason"]


@pytest.mark.parametrize("options", SHIELDS)
def test_one_of_several_bounds_fails_at_the_worst_probabilities(options):
    ended = cli("shield", FAULTS / "undecided.prism", *options, "--timeout", 120, "--json")
    assert ended.json["status"] == "infeasible" and "is 0.55" in ended.json["reason"]


def interrupt_before(module, name, monkeypatch, number=signal.SIGTERM):
    function = getattr(module, name)

    def interrupted(*arguments, **options):
        os.kill(os.getpid(), number)
        return function(*arguments, **options)

    monkeypatch.setattr(module, name, interrupted)


@pytest.mark.parametrize("arguments", [["solve"], ["learn"], ["shield"], ["shield", "--budget"]])
def test_a_signal_during_the_explanation_keeps_the_verdict(arguments, monkeypatch):
    interrupt_before(endings, "explain", monkeypatch)
    ended = cli(*arguments, FAULTS / "tie_solve.prism", "--json")
    assert (ended.code, ended.json["status"]) == (130, "infeasible")


def test_an_interrupt_is_not_blamed_on_a_time_limit(monkeypatch, caplog):
    interrupt_before(anchoring, "_run", monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        prism_safe.shield(trap("conflict", 0.3), budget=True)
    assert "interrupt" in caplog.text and "half of the time" not in caplog.text


def test_an_explanation_claims_no_more_than_it_has_proven(monkeypatch):
    problem = prism_safe.load(
        CONFLICT, properties=['P<=0.2 [ F "bad" ]', "P>=0.6 [ F s=1 ]", 'Rmin=? [ F "goal" ]']
    )
    assert "fewer of them do not" in prism_safe.solve(problem).reason
    monkeypatch.setattr(infeasibility, "_is_feasible", lambda task: None)
    assert "These clash; loosen" in prism_safe.solve(problem).reason
