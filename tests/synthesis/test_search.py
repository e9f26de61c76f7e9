"""z3's search with the arithmetic as its theory. `tests/trials.py` compares it with brute force."""

import itertools
import math

import pytest

import prism_safe
from prism_safe.api.options import task_for
from prism_safe.synthesis.z3_search.arithmetic import Arithmetic, Conflict
from prism_safe.synthesis.z3_search.lemmas import Lemmas
from prism_safe.synthesis.z3_search.search import ShieldSearch
from tests.core import BAD, CONFLICT, GOAL, NO, TWO_PHASES, UNDECIDED, by_hand
from tests.surface import ROOT


def find(small, search=None, seed=""):
    found = (search or ShieldSearch(small.task)).find(small.mask(seed), work=math.inf)
    return found if found is NO else small.named(found.allowed)


@pytest.mark.parametrize(
    ("bound", "strict", "seed", "expected"),
    [
        ("0.36", False, "", "a b c d"),
        ("0.36", True, "a", "a b d"),
        ("0.24", False, "c", "b c d"),
        ("0.24", True, "", "b d"),
        ("0.24", True, "a", NO),
        ("0.3", False, "a c", NO),
        ("0.16", True, "", NO),
    ],
)
def test_the_largest_shield_around_a_seed_at_each_tie(bound, strict, seed, expected):
    assert find(by_hand(CONFLICT, bound, strict=strict), seed=seed) == expected


def test_exclusions_hold_in_all_later_searches():
    small = by_hand(CONFLICT, 0.3)
    search = ShieldSearch(small.task)
    search.exclude(small.mask("b d"))
    assert find(small, search, "a") == "a d"
    search.exclude(small.mask("a d"))
    assert find(small, search) == "b c"
    search.exclude(small.mask("b c"))
    assert find(small, search) is NO


def test_z3_keeps_the_restrictions():
    assert find(by_hand(CONFLICT, 0.3, required="c")) == "b c d"
    assert find(by_hand(CONFLICT, 0.3, required="a c")) is NO
    assert find(by_hand(TWO_PHASES, 0.3, hazard={1})) == "go on@1 fast@1 slow slow@1"
    assert find(by_hand(TWO_PHASES, 0.3, hazard={1}, memoryless=True)) == "go on@1 slow slow@1"


@pytest.mark.parametrize("safer", ["leap", "climb"])
def test_at_a_tie_a_required_cycle_is_left_from_the_right_node(safer):
    rows = {name: {BAD: "0.100000000000001", GOAL: "0.899999999999999"} for name in ("leap", "climb")}
    rows[safer] = {BAD: 0.1, GOAL: 0.9}
    ways = {"right": (0, {1: 1}), "leap": (0, rows["leap"]), "left": (1, {0: 1}), "climb": (1, rows["climb"])}
    assert set(find(by_hand(ways, 0.1, required="right left")).split()) == {"right", "left", safer}


def test_no_conflict_set_is_found_twice(monkeypatch):
    task, conflicts, judge = (
        task_for(prism_safe.load(ROOT / "models" / "explorer.prism")),
        [],
        Arithmetic.judge,
    )

    def spy(self, **options):
        if isinstance(answer := judge(self, **options), Conflict):
            conflicts.append(answer.allowed.tobytes())
        return answer

    monkeypatch.setattr(Arithmetic, "judge", spy)
    search = ShieldSearch(task)
    for _ in range(3):
        search.find(task.required, work=math.inf)
    assert len(conflicts) == len(set(conflicts)) > 10


def test_an_exception_in_the_theory_comes_through_z3(monkeypatch):
    monkeypatch.setattr(Arithmetic, "judge", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        find(by_hand(CONFLICT, 0.3))


def test_a_search_that_gives_up_leaves_the_solver_fit_for_the_next(monkeypatch):
    small = by_hand(CONFLICT, 0.3)
    search = ShieldSearch(small.task)
    with monkeypatch.context() as patch:
        patch.setattr("prism_safe.synthesis.z3_search.search._MOST_BACKJUMPS", -1)
        assert search.find(small.mask("")) is UNDECIDED
    assert find(small, search, "a") == "a b d"


def test_a_seed_varies_the_shields_and_repeats_them():
    task = task_for(prism_safe.load(ROOT / "models" / "follow_line.prism"))

    def two_shields(seed):
        search = ShieldSearch(task, seed=seed)
        return [search.find(task.required, work=math.inf).allowed.tolist() for _ in range(2)]

    first, second = two_shields(1)
    assert first != second
    assert two_shields(1) == [first, second]


def test_lemmas_forbid_just_their_conflicts_and_share_their_beginnings():
    lemmas, shared = Lemmas(itertools.count(100)), [(v, v % 3 > 0) for v in range(70)]
    for last in (70, 71):
        lemmas.add([*shared, (last, True)])
    variables, clauses = lemmas.take()
    assert variables == [100, 101]

    def is_allowed(true):
        extended = (true | set(more) for more in ((), (100,), (101,), (100, 101)))
        return any(all(not e.issuperset(c.given) or e & set(c.some) for c in clauses) for e in extended)

    true = {v for v, value in shared if value}
    assert is_allowed(true) and not is_allowed(true | {70}) and not is_allowed(true | {71})
    assert all(is_allowed(true ^ {v, 70}) for v in range(70))
