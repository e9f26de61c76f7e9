"""LTL, long-run values, reward bounds, quantiles and conditions, against brute force and by hand."""

import itertools
import math
from pathlib import Path

import numpy as np
import pytest

from prism_safe.checking.check import check
from prism_safe.language.syntax.source import Source
from tests.checking.test_checking import CONFLICT, SIZE, RandomMdp, arithmetic  # noqa: F401
from tests.language.texts import answers, refusal, walker

pytestmark = pytest.mark.usefixtures("arithmetic")
SEEDS = range(2)
COURIER = (Path(__file__).parents[1] / "data" / "faults" / "courier.prism").read_text()
# A weather chain that is rainy for 1/3 of the time. Each dry day earns 0.1.
WEATHER = """dtmc module m rain : bool;
    [] !rain -> 0.25:(rain'=true) + 0.75:true; [] rain -> 0.5:(rain'=false) + 0.5:true; endmodule
    rewards "sun" !rain : 0.1; endrewards"""


def in_all_states(mdp, expected):
    text = mdp.text + f" init s<{SIZE} endinit"
    properties = [f"filter(printall, {query})" for query in expected]
    for answer, values in zip(
        check(Source("m", text), properties=properties)[1], expected.values(), strict=True
    ):
        assert answer.error is None, answer.text
        assert [value for _, value in answer.states] == pytest.approx(list(values), abs=2e-6), answer.text


def with_memory(mdp, best, update, start):
    """The best chance, from each state, that a monitor says True. It sees each state and the cost into it."""
    nodes, rows = [True, False], [[[(0, 1)]], [[(1, 1)]]]

    def index(memory, s):
        node = memory if isinstance(memory, bool) else (memory, s)
        if node not in nodes:
            nodes.append(node)
        return nodes.index(node)

    starts = [index(update(start, s, 0), s) for s in range(SIZE)]
    while len(rows) < len(nodes):
        memory, s = nodes[len(rows)]
        rows.append(
            [
                [(index(update(memory, t, c), t), p) for t, p in enumerate(row) if p]
                for row, c in mdp.choices[s]
            ]
        )
    matrices, values = np.zeros((2, len(nodes), len(nodes))), np.eye(len(nodes))[0]
    for node, own in enumerate(rows):
        for matrix, entries in zip(matrices, (own[0], own[-1]), strict=True):
            for target, p in entries:
                matrix[node, target] += p
    for _ in range(20_000):
        values, before = best(matrices @ values, axis=0), values
        if abs(values - before).max() < 1e-13:
            break
    return values[starts]


def bounded(mdp, best, arrives):
    def update(memory, s, cost):
        total, steps = min(memory[0] + cost, 5), min(memory[1] + 1, 4)
        return True if mdp.b[s] and arrives(total, steps) else (total, steps) if mdp.a[s] else False

    return with_memory(mdp, best, update, (0, -1))


BOUNDS = {
    "{1}<=3": lambda total, _: total <= 3,
    "{1}<3": lambda total, _: total < 3,
    "{1}<=0": lambda total, _: total == 0,
    "{1}>=1.5": lambda total, _: total >= 2,
    "{1}>0": lambda total, _: total > 0,
    "{1}>=0": lambda *_: True,
    "{1}=3": lambda total, _: total == 3,
    "{1}[1,4]": lambda total, _: 1 <= total <= 4,
    "<=2": lambda _, steps: steps <= 2,
    "^{rew{1}<=3,steps<=2}": lambda total, steps: total <= 3 and steps <= 2,
    "^{steps>=2,rew{1}<=4}": lambda total, steps: total <= 4 and steps >= 2,
}


@pytest.mark.parametrize("seed", SEEDS)
def test_reward_bounds_in_all_states(seed):
    mdp = RandomMdp(seed)
    expected = {
        f'P{best.__name__}=? [ "a" U{bound} "b" ]': bounded(mdp, best, arrives)
        for best in (np.min, np.max)
        for bound, arrives in BOUNDS.items()
    }
    in_all_states(mdp, expected)


@pytest.mark.parametrize("seed", SEEDS)
def test_reward_bounds_in_multi(seed):
    mdp = RandomMdp(seed)
    expected = {
        f'multi(P{best.__name__}=? [ "a" U{bound} "b" ], P>=0.5 [ F s=0 ])': bounded(mdp, best, arrives)[0]
        for best in (np.min, np.max)
        for bound, arrives in BOUNDS.items()
    }
    assert dict(zip(expected, answers(mdp.text, *expected), strict=True)) == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize("seed", [*SEEDS, 20])  # in the last, nothing leads to the last state
def test_ltl_in_all_states(seed):
    mdp, expected = RandomMdp(seed), {}

    def both(seen, s, _):
        seen = (seen[0] or s == 1, seen[1] or mdp.b[s])
        return True if all(seen) else seen

    def late(memory, s, _):  # some visit to "b" is not followed by "a" within two steps
        waited = 0 if mdp.a[s] else memory[0] + 1 if memory[0] or mdp.b[s] else 0
        return True if waited == 3 else (waited,)

    limits = [np.linalg.matrix_power((matrix + np.eye(SIZE)) / 2, 2**20) for matrix, _ in mdp.chains()]
    recurring = np.max([limit @ (limit @ mdp.b > 1e-9) for limit in limits], axis=0)
    for best, worst in ((np.min, np.max), (np.max, np.min)):
        name = best.__name__
        expected |= {
            f'P{name}=? [ (F s=1) & F "b" ]': with_memory(mdp, best, both, (False, False)),
            f'P{name}=? [ G ("b" => F<=2 "a") ]': 1 - with_memory(mdp, worst, late, (0,)),
            f'P{name}=? [ false | ("a" W "b") ]': 1 - mdp.until(worst, ~mdp.b, ~mdp.a & ~mdp.b),
            f'P{name}=? [ true <=> ("a" R "b") ]': 1 - mdp.until(worst, ~mdp.a, ~mdp.b),
            f'P{name}=? [ (F<=0 "a") & (G<=0 "b") ]': 1.0 * (mdp.a & mdp.b),
            f'P{name}=? [ true & ("a" U[2,3] "b") ]': bounded(mdp, best, lambda _, steps: 2 <= steps <= 3),
        }
    in_all_states(mdp, expected | {'Pmax=? [ G F "b" ]': recurring, 'Pmin=? [ F G !"b" ]': 1 - recurring})


@pytest.mark.parametrize("seed", SEEDS)
def test_long_run_values_in_all_states(seed):
    mdp, expected = RandomMdp(seed), {}
    limits = [(np.linalg.matrix_power((matrix + np.eye(SIZE)) / 2, 2**20), c) for matrix, c in mdp.chains()]
    for best in (np.min, np.max):
        expected[f'LRA{best.__name__}=? [ "b" ]'] = best([limit @ mdp.b for limit, _ in limits], axis=0)
        expected[f"R{best.__name__}=? [ S ]"] = best([limit @ costs for limit, costs in limits], axis=0)
    in_all_states(mdp, expected)


@pytest.mark.parametrize("seed", SEEDS)
def test_conditional_probabilities_in_all_states(seed):
    """A scheduler has one policy until it sees either set, and another one afterwards."""
    mdp, everywhere = RandomMdp(seed), np.ones(SIZE, bool)
    event, condition = ~mdp.a | (np.arange(SIZE) == 1), mdp.b

    def absorbed(matrix, ends):
        return np.linalg.matrix_power(np.where(ends[:, None], np.eye(SIZE), matrix), 2**20) * ends

    firsts = [absorbed(matrix, event | condition) for matrix, _ in mdp.chains()]
    laters = [absorbed(matrix, condition).sum(axis=1) for matrix, _ in mdp.chains()]
    for best in (np.min, np.max):
        then = np.where(condition, mdp.until(best, everywhere, event), 1)
        pairs = [
            (first @ (later * then), first @ later) for first, later in itertools.product(firsts, laters)
        ]
        for s in range(SIZE):
            query = f'filter(state, P{best.__name__}=? [ F !"a" | s=1 || F "b" ], s={s})'
            text = mdp.text + f" init s<{SIZE} endinit"
            if ratios := [both[s] / given[s] for both, given in pairs if given[s] > 1e-9]:
                assert answers(text, query) == pytest.approx([best(ratios)], abs=2e-6), query
            else:
                assert "has probability 0" in refusal(answers, text, query)


@pytest.mark.parametrize(
    ("model", "text", "expected"),
    [
        (COURIER, 'Pmax=? [ F{"minutes"}<=5 "depot" ]', 0.7),
        (COURIER, 'Pmax=? [ F^{reward{"minutes"}<=6} "depot" ]', 1.0),
        (COURIER, 'Pmax=? [ F{"minutes"}<=9,{"coins"}<1 "depot" ]', 0.0),
        (COURIER, 'Pmin=? [ G{"minutes"}<=5 !"depot" ]', 0.3),
        (COURIER, 'Pmax>=0.7 [ F{"minutes"}<6 "depot" ] & !Pmax>0.7 [ F{"minutes"}<6 "depot" ]', True),
        (COURIER, 'Pmin=? [ X Pmin>=1 [ F{"minutes"}<=3 "depot" ] ]', 0.7),
        (COURIER, 'filter(sum, Pmax=? [ F{"minutes"}<=3 "depot" ])', 2.7),
        (COURIER, 'multi(Pmax=? [ F{"minutes"}<=5 "depot" ], P<=0.15 [ F "flood" ])', 0.35),
        (COURIER, 'multi(P>=0.35 [ F{"minutes"}<=5 "depot" ], R{"coins"}<=3 [ C ])', True),
        (COURIER, 'multi(P>=0.350001 [ F{"minutes"}<=5 "depot" ], R{"coins"}<=3 [ C ])', False),
        (COURIER, 'quantile(min B, Pmax>=0.7 [ F{"minutes"}<=B "depot" ])', 2.0),
        (COURIER, 'quantile(B, Pmax>0.7 [ F{"minutes"}<=B "depot" ])', 6.0),
        (COURIER, 'quantile(min B, P>=1 [ F{"minutes"}<=B "depot" ])', 9.0),
        (COURIER, 'quantile(min B, Pmax>0.7 [ F{"minutes"}<=B,{"coins"}<=1 "depot" ])', 9.0),
        (COURIER, 'quantile(min B, Pmax>0.3 [ F<=B "flood" ])', math.inf),
        (COURIER, 'filter(sum, quantile(min B, Pmax>=1 [ F{"minutes"}<=B "depot" ]))', 10.0),
        (COURIER, 'Pmax=? [ G F "flood" ]', 0.0),
        (COURIER, 'Pmax=? [ F "flood" & at=3 ]', 0.0),
        (COURIER, 'Pmax=? [ (F "flood") & at=0 ]', 0.3),
        (COURIER, 'Pmin=? [ !F "flood" ]', 0.7),
        (COURIER, "Pmax=? [ X at=0 U at=1 ]", 0.0),
        (COURIER, 'Pmax=? [ F ("flood" & X P>=1 [ G F "depot" ]) ]', 0.3),
        (COURIER, 'P<=0.3 [ F ("flood" & X "depot") ] & !P<0.3 [ F ("flood" & X "depot") ]', True),
        (CONFLICT, 'Pmax=? [ F "bad" || F s=1 ]', 0.6),
        (CONFLICT, 'P<=0.6 [ F "bad" || F s=1 ] & !P<0.6 [ F "bad" || F s=1 ]', True),
        (WEATHER, "S=? [ rain ]", 1 / 3),
        (WEATHER, "S>=1/3 [ rain ] & !LRA>1/3 [ rain ]", True),
        (WEATHER, "R=? [ LRA ]", 1 / 15),
        (WEATHER, "P=? [ F G rain ]", 0.0),
        (WEATHER, "P>=1 [ G F S<0.5 [ rain ] & rain ]", True),
        (WEATHER, 'P=? [ F{"sun"}<=0.3 rain ]', 37 / 64),
        (WEATHER, 'P=? [ F{"sun"}<0.3 rain ]', 7 / 16),
        (WEATHER, 'quantile(min B, P>=37/64 [ F{"sun"}<=B rain ])', 0.3),
        (WEATHER, "quantile(min B, P>=1 [ F<=B rain ])", math.inf),
        (WEATHER + " init true endinit", "P=? [ X X rain ]", (0.3125, 0.375)),
        (WEATHER + " init true endinit", 'P=? [ F{"sun"}<=0.1 rain ]', (0.25, 1)),
        (WEATHER + " init true endinit", "quantile(min B, P>0.4 [ F<=B rain ])", (0, 2)),
    ],
    ids=lambda value: value if isinstance(value, str) and "module" not in value else "",
)
def test_by_hand(model, text, expected):
    (value,) = answers(model, text)
    assert (value, type(value)) == (pytest.approx(expected, abs=2e-6), type(expected))


def test_a_path_of_a_dtmc_gathers_the_reward_of_one_command_and_not_their_average():
    commands = "[a] x=0 -> (x'=1); [b] x=0 -> (x'=1);"
    text = walker(commands, "rewards x=0 : 0.5; [a] true : 6; endrewards").replace("mdp", "dtmc")
    queries = [
        "P=? [ F{1}<=4 x=1 ]",
        "P=? [ F^{rew{1}>6,steps<=1} x=1 ]",
        "quantile(B, P>0.5 [ F{1}<=B x=1 ])",
    ]
    assert answers(text, *queries) == pytest.approx([0.5, 0.5, 6.5])


def test_long_run_averages_in_multi():
    text = walker("[] x=0 -> (x'=1); [] x=0 -> (x'=2);", "rewards x=1 : 4; x=2 : 1; endrewards")
    queries = ["multi(Rmax=? [ LRA ], P<=0.25 [ F x=1 ])", "multi(Rmax=? [ S ], LRA>=0.5 [ x=2 ])"]
    assert answers(text, *queries) == pytest.approx([1.75, 2.5], abs=1e-5)
    assert "needs exact arithmetic" in refusal(answers, text, "multi(S>=0.5 [ x=1 ], S>=0.5 [ x=2 ])")
