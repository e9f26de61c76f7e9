import pytest

from tests.surface import CONFLICT, LADDER, at_most, cli, trap_arguments


def test_a_shield_needs_no_performance_property():
    ended = cli("shield", CONFLICT, "--prop", at_most(0.3), "--json")
    facts = {"reachable_states": 4, "allowed_choices": 5, "enabled_choices": 6, "locally_maximal": True}
    assert (ended.code, ended.json["status"], ended.json["reason"]) == (0, "safe", None)
    assert ended.json["shield"] == {
        "risk": 0.24,
        **facts,
        "synthesis": "z3",
        "best_inside": None,
        "tolerance": 0,
        "safety_confidence": None,
    }
    assert "Safe: the shield allows 3 of 4 choices" in cli("shield", CONFLICT).out


@pytest.mark.parametrize("engine", ["maxsmt", "milp"])
def test_the_optimising_engines_say_that_it_is_the_most_permissive(engine):
    assert cli("shield", CONFLICT, "--synthesis", engine, "--json").json["shield"]["most_permissive"] is True


def test_requirements_that_conflict_are_named():
    ended = cli("shield", CONFLICT, "--require", "a", "--require", "c", "--require", "d", "--json")
    assert (ended.code, ended.json["status"], ended.json["shield"]) == (1, "infeasible", None)
    assert "--require a, --require c together" in ended.json["reason"]


@pytest.mark.parametrize(("limit", "count", "complete"), [(100, 6, True), (2, 2, False)])
def test_conflict_sets(limit, count, complete):
    found = cli("shield", LADDER, "--const", "N=4", "--conflicts", "--max-conflicts", limit, "--json").json
    assert (len(found["conflicts"]), found["conflicts_complete"]) == (count, complete)


def test_conflict_sets_as_text():
    assert "1 minimal conflict set:\n  a in (s=0), c in (s=1)" in cli("shield", CONFLICT, "--conflicts").out


def test_the_risk_of_forbidden_choices():
    asked = "shield", *trap_arguments("second_crossing", 0.25), "--risk-if-allowed"
    (found,) = cli(*asked, "ford:s=2", "--json").json["risk_if_allowed"]
    assert found == {"s": {"s": 2}, "m": 0, "action": "ford", "risk": pytest.approx(0.6)}
    assert "ford in (s=2): 0.6" in cli(*asked, "ford").out
    assert "forbids no such choice" in cli(*asked, "bridge").out
    assert "--risk-if-allowed frod: " in cli(*asked, "frod").err


def test_verify_confirms_refutes_and_refuses(tmp_path):
    cli("shield", CONFLICT, "--export-shield", path := tmp_path / "shield.json")
    confirmed = cli("verify", path, CONFLICT, "--json")
    assert (confirmed.code, confirmed.json["status"], confirmed.json["risk"]) == (0, "confirmed", 0.24)
    refuted = cli("verify", path, LADDER)
    assert refuted.code == 1 and refuted.out.startswith(f"Refuted: {path}:")
    assert cli("verify", path, CONFLICT, "--timeout", 1e-6, "--json").json["status"] == "stopped"
    for other, message in ((tmp_path / "none.json", "cannot read"), (CONFLICT, "not a JSON list")):
        refused = cli("verify", other, CONFLICT)
        assert refused.code == 2 and message in refused.err
