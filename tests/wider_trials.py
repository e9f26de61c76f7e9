"""Comparisons of the wider forms of problems with brute force, as in `trials.py`."""

import functools
import itertools
import math
import tempfile
from pathlib import Path
from unittest import mock

import prism_safe
from prism_safe.language.syntax.source import Source
from prism_safe.learning import run
from tests.oracle import TooLarge
from tests.trials import GAP, STEPS

ROUNDING = 1e-12  # a cycle's costs cancel exactly here, and in doubles there


def load(case):
    return prism_safe.load(
        Source("random", case.text()), properties=case.properties(), failure_cost=case.failure_cost
    )


def points(case, holder, most=1):
    """Those of agents that keep to a scheduler or a shield, which is followed as `Shielded` follows it."""
    table = holder._table
    model = table.problem.model
    number = {int(s): state for state, s in enumerate(model.variables["s"])}

    def parts(place, option):
        return [
            (
                int(model.action(part.choice)[1:]),
                part.weight,
                lambda s, part=part: table.after(place[0], part, number[s]),
            )
            for part in option
        ]

    firsts = [(table.start(number[s]), case.enter(None, s)) for s in case.starts]
    for turn in range(most):
        picks = {}

        def act(place, picks=picks, turn=turn):
            options = table.options(place[0])
            return parts(
                place,
                options[
                    picks.setdefault(place[0], turn // math.prod(len(table.options(p)) for p in picks))
                    % len(options)
                ],
            )

        yield case.measure(firsts, act)
        if turn + 1 >= math.prod(len(table.options(place)) for place in picks):
            return


def verified(holder, problem):
    with tempfile.TemporaryDirectory() as folder:
        holder.save(path := Path(folder) / "export.json")
        verdict = prism_safe.verify(path, problem)
        assert verdict, verdict.reason
        return verdict


def check_result(case, problem, result, optimum, slack=0.0):
    for bounds in (*result.iterations, result):
        lower, upper = (-bounds.upper, -bounds.lower) if case.maximise else (bounds.lower, bounds.upper)
        assert lower <= optimum + slack + ROUNDING, (bounds, float(optimum))
    assert result.status != "infeasible" or optimum == math.inf
    if result.scheduler is not None:
        (point,) = points(case, result.scheduler)
        assert case.admits(point.risks)
        assert lower - ROUNDING <= point.cost <= upper + ROUNDING, (result, float(point.cost))
        verified(result.scheduler, problem)
        gives_up = result.scheduler._table.gives_up.any()
        for until, risk, own in zip(case.constraints, point.risks, result.constraints, strict=True):
            value = 1 - own.value if until and until.upwards else own.value
            assert risk <= value + 1e-9 if gives_up else math.isclose(risk, value, abs_tol=1e-9)
    if result.status == "optimal":
        assert upper - lower <= max(GAP * max(abs(upper), abs(lower)), 1e-8)
    return result.status != "stopped"


def unless_infinite(trial):
    """An infinite optimum is an error only if some cycle gains."""

    @functools.wraps(trial)
    def guarded(case, *arguments, **options):
        try:
            return trial(case, *arguments, **options)
        except prism_safe.Error as error:
            if "no finite optimum" not in str(error):
                raise
            assert "bounds on each step" in str(error) or any(point.gains for point in case.policies.values())
            return True

    return guarded


@unless_infinite
def try_optimum(case, command, randomized):
    if command == "learn" and case.event:
        raise TooLarge
    problem, deployed, explore = load(case), [], run.Run.explore

    def spy(self, deployment):
        deployed.append(prism_safe.Shield(deployment.shield))
        explore(self, deployment)

    with mock.patch.object(run.Run, "explore", spy), mock.patch.object(run, "STEPS", STEPS):
        result = getattr(prism_safe, command)(problem, gap=GAP, randomized=randomized)
    for shield in deployed:
        check_shield(case, problem, shield)
    if not randomized:
        return check_result(case, problem, result, case.optimum())
    # With a bound at a tie, floating point cannot say on which side the best mix lies.
    tight, loose = (case.randomized_optimum(room) for room in (-1e-8, 1e-8))
    optimum = (
        min(case.optimum(), tight)
        if any(strict for _, strict in case.limits) or math.isinf(tight)
        else case.randomized_optimum()
    )
    assert result.status != "optimal" or loose < math.inf
    return check_result(case, problem, result, optimum, slack=1e-8) or (tight == math.inf > loose)


def check_shield(case, problem, shield):
    for point in points(case, shield, most=12):
        assert case.admits(point.lost)
    verified(shield, problem)


def try_shield(case, synthesis, randomized=False):
    problem = load(case)
    try:
        shield = prism_safe.shield(problem, synthesis=synthesis, randomized=randomized)
    except prism_safe.Infeasible:
        assert case.optimum() == math.inf and (not randomized or case.randomized_optimum(-1e-8) == math.inf)
        return True
    except prism_safe.LimitReached:
        return False
    check_shield(case, problem, shield)
    if randomized or shield._table.gives_up.any():
        return True
    pairs = pairs_of(case, shield)
    assert pairs in case.shields
    assert not shield.locally_maximal or not any(pairs < other for other in case.shields)
    return shield.locally_maximal


def pairs_of(case, shield):
    table, pairs = shield._table, set()
    model = table.problem.model
    number = {int(s): state for state, s in enumerate(model.variables["s"])}
    waiting = [(table.start(number[s]), case.enter(None, s)) for s in case.starts]
    for place, node in waiting:
        for (part,) in () if case.is_over(node) else table.options(place):
            if (pair := (node, c := int(model.action(part.choice)[1:]))) not in pairs:
                pairs.add(pair)
                waiting += [(table.after(place, part, number[n.state]), n) for n in case.successors(node, c)]
    return frozenset(pairs)


WIDER_TRIALS = {
    **{
        f"wider {command}{' randomized' * randomized}": functools.partial(
            try_optimum, command=command, randomized=randomized
        )
        for command, randomized in itertools.product(("solve", "learn"), (False, True))
    },
    **{
        f"wider shield {engine}": functools.partial(try_shield, synthesis=engine)
        for engine in ("smt", "numeric")
    },
    "wider shield randomized": functools.partial(try_shield, synthesis="auto", randomized=True),
}
