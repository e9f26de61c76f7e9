import itertools
import math
import time
from fractions import Fraction
from functools import cache
from random import Random

import numpy as np
import pytest
from scipy.optimize import linprog

from prism_safe.checking import measures, tradeoffs
from prism_safe.checking.check import check
from prism_safe.checking.multi_query import ask
from prism_safe.language.syntax.source import Source
from prism_safe.support.resources import MODELS
from tests.language.texts import answers, refusal, walker

CONFLICT = (MODELS / "conflict.prism").read_text()
SIZE = 5


@pytest.fixture(params=["exact", "doubles"])
def arithmetic(request, monkeypatch):
    """Small models are solved exactly. This also sends them the way of large ones."""
    if request.param == "doubles":
        monkeypatch.setattr(measures, "_FEW_STATES", 0)


class RandomMdp:
    """A small MDP with cycles and zero costs, its text, and its values by brute force."""

    def __init__(self, seed):
        random = Random(seed)
        self.choices = [[self._choice(random) for _ in range(random.randint(1, 2))] for _ in range(SIZE)]
        self.a, self.b = (np.array([random.random() < share for _ in range(SIZE)]) for share in (0.8, 0.3))
        commands, rewards = [], []
        for s, own in enumerate(self.choices):
            for index, (row, cost) in enumerate(own):
                updates = " + ".join(f"{p}:(s'={t})" for t, p in enumerate(row) if p)
                commands.append(f"[c{index}] s={s} -> {updates};")
                rewards.append(f"[c{index}] s={s} : {cost};")
        self.text = f"""module m s : [0..{SIZE}]; {" ".join(commands)} endmodule
            rewards {" ".join(rewards)} endrewards
            label "a" = {self._condition(self.a)}; label "b" = {self._condition(self.b)};"""

    @staticmethod
    def _choice(random):
        return np.bincount(random.choices(range(SIZE), k=2), [0.25, 0.75], SIZE), random.choice([0, 0, 1, 3])

    @staticmethod
    def _condition(mask):
        return " | ".join(["false", *(f"s={s}" for s in np.flatnonzero(mask))])

    def chains(self):
        for picked in itertools.product(*self.choices):
            yield np.array([row for row, _ in picked]), np.array([cost for _, cost in picked], float)

    def until(self, best, a, b):
        stepping = (np.where(b[:, None], np.eye(SIZE), matrix * a[:, None]) for matrix, _ in self.chains())
        return best([np.linalg.matrix_power(matrix, 2**20) @ b for matrix in stepping], axis=0)

    def cost(self, best, goal, must_arrive):
        totals = []
        for matrix, costs in self.chains():
            block = np.block([[matrix * ~goal[:, None], (costs * ~goal)[:, None]], [np.zeros(SIZE), 1]])
            early, late = (np.linalg.matrix_power(block, 2**power)[0] for power in (19, 20))
            endless = late[-1] - early[-1] > 1e-3 or (must_arrive and late[:-1].sum() > 1e-9)
            totals.append(math.inf if endless else late[-1])
        return best(totals)

    def window(self, best, first, last):
        @cache
        def value(s, step):
            if step == first and last is None:
                return self.until(best, self.a, self.b)[s]
            if step >= first and self.b[s]:
                return 1
            if step == last or not self.a[s]:
                return 0
            return best(
                [sum(p * value(t, step + 1) for t, p in enumerate(row)) for row, _ in self.choices[s]]
            )

        return value(0, 0)

    def constrained_cost(self, bound):
        """The least cost of reaching "b" or s=1 with at most this chance of s=1, by the occupancy LP."""
        going = ~self.b & (np.arange(SIZE) != 1)
        pairs = [(s, row, cost) for s in np.flatnonzero(going) for row, cost in self.choices[s]]
        if not going[0]:
            return 0
        flow = np.array([np.eye(SIZE)[s] - row for s, row, _ in pairs]).T[going]
        risk, costs = [[row[1] for _, row, _ in pairs]], [cost for *_, cost in pairs]
        solved = linprog(costs, risk, [bound], flow, np.eye(SIZE)[0][going])
        return solved.fun if solved.success else False


@pytest.mark.parametrize("seed", range(15))
def test_values_are_those_of_brute_force(seed, arithmetic):
    mdp, everywhere, expected = RandomMdp(seed), np.ones(SIZE, bool), {}
    for name, best, worst in (("min", np.min, np.max), ("max", np.max, np.min)):
        expected |= {
            f'P{name}=? [ "a" U "b" ]': mdp.until(best, mdp.a, mdp.b)[0],
            f'P{name}=? [ G "a" ]': 1 - mdp.until(worst, everywhere, ~mdp.a)[0],
            f'P{name}=? [ "a" W "b" ]': 1 - mdp.until(worst, ~mdp.b, ~mdp.a & ~mdp.b)[0],
            f'P{name}=? [ X "b" ]': best([row @ mdp.b for row, _ in mdp.choices[0]]),
            f'P{name}=? [ "a" U<4 "b" ]': mdp.window(best, 0, 3),
            f'P{name}=? [ "a" U[2,4] "b" ]': mdp.window(best, 2, 4),
            f'P{name}=? [ "a" U=3 "b" ]': mdp.window(best, 3, 3),
            f'P{name}=? [ "a" U>1 "b" ]': mdp.window(best, 2, None),
            f'R{name}=? [ F "b" ]': mdp.cost(best, mdp.b, must_arrive=True),
            f"R{name}=? [ C ]": mdp.cost(best, ~everywhere, must_arrive=False),
        }
    found = dict(zip(expected, answers(mdp.text, *expected), strict=True))
    assert found == pytest.approx(expected, rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("seed", [*range(15), 186])  # on the last, Storm alone never ends
def test_multi_is_the_optimum_of_the_linear_program(seed, arithmetic):
    mdp = RandomMdp(seed)
    (value,) = answers(mdp.text, 'multi(Rmin=? [ F "b" | s=1 ], P<=0.3 [ !"b" U s=1 ])')
    expected = mdp.constrained_cost(0.3)
    if expected is False and mdp.until(np.min, ~mdp.b, np.arange(SIZE) == 1)[0] <= 0.3:
        expected = math.inf  # the threshold can be kept, but only by missing the goal
    assert value is False if expected is False else value == pytest.approx(expected, abs=1e-5)
    assert (value is False) == (expected is False)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('P<=0.36 [ F "bad" ]', True),
        ('P<0.36 [ F "bad" ]', False),
        ('P<=0.359999999999 [ F<=2 "bad" ]', False),
        ('P>=0.16 [ F "bad" ] & !P>0.16 [ F "bad" ]', True),
        ('P>=0.64 [ G !"bad" ] & !P>0.64 [ G !"bad" ]', True),
        ('Pmin<=0.2 [ F "bad" ]', True),
        ('P>=1 [ F "goal" ] & P>0 [ F "bad" ] & P<1 [ G !"bad" ]', True),
        ('R<=5.2 [ F "goal" ] & !R<5.2 [ F "goal" ]', True),
        ('Pmax=? [ F "bad" ] = 0.36', True),
        ('Pmax=? [ F P>=0.4 [ X "bad" ] ]', 0.6),
        ('Pmax=? [ F P>0.6 [ X "bad" ] ]', 0.36),
        ('Pmin=? [ !(F "bad") ]', 0.64),
        ("Pmax=? [ s=2 R s<4 ]", 0.84),
        ('Pmax=? [ F "bad" ] - Pmin=? [ F "bad" ]', 0.2),
        ('Tmax=? [ F "goal" ]', 1.6),
        ('filter(max, Pmin=? [ F "bad" ], s<2)', 0.4),
        ('filter(count, P>0 [ F "bad" ])', 3),
        ("filter(first, s, s>1)", 2),
        ('Pmax=? [ F "bad" {s<2}{min}{max} ]', (0.36, 0.6)),
        ('multi(Pmax=? [ G !"bad" ], R<=3 [ F "goal" ])', 23 / 30),
        ('multi(P<=0.16 [ F "bad" ], R<=5.2 [ C ])', True),
        ('multi(P<=0.1599999 [ F "bad" ], R<=6 [ C ])', False),
        ('multi(Rmin=? [ F "goal" ], P<=0.3 + 1e-30 [ F "bad" ])', 2.2),
        ("multi(Rmin=? [ C<=1 ], P<=0.5 [ F<=1 s=1 ])", 2.5),
        ('multi(Rmin=? [ F "goal" ], P>=1 [ F s=0 ])', 1.6),
    ],
)
def test_properties_of_the_papers_example(text, expected, arithmetic):
    (value,) = answers(CONFLICT, text)
    assert (value, type(value)) == (pytest.approx(expected, abs=1e-6), type(expected))


def test_two_open_objectives_give_the_pareto_points(arithmetic):
    (points,) = answers(CONFLICT, 'multi(Pmin=? [ F "bad" ], Rmin=? [ F "goal" ])')
    assert np.array(points) == pytest.approx(np.array([(0.16, 5.2), (0.24, 2.8), (0.36, 1.6)]), abs=1e-6)


def test_a_curve_counts_no_scheduler_that_idles_for_free(arithmetic):
    commands = "[] x=0 -> true; [a] x=0 -> (x'=1); [b] x=0 -> (x'=2);"
    text = walker(commands, "rewards [a] true : 2; [b] true : 9; endrewards rewards [a] true : 5; endrewards")
    assert answers(text, "multi(R{1}min=? [ F x>0 ], R{2}min=? [ F x>0 ])") == [((2, 5), (9, 0))]
    assert answers(text, "multi(R{1}min=? [ F x>0 ], Pmin=? [ F x=1 ])") == [((2, 1), (9, 0))]
    assert "no scheduler keeps all" in refusal(answers, text, "multi(Rmin=? [ F x=1 ], Rmin=? [ F x=2 ])")


def test_infinite_rewards_in_multi(arithmetic):
    text = walker("[] x=0 -> (x'=1); [] x=0 -> (x'=2);", "rewards x=1 : 1; endrewards")
    expected = {
        "multi(Rmax=? [ C ])": math.inf,
        "multi(Rmin=? [ C ], P>=0.5 [ F x=1 ])": math.inf,
        "multi(Rmin=? [ C ], P>=0.5 [ F x=2 ])": 0,
        "multi(Tmin=? [ C ], P>=0.5 [ F x=2 ])": math.inf,
    }
    assert answers(text, *expected) == pytest.approx(list(expected.values()), abs=1e-6)
    assert answers(text, "multi(R<=9 [ C ], P>=0.5 [ F x=1 ])")[0] is False
    assert "can be infinite" in refusal(answers, text, "multi(Rmax=? [ C ], P>=0.5 [ F x=2 ])")
    assert "there is no curve" in refusal(answers, text, "multi(Tmin=? [ C ], Pmax=? [ F x=2 ])")


def test_a_curve_that_takes_too_long_is_given_as_far_as_it_got(monkeypatch, caplog):
    def slow_when_fine(checker, *arguments, precision, **options):
        while precision < Fraction(1, 10**3):
            checker.deadline.check()
            time.sleep(0.01)
        return ask(checker, *arguments, precision=precision, **options)

    answers(CONFLICT, "true")  # so that Storm's start does not count
    monkeypatch.setattr(tradeoffs, "ask", slow_when_fine)
    properties = ['multi(Pmin=? [ F "bad" ], Rmin=? [ F "goal" ])', 'Pmax=? [ F "bad" ]']
    curve, after = check(Source("m", CONFLICT), properties=properties, timeout=4)[1]
    assert (len(curve.value), curve.precision, after.value) == (3, 0.001, 0.36)
    assert "precision of 0.001" in caplog.text


def test_properties_can_use_each_other():
    assert answers(CONFLICT, '"half": "risk" / 2; "risk": Pmax=? [ F "bad" ]') == [0.18, 0.36]
    assert "refers to itself" in refusal(answers, CONFLICT, '"a": !"b"; "b": !"a"')


def test_what_doubles_cannot_tell_from_one(arithmetic):
    text = walker("[] x=0 -> 1e-20:(x'=1) + 3e-20:(x'=2) + 1-4e-20:true;")
    assert answers(text, "Pmax=? [ F x=1 ]", "P>=1 [ X x=0 ]", "Tmin=? [ F x>0 ]") == [0.25, False, 2.5e19]


def test_a_dtmc_takes_its_enabled_commands_with_equal_chance(arithmetic):
    commands = "[a] x=0 -> (x'=1); [b] x=0 -> 0.5:(x'=1) + 0.5:(x'=2); [] x=0 -> (x'=2);"
    text = walker(commands, "rewards x=0 : 1; [a] true : 6; endrewards").replace("mdp", "dtmc")
    summary, found = check(Source("m", text), properties=["P=? [ F x=1 ]", "R=? [ F x>0 ]", "R=? [ I=0 ]"])
    assert (summary.states, summary.choices, summary.transitions) == (3, 3, 4)
    assert [answer.value for answer in found] == pytest.approx([Fraction(1, 2), 3, 1])


def test_several_initial_states_give_a_range_or_must_all_agree():
    text = CONFLICT.replace(" init 0", "") + "init s<2 endinit"
    found = answers(text, 'Pmax=? [ F "bad" ]', 'Pmin=? [ F "goal" ]', 'P<=0.5 [ F "bad" ]')
    assert found == [(0.36, 0.6), 1, False]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('P=? [ F "bad" ]', "ask for Pmin=? or Pmax=?"),
        ('Pmax=? [ F "bad" & X "goal" ]', "add parentheses"),
        ('Pmax=? [ "bad" & X "goal" | "bad" ]', "add parentheses"),
        ('Pmax=? [ G F{"cost"}<=3 "bad" ]', "a reward bound inside LTL is not supported"),
        ('Pmax=? [ G F<=101 "bad" ]', "above 100 inside LTL is not supported"),
        ('Pmax=? [ (F "bad") = (F "goal") ]', "cannot be joined like this"),
        ('Rmin=? [ F G "goal" ]', "LTL is supported only under P"),
        ('Rmin=? [ F "goal" || F "bad" ]', "conditional expected reward is not supported"),
        ('Pmax=? [ F "goal" || "bad" ]', "supported only as F a || F b"),
        ('Rmin=? [ F{"cost"}<=3 "goal" ]', "F with this reward bound is not supported"),
        ('Rmin=? [ C{"cost"}<=3 ]', "a reward bound on C is not supported"),
        ("Rmin=? [ Cdiscount=0.9 ]", "discounted rewards are not supported"),
        ('quantile(max B, Pmax>0.1 [ F{"cost"}>=B "bad" ])', "this form of quantile is not supported"),
        ('quantile(A, B, Pmax>0.1 [ F{"cost"}<=B,<=A "bad" ])', "several bounds is not supported"),
        ('multi(Pmax=? [ G F "bad" ], P<=0.3 [ F "bad" ])', "multi(...) does not support LTL"),
        (
            'multi(Pmin=? [ F "bad" ], Rmin=? [ C ], P>0 [ F s=1 ])',
            "curve under a threshold is not supported",
        ),
        ('E [ F "bad" ]', "CTL quantifier E is not supported"),
        ('Rmin=? [ F<=3 "goal" ]', "F with this step bound is not supported"),
        ('Pmax=? [ F[3,2] "bad" ]', "put the smaller bound first"),
        ('Pmax=? [ F<=0.5 "bad" ]', "a step bound must be an integer"),
        ('multi(Rmax=? [ F "goal" ], P<=0.3 [ F "bad" ])', "multi(...) does not support"),
        ("filter(argmin, s)", "the filter 'argmin' is not supported"),
        ("filter(state, s, s<2)", "2 states satisfy this filter"),
    ],
)
def test_the_rest_is_refused_by_name(text, cause):
    message = refusal(answers, CONFLICT, text)
    assert message.startswith("properties:1:")
    assert cause in message
