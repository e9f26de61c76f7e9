import pickle

import pytest

from prism_safe.language.parsing import parser as grammar
from prism_safe.language.parsing.builders import CURRENT_SOURCE, ModelBuilder
from prism_safe.language.parsing.parser import parse_model
from prism_safe.language.parsing.property_parser import parse_properties
from prism_safe.language.syntax.expressions import Name
from prism_safe.language.syntax.properties import Property
from prism_safe.language.syntax.source import Source
from prism_safe.support.errors import Error, LimitReached
from prism_safe.support.limits import Deadline
from tests.language.texts import program, refusal, walker


@pytest.mark.parametrize(
    ("command", "column", "remedy"),
    [
        ("[] x==0 -> true;", 6, "equality is written ="),
        ("[] x=0 && true -> true;", 9, "'and' is written &"),
        ("[] x=0 -> (x=1);", 16, "needs a prime"),
        ("[] x=0 -> x'=1;", 12, "its own parentheses"),
        ("[] x=0 -> (x'=1)", 17, "without a ';'"),
        ("[] x=0 -> (x'=1) + (x'=2);", 18, "each need a probability"),
        ("[] x=0 -> 0,5:(x'=1);", 12, "with a point"),
        ("[] x=0 -> (x’=1);", 13, "U+2019"),
        ("[] flor(x)=0 -> true;", 8, "did you mean 'floor'?"),
        ("[] (x=0 -> true;", 9, "expected ')'"),
        ("x=0 -> true;", 2, "starts with its action"),
        ("/* comment */", 1, "comments start with //"),
    ],
)
def test_syntax_errors_name_place_and_remedy(command, column, remedy):
    message = refusal(program, walker(command))
    assert message.startswith(f"m:4:{column}: ")
    assert remedy in message


def test_an_error_shows_its_line_with_a_caret_and_can_be_pickled():
    with pytest.raises(Error) as caught:
        program("mdp\n\t modul m endmodule")
    expected = "m:2:3: unexpected 'modul'; did you mean 'module'?\n    modul m endmodule\n    ^"
    assert str(pickle.loads(pickle.dumps(caught.value))) == expected


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        ("ctmc\nmodule m endmodule", "a CTMC"),
        ("const N = 1; stochastic module m endmodule", "a CTMC"),
        ("module m c : clock; endmodule", "a PTA"),
        ("module m x : bool; invariant x endinvariant endmodule", "a PTA"),
        ("observables x endobservables\npomdp", "a POMDP"),
        ("csg player p m endplayer", "a concurrent stochastic game"),
    ],
)
def test_other_types_of_model_are_named(text, kind):
    assert f"this model is {kind}" in refusal(program, text)


def test_keywords_of_other_places_can_name_variables():
    names = ["rate", "prob", "C", "min", "label", "ctmc", "module_1", "initial"]
    checked = program(
        f"module m {' '.join(f'{name} : [0..1];' for name in names)} [] rate=min -> true; endmodule"
    )
    assert [variable.name for variable in checked.variables] == names


def test_properties_need_no_semicolons_and_keep_their_text():
    text = """const int k = 2; // comment
        "first": Pmax=? [ F<=k // why
            "goal" ]
        (1 + 2) * 3;;
        label "far" = true;
        true ? "a" : "b"
        R{"r"}min=? [ C<=k ]"""
    found = [(item.name, item.text) for item in parse_properties(Source("p", text)).all(Property)]
    assert found == [
        ("first", 'Pmax=? [ F<=k "goal" ]'),
        (None, "(1 + 2) * 3"),
        (None, 'true ? "a" : "b"'),
        (None, 'R{"r"}min=? [ C<=k ]'),
    ]


@pytest.mark.parametrize("name", ["A", "C", "E", "F", "G", "I", "P", "R", "S", "T", "W", "X", "rate"])
def test_declared_letters_are_names_in_properties(name):
    (item,) = parse_properties(Source("p", f"Pmax=? [ F<={name} {name}<3 ]"), {name}).all(Property)
    path = item.value.path
    assert (path.operator, path.steps[0].value, path.operands[0].operands[0]) == ("F", Name(name), Name(name))


def test_parsing_looks_at_the_deadline():
    with pytest.raises(LimitReached):
        parse_model(Source("m", walker()), Deadline(0))


@pytest.mark.parametrize("state", ["stored", "damaged", "unwritable"])
def test_the_stored_tables_never_change_the_result(state, tmp_path, monkeypatch):
    source = Source("m", walker())
    expected = parse_model(source)
    (tmp_path / "file").touch()
    monkeypatch.setattr(grammar, "_CACHE", tmp_path / ("file/below" if state == "unwritable" else "cache"))
    grammar.load_parser("model", "contextual", ModelBuilder())
    if state == "damaged":
        (tables,) = (tmp_path / "cache").iterdir()
        tables.write_bytes(tables.read_bytes()[:1000])
    CURRENT_SOURCE.set(source)
    assert grammar.load_parser("model", "contextual", ModelBuilder()).parse(source.text) == expected
