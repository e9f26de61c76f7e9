"""`.drn`: the induced model in Storm's explicit format. A scheduler gives a DTMC, and a shield an MDP."""

from __future__ import annotations

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from prism_safe.formats.listings import fraction_text
from prism_safe.model.names import action_numbers
from prism_safe.model.problem import Problem
from prism_safe.shields import phases
from prism_safe.shields.induced import Induced, induce
from prism_safe.shields.runtime import start
from prism_safe.shields.table import Table
from prism_safe.support.arrays import Bools, Ints


def lines(table: Table) -> Iterator[str]:
    """First the entries, then the states in which nothing is left to decide, each with a loop."""
    problem, induced, first = table.problem, induce(table), start(table.problem)
    outside = induced.target < 0
    violated = induced.violates | (table.phase[induced.source] == phases.VIOLATED)
    ends, numbers = np.unique((2 * induced.state.astype(np.int64) + violated)[outside], return_inverse=True)
    if not len(table):
        ends = np.array([2 * first.state + phases.enter(problem, phases.START, -1, first.state)[2]])
    targets = induced.target.copy()
    targets[outside] = len(table) + numbers
    labels = _labels(table, ends // 2, ends % 2 == 1, max(int(table.find(*first)), 0))
    reward = _reward_name(problem)
    free = "" if reward is None else " [0]"
    yield (
        f"@type: {'MDP' if table.permissive else 'DTMC'}\n@parameters\n\n@reward_models\n{_word(reward or '')}\n"
        f"@nr_states\n{len(labels)}\n@nr_choices\n{len(table.owners) + len(labels) - len(table)}\n@model\n"
    )
    options = map(
        "".join, zip(_headings(table, reward is not None), _branches(induced, targets), strict=True)
    )
    for entry, count in enumerate(np.diff(table.option_offsets).tolist()):
        yield f"state {entry}{free}{labels[entry]}\n{''.join(itertools.islice(options, count))}"
    for end in range(len(table), len(labels)):
        yield f"state {end}{free}{labels[end]}\n\taction __NOLABEL__{free}\n\t\t{end} : 1\n"


def _labels(table: Table, ends: Ints, violated: Bools, initial: int) -> list[str]:
    """The model's own labels, and two that state the properties whatever their form.

    The format knows only the labels that some state has, so one that nothing reaches gets any others.
    """
    model, states = table.problem.model, np.append(table.state, ends)
    holds = {"init": np.arange(len(states)) == initial}
    for name in sorted(model.label_names, key=lambda name: _label(name) != name):  # which keep their names
        holds[phases.unused(_label(name), holds)] = model.where(f'"{name}"')[states]
    holds[phases.unused("violated", holds)] = np.append(table.phase == phases.VIOLATED, violated)
    if table.problem.objective is not None:
        holds[phases.unused("arrived", holds)] = np.append(
            table.phase == phases.ARRIVED, np.ones(len(ends), bool)
        )
    texts = np.full(len(states), "", object)
    for name, where in holds.items():
        texts[where] += f" {name}"
    nowhere = "".join(f" {name}" for name, where in holds.items() if not where.any())
    return [*texts, nowhere] if nowhere else list(texts)


def _label(name: str) -> str:
    return _word(name) if _word(name).isidentifier() else f"_{_word(name)}"


def _word(name: str) -> str:
    """The format splits names at spaces, and Storm's properties take only these characters."""
    return re.sub(r"[^A-Za-z0-9_]", "_", name)


def _reward_name(problem: Problem) -> str | None:
    """None where the model has no costs, or only their bounds."""
    if problem.objective is None:
        return None
    name = problem.objective.reward
    return "steps" if name is None else name if name in problem.model.reward_names else None


def _headings(table: Table, with_costs: bool) -> Iterator[str]:
    model, objective = table.problem.model, table.problem.objective
    names, numbers = action_numbers(model)
    words = [*(name.replace("[]", "__NOLABEL__") for name in names), "__MIX__"]
    actions = np.where(table.outright, numbers[table.choice[table.part_offsets[:-1]]], -1).tolist()
    if not with_costs or objective is None:
        return (f"\taction {words[action]}\n" for action in actions)
    shares = np.array(table.weights, float)[table.weight_ids]
    if objective.reward is not None:
        shares *= model.costs(objective.reward)[table.choice]
    costs = np.add.reduceat(shares, table.part_offsets[:-1]) * phases.before_goal(
        table.problem, table.phase[table.owners]
    )
    return (
        f"\taction {words[action]} [{cost!r}]\n" for action, cost in zip(actions, costs.tolist(), strict=True)
    )


def _branches(induced: Induced, targets: Ints) -> Iterator[str]:
    table, mdp = induced.table, induced.table.problem.model.mdp
    order = np.argsort(
        np.repeat(np.arange(len(table.owners)), np.diff(induced.rows)) << 32 | targets, kind="stable"
    )
    texts = [f" : {fraction_text(*p.as_integer_ratio())}\n" for p in mdp.fractions]
    heads, codes = targets[order].tolist(), mdp.probability_ids[induced.transition[order]].tolist()
    for outright, (first, last) in zip(
        table.outright.tolist(), itertools.pairwise(induced.rows.tolist()), strict=True
    ):
        if outright:
            yield "".join([f"\t\t{heads[i]}{texts[codes[i]]}" for i in range(first, last)])
            continue
        merged: dict[int, Fraction] = defaultdict(Fraction)
        for i in range(first, last):
            merged[heads[i]] += (
                table.weights[table.weight_ids[induced.part[order[i]]]] * mdp.fractions[codes[i]]
            )
        yield "".join(f"\t\t{head} : {fraction_text(*p.as_integer_ratio())}\n" for head, p in merged.items())
