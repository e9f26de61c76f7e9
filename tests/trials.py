"""Comparisons of the product with brute force, for the tests and for `scripts/fuzz.py`.

Each asserts that nothing wrong or unsafe is claimed, and returns whether the answer was also a full one.
"""

import itertools
import math
import random
from dataclasses import replace
from fractions import Fraction
from unittest import mock

import numpy as np

import prism_safe
from prism_safe.certificates.certificate import Refusal
from prism_safe.learning import run
from prism_safe.synthesis.z3_search.search import ShieldSearch
from prism_safe.synthesis.z3_search.structure import Structure
from tests.core import Small, bounded
from tests.oracle import TooLarge

GAP = 1e-6
STEPS = 3_000_000  # some models need 1e9 steps for one episode


def restrictions(case, seed):
    rng = random.Random(seed)
    some = rng.sample(range(len(case.choices)), 3)
    return {"required": some[: rng.randint(0, 2)], "forbidden": some[2:] * rng.randint(0, 1)}


def as_options(memoryless=False, required=(), forbidden=()):
    return {
        "memoryless": memoryless,
        "require": [f"a{c}" for c in required],
        "forbid": [f"a{c}" for c in forbidden],
    }


def check_result(case, result, optimum, memoryless=False, forbidden=(), **_):
    for bounds in (*result.iterations, result):
        assert bounds.lower <= optimum <= bounds.upper, (bounds, float(optimum))
    assert result.status != "infeasible" or optimum == math.inf
    if result.scheduler is not None:
        weights = {node: options[0] for node, options in case.read(result.scheduler).items()}
        risk, cost = case.measure(weights)
        assert case.admits(risk)
        assert math.isclose(risk, result.risk, rel_tol=1e-6, abs_tol=1e-15)
        assert cost <= result.upper
        pairs = {(node, c) for node, mix in weights.items() for c in mix}
        assert not any(c in forbidden for _, c in pairs)
        assert not memoryless or case.is_memoryless(pairs)
    if result.status == "optimal":
        assert result.upper - result.lower <= GAP * result.upper
    return result.status != "stopped"


def check_shield(case, shield, maximal=True, **rules):
    options = case.read(shield)
    if any(len(mix) > 1 for some in options.values() for mix in some):
        return _check_mixed_shield(case, shield, options)
    pairs = frozenset((node, c) for node, some in options.items() for mix in some for c in mix)
    assert pairs in case.permissive_schedulers, "it covers exactly what it reaches"
    assert case.is_shield(pairs, **rules)
    assert case.worst_risk(pairs) <= shield.risk * (1 + 1e-15)
    assert shield.allowed_choices == counted(pairs)
    if shield.locally_maximal:
        assert not any(
            pairs < other and case.is_shield(other, **rules) for other in case.permissive_schedulers
        )
    return shield.locally_maximal or not maximal


def _check_mixed_shield(case, shield, options):
    for picks in itertools.islice(itertools.product(*options.values()), 200):
        risk, _ = case.measure(dict(zip(options, picks, strict=True)))
        assert case.admits(risk)
        assert risk <= shield.risk * (1 + 1e-15)
    return True


def counted(pairs):
    return sum(node[1] == "open" and not node[2] for node, _ in pairs)


def try_solve(case, **rules):
    result = prism_safe.solve(case.problem(), gap=GAP, **as_options(**rules))
    return check_result(case, result, case.optimum(**rules), **rules)


def try_randomized(case, command="solve"):
    with mock.patch.object(run, "STEPS", STEPS):
        result = getattr(prism_safe, command)(case.problem(), gap=GAP, randomized=True)
    if result.shield is not None:
        check_shield(case, result.shield)
    return check_result(case, result, case.randomized_optimum())


def try_randomized_memoryless(case):
    """The optimum is unknown, but lies between that of all schedulers and that of the deterministic ones."""
    result = prism_safe.solve(case.problem(), gap=GAP, randomized=True, memoryless=True)
    assert result.lower <= case.optimum(memoryless=True)
    check_result(case, replace(result, lower=0, status="stopped"), case.randomized_optimum(), memoryless=True)
    return result.upper <= case.optimum(memoryless=True) * (1 + 2 * GAP)


def try_kappa(case):
    optimum = case.optimum()
    if not 0 < optimum < math.inf:
        return True
    near = [(optimum * Fraction(99, 100), "infeasible"), (optimum, "satisfied"), (optimum * 2, "satisfied")]
    statuses = [
        (prism_safe.solve(replace(case, kappa=kappa).problem()).status, right) for kappa, right in near
    ]
    assert all(status in (right, "stopped") for status, right in statuses), statuses
    return all(status == right for status, right in statuses)


def try_learn(case, method="optimistic", synthesis="auto", **rules):
    deployed, explore = [], run.Run.explore

    def spy(self, deployment):
        deployed.append(prism_safe.Shield(deployment.shield))
        explore(self, deployment)

    with mock.patch.object(run.Run, "explore", spy), mock.patch.object(run, "STEPS", STEPS):
        options = {"method": method, "synthesis": synthesis, "max_episodes": 200_000, **as_options(**rules)}
        result = prism_safe.learn(case.problem(), gap=GAP, **options)
    maximal = [check_shield(case, shield, maximal=method != "paper", **rules) for shield in deployed]
    return check_result(case, result, case.optimum(**rules), **rules) and all(maximal)


def try_shield(case, synthesis="auto", randomized=False, **rules):
    shields = case.shields(**rules)
    try:
        shield = prism_safe.shield(
            case.problem(), synthesis=synthesis, randomized=randomized, **as_options(**rules)
        )
    except prism_safe.Infeasible:
        assert not shields
        return True
    except prism_safe.LimitReached:
        return False
    if shield.most_permissive and not randomized:
        assert shield.allowed_choices == max(map(counted, shields))
    return check_shield(case, shield, **rules) and shield.most_permissive is not False


def try_search(case, seed):
    """z3 by itself, with λ at the worst risk of some set of choices, and with exclusions until no shield is left."""
    rng = random.Random(seed)
    tie = case.worst_risk(rng.choice(sorted(case.permissive_schedulers, key=sorted)))
    rules = {"memoryless": rng.random() < 0.4, **(restrictions(case, seed) if rng.random() < 0.4 else {})}
    small = Small(bounded(case, tie, strict=rng.random() < 0.4), **rules)
    search, left, full = ShieldSearch(small.task), set(small.shields), True
    while not isinstance(found := search.find(small.copies(()), work=math.inf), Refusal):
        pairs, decided = small.pairs(found.allowed), found.allowed & Structure(small.task).choices
        assert pairs in left
        assert small.case.worst_risk(pairs) <= found.certificates[0].risk
        assert not search.is_maximal or not any(pairs < other for other in left)
        full &= search.is_maximal
        search.exclude(excluded := decided & np.array([rng.random() < 0.7 for _ in decided], bool))
        left = {shield for shield in left if not small.pairs(excluded) <= shield}
    assert found is Refusal.UNDECIDED or not left
    return full and found is Refusal.UNSAFE


def try_conflicts(case):
    """Against the definition, on the model with no goal."""
    free = replace(case, goal=frozenset(range(case.choices[-1][0] + 1)))
    safe = [dict(policy) for policy, (risk, _) in free.policies.items() if free.admits(risk)]
    nodes = sorted({node for policy in free.policies for node, _ in policy if len(free.enabled(node[0])) > 1})
    if len(nodes) > 6:
        raise TooLarge
    expected = []
    for picks in sorted(
        itertools.product(*([-1, *free.enabled(n[0])] for n in nodes)), key=lambda p: -p.count(-1)
    ):
        chosen = {(node, c) for node, c in zip(nodes, picks, strict=True) if c >= 0}
        if not any(known <= chosen for known in expected) and not any(
            all(policy.get(node, c) == c for node, c in chosen) for policy in safe
        ):
            expected.append(chosen)
    found = prism_safe.conflict_sets(case.problem(), limit=10_000)
    sets = [
        sorted((choice.index, choice.state.get("_steps", 0)) for choice in conflict) for conflict in found
    ]
    assert sorted(sets) == sorted(sorted((c, node[3]) for node, c in chosen) for chosen in expected)
    return found.complete


TRIALS = {
    "solve": lambda case, seed: try_solve(case),
    "solve memoryless": lambda case, seed: try_solve(case, memoryless=True),
    "solve restricted": lambda case, seed: try_solve(
        case, memoryless=seed % 3 == 0, **restrictions(case, seed)
    ),
    "solve randomized": lambda case, seed: try_randomized(case),
    "solve randomized memoryless": lambda case, seed: try_randomized_memoryless(case),
    "solve kappa": lambda case, seed: try_kappa(case),
    "learn": lambda case, seed: try_learn(case),
    "learn memoryless": lambda case, seed: try_learn(case, memoryless=True),
    "learn restricted": lambda case, seed: try_learn(case, **restrictions(case, seed)),
    "learn randomized": lambda case, seed: try_randomized(case, "learn"),
    "learn paper": lambda case, seed: try_learn(case, method="paper", memoryless=seed % 3 == 0),
    "learn engines": lambda case, seed: try_learn(
        case, synthesis=("smt", "maxsmt", "milp", "numeric")[seed % 4]
    ),
    "shield randomized": lambda case, seed: try_shield(case, randomized=True, memoryless=seed % 3 == 0),
    "z3 at ties": try_search,
    "conflicts": lambda case, seed: try_conflicts(case),
    **{
        f"shield {engine}": lambda case, seed, engine=engine: try_shield(
            case, engine, memoryless=seed % 3 == 0, **(restrictions(case, seed) if seed % 4 == 0 else {})
        )
        for engine in ("auto", "smt", "maxsmt", "milp", "numeric")
    },
}
