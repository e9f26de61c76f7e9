"""Checks of the arguments that `learn`, `solve` and `shield` share, and the rules that they amount to."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence

from prism_safe.errors import Error
from prism_safe.limits import Deadline, interruptible, orderly_interrupts
from prism_safe.mdp.problem import Performance, Problem
from prism_safe.mdp.product import build_product
from prism_safe.mdp.restrictions import Restriction, make_rules, read_restrictions
from prism_safe.mdp.rules import Rules
from prism_safe.planning.target import Target
from prism_safe.spelling import option

Names = str | Iterable[str]


def rules_for(
    problem: Problem, randomized: bool, memoryless: bool, require: Names, forbid: Names, timeout: float | None
) -> tuple[Rules, list[Restriction]]:
    deadline = Deadline(timeout)
    restrictions = read_restrictions(checked(problem).model, _texts(require), _texts(forbid))
    with orderly_interrupts(deadline):
        product = interruptible(lambda: build_product(problem))
        interruptible(lambda: product.graph)
    return make_rules(product, restrictions, bool(memoryless), bool(randomized), deadline), restrictions


def checked(problem: Problem) -> Problem:
    if not isinstance(problem, Problem):
        raise Error(f"expected a problem, not {problem!r}; make one with prism_safe.load(...)")
    return problem


def target_for(problem: Problem, gap: float) -> Target:
    if not (isinstance(gap, numbers.Real) and 0 <= gap < 1):
        raise Error(
            f"{option('gap')} has to be at least 0 and below 1, not {gap!r}; 0.001 is a tenth of a percent"
        )
    return Target(float(gap), _performance(checked(problem)).bound)


def whole_number(name: str, value: int, least: int) -> int:
    if not (isinstance(value, numbers.Integral) and value >= least):
        raise Error(f"{option(name)} has to be a whole number, {least} or more, not {value!r}")
    return int(value)


def one_of(name: str, value: str, choices: Sequence[str]) -> str:
    if value not in choices:
        raise Error(f"{option(name)} has to be one of {', '.join(choices)}, not {value!r}")
    return value


def variable_names(names: Names | None) -> list[str] | None:
    if names is None:
        return None
    return [name.strip() for text in _texts(names) for name in text.split(",") if name.strip()]


def _texts(texts: Names) -> list[str]:
    if not isinstance(texts, Iterable):
        raise Error(f"expected a text or a list of texts, not {texts!r}")
    return [texts] if isinstance(texts, str) else [str(text) for text in texts]


def _performance(problem: Problem) -> Performance:
    if problem.performance is None:
        reward = next(iter(problem.model.reward_names), None)
        example = "Tmin=?" if reward is None else f'R{{"{reward}"}}min=?'
        raise Error(
            f"{problem.model.name}: there is a safety property but no performance property; "
            f'add one such as {example} [ F "goal" ], or ask for a shield alone'
        )
    return problem.performance
