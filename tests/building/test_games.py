"""Reading turn-based games and coalitions. Expected values are worked by hand, or by trying all strategies."""

import itertools
import pickle
import random
from fractions import Fraction

import numpy as np
import pytest

from prism_safe import Error, load
from prism_safe.building.readers import read_texts
from prism_safe.checking.check import check
from prism_safe.language.queries import Measure, PropertyResolver
from prism_safe.language.syntax.source import Source
from prism_safe.model.attractor import positive_attractor
from prism_safe.model.mdp import Mdp
from prism_safe.support.arrays import offsets_of

GAME = """smg
player robot [go], [end] endplayer
player F m, [block] endplayer
player idle endplayer
module m s : [0..6];
  [go] s=0 -> 0.5 : (s'=1) + 0.5 : (s'=2);
  [block] s=1 -> true;
  [free] s=1 -> (s'=3);
  [] s=2 -> (s'=3);
  [] s=2 -> 0.5 : (s'=3) + 0.5 : (s'=4);
  [end] s=3 -> true;
  [free] s=4 -> (s'=5);
endmodule
rewards "c" [free] true : 1; endrewards
"""
REACH = "P>=0.2 [ F s=3 ]"


@pytest.fixture
def game(tmp_path):
    def written(*changes):
        text = GAME
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            text = text.replace(old, new)
        (path := tmp_path / "game.prism").write_text(text)
        return path

    return written


def where(model, mask):
    return set(model.variables["s"][mask].tolist())


@pytest.mark.parametrize("kind", ["smg", ""])
def test_each_state_has_its_player(game, kind):
    model = pickle.loads(pickle.dumps(load(game("smg", kind), properties=[f"<<robot>> {REACH}"]).model))
    assert model.players == ("robot", "F", "idle")
    assert [where(model, model.owners == player) for player in range(3)] == [{0, 3, 4, 5}, {1, 2}, set()]
    assert model.mdp.choices == 8


@pytest.mark.parametrize(
    ("written", "coalition", "opposed", "hazard"),
    [
        ("<<robot>>", ("robot",), {1, 2}, {1, 4, 5}),
        ("<< 3,1 >>", ("robot", "idle"), {1, 2}, {1, 4, 5}),
        ("<<F>>", ("F",), {0, 3, 4, 5}, {4, 5}),
        ("<<>>", (), {0, 1, 2, 3, 4, 5}, {1, 4, 5}),
        ("<<*>>", ("robot", "F", "idle"), None, {4, 5}),
    ],
)
def test_one_coalition_counts_for_all_properties(game, written, coalition, opposed, hazard):
    problem = load(game(), properties=[REACH, f"{written}Rmin=? [ F s>2 ]"])
    model = problem.model
    assert model.coalition == coalition
    assert (None if model.opposed is None else where(model, model.opposed)) == opposed
    assert where(model, problem.constraints[0].monitor.hazard) == hazard


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (("[go] s=0", "[go] s<2"), r"'robot' \(\[go\] in line 6\) and 'F' \(\[block\] in line 7\).*\(s=1\)"),
        (("[go] s=0", "[go] s=0|s=2"), r"'F' \(\[\] in line 9, \[\] in line 10\).*\(s=2\)"),
        (("F m,", "F"), r"no player owns .*\[\] in line 9, \[\] in line 10.*\(s=2\)"),
        (("idle", "idle [go]"), r"\[go\] already belongs to player 'robot'"),
        (("idle", "idle m"), "'m' already belongs to player 'F'"),
        (("idle", "robot"), "already a player 'robot'"),
        (("idle", "idle free"), r"unknown module 'free'; write an action as \[free\]"),
        (("idle", "idle [fee]"), "no command has the action 'fee'.*free"),
        (("smg", "mdp"), "only a game has players"),
        (("smg", "csg"), "concurrent stochastic game"),
        (("player ", "// "), "no players"),
        (("0.5 : (s'=1)", "[0.4,0.5] : (s'=1)"), "intervals are not supported in a game"),
        (("endmodule", "endmodule system m endsystem"), "system block is not supported in a game"),
    ],
)
def test_faults_of_a_game_are_named(game, changes, message):
    with pytest.raises(Error, match=message):
        load(game(*changes), properties=[f"<<1>> {REACH}"])


@pytest.mark.parametrize(
    ("properties", "message"),
    [
        ([REACH], "players are robot, F, idle"),
        ([f"<<1>> {REACH}", f"<<2>> {REACH}"], "this coalition is not that of <<1>>"),
        ([f"<<robt>> {REACH}"], "unknown player 'robt'.*robot"),
        ([f"<<0>> {REACH}"], "unknown player '0'.*numbered from 1"),
        ([f"<<1 2>> {REACH}"], "cannot read this coalition"),
        ([f"<<1> {REACH}"], "right before one P"),
        ([f"<<1>> ({REACH} & {REACH})"], "right before one P"),
        (["<<1:2>>max=? (P [ F s=3 ] + P [ F s=4 ])"], "equilibria"),
        (["<<1>> Rmin=? [ C ]"], r"a total without an end .*\(s=1\)"),
    ],
)
def test_faults_of_coalitions_are_named(game, properties, message):
    with pytest.raises(Error, match=message):
        load(game(), properties=properties)


def test_a_coalition_needs_a_game(game):
    with pytest.raises(Error, match="a coalition needs a game"):
        load(game("smg", "mdp", "player ", "// "), properties=[f"<<*>> {REACH}"])


def test_players_who_all_cooperate_may_settle(game):
    model = load(game(), properties=["<<*>> Rmin=? [ C ]"]).model
    assert model.twins and where(model, model.owners == 1) == {1, 2}


def test_each_operator_keeps_its_coalition():
    text = '"a": <<1>> Pmax=? [ s<3 U <<F,3>> P>0 [ X P>0 [ F s=3 ] ] ]\n<<1:2>> P>0 [ F s=3 ]\n<<>> R>0 [ F s=3 ]'
    checked, _ = read_texts(Source("game", GAME), Source("props", text), [], None)
    first, _, last = checked.properties
    assert last.text == "<<>> R>0 [ F s=3 ]"
    parts = PropertyResolver(checked).whole(first.value).walk()
    assert [part.coalition for part in parts if isinstance(part, Measure)] == [{0}, {1, 2}, None]


def test_check_lets_all_players_cooperate(game):
    summary, answers = check(game(), properties=["Pmax=? [ F s=3 ]", f"Pmax=? [ F <<1>> {REACH} ]"])
    plain, nested = answers
    assert (summary.kind, plain.value) == ("smg", 1)
    assert nested.value == 1  # the robot gets there with 0.25 at least


@pytest.mark.parametrize("seed", range(40))
def test_the_attractor_is_what_no_opponent_can_cut_off(seed):
    rng, size = random.Random(seed), 6
    rows = [
        [rng.sample(range(size), rng.randint(1, 2)) for _ in range(rng.randint(1, 2))] for _ in range(size)
    ]
    opposed, through = (np.array([rng.random() < p for _ in rows]) for p in (0.5, 0.85))
    expected = set(range(size))
    for kept in itertools.product(
        *([[one] for one in own] if opposed[s] else [own] for s, own in enumerate(rows))
    ):
        found = {0}
        for _, state in itertools.product(range(size), np.flatnonzero(through).tolist()):
            found |= {state} if found & set(itertools.chain(*kept[state])) else set()
        expected &= found
    choices = list(itertools.chain(*rows))
    lengths = np.array([len(one) for one in choices])
    offsets = offsets_of(np.array([len(own) for own in rows])), offsets_of(lengths)
    mdp = Mdp(
        0, *offsets, np.concatenate(choices), lengths.repeat(lengths) - 1, (Fraction(1), Fraction(1, 2))
    )
    assert set(np.flatnonzero(positive_attractor(mdp, opposed, np.arange(size) == 0, through))) == expected
