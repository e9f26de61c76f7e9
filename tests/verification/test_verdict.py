import itertools
import json
import random
from fractions import Fraction

import pytest

import prism_safe
from prism_safe import Error, verify
from tests.surface import COST, entries_of, finish, from_text, python, trap

INDEX = {"a": 0, "b": 1, "c": 2, "d": 3}  # of conflict.prism


def written(folder, entries):
    (path := folder / "file.json").write_text(json.dumps(entries))
    return path


def allowing(s, actions, bound):
    return {"s": {"s": s}, "m": 0, "c": [{"index": INDEX[a], "labels": [a]} for a in actions], "bound": bound}


def taking(s, **weights):
    return {"s": {"s": s}, "m": 0, "c": [{"index": INDEX[a], "prob": p} for a, p in weights.items()]}


def test_a_shield_written_by_hand_is_confirmed(tmp_path):
    path = written(tmp_path, [allowing(0, "ab", "6/25"), allowing(1, "d", "2/5")])
    verdict = verify(path, trap("conflict", 0.3))
    assert verdict and verdict.risk == 0.24


@pytest.mark.parametrize(
    ("entries", "reason"),
    [
        ([allowing(0, "ab", "6/25"), allowing(1, "cd", "2/5")], "[c] (index 2) of state (s=1)"),
        ([allowing(0, "ab", "6/25"), allowing(1, "cd", "3/5")], "[a] (index 0) of state (s=0)"),
        ([allowing(0, "ab", "9/25"), allowing(1, "cd", "3/5")], "(s=0) in phase 0 is 0.36, which breaks"),
        ([allowing(0, "ab", f"{24 * 10**40 - 1}/{10**42}"), allowing(1, "d", "2/5")], "state (s=0)"),
        ([allowing(0, "ab", "6/25"), allowing(1, "d", "1" + "0" * 400)], "[a] (index 0) of state (s=0)"),
        ([allowing(0, "ab", "6/25")], "no entry for state (s=1) in phase 0"),
        ([allowing(1, "d", "2/5")], "no entry for the initial state (s=0)"),
        ([], "no entry for the initial state (s=0)"),
        ([allowing(0, "b", "1/4"), allowing(1, "", "0")], "no choice is given for state (s=1)"),
        ([allowing(0, "b", "1/4"), allowing(1, "b", "0")], "choice 1 is not one of state (s=1)"),
        (
            [allowing(0, "b", "1/4"), allowing(1, "d", "2/5"), allowing(1, "c", "0")],
            "two entries for state (s=1)",
        ),
        ([allowing(9, "a", "0")], "no reachable state (s=9)"),
        ([allowing(0, "a", "0") | {"s": {"x": 0}}], "no variable 'x'"),
        ([allowing(0, "a", "0") | {"c": [{"index": 0, "labels": ["b"]}]}], "action [a] in state (s=0)"),
        ([taking(0, a=1), taking(1, c=1)], "is 0.36, which breaks"),
        ([taking(0, a=1), taking(1, c=0.500000000000001, d=0.499999999999999)], "which breaks"),
        ([taking(0, a=1), taking(1, c=0.4, d=0.5)], "in state (s=1) are no distribution"),
        ([taking(0, a=1), taking(1, c=-1, d=2)], "are no distribution"),
    ],
)
@pytest.mark.parametrize("at_a_time", [1, 3, 100])
def test_a_fault_is_refuted_with_its_state(tmp_path, monkeypatch, entries, reason, at_a_time):
    monkeypatch.setattr("prism_safe.verification.certificate._OPTIONS_AT_A_TIME", at_a_time)
    verdict = verify(written(tmp_path, entries), trap("conflict", 0.3))
    assert not verdict and reason in verdict.reason


@pytest.mark.parametrize(("relation", "confirmed"), [("<=", True), ("<", False)])
def test_a_risk_of_exactly_the_bound(tmp_path, relation, confirmed):
    problem = trap("conflict", f'P{relation}0.3 [ F "bad" ]')
    assert bool(verify(written(tmp_path, [taking(0, a=1), taking(1, c=0.5, d=0.5)]), problem)) is confirmed
    shield = [
        allowing(0, "a", "3/10"),
        allowing(1, "", "1/2") | {"c": [{"mix": taking(1, c=0.5, d=0.5)["c"]}]},
    ]
    assert bool(verify(written(tmp_path, shield), problem)) is confirmed


def test_a_scheduler_that_never_arrives_is_refuted(tmp_path):
    waiting = [
        {"s": {"s": s}, "m": 0, "c": [{"index": c, "labels": ["wait"], "prob": 1}]}
        for s, c in [(0, 0), (1, 2)]
    ]
    path = written(tmp_path, waiting)
    assert "no way to the goal is left from state (s=0)" in verify(path, trap("free_idling", 0.1)).reason
    assert verify(path, trap("free_idling", 0.1, None)).risk == 0


@pytest.mark.parametrize("phase", [1, 2])
def test_later_phases_have_to_be_covered(tmp_path, phase):
    problem = trap("second_crossing" if phase == 1 else "hazard_after_goal", 0.25)
    entries, _ = entries_of(prism_safe.shield(problem), tmp_path)
    verdict = verify(written(tmp_path, [entry for entry in entries if entry["m"] != phase]), problem)
    assert f"in phase {phase}" in verdict.reason


def test_a_violation_counts_whatever_bound_the_file_gives_it(tmp_path):
    problem = trap("second_crossing", 0.25)
    entries, _ = entries_of(prism_safe.shield(problem), tmp_path)
    assert not verify(written(tmp_path, [entry | {"bound": "0"} for entry in entries]), problem)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", ":1:1: this is not a JSON list"),
        ('{"format": 1}', "not a JSON list"),
        ('[\n{"s": {"s": 0}, "m": 0, "c": [{"ind', ":2:32: the JSON is damaged"),
        ("[] []", "damaged"),
        ("[" * 100_000, "damaged"),
        ("[\n\n 7]", ':3:2: expected an object in which "s"'),
        ('[{"s": {"s": 0}, "m": true, "c": []}]', '"m" is a whole number'),
        ('[{"s": {"s": 0}, "m": 0, "c": [{"index": 0}]}]', '"bound" is a text'),
        ('[{"s": {"s": 0}, "m": 0, "c": [{"index": 0}], "bound": "1/0"}]', "has to be a fraction"),
        ('[{"s": {"s": 0}, "m": 0, "c": [{"index": 0}], "bound": "-1"}]', "has to be a fraction"),
        ('[{"s": {"s": 0}, "m": 0, "c": [{"index": 0, "prob": NaN}]}]', '"prob" is a number'),
        ('[{"s": {"s": 0}, "m": 0, "c": [{"index": 0, "prob": 1e-999999999}]}]', '"prob" is a number'),
    ],
    ids=range(12),
)
def test_a_malformed_file_is_an_error_with_its_place(tmp_path, text, message):
    (path := tmp_path / "file.json").write_text(text)
    with pytest.raises(Error, match=message):
        verify(path, trap("conflict", 0.3))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_may_be_saved_again_by_an_editor(tmp_path, encoding):
    (path := tmp_path / "file.json").write_text(
        json.dumps([taking(0, b=1), taking(1, d=1)], indent=4), encoding
    )
    assert verify(path, trap("conflict", 0.3)).risk == 0.16


@pytest.mark.parametrize(
    "safety",
    [
        'P<=0.25 [ F<=2 "bad" ]',
        'P<=0 [ F<=0 "bad" ]',
        'P<=0.2 [ s!=2 U "bad" ]',
        'P>=0.75 [ G !"bad" ]',
        "P<=1 [ F s=0 ]",
    ],
)
@pytest.mark.parametrize("objective", [COST, 'R{"cost"}min=? [ F s=0 ]', None])
def test_every_form_of_property_is_read_as_synthesis_reads_it(tmp_path, safety, objective):
    problem = trap("second_crossing", safety, objective)
    shield = prism_safe.shield(problem, randomized=True)
    assert verify(entries_of(shield, tmp_path)[1], problem).risk == shield.risk
    if objective:
        result = prism_safe.solve(problem, randomized=True)
        assert verify(entries_of(result.scheduler, tmp_path)[1], problem).risk == pytest.approx(result.risk)


@pytest.mark.parametrize("seed", range(8))
def test_the_verdict_on_random_cyclic_chains_is_that_of_cramers_rule(tmp_path, seed):
    draw = random.Random(seed)
    weights = [[draw.randint(1, 9) for _ in range(5)] for _ in range(3)]  # to 0, 1, 2, "bad" and the end
    commands = "".join(
        f"[] s={s} -> " + " + ".join(f"{w}/{sum(row)}:(s'={t})" for t, w in enumerate(row)) + ";\n"
        for s, row in enumerate(weights)
    )
    matrix = [[sum(row) * (s == t) - row[t] for t in range(3)] for s, row in enumerate(weights)]
    risk = Fraction(
        determinant([[w[3], *row[1:]] for w, row in zip(weights, matrix, strict=True)]), determinant(matrix)
    )
    path = written(tmp_path, [{"s": {"s": s}, "m": 0, "c": [{"index": s, "prob": 1}]} for s in range(3)])
    for relation, confirmed in ((f"<={risk}", True), (f"<{risk}", False), (f"<={risk}-1e-40", False)):
        problem = from_text(
            f"mdp module m s:[0..4];\n{commands} [] s>2 -> true; endmodule", f"P{relation} [F s=3]"
        )
        assert bool(verify(path, problem)) is confirmed


def determinant(m):
    signs = (1, -1, -1, 1, 1, -1)
    orders = itertools.permutations(range(3))
    return sum(sign * m[0][i] * m[1][j] * m[2][k] for sign, (i, j, k) in zip(signs, orders, strict=True))


def test_it_loads_none_of_the_code_that_makes_shields():
    modules = finish(
        python("-c", "import sys; from prism_safe import verify; print(*sys.modules)")
    ).out.split()
    assert "prism_safe.verification.chain" in modules
    makers = (
        "numba",
        "z3",
        "prism_safe.synthesis",
        "prism_safe.certificates.certificate",
        "prism_safe.product.product",
    )
    assert not set(makers) & set(modules)
