import codecs
import pickle
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

from prism_safe.building.loading import load
from prism_safe.language.files import read_sources
from prism_safe.language.syntax.source import Source
from prism_safe.support.errors import Error
from prism_safe.support.wording import for_shell
from tests.language.texts import refusal

MODEL = """// Größe: 5 €
mdp
const int N = 3;
const double p = 0.5;
const bool open = true;
module m
  x : [0..N];
  [go] x<N & open -> p:(x'=x+1) + 1-p:true;
  [] x=1 -> (x'=0);
endmodule
label "bad" = x=2;
label "goal" = x=N;
rewards "cost"
  x>0 : 10;
  [go] true : x;
  [go] x=2 : 0.5;
  [] true : 7;
endrewards
rewards "fuel_upper" true : 1; endrewards
rewards "loss" x>0 : 2-x; endrewards
rewards "ratio" [go] true : 1/x; endrewards"""
SAFETY, COST = 'P<=0.1 [ F "bad" ]', 'R{"cost"}min=? [ F "goal" ]'


def problem(*properties, text=MODEL, **options):
    return load(Source("m", text), properties=properties or [SAFETY, COST], **options)


def members(mask):
    return np.flatnonzero(mask).tolist()


@pytest.mark.parametrize(
    ("text", "bound", "strict", "hazard", "released", "steps"),
    [
        (SAFETY, "1/10", False, [2], [], None),
        ("P<1/3 [ F<=N x>1 ]", "1/3", True, [2, 3], [], 3),
        ("P<=pow(p, N+1) [ F<N x=3 ]", "1/16", False, [3], [], 2),
        ('P<=0 [ x=0 U<=5 "bad" ]', "0", False, [2], [1, 3], 5),
        ('P>=0.9 [ G !"bad" ]', "1/10", False, [2], [], None),
        ('P>0.7 [ G<=4 !"deadlock" ]', "3/10", True, [3], [], 4),
        ("P>=1 [ x<2 W x=3 ]", "0", False, [2], [3], None),
    ],
)
def test_forms_of_safety(text, bound, strict, hazard, released, steps):
    loaded = problem(text)
    safety = loaded.constraints[0]
    assert (safety.text, safety.bound.value, safety.bound.strict) == (text, Fraction(bound), strict)
    assert (members(safety.monitor.hazard), members(safety.monitor.released), safety.monitor.horizon) == (
        hazard,
        released,
        steps,
    )
    assert (loaded.objective, loaded.model.mdp.states) == (None, 4)


@pytest.mark.parametrize(
    ("text", "reward", "bound"),
    [
        (COST, "cost", None),
        ("Rmin=? [ F x=3 ]", "cost", None),
        ("R{3}<=0.1 [ F x=3 ]", "loss", (Fraction(1, 10), False)),
        ('R{"fuel"}<N [ F x=3 ]', "fuel", (3, True)),
        ("Tmin=? [ F x=3 ]", None, None),
    ],
)
def test_forms_of_performance_in_any_arrangement(text, reward, bound):
    for properties in ([SAFETY, text], [text, SAFETY], [f"multi({text}, {SAFETY})"], [f"{SAFETY}\n{text}"]):
        found = problem(*properties).objective
        assert (found.text, found.reward, members(found.goal)) == (text, reward, [3])
        assert (found.bound and (found.bound.value, found.bound.strict)) == bound


@pytest.mark.parametrize(
    ("properties", "cause"),
    [
        (['P=? [ F "bad" ]'], "needs a bound, or min or max"),
        (['Pmax=? [ G F "goal" ]'], "neither safe nor co-safe"),
        (['P>=0.9 [ (F "goal") & (G !"bad") ]'], "neither safe nor co-safe"),
        (['P>=0.9 [ "goal" ]'], "without a temporal operator"),
        (
            ["Rmax=? [ S ]"],
            'long-run averages; count a fixed number of steps, as in R{"gain"}max=? [ C<=100 ]',
        ),
        (['LRAmax=? [ "goal" ]'], "long-run probabilities"),
        (["Rmax=? [ Cdiscount=0.9 ]"], "discounted rewards are not supported; count a fixed number"),
        (["Rmax=? [ I=3 ]"], "needs a goal with no step bound, or C"),
        (["Tmin=? [ C>=2 ]"], "steps count from the first one"),
        (['P<=1.5 [ F "bad" ]'], "a probability, from 0 to 1"),
        (['P<=x [ F "bad" ]'], "depends on 'x'"),
        (['P<=0.1 [ F "bda" ]'], 'did you mean "bad"?'),
        (['P<=0.1 [ F P>0 [ X "bad" ] ]'], "not allowed here"),
        ([COST, 'Pmax=? [ F "goal" ]'], "properties 2:1:1: a second objective"),
        ([SAFETY] * 9, "properties 9:1:1: a problem has at most 8 constraints"),
        ([SAFETY, 'R{"cots"}min=? [ F "goal" ]'], 'did you mean "cost"?'),
        ([COST, 'R>=3 [ F "goal" ]'], "bounds a cost from above"),
        ([COST, 'T<=3 [ F "bad" ]'], "a cost constraint has to end where the episode does"),
        ([COST, "T<=3 [ C<=5 ]"], "a cost constraint has to end where the episode does"),
        (
            ["Tmin=? [ C<=9 ]", 'R{"loss"}<=3 [ C<=9 ]'],
            'a cost constraint needs costs of at least 0, but "loss" is -1 in state (x=3)',
        ),
    ],
)
def test_other_properties_are_refused(properties, cause):
    assert cause in refusal(problem, *properties)


def test_without_properties_the_error_offers_a_command():
    with pytest.raises(Error) as caught:
        load(Source("m", MODEL), constants="N=4")
    assert 'labels: "bad", "goal"' in str(caught.value)
    assert f"load('m', properties={[SAFETY, COST]})" in str(caught.value)
    with pytest.raises(Error) as caught, for_shell():
        load(Source("m", MODEL), constants="N=4")
    assert f"prism-safe m --prop '{SAFETY}' --prop '{COST}' --const N=4" in str(caught.value)


def test_only_an_mdp_is_a_problem_and_its_initial_states_are_drawn_uniformly(caplog):
    assert refusal(problem, text=MODEL.replace("mdp", "dtmc")).startswith("m:2:1: this model is a DTMC")
    assert problem(text=MODEL + " init x<2 endinit").model.initial_distribution == {0: 0.5, 1: 0.5}
    assert "each episode starts in one of 2 initial states, drawn uniformly" in caplog.text
    assert problem(text=MODEL + " init x=2 endinit").model.valuation(0) == {"x": 2}


def test_costs_add_state_and_action_rewards():
    model = problem().model
    assert [model.action(choice) for choice in range(5)] == ["go", "go", "", "go", ""]
    assert model.costs("cost").tolist() == [0, 11, 17, 12.5, 10]  # the deadlock's loop earns no 7


def test_faults_in_rewards_and_conditions_are_located():
    model = problem().model
    assert model.costs("loss").min() == -1
    assert refusal(model.costs, "ratio").startswith(
        'm:21:17: the reward "ratio" is undefined (inf) in state (x=0)'
    )
    assert 'did you mean "cost"?' in refusal(model.costs, "costs")
    assert members(model.where('"bad" | "init" | x>=N')) == [0, 2, 3]
    assert [refusal(model.where, text)[:15] for text in ("x=", "x+1", "y=1", "", "x=1 x=2")] == [
        f"<condition>:1:{column}" for column in (3, 1, 1, 1, 5)
    ]


@pytest.mark.parametrize(
    "constants",
    [
        "N=5, p=1/10",
        " p = 1e-1 ,N=min(5,6),open=true,",
        {"N": 5, "p": 0.1},
        {"N": np.int32(5), "p": np.float32(0.1), "open": np.True_},
        {"N": 5.0, "p": Fraction(1, 10), "open": "True"},
        {"N": "5", "p": Decimal("0.1")},
    ],
)
def test_ways_to_give_constants(constants):
    mdp = problem(constants=constants).model.mdp
    assert (mdp.states, sorted(mdp.fractions)) == (6, [Fraction(1, 10), Fraction(9, 10), 1])


def test_an_integer_will_do_for_a_double():
    assert problem(constants="p=1").model.mdp.fractions == (1,)


@pytest.mark.parametrize(
    ("constants", "cause"),
    [
        ("n=5", "did you mean 'N'?"),
        ("x=1", "no constant 'x'"),
        ("N", "write NAME=VALUE"),
        ("N=4,N=5", "both 4 and 5"),
        ("N=2.5", "m:3:11: the int constant N cannot be 2.5"),
        ("N=2:4", "use the sweep command"),
        ("p=1/0", "give a finite number"),
        ("open=1", "give true or false"),
        ({"N": True}, "give an integer"),
        ({"p": float("nan")}, "give a finite number"),
        ({"p": None}, "give a finite number"),
        ([5], "must be a mapping"),
    ],
)
def test_wrong_constants(constants, cause):
    assert cause in refusal(problem, constants=constants)


def test_where_properties_come_from(tmp_path):
    model, other = tmp_path / "my model.prism", tmp_path / "other.props"
    model.write_text(MODEL, "utf-8")
    model.with_suffix(".props").write_text(SAFETY)
    other.write_text('const double limit; label "far" = x>1; "a": P<=limit [ F "far" ]')

    def bound(*files, **options):
        return float(load(*files, **options).constraints[0].bound.value)

    assert bound(model) == 0.1
    assert bound(str(model), other, constants="limit=0.2") == 0.2
    assert bound(model, other, properties=['P<=0.3 [ F "far" ]']) == 0.3
    assert bound(model, other, properties=['"a"'], constants="limit=0.4") == 0.4
    sources = pickle.loads(pickle.dumps(read_sources(model)))
    model.unlink()
    assert bound(*sources) == 0.1


def test_bundled_models_are_found_unless_a_file_has_the_name(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    assert load("ladder.prism").constraints[0].bound.value == Fraction(1, 32)
    assert "using the bundled ladder.prism" in caplog.text
    (tmp_path / "ladder.prism").write_text(MODEL, "utf-8")
    assert load("ladder.prism", properties=[SAFETY]).model.mdp.states == 4


def test_files_that_cannot_be_read(tmp_path):
    (tmp_path / "packed.prism").write_bytes(b"\x1f\x8b\x08\0" + bytes(range(256)))
    assert "not a text file" in refusal(load, tmp_path / "packed.prism")
    assert "no such file; did you mean 'packed.prism'?" in refusal(load, tmp_path / "packd.prism")
    assert "is a folder" in refusal(load, tmp_path)
    assert "with properties" in refusal(load, "conflict", SAFETY)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8-sig"),
        (b"", "utf-16"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (b"", "utf-16-le"),
        (b"", "utf-32"),
        (b"", "cp1252"),
    ],
)
def test_files_as_editors_save_them(tmp_path, mark, encoding, newline):
    for name, text in (("m.prism", MODEL), ("m.props", f"// é\n{SAFETY}\n{COST}")):
        (tmp_path / name).write_bytes(mark + text.replace("\n", newline).encode(encoding))
    loaded = load(tmp_path / "m.prism")
    assert (loaded.model.mdp.transitions, loaded.objective.text) == (8, COST)
    assert "m.prism:21:17: " in refusal(loaded.model.costs, "ratio")


def test_arguments_in_the_wrong_place_are_named(tmp_path):
    model, props, shield = (tmp_path / f"m.{suffix}" for suffix in ("prism", "props", "json"))
    for path, text in ((model, MODEL), (props, SAFETY), (shield, "[]")):
        path.write_text(text, "utf-8")
    assert "not a model; the order is MODEL [PROPS]" in refusal(load, props, model)
    assert "not properties; the order is MODEL [PROPS]" in refusal(load, model, model)
    assert "the order is verify FILE.json MODEL" in refusal(load, shield)
    assert "constants='N=4" in refusal(load, model, "N=4")
    assert "write constants={'N': 4}" in refusal(load, model, {"N": 4})
    assert "write properties=[" in refusal(load, model, [SAFETY])
    assert "save it in a file" in refusal(load, MODEL)
    assert "did you mean 'm.prism'?" in refusal(load, tmp_path / "m")


def test_a_problem_is_short_to_print_and_can_go_to_another_process():
    problem = load("conflict.prism")
    assert repr(problem).startswith("<Problem on conflict.prism with ") and "array" not in repr(problem)
    copy = pickle.loads(pickle.dumps(problem))
    assert (copy.model.where("s=1") == problem.model.where("s=1")).all()


@pytest.mark.parametrize(
    ("text", "constants", "remedy"),
    [
        (MODEL.replace("endmodule", ""), None, "close the module above with endmodule"),
        (MODEL, "N=2..4", "FIRST:LAST"),
        (MODEL, None, "write 0.1 for 10%"),
    ],
    ids=["endmodule", "range", "percent"],
)
def test_slips_of_a_newcomer(text, constants, remedy):
    safety = 'P<=10% [ F "bad" ]' if "%" in remedy else SAFETY
    assert remedy in refusal(lambda: load(Source("m.prism", text), properties=[safety], constants=constants))


def test_a_hazard_that_holds_nowhere_gets_a_notice(caplog):
    for hazard, notices in (("s=2", 0), ("s=2 & s=3", 1)):
        load("conflict.prism", properties=[f"P<=0.3 [ F {hazard} ]"])
        assert caplog.text.count("holds in no reachable state") == notices
