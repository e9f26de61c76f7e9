import pytest

from prism_safe import Error
from prism_safe.formats.rows import csv_lines
from prism_safe.sweep.ranges import combinations, seed_list


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("4:6", ["4", "5", "6"]),
        ("4:2:9", ["4", "6", "8"]),
        ("0.1:0.1:0.3", ["0.1", "0.2", "0.3"]),
        ("1:-1/3:1/3", ["1", "2/3", "1/3"]),
        ("1e-9:1e-9:2e-9", ["1e-09", "2e-09"]),
        ("true ? 1 : 2", ["true ? 1 : 2"]),
    ],
)
def test_a_range_is_expanded_without_rounding(text, values):
    assert [row["N"] for row in combinations(f"N={text}", 1)] == values


def test_the_last_constant_changes_fastest():
    assert ["".join(row.values()) for row in combinations("a=1:2,b=7,c=3:4", 1)] == [
        "173",
        "174",
        "273",
        "274",
    ]


@pytest.mark.parametrize(
    "text", ["5:4", "1:0:3", "1:2:3:4", "a:b", "1:", "1:1/0", "0:1e-9:1", "1:400,M=1:400"]
)
def test_a_bad_or_endless_range_is_an_error(text):
    with pytest.raises(Error, match=r"a range is FIRST:LAST|these steps never lead|and the limit is 100,000"):
        combinations(f"N={text}", 1)


def test_seeds():
    assert seed_list("1, 5:7,6") == [1, 5, 6, 7]
    for text in ("", "-1", "0.5", "x"):
        with pytest.raises(Error, match="give whole numbers from 0 up"):
            seed_list(text)


def test_text_in_a_csv_cell_is_no_formula_and_columns_stay_apart():
    row = {"constants": {"risk": -1, "on": True}, "risk": None, "reason": "=1+1,\nmore"}
    assert csv_lines(row, heading=True) == 'const risk,on,risk,reason\n-1,true,,"\'=1+1, more"\n'
