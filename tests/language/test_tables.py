"""Models that list their transitions, as those estimated from data do."""

import gc
import logging
from fractions import Fraction
from random import Random

import pytest

from prism_safe.building.prism import build
from prism_safe.building.prism.expansion import Expander
from prism_safe.building.prism.initial import initial_states
from prism_safe.language.for_storm import batches
from prism_safe.language.for_storm.normalised import normalise
from prism_safe.language.parsing.parser import parse_model
from prism_safe.language.syntax.source import Source
from prism_safe.storm import worker
from prism_safe.support.errors import Error, LimitReached
from prism_safe.support.limits import Deadline
from tests.language.texts import choices, program, refusal, space, walker


@pytest.mark.parametrize("plus", ["+", " + ", "\n\t+ ", " // 1:(x'=0) + (\n + // ;\n"])
@pytest.mark.parametrize(
    "quarter", ["0.25", ".25", "2.5e-01", "25E-2", "0.025e+1", "1/4", "( 3 / 12 )", "1/4.0", "0.5*0.5"]
)
def test_spellings_of_a_row(quarter, plus):
    updates = [f"{quarter}:(x'=1)", f"{quarter} : ( x ' = min(x+2, 3) )", "0:(x'=9)", "0.5:true"]
    expected = {(0,): Fraction(1, 2), (1,): Fraction(1, 4), (2,): Fraction(1, 4)}
    assert choices(space(walker(f"[] x=0 -> {plus.join(updates)};"))) == [("", expected)]


def test_a_row_longer_than_one_token():
    row = " + ".join(f"{k}/31375:(x'={k}) & (b'={str(k % 2 == 1).lower()})" for k in range(1, 251))
    built = space(f"module m x : [0..250]; b : bool; [] true -> {row}; endmodule")
    assert choices(built, 7) == [("", {(k, k % 2 == 1): Fraction(k, 31375) for k in range(1, 251)})]


@pytest.mark.parametrize(
    ("marked", "cause"),
    [
        ("[] x=0 -> 0.5:(x'=1) + 0.5:(x'=1+@);", "unexpected ')'; expected an expression"),
        ("[] x=0 -> 0.5:(x'=1) + 0.5:(x'=1 @2);", "unexpected '2'"),
        ("[] x=0 -> 0.5:(x'=1) + 0.5:(x'@<2);", "unexpected '<'"),
        ("[] x=0 -> 0.5:(x'=1) + (0.5@:(x'=2);", "unexpected ':'; expected ')'"),
        ("[] x=0 -> 0.5:(x'=1) + 0.5:(x'=@1e9999);", "too extreme"),
        ("[] x=0 -> 0.5:(x'=1) + @1/0:(x'=2);", "undefined or infinite"),
        ("[] false -> 1:(x'=4); [] x=0 -> 1:(@x'=4);", "outside its range"),
        ("[] false -> 1:(x'=mod(1,x)); [] x=0 -> 1:(x'=@mod(1,x));", "not positive"),
        (
            "[] false -> 1:(x'=f); [] x=0 -> 1:(x'=f); endmodule formula f = 1+@mod(1,x); module n",
            "not positive",
        ),
        ("[] x=0 -> 1:(x'=1); endmodule module n [] true -> 1:(@x'=1);", "cannot write x"),
        (
            "[a] true -> 1:(g'=1); endmodule global g : [0..1]; "
            "module n [] true -> 1:(g'=1); [a] true -> 1:(@g'=1);",
            "both write the global",
        ),
    ],
)
def test_an_error_in_a_row_has_its_own_place(marked, cause):
    message = refusal(space, walker(marked.replace("@", "")))
    assert message.startswith(f"m:4:{marked.index('@') + 1}: ")
    assert cause in message


def random_table(random):
    """Overlapping guards in any order, a global, a second module and a synchronised action."""
    lines = ["mdp", "global g : [0..1] init 0;", "module m", "x : [0..7] init 0; y : [0..7] init 0;"]
    guards = ["x={0} & y={1}", "{1}=y & x={0}", "x={0}", "x={0} & y>{1}", "x+y={0}"]
    for index in range(12):
        guard = random.choice(guards)
        for _ in range(random.randint(1, 12)):
            x, y, *to = (random.randrange(8) for _ in range(5))
            row = f"1/3:(x'={to[0]}) & (y'={to[1]}) + 0.5:(y'={to[2]}) + 1/6:(g'=1-g)"
            lines.append(f"[a{index}] {guard.format(x, y)} -> {row};")
    lines += ["[both] true -> (x'=7-x);", "endmodule", "module n z : [0..1] init 0;"]
    return "\n".join([*lines, "[both] true -> (z'=0); [] x=y -> (z'=1);", "endmodule"])


@pytest.mark.parametrize("seed", range(8))
def test_batches_keep_the_numbers_that_storm_gives_to_states(seed, monkeypatch):
    monkeypatch.setattr(batches, "FEW_COMMANDS", 0)
    monkeypatch.setattr(build, "search", None)
    text = random_table(Random(seed))
    mdp = space(text).mdp
    groups, rows = worker.call("tests.building.test_build:storms_exact_rows", text)
    assert mdp.choice_offsets.tolist() == groups
    assert [[(t, str(p)) for t, p in mdp.successors(c)] for c in range(mdp.choices)] == rows


@pytest.mark.parametrize(
    ("decimals", "notices"),
    [
        (12, []),
        (10, []),
        (9, ["0.999999998 in state (x=1); normalised to 1, like 1 more command(s) at least as close"]),
        (6, ["0.999998 in state (x=1); normalised to 1, like 1 more command(s) at least as close"]),
    ],
)
def test_rounded_rows_get_at_most_one_notice(decimals, notices, caplog):
    third, sixth = "0." + "3" * decimals, "0.1" + "6" * (decimals - 1)
    first = f"[] x=0 -> {third}:(x'=1) + {third}:(x'=2) + {third}:(x'=3);"
    second = f"[] x=1 -> {third}:(x'=0) + {third}:(x'=1) + {sixth}:(x'=2) + {sixth}:(x'=3);"
    with caplog.at_level(logging.WARNING, "prism_safe"):
        built = space(walker(f"{first}\n{second}"))
    assert caplog.messages == [f"m:5:1: the probabilities of this command sum to {end}" for end in notices]
    assert choices(built) == [("", {(x,): Fraction(1, 3) for x in (1, 2, 3)})]


def test_each_stage_looks_at_the_deadline():
    text, over = walker(), Deadline(0)
    checked = program(text)
    for stage in (
        lambda: parse_model(Source("m", text), over),
        lambda: normalise(checked, [0], over),
        lambda: Expander(checked, over).step(initial_states(checked)),
    ):
        with pytest.raises(LimitReached):
            stage()


def test_the_garbage_collector_is_on_again_after_an_error():
    with pytest.raises(Error):
        program("module")
    assert gc.isenabled()
