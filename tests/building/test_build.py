import logging
from fractions import Fraction
from random import Random
from unittest.mock import Mock

import numpy as np
import pytest

from prism_safe.building.prism import assembly, build
from prism_safe.storm import worker
from prism_safe.support.errors import LimitReached
from prism_safe.support.limits import Deadline
from tests.language.texts import choices, fractions, refusal, space, walker


def random_model(random):
    """Three modules that synchronise at random, in the part of the language that Storm reads rightly."""
    lines = ["mdp", "global g : bool init false;"]
    for own in "xyz":
        lines += [f"module m{own}", f"{own} : [-1..2] init 0;"]
        for _ in range(random.randint(2, 4)):
            other, action = random.choice("xyz"), random.choice(["", "a", "b", f"only{own}"])
            guard = random.choice(["true", f"{other}<2", f"{own}>={other}", "!g"])
            p = random.choice(["0.1", "1/3", "0.000000001", f"({other}+1)/3", f"1/({own}+2)"])
            moves = [f"({own}'=min({own}+1,2))", f"({own}'=max({other}-1,-1))", "true"]
            first, second, third = random.choices(moves + ([] if action else ["(g'=!g)"]), k=3)
            lines.append(f"[{action}] {guard} -> {p}:{first} + (1-{p})*0.3:{second} + (1-{p})*0.7:{third};")
        lines.append("endmodule")
    return "\n".join(lines)


def storms_exact_rows(text):
    """Runs in the worker, on the text as written."""
    import stormpy

    from prism_safe.storm.explorer import parse_program

    model = stormpy.build_model[stormpy.Rational](parse_program(text))
    rows = [
        [(e.column, str(e.value)) for e in model.transition_matrix.get_row(c)]
        for c in range(model.nr_choices)
    ]
    return list(model.nondeterministic_choice_indices), rows


@pytest.fixture
def searches(monkeypatch):
    """Grows whenever the states are searched for without Storm."""
    calls = []
    monkeypatch.setattr(build, "search", lambda *given: calls.append(1) or assembly.search(*given))
    return calls


@pytest.mark.parametrize("seed", range(40))
def test_the_matrix_is_that_of_storms_exact_build(seed, monkeypatch, searches):
    monkeypatch.setattr(assembly, "BLOCK", 16)
    text = random_model(Random(seed))
    mdp = space(text).mdp
    groups, rows = worker.call(f"{__name__}:storms_exact_rows", text)
    assert mdp.choice_offsets.tolist() == groups
    assert [[(t, str(p)) for t, p in mdp.successors(c)] for c in range(mdp.choices)] == rows
    assert not searches


@pytest.mark.parametrize("seed", range(5))
def test_the_search_without_storm_finds_the_same_model(seed, monkeypatch):
    def content(built):
        return {built.states().describe(s): choices(built, s) for s in range(built.mdp.states)}

    text = random_model(Random(seed))
    expected = content(space(text))
    monkeypatch.setattr(build, "normalise", Mock(side_effect=build.Unwieldy))
    assert content(space(text)) == expected


def test_arrays_have_the_promised_types():
    mdp = space(walker("[] x=0 -> 0.5:(x'=1) + 0.5:(x'=2);")).mdp
    arrays = [mdp.choice_offsets, mdp.entry_offsets, mdp.targets, mdp.probability_ids]
    assert [array.dtype for array in arrays] == [np.int64, np.int64, np.int32, np.int32]
    assert all(array.flags.writeable and array.flags.c_contiguous for array in arrays)
    assert sorted(mdp.fractions) == fractions("1/2", "1")


@pytest.mark.parametrize(
    ("updates", "expected"),
    [
        ("1-0.7-0.3:(x'=1) + 1:(x'=2)", {2: "1"}),  # 5.6e-17 in doubles
        ("1-0.9-0.1+x:(x'=9) + 1:(x'=2)", {2: "1"}),  # -2.8e-17 in doubles
        ("((x+1)-0.7-0.3)*1e9:(x'=1) + 1:(x'=2)", {2: "1"}),  # 5.6e-8 in doubles
        ("(x+1)-(1-1e-20):(x'=1) + 1-1e-20:(x'=2)", {1: "1e-20", 2: "0." + "9" * 20}),  # 0 in doubles
        ("0.333333:(x'=1) + 0.333333:(x'=2) + 0.333333:(x'=3)", {1: "1/3", 2: "1/3", 3: "1/3"}),
        (" + ".join(["1/7:(x'=1)"] * 5 + ["1/7:(x'=2)"] * 2), {1: "5/7", 2: "2/7"}),
        ("min(0.25, 1/x):(x'=1) + 0.75:(x'=2)", {1: "1/4", 2: "3/4"}),
        ("(x>0 ? 1/x : 1/3):(x'=1) + 2/3:(x'=2)", {1: "1/3", 2: "2/3"}),
    ],
)
def test_probabilities_are_the_rationals_of_the_text(updates, expected):
    built = space(walker(f"[] x=0 -> {updates};"))
    assert choices(built) == [("", {(x,): Fraction(p) for x, p in expected.items()})]
    assert built.mdp.states == 1 + len(expected)


def test_irrational_probabilities_sum_to_exactly_one():
    ((_, successors),) = choices(
        space(walker("[] x=0 -> pow(0.5,0.5)/2:(x'=1) + 1-pow(2,0.5)/4+1e-17:(x'=2);"))
    )
    assert sum(successors.values()) == 1
    assert float(successors[1,]) == pytest.approx(2**0.5 / 4, rel=1e-15)


def test_tiny_probabilities_multiply_exactly():
    built = space("""module a x : bool; [go] true -> 1e-9:(x'=true) + 1-1e-9:true; endmodule
        module b = a [x=y] endmodule module c = a [x=z] endmodule""")
    assert choices(built)[0][1][True, True, True] == Fraction(1, 10**27)


def test_states_wider_than_one_word():
    built = space("""module m a : int; b : int; c : int; d : [0..9000000000];
        [] a>-200 -> 0.5:(a'=a-1) & (c'=c+7) + 0.5:(a'=a-1) & (d'=9000000000-d); endmodule""")
    assert built.mdp.states == 201 * 202 // 2
    assert choices(built) == [
        ("", {(-1, 0, 7, 0): Fraction(1, 2), (-1, 0, 0, 9_000_000_000): Fraction(1, 2)})
    ]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("[] x=2 -> 0.5:true + 0.4:true;", "sum to 0.9 in state (x=2, y=0)"),
        ("[] x=2 -> 0.5:true + 0.50002:true;", "sum to 1.00002"),
        ("[] x=2 -> x:true + 1-x:true;", "negative (-1) in state (x=2, y=0)"),
        ("[] x>0 -> (x-2)/(x-2):true;", "undefined or infinite in state (x=2, y=0)"),
        ("[] x>0 -> (x'=x+2);", "sets x to 4, outside its range 0..3, in state (x=2, y=0)"),
        ("[go] x=2 -> (x'=x-3);", "sets x to -1, outside its range 0..3, in state (x=2, y=0)"),
        ("[] mod(1, 2-x)=5 -> true;", "divisor of mod is not positive in state (x=2, y=0)"),
        ("[] pow(x, 60)=5 -> true;", "no integer below 2^53 in state (x=2, y=0)"),
    ],
)
def test_faults_name_the_line_and_the_first_state(command, cause):
    other = "module other y : [0..1]; [go] x=2 -> (y'=1); endmodule"
    message = refusal(space, walker(f"[] x<2 -> (x'=x+1); {command}", other))
    assert message.startswith("m:4:")
    assert cause in message


@pytest.mark.parametrize(
    "command",
    [
        "[] x=3 -> 0.5:(x'=9);",
        "[] x=3 & 1/(false ? x : 0)>1e-320 -> 1/2^70:(x'=mod(1, 0)+floor(1/0));",
        "[] x=0 -> 1:true + x:(x'=9);",
        "[go] x=0 -> 2:(x'=9);",
        "[] x>0 & mod(1, x)=5 -> true;",
        "[] x=0 -> ((x+1)-0.7-0.3)*1e9:(x'=3) + 1:true; [] x=3 -> (x'=9);",
    ],
)
def test_what_never_happens_is_no_fault(command):
    built = space(walker(f"[] x=0 -> (x'=1); {command}", "module other [go] false -> true; endmodule"))
    assert built.variables["x"].tolist() == [0, 1]


def test_normalised_sums_and_deadlocks_get_one_notice_each(caplog):
    with caplog.at_level(logging.WARNING, "prism_safe"):
        built = space("module m x : [0..2];\n[go] x=0 -> 0.499999:(x'=1) + 0.499999:(x'=2); endmodule")
    assert caplog.messages == [
        "m:2:1: the probabilities of this command sum to 0.999998 in state (x=0); normalised to 1",
        "m: added a self-loop to 2 deadlock states, such as (x=1)",
    ]
    assert choices(built, 1) == [("", {(1,): 1})]


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("x=2 & u=-5 & !b", {(2, -5, False)}),
        ("u=0 & b & x>0 & mod(4, x)=0", {(1, 0, True), (2, 0, True)}),
        ("(x=0 & 1=u & b) | (x=3 & u>6 & u<=7 & !b)", {(0, 1, True), (3, 7, False)}),
    ],
)
def test_init_blocks(condition, expected):
    built = space(
        f"module m x : [0..3]; u : int; b : bool; [] true -> (x'=0); endmodule init {condition} endinit"
    )
    assert (
        set(zip(*(column[: built.initials].tolist() for column in built.variables.values()), strict=True))
        == expected
    )


def test_init_blocks_with_no_or_too_many_states():
    assert "no state satisfies" in refusal(space, walker(rest="init x=4 endinit"))
    assert "restrict u" in refusal(space, "module m u : int; endmodule init u!=0 endinit")


@pytest.mark.parametrize("initial", ["", "init x<2 endinit"])
def test_the_limit_on_states_is_exact(initial):
    text = f"module m x : [0..49]; [] x<49 -> (x'=x+1); endmodule {initial}"
    assert space(text, max_states=50).mdp.states == 50
    with pytest.raises(LimitReached, match="more than 49 states; raise max_states"):
        space(text, max_states=49)


def test_a_fault_near_the_start_comes_before_the_limit():
    text = "module m x : int; [] true -> (x'=x+1); [] x=3 -> 0.5:true; endmodule"
    assert "sum to 0.5 in state (x=3)" in refusal(space, text, max_states=10_000)


def test_a_deadline_ends_an_endless_build():
    with pytest.raises(LimitReached, match="time limit"):
        space("module m x : int; [] true -> (x'=x+1); endmodule", max_states=10**9, deadline=Deadline(0.3))
