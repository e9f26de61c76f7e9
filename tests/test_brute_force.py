"""Every engine and class of schedulers against brute force, on small random MDPs with cycles and zero costs."""

import contextlib
import functools

import pytest

from prism_safe.certificates import certificate
from tests.budget_trials import BUDGET_TRIALS
from tests.oracle import TooLarge, random_case
from tests.trials import TRIALS
from tests.wider_oracle import random_wider_case
from tests.wider_trials import WIDER_TRIALS

case, wider_case = functools.cache(random_case), functools.cache(random_wider_case)


def outcomes(name, seeds, tiny):
    for seed in seeds:
        try:
            yield TRIALS[name](case(seed, tiny), seed)
        except TooLarge:
            continue


@pytest.mark.parametrize("name", TRIALS)
def test_answers_are_right_and_full(name):
    full = list(outcomes(name, range(0, 40, 2), tiny=False))
    assert len(full) >= 10
    assert all(full)


@pytest.mark.parametrize("name", TRIALS)
def test_answers_are_right_with_tiny_probabilities_and_integer_certificates(name, monkeypatch):
    monkeypatch.setattr(certificate, "READABLE_CHOICES", -1)
    full = list(outcomes(name, range(1, 17, 2), tiny=True))
    assert len(full) >= 7
    assert all(full)


@pytest.mark.parametrize("name", WIDER_TRIALS)
def test_wider_problems_get_right_and_full_answers(name, monkeypatch):
    full = []
    for seed in (*range(30), 64, 1009, 1044, 1046):
        monkeypatch.setattr(certificate, "READABLE_CHOICES", 100 if seed % 2 else -1)
        with contextlib.suppress(TooLarge):
            full.append(WIDER_TRIALS[name](wider_case(seed)))
    assert len(full) >= 20
    assert all(full)


@pytest.mark.parametrize("name", BUDGET_TRIALS)
def test_budgets_and_tolerances_keep_their_bounds(name, monkeypatch):
    full = []
    for seed in range(16):
        monkeypatch.setattr(certificate, "READABLE_CHOICES", 100 if seed % 2 else -1)
        with contextlib.suppress(TooLarge):
            full.append(BUDGET_TRIALS[name](wider_case(seed)))
    assert len(full) >= 14
    assert all(full)


@pytest.mark.parametrize("readable", [100, -1], ids=["exact levels", "rounded levels"])
def test_a_budget_where_a_way_off_the_plan_meets_the_bound_exactly(readable, monkeypatch):
    monkeypatch.setattr(certificate, "READABLE_CHOICES", readable)
    assert BUDGET_TRIALS["budget"](wider_case(17977))


@pytest.mark.parametrize(
    ("name", "seed"),
    [
        ("learn memoryless", 1680),  # a node that was good enough for a coarse gap has to be opened again
        ("learn restricted", 1038),  # likewise
        ("learn paper", 1984),  # the episodes follow another free scheduler than the plan
    ],
)
def test_models_that_are_hard_to_finish(name, seed):
    assert TRIALS[name](case(seed), seed)
