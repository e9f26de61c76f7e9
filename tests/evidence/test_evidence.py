"""Ranges narrow as the confidence sequence says, for the choices that are tied and no others."""

import math
from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import betaln, xlog1py, xlogy

import prism_safe
from prism_safe.evidence.batch import Batch
from prism_safe.evidence.evidence import Contradiction, Evidence
from prism_safe.evidence.sequences import GRID, intervals
from prism_safe.support.errors import Error
from tests.surface import ROOT, from_text


def reference(k, n, alpha):
    def excess(p):
        return (
            betaln(k + 0.5, n - k + 0.5)
            - betaln(0.5, 0.5)
            - xlogy(k, p)
            - xlog1py(n - k, -p)
            + math.log(alpha)
        )

    def root(end):
        return brentq(excess, end, k / n, xtol=1e-15) if excess(end) > 0 else round(end)

    return root(1e-15) if k else 0, root(1 - 1e-15) if k < n else 1


@pytest.mark.parametrize("alpha", [0.9, 0.05, 1e-12])
def test_the_ends_are_the_roots_rounded_outwards(alpha):
    sizes = 1, 2, 7, 199, 200, 401, 10**4, 10**8
    pairs = [(k, n) for n in sizes for k in {0, 1, n // 100, n // 3, n // 2, n - n // 5000, n - 1, n}]
    lows, highs = intervals(*np.array(pairs).T, -math.log(alpha))
    expected = np.array([reference(k, n, alpha) for k, n in pairs]) * GRID
    for outwards in expected[:, 0] - lows, highs - expected[:, 1]:
        assert outwards.min() > -1e-4 and outwards.max() < 1.001


def test_huge_counts_keep_an_open_range():
    lows, highs = intervals(np.array([0, 3 * 10**14, 10**15]), np.full(3, 10**15), 3.0)
    assert (lows.tolist(), highs.tolist()) == ([0, 2_999_999, GRID - 1], [1, 3_000_001, GRID])


@pytest.mark.parametrize("p", [0.02, 0.5])
def test_it_covers_for_one_who_stops_at_the_first_miss(p):
    successes = (np.random.default_rng(1).random((500, 600)) < p).cumsum(axis=1)
    lows, highs = intervals(successes, np.broadcast_to(np.arange(1, 601), successes.shape), -math.log(0.2))
    assert 0.02 < ((lows > p * GRID) | (highs < p * GRID)).any(axis=1).mean() < 0.2


def problem_of(*commands):
    """Each state below 4 can be reached. The outcomes of the commands lead to 4, 5 and 6."""
    lines = "\n".join(commands)
    text = f"mdp module m x : [0..6]; [on] x<3 -> (x'=x+1); {lines} [end] x>2 -> true; endmodule"
    return from_text(text, "P<=1 [ F x=4 ]")


def command(guard, *outcomes):
    return f"[go] {guard} -> " + " + ".join(f"{p} : (x'={x})" for p, x in outcomes) + ";"


def transition(problem, source, target):
    model, mdp = problem.model, problem.model.mdp
    x = model.variables["x"]
    (choice,) = [c for c in range(mdp.choices) if x[mdp.sources[c]] == source and model.action(c) == "go"]
    (found,) = [t for t in range(*mdp.entry_offsets[choice : choice + 2]) if x[mdp.targets[t]] == target]
    return found


def add(evidence, source, counts):
    evidence.add(Batch.of({transition(evidence.problem, source, x): n for x, n in counts.items()}))


def ends(evidence, source, target):
    mdp = evidence.problem.model.mdp
    return tuple(map(float, mdp.ends[mdp.probability_ids[transition(evidence.problem, source, target)]]))


def near(pair):
    return pytest.approx(pair, abs=2.1e-7)


WIDE = "[0.1,0.7]"
COIN = command("x<2", ("[0,0.9]", 4), ("[0.1,1]", 5))
# In state 1 the first two outcomes merge, and in state 2 the last two.
MERGING = command("x<3", (WIDE, "x=0 ? 6 : 4"), (WIDE, "x=2 ? 5 : 4"), (WIDE, 5))


def test_a_class_of_two_outcomes_takes_one_share():
    alone, tied = (Evidence(problem_of(COIN), names, 0.9) for names in (None, []))
    for evidence in alone, tied:
        add(evidence, 0, {4: 30, 5: 70})
    assert ends(alone, 0, 4) == near(reference(30, 100, 0.05)) and ends(alone, 1, 4) == (0, 0.9)
    assert ends(tied, 0, 4) == ends(tied, 1, 4) == near(reference(30, 100, 0.1))
    assert (tied.steps, len(tied.batches)) == (100, 1)
    assert sorted(set(alone.widths())) == near([0, np.ptp(reference(30, 100, 0.05)), 0.9])


def test_ranges_only_narrow_and_never_close_at_0():
    evidence = Evidence(problem_of(COIN), ["x"], 0.9)
    add(evidence, 0, {4: 30, 5: 70})
    add(evidence, 0, {4: 20})
    assert ends(evidence, 0, 4) == near((reference(50, 120, 0.05)[0], reference(30, 100, 0.05)[1]))
    add(evidence, 1, {5: 10**14})
    assert ends(evidence, 1, 4) == (0, 1e-7) and min(evidence.problem.model.mdp.fractions) > 0


def test_merged_steps_say_nothing_of_single_outcomes():
    evidence = Evidence(problem_of(MERGING), [], 0.93)  # with 3 + 1 + 1 shares
    add(evidence, 1, {4: 600, 5: 400})
    assert ends(evidence, 1, 4) == near(reference(600, 1000, 0.014))
    assert [ends(evidence, 0, x) for x in (4, 5, 6)] == [(0.1, 0.7)] * 3 and ends(evidence, 2, 5) == (
        0.3,
        0.9,
    )
    add(evidence, 0, {6: 200, 4: 400, 5: 400})
    low, high = reference(200, 1000, 0.014)
    assert ends(evidence, 0, 6) == ends(evidence, 2, 4) == near((low, high))
    assert ends(evidence, 2, 5) == near((1 - high, 1 - low))


def test_tied_ranges_intersect_and_other_positions_are_not_tied():
    commands = (
        command("x=0", ("[0.2,0.5]", 4), ("[0.5,0.8]", 5)),
        command("x=1", ("[1/3,0.9]", 5), ("[0.1,0.9]", 4)),
        command("x=2", (0, 6), ("[0.8,0.9]", 4), ("[0.1,0.2]", 5)),
    )
    evidence = Evidence(problem_of(*commands), [], 0.9)
    assert ends(evidence, 0, 4) == ends(evidence, 1, 5) == (1 / 3, 0.5) and ends(evidence, 2, 4) == (0.8, 0.9)


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (
            [("[0.6,0.7]", 4), ("[0.1,0.2]", 5), ("[0.1,0.3]", 6)],
            r"x=1.*\[0.6, 0.7\], but .*x=0.*\[0.1, 0.4\]",
        ),
        ([("[0.4,0.5]", 4), ("[0.35,0.5]", 5), ("[0.1,0.4]", 6)], "x=0.*, but .*x=1"),
        ([("[0.45,0.5]", 4), ("[0.4,0.45]", 4), ("[0.1,0.15]", 6)], "x=1.*, but .*x=0"),
    ],
)
def test_ties_that_cannot_hold_name_both_choices(other, cause):
    first = command("x=0", ("[0.1,0.4]", 4), ("[0.1,0.4]", 5), ("[0.3,0.8]", 6))
    with pytest.raises(Error, match=f"probability_depends_on ties .*{cause}"):
        Evidence(problem_of(first, command("x=1", *other)), [], 0.9)


def test_a_contradiction_changes_nothing():
    evidence = Evidence(problem_of(MERGING), [], 0.9)
    add(evidence, 1, {4: 800, 5: 200})
    before = evidence.problem
    with pytest.raises(
        Contradiction, match=r"\(x=0\) leads to \(x=6\) .*\[0.1, 0.7\].* 900 of 1,000 steps \(0.9\)"
    ):
        add(evidence, 0, {6: 900, 4: 50, 5: 50})
    with pytest.raises(Contradiction, match=r"\(x=1\) .* do not merge they happened in [46]00 of 1,000"):
        add(evidence, 0, {6: 200, 4: 200, 5: 600})
    assert evidence.problem is before and evidence.steps == 1000 and len(evidence.batches) == 1


def test_steps_can_refute_a_certain_probability():
    evidence = Evidence(problem_of(COIN, command("x=2", (0.5, 4), (0.5, 5))), None, 0.9)
    add(evidence, 2, {4: 65, 5: 35})
    with pytest.raises(Contradiction, match=r"\[0.5, 0.5\]"):
        add(evidence, 2, {4: 100})


def test_check_finds_broken_ties():
    first = command("x=0", (0.2, 4), (0.3, 5), (0.5, 6))
    for targets in (4, 5, 6), (4, 4, 6):
        same, other = (
            problem_of(first, command("x=1", *zip(row, targets, strict=True))).with_tolerance(0.2)
            for row in ((0.2, 0.3, 0.5), (0.2, 0.32, 0.48))
        )
        Evidence(same, [], 0.9).check(same.model.mdp.probabilities)
        Evidence(other, ["x"], 0.9).check(other.model.mdp.probabilities)
        with pytest.raises(Error, match=r"(?=.*\(x=0\))(?=.*\(x=1\)).*0\.[35]2"):
            Evidence(other, [], 0.9).check(other.model.mdp.probabilities)


@pytest.mark.parametrize(
    ("names", "confidence", "cause"),
    [
        (["y"], 0.9, "probability_depends_on: .* no variable 'y'"),
        (None, 1, "safety_confidence"),
        ([], "a", "above 0"),
    ],
)
def test_bad_options_are_refused(names, confidence, cause):
    with pytest.raises(Error, match=cause):
        Evidence(problem_of(COIN), names, confidence)


def realistic(name, label):
    path = ROOT / "tests" / "data" / "uncertain" / f"{name}_ranges.prism"
    return prism_safe.load(path, properties=[f'P<=0.1 [ F "{label}" ]'])


@pytest.mark.parametrize(
    ("make", "names"),
    [
        (lambda: realistic("follow_line", "off_line"), []),
        (lambda: realistic("explorer", "lost"), ["x", "y"]),
        (lambda: realistic("explorer", "lost"), None),
        (lambda: problem_of(MERGING), []),
        (lambda: problem_of(MERGING.replace("x<3", "x=1 | x=2")), []),
        (lambda: problem_of(COIN).with_tolerance(Fraction(1, 3**50)), []),
    ],
)
def test_a_drawn_system_stays_within_the_ranges_that_its_steps_leave(make, names):
    problem, generator = make(), np.random.default_rng(2)
    evidence, again = Evidence(problem, names, 0.999), Evidence(problem, names, 0.999)
    truth, start = evidence.draw(3), evidence.problem.model.mdp
    evidence.check(truth)
    rows = np.split(np.arange(start.transitions), start.entry_offsets[1:-1])
    lows, highs = np.array(start.ends, float)[start.probability_ids].T
    assert (truth > 0).all() and np.add.reduceat(truth, start.entry_offsets[:-1]) == pytest.approx(
        1, abs=1e-12
    )
    assert np.median((np.abs(truth - start.probabilities) / (highs - lows + 1e-99))[lows < highs]) > 0.15
    assert (truth == again.draw(3)).all() and (truth != again.draw(4)).any()
    widest = evidence.widths().max()
    for steps in 3, 50, 5000:
        counts = np.concatenate([generator.multinomial(steps, truth[row] / truth[row].sum()) for row in rows])
        before = evidence.problem.model.mdp
        evidence.add(Batch(np.arange(start.transitions), counts))
        mdp = evidence.problem.model.mdp
        assert mdp.probability_ids is start.probability_ids and len(mdp.ranges) == len(start.fractions)
        for p, new, old in zip(mdp.fractions, mdp.ranges, before.ranges, strict=True):
            assert old.low <= new.low <= p <= new.high <= old.high and p > 0
        assert all(sum(p for _, p in mdp.successors(choice)) == 1 for choice in range(mdp.choices))
        lows, highs = np.array(mdp.ends, float)[mdp.probability_ids].T
        assert ((lows <= truth) & (truth <= highs)).all()
    assert evidence.widths().max() < widest / 2
    evidence.check(evidence.draw(5))
    for batch in evidence.batches:
        again.add(batch)
    assert (again.problem.model.mdp.ranges, again.problem.model.mdp.fractions) == (mdp.ranges, mdp.fractions)


def test_unchanged_classes_keep_their_objects():
    evidence = Evidence(problem_of(COIN), None, 0.9)
    before = evidence.problem.model.mdp
    add(evidence, 0, {4: 30, 5: 70})
    after = evidence.problem.model.mdp
    assert sum(a is not b for a, b in zip(before.fractions, after.fractions, strict=True)) == 2
