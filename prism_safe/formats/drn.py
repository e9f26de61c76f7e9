"""`.drn`: the induced model in Storm's explicit format. A scheduler gives a DTMC, and a shield an MDP.

In a game, both give an MDP, which has all choices of the other players.
"""

from __future__ import annotations

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from prism_safe.formats.listings import fraction_text
from prism_safe.model.names import action_numbers, unused
from prism_safe.model.problem import Constraint, CostConstraint, Problem
from prism_safe.shields import phases
from prism_safe.shields.induced import Induced, induce
from prism_safe.shields.table import Table
from prism_safe.support.arrays import Floats, Ints


def lines(table: Table) -> Iterator[str]:
    """Yield the text of the `.drn` file of a table.

    Its states are the entries, then those in which nothing is left to decide, each with a loop, and then, if there are
    several start states, one that draws among them.
    """
    problem, induced = table.problem, induce(table)
    first_states, first_phases, first_memory, first_violated = phases.at_start(problem)
    # What follows is for each branch, and then for each start.
    targets = np.append(induced.target, table.find(first_states, first_phases, first_memory))
    states = np.append(induced.state, first_states).astype(np.int64)
    violated = np.append(induced.violates | _violated(problem, table.phase)[induced.source], first_violated)
    outside, width = targets < 0, len(problem.monitored)
    ends, numbers = np.unique((states << width | violated)[outside], return_inverse=True)
    targets[outside] = len(table) + numbers
    targets, firsts = np.split(targets, [len(induced.target)])
    draw = len(table) + len(ends) if len(firsts) > 1 else None
    labels = _labels(table, ends >> width, ends & (1 << width) - 1, int(firsts[0]) if draw is None else draw)
    rewards = _rewards(table)
    free = f" [{', '.join(['0'] * len(rewards))}]" * bool(rewards)
    has_choices = table.permissive or problem.model.opposed is not None
    yield (
        f"@type: {'MDP' if has_choices else 'DTMC'}\n@parameters\n\n@reward_models\n{' '.join(rewards)}\n"
        f"@nr_states\n{len(labels)}\n@nr_choices\n{len(table.owners) + len(labels) - len(table)}\n@model\n"
    )
    options = map("".join, zip(_headings(table, rewards), _branches(induced, targets), strict=True))
    for entry, count in enumerate(np.diff(table.option_offsets).tolist()):
        yield f"state {entry}{free}{labels[entry]}\n{''.join(itertools.islice(options, count))}"
    for end in range(len(table), len(labels)):
        amounts = _first_rewards(problem, rewards) if end == draw else free
        yield f"state {end}{free}{labels[end]}\n\taction __NOLABEL__{amounts}\n"
        pairs = zip(firsts.tolist(), problem.model.initial_distribution.values(), strict=True)
        for target, p in sorted(pairs) if end == draw else [(end, Fraction(1))]:
            yield f"\t\t{target} : {fraction_text(*p.as_integer_ratio())}\n"


def _violated(problem: Problem, phase: Ints) -> Ints:
    """Return for each phase a bit for each probability that is violated in it."""
    bits = ((phases.verdict(phase, i) == phases.VIOLATED) << i for i in range(len(problem.monitored)))
    return sum(bits, np.zeros(len(phase), np.int64))


def _labels(table: Table, ends: Ints, violated: Ints, initial: int) -> list[str]:
    """Return the labels of each state of the file as text: the model's own, and some that state the properties.

    The format knows only the labels that some state has, so a last state that nothing reaches gets any others.
    """
    problem, model, states = table.problem, table.problem.model, np.append(table.state, ends)
    holds = {"init": np.arange(len(states)) == initial}
    for name in sorted(model.label_names, key=lambda name: _label(name) != name):  # which keep their names
        holds[unused(_label(name), holds)] = model.where(f'"{name}"')[states]
    bits = np.append(_violated(problem, table.phase), violated)
    for i, safety in enumerate(problem.monitored):
        name = _numbered("violated", problem, safety) if safety in problem.constraints else "unwanted"
        holds[unused(name, holds)] = bits >> i & 1 == 1
    if problem.goal is not None:
        has_arrived = ~phases.paying(problem, table.phase)
        holds[unused("arrived", holds)] = np.append(has_arrived, np.ones(len(ends), bool))
    if model.opposed is not None:
        holds[unused("opposed", holds)] = model.opposed[states]
    texts = np.full(len(states), "", object)
    for name, where in holds.items():
        texts[where] += f" {name}"
    draw = [" init"] if initial == len(states) else []
    nowhere = "".join(f" {name}" for name, where in holds.items() if not where.any() and name != "init")
    return [*texts, *draw, *filter(None, [nowhere])]


def _numbered(word: str, problem: Problem, constraint: Constraint) -> str:
    """Return a word, followed by the position of the constraint if the problem has several."""
    return word if len(problem.constraints) == 1 else f"{word}_{problem.constraints.index(constraint) + 1}"


def _label(name: str) -> str:
    return _word(name) if _word(name).isidentifier() else f"_{_word(name)}"


def _word(name: str) -> str:
    """Return a name with `_` for each character that Storm's properties do not take, or at which the format splits."""
    return re.sub(r"[^A-Za-z0-9_]", "_", name)


def _rewards(table: Table) -> dict[str, Floats]:
    """Return the reward structures of the file by name, each with an amount for each option.

    They are the objective's reward, unless the model has only its bounds, and the cost of each cost constraint.
    """
    problem, model, objective = table.problem, table.problem.model, table.problem.objective
    weights = np.array(table.weights, float)[table.weight_ids]
    paying = phases.paying(problem, table.phase[table.owners])
    rewards = {}

    def expected(costs: Floats) -> Floats:
        return np.add.reduceat(weights * costs[table.choice], table.part_offsets[:-1]) * paying

    if objective and not objective.event and objective.reward in (None, *model.reward_names):
        costs = model.costs(objective.reward) if objective.reward else np.ones(model.mdp.choices)
        costs = costs + objective.sign * objective.failure_costs(model.mdp)
        rewards[_word(objective.reward or "steps")] = expected(costs)
    for constraint in problem.constraints:
        if isinstance(constraint, CostConstraint):
            rewards[unused(_numbered("budget", problem, constraint), rewards)] = expected(constraint.costs)
    return rewards


def _first_rewards(problem: Problem, rewards: dict[str, Floats]) -> str:
    """Return the rewards of the draw of a start state as text. It costs nothing, unless it may fail at once."""
    amounts, objective = [0.0] * len(rewards), problem.objective
    if objective and objective.failed is not None and objective.reward in (None, *problem.model.reward_names):
        amounts[0] = problem.failing_at_once
    return f" {amounts}" * bool(rewards)


def _action_word(name: str) -> str:
    """Return an action's name without anything that a reader would take for rewards, a comment or a new line."""
    return re.sub(r'[][\s"/]', "_", name.replace("[]", "__NOLABEL__"))


def _headings(table: Table, rewards: dict[str, Floats]) -> Iterator[str]:
    """Return for each option the line with its action and its rewards."""
    names, numbers = action_numbers(table.problem.model)
    words = [*map(_action_word, names), "__MIX__"]
    actions = np.where(table.outright, numbers[table.choice[table.part_offsets[:-1]]], -1).tolist()
    if not rewards:
        return (f"\taction {words[action]}\n" for action in actions)
    amounts = np.column_stack(list(rewards.values())).tolist()
    return (f"\taction {words[action]} {row}\n" for action, row in zip(actions, amounts, strict=True))


def _branches(induced: Induced, targets: Ints) -> Iterator[str]:
    """Yield for each option the lines of its transitions. A mix has one line for each target."""
    table, mdp = induced.table, induced.table.problem.model.mdp
    options = np.repeat(np.arange(len(table.owners)), np.diff(induced.rows))
    order = np.argsort(options << 32 | targets, kind="stable")
    texts = [f" : {fraction_text(*p.as_integer_ratio())}\n" for p in mdp.fractions]
    heads, codes = targets[order].tolist(), mdp.probability_ids[induced.transition[order]].tolist()
    rows = itertools.pairwise(induced.rows.tolist())
    for outright, (first, last) in zip(table.outright.tolist(), rows, strict=True):
        if outright:
            yield "".join([f"\t\t{heads[i]}{texts[codes[i]]}" for i in range(first, last)])
            continue
        merged: dict[int, Fraction] = defaultdict(Fraction)
        for i in range(first, last):
            weight = table.weights[table.weight_ids[induced.part[order[i]]]]
            merged[heads[i]] += weight * mdp.fractions[codes[i]]
        yield "".join(f"\t\t{head} : {fraction_text(*p.as_integer_ratio())}\n" for head, p in merged.items())
