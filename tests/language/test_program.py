import pytest

from tests.language.texts import choices, program, refusal, space, walker

PAIR = """
module a x : [0..1]; [go] x=0 -> (x'=1); endmodule
module b y : [0..1]; [go] y=0 -> (y'=1); endmodule
module c z : [0..1]; [go] z=0 -> (z'=1); [solo] z=0 -> true; endmodule
"""


@pytest.mark.parametrize(
    ("commands", "rest", "start", "remedy"),
    [
        ("[] xx=0 -> true;", "", "m:4:4: unknown name 'xx'", "did you mean 'x'?"),
        ("[] x -> true;", "", "m:4:4: a guard must be a Boolean", "compare it"),
        ("[] x=0 -> (x'=x/1);", "", "m:4:15: the new value of x must be an integer", "floor"),
        ("[] x=0 -> (x'=1) & (x'=2);", "", "m:4:21: x is assigned twice", "keep one"),
        ("[] x=0 -> (k'=1);", "const k = 1;", "m:4:12: 'k' is no variable", "declare it"),
        (
            "[] x=0 -> (y'=true);",
            "module n y : bool; endmodule",
            "m:4:12: module 'walker' cannot write y",
            "global",
        ),
        (
            "[] x=N -> true;",
            "const N; const double p;",
            "m:7:7: the constant N is undefined",
            "constants='N=...,p=...'",
        ),
        ("", "const x = 1;", "m:3:1: 'x' is already declared at m:7:7", "rename"),
        ("", "const k = x;", "m:7:11: the constant k depends on 'x'", "only constants"),
        ("", "const k = mod(1, 0);", "m:7:11: the divisor of mod is not positive", "exclude"),
        ("", "formula f = g; formula g = f;", "m:7:28: the definitions of f, g go round", "break"),
        ("", 'label "a" = x;', "m:7:13: a label must be a Boolean", "compare it"),
        ("", "global g : [2..1];", "m:7:8: the range of g, 2..1, is empty", "bounds"),
        ("", "global g : bool init true; init true endinit", "m:7:22: g has an initial value", "only one"),
        ("", "dtmc", "m:7:1: a second model type", "keep only one"),
        ("[go] x=0 -> true;", "rewards [goo] true : 1; endrewards", "m:7:9: no command has", "'go'?"),
        ("", "module n = walkr [x=y] endmodule", "m:7:12: unknown module 'walkr'", "'walker'?"),
        (
            "",
            "module n = walker [a=b] endmodule",
            "m:7:8: the copy would share the variable 'x'",
            "x=NEW_NAME",
        ),
        (
            "",
            "module n = o [x=y] endmodule module o = n [y=x] endmodule",
            "m:7:37: modules are copies",
            "write",
        ),
        ("", "module n endmodule system walker endsystem", "m:7:20: the system leaves out n", "once"),
        ("", "system walker || walker endsystem", "m:7:18: module 'walker' is in the system twice", "once"),
        ("[go] x=0 -> true;", "system walker/{goo} endsystem", "m:7:16: unknown action 'goo'", "'go'?"),
        (
            "[go] x=0 -> (g'=true);",
            "global g : bool; module n [go] true -> (g'=false); endmodule",
            "m:7:41: modules 'walker' and 'n' both write the global 'g'",
            "only one",
        ),
    ],
)
def test_mistakes_are_refused_at_their_place(commands, rest, start, remedy):
    message = refusal(program, walker(commands, rest))
    assert message.startswith(start)
    assert remedy in message


def test_an_unused_constant_needs_no_value():
    assert space(walker(rest="const int unused;")).mdp.states == 2


def test_a_constant_may_have_no_value_in_a_case_not_taken():
    text = walker("[] x=0 -> p:(x'=1) + 2/3:true;", "const k = 0; const double p = k>0 ? mod(5, k) : 1/3;")
    assert [str(p) for p in choices(space(text))[0][1].values()] == ["2/3", "1/3"]


def test_renaming_swaps_at_once_and_reaches_into_formulas_and_ranges():
    built = space("""
        const one = 1; const two = 2;
        formula behind = x <= y;
        module a x : [0..one]; [left] behind & x=0 -> (x'=one); endmodule
        module b = a [x=y, y=x, one=two, left=right] endmodule""")
    assert choices(built) == [("left", {(1, 0): 1}), ("right", {(0, 2): 1})]
    assert built.mdp.states == 4


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        ("a || b || c", {("go", (1, 1, 1)), ("solo", (0, 0, 0))}),
        ("(a ||| b) || c", {("go", (1, 0, 1)), ("go", (0, 1, 1)), ("solo", (0, 0, 0))}),
        ("a || b ||| c", {("go", (1, 1, 0)), ("go", (1, 0, 1)), ("solo", (0, 0, 0))}),
        ("a ||| b |[go, solo]| c", {("go", (1, 0, 0)), ("go", (0, 1, 1))}),
        ("(a || b) / {go} || c", {("", (1, 1, 0)), ("go", (0, 0, 1)), ("solo", (0, 0, 0))}),
        ("a {go<-solo} || b || c", {("solo", (1, 0, 0)), ("go", (0, 1, 1))}),
    ],
)
def test_system_blocks_decide_who_moves_together(system, expected):
    found = choices(space(f"{PAIR} system {system} endsystem"))
    assert sorted((action, *successors) for action, successors in found) == sorted(expected)
