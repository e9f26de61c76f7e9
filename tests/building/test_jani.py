"""Models in JANI, with their own properties."""

import json
import re
from fractions import Fraction

import pytest

import prism_safe
from prism_safe.checking.check import check
from prism_safe.language.syntax.source import Source
from tests.surface import COST, at_most, cli


def op(left, operator, right):
    return {"op": operator, "left": left, "right": right}


def integer(name, low, high, initial=0):
    kind = {"kind": "bounded", "base": "int", "lower-bound": low, "upper-bound": high}
    return {"name": name, "type": kind, "initial-value": initial}


def transient(name, kind="real", initial=0):
    return {"name": name, "type": kind, "transient": True, "initial-value": initial}


def setting(**values):
    return [{"ref": name, "value": value} for name, value in values.items()]


def to(location, probability=1, **values):
    return {"location": location, "probability": {"exp": probability}, "assignments": setting(**values)}


def afterwards(destination, **values):
    later = [{**one, "index": 1} for one in setting(**values)]
    return {**destination, "assignments": destination["assignments"] + later}


def edge(location, action, *destinations, guard=True):
    named = {"action": action} if action else {}
    return {"location": location, **named, "guard": {"exp": guard}, "destinations": list(destinations)}


def asked(values, function="values"):
    return {"op": "filter", "fun": function, "states": {"op": "initial"}, "values": values}


def until(target, operator="Pmax", **bounds):
    bounds = {key.replace("_", "-"): value for key, value in bounds.items()}
    return {"op": operator, "exp": {**op(True, "U", target), **bounds}}


def expected(value, *ways, operator="Emax", **ends):
    ends = {key.replace("_", "-"): value for key, value in ends.items()}
    return {"op": operator, "exp": value, "accumulate": list(ways), **ends}


def ford(**properties):
    """The bridge costs 1+1 and fails with p. The road costs 1+4, and then 2 for each of two tries on average."""
    walker = {
        "name": "walker",
        "locations": [
            {"name": "bank", "transient-values": setting(cost=1)},
            {"name": "road"},
            {"name": "far side", "transient-values": setting(goal=True, bad="wet")},
        ],
        "initial-locations": ["bank"],
        "edges": [
            edge(
                "bank",
                "bridge",
                to("far side", op(1, "-", "p"), cost=1),
                to("far side", "p", cost=1, wet=True, soap=8),
            ),
            edge("bank", "walk", to("road", cost=4)),
            edge("road", None, to("road", 0.5, cost=2), to("far side", 0.5, cost=2, x=1)),
        ],
    }
    return {
        "jani-version": 1,
        "name": "ford",
        "type": "mdp",
        "actions": [{"name": "bridge"}, {"name": "walk"}],
        "constants": [{"name": "p", "type": "real"}],
        "variables": [
            integer("x", -9, 9),
            integer("still", 0, 5, 3),
            {"name": "wet", "type": "bool", "initial-value": False},
            transient("cost"),
            transient("soap", "int"),
            transient("goal", "bool", False),
            transient("bad", "bool", False),
        ],
        "automata": [walker],
        "system": {
            "elements": [{"automaton": "walker"}],
            "syncs": [{"synchronise": [name], "result": name} for name in ("bridge", "walk")],
        },
        "properties": [{"name": name, "expression": value} for name, value in properties.items()],
    }


def with_road(*destinations, **options):
    """The model with other outcomes for the step from the road."""
    model = ford()
    model["automata"][0]["edges"][2] = edge("road", None, *destinations, **options)
    return model


def source(model):
    return Source("m.jani", json.dumps(model, indent=1, ensure_ascii=False))


def answers(model, *properties, constants="p=1/4", **options):
    return list(check(source(model), properties=properties, constants=constants, **options)[1])


def values(model, *properties, **options):
    found = answers(model, *properties, **options)
    assert [str(answer.error) for answer in found if answer.error] == []
    return [answer.value for answer in found]


def test_properties_in_prism_syntax_know_the_names_of_the_model():
    questions = {
        'Pmax=? [ F "bad" ]': 0.25,
        "Pmax=? [ F bad & wet & still=3 ]": 0.25,
        "Pmax=? [ X walker=far_side ]": 1,
        "Pmin=? [ F walker=road ]": 0,
        COST: 2,
        'R{"cost"}max=? [ F "deadlock" ]': 9,
        'R{"soap"}max=? [ F goal ]': 2,
        "p + cost": 1.25,
    }
    assert values(ford(), *questions) == pytest.approx(list(questions.values()))


def test_load_gives_exact_probabilities_and_names():
    problem = prism_safe.load(
        source(ford()), properties=[at_most("1/3"), COST], constants={"p": Fraction(1, 3)}
    )
    assert Fraction(1, 3) in problem.model.mdp.fractions
    assert list(problem.model.variables) == ["walker", "x", "still", "wet"]
    assert set(problem.model.action_names) == {"", "bridge", "walk"}
    assert prism_safe.solve(problem).upper == pytest.approx(2)


def test_a_long_decimal_stays_exact():
    digits = "0.1234567890123456789012345678901234567"
    problem = prism_safe.load(source(ford()), properties=[at_most(0.5)], constants={"p": digits})
    assert Fraction(digits) in problem.model.mdp.fractions


BOUNDED = {"exp": "cost", "accumulate": ["steps", "exit"], "bounds": {"upper": 7}}


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        (asked(until("bad"), "max"), 0.25),
        (asked(op(until("bad"), "≤", "p")), True),
        (asked(op(0.25, ">", until("bad")), "∀"), False),
        (asked(op(1, "-", until("bad"))), 0.75),
        (asked(until("goal", "Pmin", step_bounds={"upper": 3, "upper-exclusive": True})), 0.5),
        (asked(until(op("x", "=", 0), "Pmin", step_bounds={"lower": 2, "upper": 3})), 0.5),
        (asked(until("goal", "Pmin", reward_bounds=[BOUNDED])), 0.5),
        (asked(until("goal", "Pmin", reward_bounds=[BOUNDED], step_bounds={"upper": 1})), 0),
        (asked({"op": "Pmin", "exp": {"op": "G", "exp": {"op": "¬", "exp": "wet"}}}), 0.75),
        (asked({"op": "Pmax", "exp": {"op": "F", "exp": {"op": "G", "exp": "wet"}}}), 0.25),
        (asked(expected("cost", "steps", "exit", reach="goal")), 9),
        (asked(expected("cost", "steps", reach="goal")), 8),
        (asked(expected("cost", "exit", reach="goal")), 1),
        (asked(expected("soap", "exit", reach="goal")), 0),
        (asked(expected(1, "steps", reach="goal")), 3),
        (asked(expected(op("still", "*", 0.5), "exit", reach="goal")), 4.5),
        (asked(expected("cost", "steps", step_instant=2)), 6),
        (asked(expected("x", step_instant=2)), 0.5),
        (asked({"op": "Smax", "exp": "bad"}), 0.25),
        ({"op": "filter", "fun": "count", "states": True, "values": "goal"}, 3),
    ],
)
def test_own_properties(expression, value):
    assert values(ford(own=expression)) == [pytest.approx(value)]


@pytest.mark.parametrize(
    ("expression", "cause"),
    [
        (until("bad", time_bounds={"upper": 1}), "a time bound"),
        (expected("cost", "time", reach="goal"), 'over "time"'),
        (expected("cost", "steps", time_instant=1), "a time instant"),
        (expected("cost", reach="goal"), "this form of expected value"),
        (expected(op("cost", "*", 2), "steps", reach="goal"), "a reward on steps"),
        (until("goal", reward_bounds=[{**BOUNDED, "exp": "soap"}]), "differs between the outcomes"),
        ({"op": "∀", "exp": {"op": "G", "exp": "wet"}}, "path quantifier"),
        (asked(until("bad"), "argmax"), "argmax"),
        (until("dry"), "unknown name 'dry'"),
    ],
)
def test_each_property_is_refused_by_itself(expression, cause):
    refused, answered = answers(ford(odd=expression, fine=asked(until("bad"))))
    assert (refused.name, answered.value) == ("odd", 0.25)
    assert cause in str(refused.error)


def test_a_property_is_picked_by_name_even_if_a_label_has_it():
    model = ford(cheap=asked(expected("cost", "steps", operator="Emin", reach="goal")), bad=until("bad"))
    assert values(model, '"bad"', "1", 'Pmax=? [ F "bad" ]') == [0.25, 1, 0.25]


@pytest.mark.parametrize(
    ("constants", "cause"),
    [("", "constant p is undefined"), ("q=1", "no constant 'q'"), ("p=true", "constant p cannot be true")],
)
def test_faulty_constants(constants, cause):
    with pytest.raises(prism_safe.Error, match=cause):
        answers(ford(), constants=constants)


def test_limits():
    assert check(source(ford()), constants="p=0.5", max_states=5)[0].states == 5
    with pytest.raises(prism_safe.LimitReached, match="more than 4 states"):
        answers(ford(), max_states=4)
    endless = with_road(to("road", x=op("x", "+", 1)))
    endless["variables"][0]["type"] = "int"
    with pytest.raises(prism_safe.LimitReached, match="more than 100 states"):
        answers(endless, max_states=100)
    with pytest.raises(prism_safe.LimitReached, match="time"):
        answers(endless, max_states=10**9, timeout=1)


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        (op(op("x", "-", 3), "%", 3), 0),
        (op(op("x", "-", 4), "%", "still"), 2),
        (op(-2, "pow", op("x", "+", 2)), 4),
        (op(op(1, "-", "still"), "pow", 3), -8),
        (op(op(1, "-", "still"), "pow", 2), 4),
        ({"op": "ceil", "exp": op("still", "/", 2)}, 2),
        ({"op": "trc", "exp": op(op("x", "-", 7), "/", 2)}, -3),
        ({"op": "abs", "exp": op("x", "-", 7)}, 7),
        ({"op": "sgn", "exp": op("x", "-", 7)}, -1),
        ({"op": "call", "function": "twice", "args": [op("x", "+", "still")]}, 6),
    ],
)
def test_arithmetic_in_an_assignment_and_in_a_reward(expression, value):
    model = with_road(to("far side", x=expression, soap=op(expression, "+", 20)))
    body = op("x", "*", 2)
    model["functions"] = [
        {"name": "twice", "type": "int", "parameters": [{"name": "x", "type": "int"}], "body": body}
    ]
    assert values(model, f"Pmax=? [ X X x={value} & !wet ]", 'R{"soap"}max=? [ F goal ]') == [1, value + 20]


@pytest.mark.parametrize(
    ("probability", "value"),
    [
        (op(1, "/", "still"), 1 / 3),
        (op(1, "/", op("x", "+", 3)), 1 / 3),
        (op(2, "pow", op("x", "-", 2)), 1 / 4),
        (op(2, "pow", op(0, "-", "still")), 1 / 8),
        (op(0.5, "pow", op("x", "+", 2)), 1 / 4),
        (op(op(op("x", "+", 5), "%", 2), "/", 10), 0.1),
    ],
)
def test_probabilities_that_depend_on_the_state(probability, value):
    model = with_road(to("far side", probability, x=1), to("far side", op(1, "-", probability)))
    assert values(model, "Pmax=? [ F x=1 ]") == [pytest.approx(value)]


@pytest.mark.parametrize("third", [0.333333, op(0.333333, "+", "x")])
def test_rounded_probabilities_are_normalised(third):
    model = with_road(*(to("far side", third, x=x) for x in (1, 2, 3)))
    assert values(model, "Pmax>=1/3 [ F x=1 ]", "P<=1/3 [ F x=1 ]") == [True, True]


def test_a_fault_counts_only_where_it_happens():
    model = with_road(to("road", 0.3, x=99), guard="wet")
    assert values(model, 'Pmin=? [ F "deadlock" ]') == [1]
    guard = op(op("x", "=", 0), "\N{LOGICAL OR}", op(op(1, "%", "x"), "=", 0))
    cost = {"op": "ite", "if": op("x", "=", 0), "then": 7, "else": op(1, "/", "x")}
    assert values(with_road(to("far side", cost=cost), guard=guard), 'R{"cost"}max=? [ F goal ]') == [12]


def test_the_enabled_edges_of_a_dtmc_are_equally_likely():
    questions = "P=? [ F bad ]", 'R{"cost"}=? [ F goal ]', 'P=? [ F{"cost"}<=2 goal ]'
    assert values({**ford(), "type": "dtmc"}, *questions) == pytest.approx([1 / 8, 5.5, 0.5])


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (with_road(to("road", x=op("x", "+", 4))), "sets x to 12, outside its range [-9..9]"),
        (with_road(to("road", x=-10)), "sets x to -10"),
        (with_road(to("road", 0.9)), "sum to 0.9"),
        (with_road(to("road", 1.5), to("road", -0.5)), "negative"),
        (with_road(to("road", op("x", "+", 1.5)), to("road", op("x", "-", 0.5))), "negative"),
        (with_road(to("road", op("x", "+", 0.9))), "do not sum to 1"),
        (with_road(to("road", op(1, "/", "x"))), "undefined"),
        (with_road(to("road", op(op(1, "/", "x"), "min", 1))), "undefined"),
        (with_road(to("road", op(2, "log", op("x", "+", 2)))), "logarithm"),
        (with_road(to("road", float("nan"))), "out of range"),
        (with_road(to("road", x=op("x", "/", 2))), "must be an integer"),
        (with_road(to("road", x={"op": "aa", "exp": "x", "index": 0})), "arrays are not supported"),
        (with_road(to("road"), guard=op(op(1, "%", "x"), "=", 0)), "remainder by 0"),
        (with_road(to("road", cost=op(1, "/", "x"))), "divides by 0"),
        (with_road(to("road", soap=op(1, "%", 0))), "divides by 0"),
        (with_road(to("road", x=op(2, "pow", op("x", "-", 1)))), "negative power"),
        (with_road(afterwards(to("road", x=0), cost=op(1, "/", "x"))), "divides by 0"),
        (with_road(afterwards(to("road", x=0), x=op(1, "%", "x"))), "divides by 0"),
        (with_road(afterwards(to("road", x=-1), x=op(2, "pow", "x"))), "negative power"),
        (with_road(to("raod")), "unknown location 'raod'; did you mean 'road'"),
        (with_road(to("road", y=1)), "unknown name 'y'"),
        (with_road(to("road", p=1)), "only a variable"),
        (with_road(to("road"), guard="goal"), "cannot read goal"),
        (with_road({"location": "road", "probabilty": {"exp": 0.5}}), 'did you mean "probability"'),
        ({**ford(), "type": "ctmc"}, "ctmc, which has continuous time, is not supported"),
        ({**ford(), "type": "pta"}, "pta, which has clocks, is not supported"),
        ({**ford(), "type": "lts"}, "lts is not supported"),
        ({**ford(), "variables": [{"name": "c", "type": "clock"}]}, "clocks are not supported"),
        ({**ford(), "variables": [{"name": "c", "type": "real"}]}, "a real variable"),
        ({**ford(), "variables": [integer("x", 1, 2), *ford()["variables"][1:]]}, "its initial value"),
        ({"states": []}, "no JANI model"),
    ],
)
def test_faults(model, cause):
    with pytest.raises(prism_safe.Error, match=rf"^m\.jani:\d+:\d+: .*{re.escape(cause)}"):
        answers(model)


def test_a_truncated_file():
    with pytest.raises(prism_safe.Error, match=r"^m\.jani:\d+:\d+: this is not the JSON"):
        check(Source("m.jani", source(ford()).text[:900]))


def test_initial_states():
    model = ford(least=asked(until("bad"), "min"), each=asked(until("bad")))
    del model["variables"][1]["initial-value"], model["variables"][2]["initial-value"]
    model["restrict-initial"] = {"exp": op("still", ">", 3)}
    assert values(model) == [0.25, (0.25, 1)]
    assert values(model, 'filter(sum, still, "init")') == [18]
    model["restrict-initial"] = {"exp": op("still", ">", 5)}
    with pytest.raises(prism_safe.Error, match="no state is initial"):
        answers(model)


def test_a_transient_number_has_its_initial_value_where_nothing_sets_it():
    model = ford(steps=expected("soap", "steps", reach="goal"), states=expected("soap", "exit", reach="goal"))
    model["variables"][4]["initial-value"] = 2
    assert values(model) == pytest.approx([6, 6])
    assert values(model, 'R{"soap"}min=? [ F goal ]') == [3.5]


def test_a_deadlock_keeps_the_reward_of_its_location():
    model = ford()
    model["automata"][0]["locations"][2]["transient-values"] += setting(cost=10)
    assert values(model, 'R{"cost"}min=? [ C<=3 ]', 'R{"cost"}max=? [ C<=3 ]') == [5 + 2 + 6, 22]


def coins(kind="mdp", **assigned):
    """Two copies of one automaton toss a coin at the same time."""
    toss = edge("up", "toss", to("down", 0.5, heads=True, **assigned), to("down", 0.5))
    coin = {
        "name": "coin",
        "variables": [{"name": "heads", "type": "bool", "initial-value": False}],
        "locations": [{"name": "up"}, {"name": "down"}],
        "initial-locations": ["up"],
        "edges": [toss],
    }
    return {
        **ford(),
        "type": kind,
        "actions": [{"name": "toss"}],
        "automata": [coin],
        "system": {"elements": [{"automaton": "coin"}] * 2, "syncs": [{"synchronise": ["toss", "toss"]}]},
    }


def test_copies_of_an_automaton_synchronise():
    assert values(coins("dtmc"), "P=? [ X coin_1_heads & !coin_2_heads & coin_2=down ]") == [0.25]


@pytest.mark.parametrize("name", ["x", "cost"])
def test_edges_that_synchronise_cannot_assign_to_one_variable(name):
    with pytest.raises(prism_safe.Error, match=f"both assign to {name}"):
        answers(coins(**{name: 1}))


def test_rewards_and_values_pass_between_edges_that_synchronise():
    model = coins()
    model["automata"].append(other := {**model["automata"][0], "name": "other", "variables": []})
    model["system"]["elements"] = [{"automaton": "coin"}, {"automaton": "other"}]
    model["automata"][0]["edges"][0]["destinations"][0]["assignments"] += setting(soap=6)
    later = {
        "location": "down",
        "probability": {"exp": 0.5},
        "assignments": [{"ref": "x", "value": "soap", "index": 1}],
    }
    other["edges"] = [edge("up", "toss", later, to("down", 0.5, cost=3))]
    questions = "Pmax=? [ F x=6 ]", 'R{"soap"}max=? [ C<=5 ]', 'R{"cost"}max=? [ C<=5 ]'
    assert values(model, *questions) == [0.25, 3, 1.5]


def test_a_later_assignment_may_divide_by_what_an_earlier_one_has_set():
    model = with_road(afterwards(to("far side", x=4), x=op(7, "%", "x"), cost=op(2, "/", "x")))
    assert values(model, "Pmax=? [ F x=3 ]", 'R{"cost"}max=? [ C<=5 ]') == [1, 1 + 4 + 0.5]


def test_locations_that_disagree_on_a_transient_variable():
    model = coins()
    model["automata"][0]["locations"][1]["transient-values"] = setting(bad="heads")
    with pytest.raises(prism_safe.Error, match="locations give different values to bad"):
        answers(model)


def test_the_commands(tmp_path):
    cheap = asked(expected("cost", "steps", "exit", operator="Emin", reach="goal"), "min")
    (path := tmp_path / "ford.jani").write_text(
        source(ford(safe=asked(op(until("bad"), "≤", 0.2)), cheap=cheap)).text
    )
    given = path, "--const", "p=0.25"
    solved = cli("solve", *given, "--json", "--export-scheduler", saved := tmp_path / "s.json")
    assert solved.json["upper"] == pytest.approx(9)
    assert cli("verify", saved, *given).code == 0
    assert '"cheap": R{"cost"}min=? [ F "goal" ]  =  2' in cli("check", *given, "--prop", '"cheap"').out
    swept = cli("sweep", path, "--const", "p=0.1:0.2:0.3", "--solve", "--jobs", "1", "--json")
    assert sorted(row["upper"] for row in swept.json["runs"]) == pytest.approx([2, 9])


@pytest.mark.parametrize("name", "PRFGXUW")
def test_an_own_property_may_use_a_variable_that_is_named_like_an_operator(name):
    model = ford(
        a=asked(until(op(name, ">", 0))), b=asked({"op": "Pmax", "exp": op("wet", "U", op(name, "=", 1))})
    )
    model["variables"].append(integer(name, 0, 1, 1))
    assert values(model) == [1, 1]


def test_a_tolerance_is_refused_for_a_constraint_on_a_mean_over_destinations(tmp_path):
    (path := tmp_path / "ford.jani").write_text(source(ford()).text)
    problem = prism_safe.load(path, properties=['R{"soap"}<=2 [ F goal ]', COST], constants="p=1/4")
    with pytest.raises(prism_safe.Error, match="the same for all outcomes"):
        prism_safe.shield(problem, tolerance=0.1)
