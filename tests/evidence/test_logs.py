"""Logs as people save them give the counts that they say, or an error with the line."""

import csv
import functools
import tracemalloc

import numpy as np
import pytest

import prism_safe
from prism_safe.evidence.batch import Batch
from prism_safe.evidence.logs import read_log, write_log
from prism_safe.model.names import action_name
from prism_safe.support.errors import Error, LimitReached
from prism_safe.support.limits import Deadline
from tests.surface import from_text

WALK = """mdp module m x : [-1..2] init 0; wet : bool;
  [go] x=0 -> 0.5 : (x'=1) + 0.5 : (x'=-1) & (wet'=true);
  [go] x=1 -> 0.5 : (x'=2) + 0.5 : (x'=0);
  [go] x=1 -> (x'=0);
  [] x=-1 -> (x'=0) & (wet'=false);
  [none] x=0 -> 0.5 : true + 0.5 : (x'=1);
  [end] x=2 -> true;
endmodule"""
HEADER = "x,wet,action,x',wet'"
LOG = f"{HEADER},count\n0,false,go,-1,true,3\n1,false,go#2,0,false,1\n-1,true,[],0,false,2\n0,false,go,-1,true,10\n"
COUNTS = {"0 go -1": 13, "1 go#2 0": 1, "-1 [] 0": 2}


@functools.cache
def walk(name="x"):
    return from_text(WALK.replace("x", name), f"P<=0.5 [ F {name}=2 ]").model


def named(batch, model=None):
    """The counts of a batch by the first variable of the source, the action, and that of the successor."""
    model = model or walk()
    mdp, x = model.mdp, next(iter(model.variables.values()))
    choices = np.repeat(np.arange(mdp.choices), np.diff(mdp.entry_offsets))
    return {
        f"{x[mdp.sources[choices[t]]]} {action_name(model, choices[t])} {x[mdp.targets[t]]}": count
        for t, count in zip(*batch, strict=True)
    }


@pytest.fixture
def read(tmp_path):
    def read(text, model=None):
        path = tmp_path / "log.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return [named(batch, model) for batch in read_log(path, model or walk())]

    return read


@pytest.mark.parametrize(
    "text",
    [
        LOG,
        *(LOG.replace(",", separator) for separator in (";", "\t", "|", " ", ", ", " ; ")),
        *(LOG.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",,\n", "\n,,,,,\n", "\n# a, b\n")),
        *(LOG.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(LOG.replace("'", prime) for prime in "’′´"),
        LOG.replace("'", "’").encode("cp1252"),
        LOG.upper(),
        "Steps of Monday, by action\n\nsep=,\n" + LOG,
        "# " + LOG,
        LOG.replace("0,", "0.0,").replace(",3", ",3.000000e+00").replace("-1", "−1"),
        LOG.replace(",", ";").replace(";3", ";3,0"),
        LOG.replace("false", "0").replace("true", "1.0").replace("[]", ""),
        LOG.replace("-1,true,[]", f"{HEADER},count\n-1,true,[]"),
    ],
)
def test_a_file_is_read_however_it_was_saved(read, text):
    assert read(text) == [COUNTS]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("7,false,go,1,false,1", r"no reachable state \(x=7, wet=false\)"),
        ("0,false,go,7,false,1", r"no reachable state \(x'=7"),
        ("1,false,go,0,false,1", "no action 'go'; its actions are go#1, go#2"),
        ("0,false,go,2,false,1", r"rules out that action \[go\] in state \(x=0, wet=false\) leads to \(x=2"),
        ("0.5,false,go,1,false,1", "x is '0.5', but it has to be a whole number"),
        ("0,2,go,1,false,1", "wet is '2', but it has to be true or false"),
        ("#REF!,false,go,1,false,1", "x is '#REF!'"),
        ("0,false,go,1,false,-1", "at least 0"),
        ("0,false,go,1,false", "count is empty"),
        ("0,false,go,1,false,1.000", "thousands or decimals"),
        ("0,false,go,1,false,1e30", "add up to more than"),
        ("0,false,go,1,false,1,5", "7 cells, but the header has 6"),
        ('0,false,go,1,false,"1', "not CSV"),
    ],
)
def test_a_bad_row_is_an_error_with_its_line(read, row, cause):
    with pytest.raises(Error, match=rf"log\.csv:8: .*{cause}"):
        read(f"A title\n\n{LOG}{row}\n")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("x,wet,action,x'\n", ":1: there is no column wet'"),
        ("Title\nx;wet;action\n", ":2: there is no column x', wet'"),
        (f"{HEADER},X\n", "two columns are named x"),
        (b"PK\x03\x04", "workbook"),
        (LOG.encode("utf-16")[:-1], "damaged"),
    ],
)
def test_a_file_that_is_no_log_is_refused(read, text, cause):
    with pytest.raises(Error, match=cause):
        read(text)


def test_a_log_without_steps_gets_a_notice(read, caplog):
    assert read(HEADER) == [{}]
    assert "has no steps" in caplog.text


EPISODES = "episode,x,wet,action\n1,0,0,go\n1,1,0,go#1\n1.0,2,0,end\n2,0,0,go\n2,-1,1,\n2,0,0,\n"


def test_the_rows_of_an_episode_follow_each_other(read, caplog):
    assert read(EPISODES) == [{"0 go 1": 1, "1 go#1 2": 1, "0 go -1": 1, "-1 [] 0": 1}]
    assert not caplog.text
    read(EPISODES + "3,0,0,none\n")
    assert "the last action of 1 episode has no outcome" in caplog.text


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("3,0,0,go\n3,2,0,\n", ":8: .* rules out"),
        ("3,1,0,go#1\n4,0,0,\n", ":8: the episode ends without the outcome"),
        ("3,1,0,go#1\n", ":8: the episode ends without the outcome"),
        ("3,0,0,go\n4,0,0,go\n3,1,0,\n", ":10: episode '3' goes on after"),
        (",0,0,go\n", ":8: episode is empty"),
    ],
)
def test_episodes_that_would_be_miscounted_are_refused(read, rows, cause):
    with pytest.raises(Error, match=cause):
        read(EPISODES + rows)


class Frame:
    def __init__(self, columns):
        self.columns, self._columns = list(columns), columns

    def __getitem__(self, name):
        return np.array(self._columns[name])


def test_dictionaries_and_frames_are_read():
    columns = {"x": [0, 1.0], "wet": [False] * 2, "action": ["go", None], "episode": [5, 5], 3: [[], []]}
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    for data in rows, iter(rows), columns, Frame(columns):
        assert list(map(named, read_log(data, walk()))) == [{"0 go 1": 1}]
    assert list(map(named, read_log([], walk()))) == [{}]
    for data, cause in [
        ([rows[0], rows[1] | {"x": 9}], "data, row 2: .* no reachable state"),
        ([rows[0], rows[1] | {"count": 9}], "row 2: this row has 'count'"),
        ([rows[0] | {"x": [0]}], "row 1: a cell has no single value"),
        ([rows[0] | {"action": ["go"]}], "row 1: a cell has no single value"),
        (rows[0], "lists of the same length"),
        ([(0, 1)], "a list of dictionaries"),
        (3, "a list of dictionaries"),
        ("missing.csv", "missing.csv: cannot read"),
    ]:
        with pytest.raises(Error, match=cause):
            read_log(data, walk())


def test_deployments_come_in_ascending_order(read):
    rows = "0,0,go,1,0,10\n0,0,go,-1,1,9\n0,0,go,1,0,10.0\n"
    assert read(f"{HEADER},_deployment\n{rows}") == [{"0 go -1": 1}, {"0 go 1": 2}]


def with_actions(*names):
    steps = {name: [(0.5, {"x": 0}, 0, False), (0.5, {"x": 1}, 1, True)] for name in names}
    return prism_safe.from_function({"x": 0}, lambda _: steps, properties=['P<=1 [ F "done" ]']).model


def settling():
    text = """mdp module m x : [0..1]; [wait] x=0 -> true; [pay] x=0 -> 0.5 : (x'=1) + 0.5 : true; [] x=1 -> true;
    endmodule rewards "r" [pay] true : 1; endrewards"""
    return from_text(text, "P<=0.5 [ F x=1 ]", 'R{"r"}min=? [ C ]').model


@pytest.mark.parametrize(
    "make",
    [
        *(
            functools.partial(walk, name)
            for name in ("x", "count", "action", "episode", "Count", "_deployment")
        ),
        lambda: with_actions("=1+1", "'=1+1", "@a", -1, 'a,"b"\r\n', " a", "a", "A", "none", "# a"),
        settling,
    ],
)
def test_what_is_written_is_read_back(tmp_path, make):
    model, path = make(), tmp_path / "log.csv"
    everything = Batch.of({t: 1000 * t + 1 for t in range(model.mdp.transitions)})
    for batches in [], [Batch.of({}), everything, Batch.of({}), Batch.of({1: 10**12})]:
        write_log(path, model, batches)
        assert [np.array(one).tolist() for one in read_log(path, model)] == [
            np.array(one).tolist() for one in batches
        ]
    with path.open(newline="") as file:
        assert not [cell for row in csv.reader(file) for cell in row if cell[0] in "=+@"]


def test_a_variable_named_action_is_not_taken_for_the_action(read):
    with pytest.raises(Error, match="action is a variable here, so name the log's own column _action"):
        read("action,wet,action,action',wet'\n", walk("action"))


def test_numbered_actions_and_settling_need_no_care(read):
    assert read("x,action,x'\n0,1.0,1\n0,0,0\n", with_actions(0, 1)) == [{"0 1 1": 1, "0 0 0": 1}]
    assert read("x,action,x'\n0,wait,0\n0,wait_for_good,0\n", settling()) == [
        {"0 wait 0": 1, "0 wait_for_good 0": 1}
    ]


def test_flags_are_found_from_the_transition(read):
    def transitions(state):
        x = state["x"]
        if x == 0:
            return {"walk": [(1, {"x": 1}, 0, False)], "jump": [(1, {"x": 1}, -1, False)]}
        return {
            "walk": [(0.5, {"x": 2}, 1, True), (0.5, {"x": 0}, 0, False)],
            "try": [(0.5, state, 0, True), (0.5, state, 0, False)],
        }

    labels = {"hurt": lambda step: step.reward < 0}
    model = prism_safe.from_function(
        {"x": 0}, transitions, labels=labels, properties=['P<=0.5 [ F "hurt" ]']
    ).model
    hurt, done = (model.origin.flags[name] for name in ("hurt", "done"))
    assert read("x,action,x'\n0,jump,1\n", model) == [{"0 jump 1": 1}]
    assert read("x,action,episode\n0,jump,1\n1,walk,1\n2,,1\n", model) == [{"0 jump 1": 1, "1 walk 2": 1}]
    assert read(f"x,{hurt},action,x'\n1,true,walk,2\n", model) == [{"1 walk 2": 1}]
    with pytest.raises(Error, match=f":2: .* differ in {hurt};"):
        read("x,action,x'\n1,walk,2\n", model)
    with pytest.raises(Error, match=f":3: .* differ in {done}';"):
        read("x,action,episode\n0,walk,1\n1,try,1\n1,,1\n", model)


def test_reading_keeps_to_a_deadline():
    endless = iter(lambda: {"x": 0, "wet": 0, "action": "go", "x'": 1, "wet'": 0}, None)
    with pytest.raises(LimitReached):
        read_log(endless, walk(), Deadline(0.02))


def test_memory_does_not_grow_with_the_rows():
    def peak(rows):
        data = ({"t": i, "episode": i // 2, "x": 0, "wet": 0, "action": "none"} for i in range(rows))
        tracemalloc.start()
        read_log(data, model)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    model = walk()
    assert peak(40_000) < 1.3 * peak(10_000)
