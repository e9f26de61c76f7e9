"""Games and ranges from 0, against all memoryless strategies of both sides in rationals."""

import itertools
import math
import random
import subprocess
import sys
from fractions import Fraction
from functools import cache

import pytest

from prism_safe.checking import measures
from prism_safe.checking.check import check
from prism_safe.checking.games import checker
from prism_safe.language.syntax.source import Source
from tests.language.texts import answers, refusal, walker
from tests.surface import ENVIRONMENT

STATES = range(5)
OTHER = {"min": "max", "max": "min"}
BEST = {"min": min, "max": max}


class RandomModel:
    """A game of two players, or an interval model. A choice is a reward and the range of each successor."""

    def __init__(self, seed, is_game, least=0):
        draw = random.Random(seed)
        self.owners = [draw.randint(1, 2) if is_game else 1 for _ in STATES]
        self.within, self.target = {s for s in STATES if draw.random() < 0.85}, {STATES[-1]}
        self.choices = [
            [
                (draw.choice([0, 0, 1, 3]), self._ranges(draw, is_game, least))
                for _ in range(draw.randint(1, 2))
            ]
            for _ in STATES
        ]
        lines = ["smg" if is_game else "mdp"]
        for player in (1, 2) if is_game else ():
            own = [f"[c{s}{k}]" for s in STATES for k in (0, 1) if self.owners[s] == player]
            own = [name for name in own if int(name[3]) < len(self.choices[int(name[2])])]
            lines.append(f"player p{player} {', '.join([*own, f'[idle{player}]'])} endplayer")
        lines.append(f"module m s : [0..{STATES[-1]}]; [idle1] false -> true; [idle2] false -> true;")
        rewards = []
        for s in STATES:
            for k, (reward, ranges) in enumerate(self.choices[s]):
                updates = (f"{a if is_game else f'[{a},{b}]'} : (s'={t})" for t, (a, b) in ranges.items())
                lines.append(f"[c{s}{k}] s={s} -> {' + '.join(updates)};")
                rewards.append(f"[c{s}{k}] true : {reward};")
        lines += ["endmodule init true endinit rewards", *rewards, "endrewards"]
        lines.append(f'label "a" = {"|".join(["false", *(f"s={s}" for s in self.within)])};')
        self.text = "\n".join([*lines, f'label "b" = s={STATES[-1]};'])

    @staticmethod
    def _ranges(draw, is_game, least):
        targets = draw.sample(STATES, draw.choice([1, 2, 2, 3]))
        cuts = [0, *sorted(draw.sample(range(1, 10), len(targets) - 1)), 10]
        shares = [high - low for low, high in itertools.pairwise(cuts)]
        if not is_game and draw.random() < 0.6:
            ends = [
                (max(p - draw.choice([0, 2, 9]), least), min(p + draw.choice([0, 3, 9]), 10)) for p in shares
            ]
        else:
            ends = [(p, p) for p in shares]
        return {t: (Fraction(a, 10), Fraction(b, 10)) for t, (a, b) in zip(targets, ends, strict=True)}

    def corners(self, state, choice):
        ranges, found = self.choices[state][choice][1], set()
        for order in itertools.permutations(ranges):
            row, left = {}, 1 - sum(low for low, _ in ranges.values())
            for t in order:
                more = min(left, ranges[t][1] - ranges[t][0])
                row[t], left = ranges[t][0] + more, left - more
            found.add(tuple(sorted((t, p) for t, p in row.items() if p)))
        return sorted(found)

    def strategies(self, state, side, nature):
        """The ways to act in a state, as a matrix with a row for each of the maximiser's."""
        moves = [
            [(reward, row) for row in self.corners(state, k)]
            for k, (reward, _) in enumerate(self.choices[state])
        ]
        if side == nature:
            matrix = [[move] for own in moves for move in own]
        else:
            matrix = [list(column) for column in zip(*itertools.product(*moves), strict=True)]
        return matrix if side == "max" else list(zip(*matrix, strict=True))

    def unbounded(self, form, sides, nature):
        ends = {"U": self.target | (set(STATES) - self.within), "F": self.target, "C": set()}[form]
        tables = [[[(0, ((s, 1),))]] if s in ends else self.strategies(s, sides[s], nature) for s in STATES]
        replies = []
        for rows in itertools.product(*tables):
            chains = [chain_values(form, moves) for moves in itertools.product(*rows)]
            replies.append([min(values[s] for values in chains) for s in STATES])
        return [max(values[s] for values in replies) for s in STATES]

    def earlier(self, values, sides, nature, pays=False):
        return [
            BEST[sides[s]](
                reward * pays + BEST[nature](sum(p * values[t] for t, p in row) for row in self.corners(s, k))
                for k, (reward, _) in enumerate(self.choices[s])
            )
            for s in STATES
        ]

    def expected(self, sides, nature):
        """The values of some properties, in which %s stands for the direction."""
        flipped = [OTHER[side] for side in sides], OTHER[nature]
        until, hit = self.unbounded("U", sides, nature), [int(s in self.target) for s in STATES]
        bounded, paid = hit, [0 for _ in STATES]
        for _ in range(3):
            step = self.earlier(bounded, sides, nature)
            bounded = [hit[s] or step[s] * (s in self.within) for s in STATES]
            paid = self.earlier(paid, sides, nature, pays=True)
        late = self.earlier(until, sides, nature)
        return {
            'P%s [ "a" U "b" ]': until,
            'P%s [ !"a" R !"b" ]': [1 - p for p in self.unbounded("U", *flipped)],
            'P%s [ "a" U<=3 "b" ]': bounded,
            'P%s [ "a" U>=1 "b" ]': [late[s] * (s in self.within) for s in STATES],
            'P%s [ X "b" ]': self.earlier(hit, sides, nature),
            'R%s [ F "b" ]': self.unbounded("F", sides, nature),
            "R%s [ C<=3 ]": paid,
        }


@cache
def chain_values(form, moves):
    """The values of a Markov chain, by Gaussian elimination. The last state is the target."""
    reach = [{s} for s in STATES]
    for _ in STATES:
        reach = [own | {t for s in own for t, _ in moves[s][1]} for own in reach]
    recurrent = {s for s in STATES if all(s in reach[t] for t in reach[s])}
    bad = {"U": set(), "F": recurrent - {STATES[-1]}, "C": {s for s in recurrent if moves[s][0]}}[form]
    rows = []
    for s in STATES:
        row = [Fraction(s == t) for t in STATES]
        for t, p in () if s in recurrent else moves[s][1]:
            row[t] -= p
        rows.append([*row, Fraction(s == STATES[-1] if form == "U" else moves[s][0])])
    for s in STATES:
        pivot = [x / rows[s][s] for x in rows[s]]
        rows = [[x - row[s] * y for x, y in zip(row, pivot, strict=True)] if row[s] else row for row in rows]
        rows[s] = pivot
    return [math.inf if reach[s] & bad else rows[s][-1] for s in STATES]


def agrees(model, expected, monkeypatch):
    """Check values in all states by both methods, and the verdicts at 0, at 1 and at a tie."""
    asked, right = [], []
    for (head, path), values in expected.items():
        asked.append(f"{head}=? {path}")
        right.append(pytest.approx([float(value) for value in values], rel=1e-8, abs=1e-12))
    numbers = len(asked)
    for (head, path), values in expected.items():
        ties = [value for value in values if 0 < value < math.inf and value != 1][:1]
        for bound in [0, 1, *ties] if "P" in head else ties:
            asked += [f"{head}>={bound} {path}", f"{head}>{bound} {path}"]
            right += [[value >= bound for value in values], [value > bound for value in values]]

    def printed(texts):
        found = check(Source("m", model.text), properties=[f"filter(printall, {text})" for text in texts])[1]
        return [one.error or [value for _, value in one.states] for one in found]

    assert printed(asked) == right
    monkeypatch.setattr(measures, "_FEW_STATES", 0)
    assert printed(asked) == right
    monkeypatch.setattr(checker, "exact_values", lambda *_: pytest.fail("the bounds were not proven"))
    assert printed(asked[:numbers]) == right[:numbers]


def spelled(expected, direction, coalition=""):
    return {
        tuple(f"{coalition}{text % direction}".split(" ", 1)): values for text, values in expected.items()
    }


@pytest.mark.parametrize("seed", range(6))
def test_a_random_game(seed, monkeypatch):
    model, expected = RandomModel(seed, is_game=True), {}
    for direction in OTHER:
        sides = [direction if owner == 1 else OTHER[direction] for owner in model.owners]
        expected |= spelled(model.expected(sides, "max"), direction, "<<p1>>")
    agrees(model, expected, monkeypatch)


@pytest.mark.parametrize("seed", range(3))
def test_random_ranges(seed, monkeypatch):
    least = int(seed % 3 == 2)
    model, expected = RandomModel(seed, is_game=False, least=least), {}
    for direction, nature in itertools.product(OTHER, OTHER):
        own = model.expected([direction for _ in STATES], nature)
        if least:
            own["R%s [ C ]"] = model.unbounded("C", [direction for _ in STATES], nature)
        expected |= spelled(own, direction + nature)
    agrees(model, expected, monkeypatch)


# The robot may wait for free, or pay 2 to cross. The janitor then sends it back, or lets it slip with 0.25.
CROSSING = """smg
player robot [wait], [cross] endplayer
player janitor [back], [pass] endplayer
module m s : [0..3];
[wait] s=0 -> true;
[cross] s=0 -> 0.5 : (s'=1) + 0.5 : (s'=2);
[back] s=1 -> (s'=0);
[pass] s=1 -> 0.75 : (s'=2) + 0.25 : (s'=3);
[] s>1 -> true;
endmodule
rewards [cross] true : 2; endrewards
"""


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("<<robot>> Pmax=? [ F s=2 ]", 0.875),
        ("<<robot>> Rmin=? [ F s>1 ]", 4),
        ("<<robot>> Rmax=? [ F s>1 ]", math.inf),
        ("<<robot>> Rmax=? [ I=2 ]", 0),
        ("<<robot>> P>=0.875 [ F s=2 ]", True),
        ("<<robot>> P>0.875 [ F s=2 ]", False),
        ("<<janitor>> P<=0.875 [ F s=2 ]", True),
        ("<<janitor>> P<0.875 [ F s=2 ]", False),
        ("<<robot>> P>=1 [ G s<2 ]", True),
        ("<<*>> P>=1 [ F s=2 ]", True),
        ("<<>> P>0 [ F s=2 ]", False),
        ("P>0 [ F s=2 ]", False),
        ("<<*>> Pmax=? [ F G s=2 ]", 1),
        ("<<robot>> Pmax=? [ X s<2 & <<janitor>> P>0 [ X s=3 ] ]", 0.5),
        ("filter(count, <<robot>> P>=0.8 [ F s=2 ])", 2),
    ],
)
def test_a_crossing(text, value):
    assert answers(CROSSING, text) == [value]


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("<<1>> Pmax=? [ G F s=1 ]", "LTL is not supported against other players"),
        ("<<1>> Pmax=? [ F s=1 || F s=2 ]", "a conditional probability is not"),
        ("<<1>> Pmax=? [ F^{rew{1}<=2} s=2 ]", "a reward bound is not"),
        ("<<1>> Smax=? [ s=1 ]", "a long-run value is not"),
        ("<<1>> Rmax=? [ S ]", "a long-run value is not"),
        ("<<1>> Rmax=? [ C ]", "R [ C ], is not"),
        ("multi(<<1>> Pmax=? [ F s=2 ], P<=0.1 [ F s=3 ])", "multi(...) does not support a coalition"),
        ("<<1>> multi(Pmax=? [ F s=2 ], P<=0.1 [ F s=3 ])", "coalition"),
        ("quantile(min B, <<1>> P>=0.6 [ F<=B s=2 ])", "a quantile does not support a coalition"),
    ],
)
def test_what_a_coalition_cannot_ask(text, name):
    assert name in refusal(answers, CROSSING, text)


def test_a_range_from_0_has_no_total_without_an_end():
    text = walker("[] x=0 -> [0,1] : true + [0,1] : (x'=1);", "rewards x=0 : 1; endrewards")
    assert "R [ C ], is not supported where" in refusal(answers, text, "Rmaxmin=? [ C ]")


def test_upper_ends_that_miss_1_by_less_than_a_double_force_the_rest(monkeypatch):
    text = walker("[] x=0 -> [0,1/2] : true + [0,1/2-1/1e30] : (x'=2) + [0,1] : (x'=1);")
    monkeypatch.setattr(measures, "_FEW_STATES", 0)
    assert answers(text, "P>0 [ F x=1 ]", "Pmin=? [ F x=1 ]") == [True, pytest.approx(2e-30, abs=0, rel=1e-8)]
    assert answers(text.replace("-1/1e30", ""), "P>0 [ F x=1 ]") == [False]


def test_rationals_stand_in_where_no_bounds_are_proven(monkeypatch):
    monkeypatch.setattr(measures, "_FEW_STATES", 0)
    monkeypatch.setattr("prism_safe.checking.games.enclosed.upper_values", lambda *_: None)
    assert answers(CROSSING, "<<robot>> Pmax=? [ F s=2 ]") == [0.875]


def test_a_small_game_needs_no_kernel(tmp_path):
    (path := tmp_path / "crossing.prism").write_text(CROSSING)
    arguments = "-X", "importtime", "-m", "prism_safe", "check", path, "--prop", "<<1>> Pmax=? [ F s=2 ]"
    ran = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, env=ENVIRONMENT)
    assert "=  0.875" in ran.stdout and "numba" not in ran.stderr
