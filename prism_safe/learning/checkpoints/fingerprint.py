"""What makes two learning problems the same, whatever the names and the layout of their files."""

from __future__ import annotations

import hashlib

import numpy as np

from prism_safe.learning.costs.estimate import CostEstimate
from prism_safe.model.model import Model
from prism_safe.model.problem import Constraint, CostConstraint, Problem, Threshold
from prism_safe.product.task import SynthesisTask
from prism_safe.support.arrays import Bools


def fingerprint(task: SynthesisTask, estimate: CostEstimate, counts_steps: bool = False) -> dict[str, str]:
    """Return a digest of each part of a learning problem, under the words by which a message names that part."""
    problem = task.product.problem
    classes = np.arange(problem.model.mdp.choices) if estimate.depends_on is None else estimate.cost_classes
    _, firsts, kinds = np.unique(classes, return_index=True, return_inverse=True)
    constraints = [part for constraint in problem.constraints for part in _constraint(constraint)]
    return {
        "model or constants": digest_of(*_model(problem.model)),
        "safety property": digest_of(*constraints),
        "performance property": digest_of(*_objective(problem)),
        "--randomized or --memoryless": digest_of(task.randomized, task.memoryless),
        "--require or --forbid": digest_of(_of_model(task, task.required), _of_model(task, ~task.permitted)),
        "--cost-depends-on": digest_of(firsts[kinds]),
        "cost bounds": digest_of(estimate.bounds.lower, estimate.bounds.upper),
        **({"use of --confidence": digest_of(True)} if estimate.is_random else {}),
        **_of_nature(problem, counts_steps),
    }


def _of_nature(problem: Problem, counts_steps: bool) -> dict[str, str]:
    """Return the further parts of the fingerprint of a problem with ranges or other players."""
    model, parts = problem.model, {}
    if model.opposed is not None:
        parts["coalition"] = digest_of(model.opposed)
    if model.mdp.ranges:
        ends = model.mdp.entry_ranges()
        parts["intervals, --tolerance or --data"] = digest_of(np.sort(ends, axis=0))
    if problem.narrowing:
        ties = problem.narrowing.depends_on
        parts["--probability-depends-on"] = digest_of(None if ties is None else sorted(set(ties)))
        parts["use of --learn-probabilities"] = digest_of(counts_steps)
    return parts


def _model(model: Model) -> list[object]:
    """Return the parts of a model's digest, which ignore the order of a choice's entries and of the actions' names."""
    mdp = model.mdp
    choices = np.repeat(np.arange(mdp.choices), np.diff(mdp.entry_offsets))
    order = np.argsort(choices << 32 | mdp.targets, kind="stable")
    used = np.flatnonzero(np.bincount(mdp.probability_ids))
    exact = sorted({mdp.fractions[code] for code in used})
    names = sorted(model.action_names)
    actions = np.array([names.index(name) for name in model.action_names])[model.actions]
    return [
        mdp.initial,
        mdp.choice_offsets,
        mdp.entry_offsets,
        mdp.targets[order],
        mdp.probabilities[order],
        " ".join(f"{p.numerator:x}/{p.denominator:x}" for p in exact),
        " ".join(names),
        actions,
        " ".join(model.variables),
        *model.variables.values(),
        *(f"{state}:{p}" for state, p in (model.starts or {}).items()),
    ]


# What a problem of the paper's form does not have adds no part, so that its digests stay as they are.
def _constraint(one: Constraint) -> list[object]:
    if isinstance(one, CostConstraint):
        return ["budget", _threshold(one.bound), one.costs]  # stored digests depend on this word
    monitor = one.monitor
    parts: list[object] = [_threshold(one.bound), monitor.hazard, monitor.released, monitor.horizon]
    parts += [] if monitor.last_letters is None else [monitor.last_letters]
    is_table = monitor.has_memory or bool(monitor.rule and monitor.last_letters is not None)
    return parts + ["must succeed"] * one.must_succeed + [monitor.letters, monitor.table] * is_table


def _objective(problem: Problem) -> list[object]:
    objective = problem.objective
    if objective is None:
        return []
    parts: list[object] = [objective.goal, objective.reward, _threshold(objective.bound)]
    if (monitor := objective.goal_monitor) and monitor.has_memory:
        parts += [monitor.letters, monitor.table]
    parts += ["max"] if objective.maximise else []
    parts += [] if objective.horizon is None else ["horizon", objective.horizon]
    return parts + ([] if objective.failed is None else [objective.failed, objective.failure_cost])


def _threshold(bound: Threshold | None) -> str:
    return "" if bound is None else f"{'<' if bound.strict else '<='}{bound.value}"


def _of_model(task: SynthesisTask, mask: Bools) -> Bools:
    """Return a mask of the product's choices as a mask of the model's."""
    return np.bincount(task.product.choice[mask], minlength=task.product.problem.model.mdp.choices) > 0


def digest_of(*parts: object) -> str:
    """Return the SHA-256 digest of some parts in hexadecimal. Arrays count by their values, and the rest as text."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            # + 0 drops the sign of -0.
            data = (part + 0).astype("<f8" if part.dtype.kind == "f" else "<i8").tobytes()
        else:
            data = str(part).encode()
        digest.update(len(data).to_bytes(8, "little"))
        digest.update(data)
    return digest.hexdigest()
