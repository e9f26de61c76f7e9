"""The problem on a system that runs in episodes: its properties end where an episode does."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial

import numpy as np

from prism_safe.building.explored import ExploredSpace, Structure
from prism_safe.building.rules.monitors import End, goal_monitor, rule_monitor
from prism_safe.building.specification import notice_no_target, problem_of
from prism_safe.building.steps.explorer import DONE, StepExplorer
from prism_safe.language.checked_input import read_input
from prism_safe.language.objectives import ProbabilityProperty, Recognised, TotalProperty, objectives
from prism_safe.language.rules import WrittenRule
from prism_safe.language.syntax.expressions import Expression, LabelReference
from prism_safe.language.syntax.source import Source
from prism_safe.model.monitor import KEPT, Monitor
from prism_safe.model.origin import REWARD, Origin
from prism_safe.model.problem import Problem
from prism_safe.support.errors import Error
from prism_safe.support.limits import Deadline

HAZARD = "hazard"


@dataclass(frozen=True)
class Asked:
    """What the user asks of such a system. The `risk` is short for a bound on meeting the label "hazard"."""

    properties: Sequence[Source]
    horizon: int | None
    risk: Fraction | None = None


def checked_horizon(given: float | None) -> int | None:
    """Check a user's horizon, and return None for an infinite one."""
    if given is not None and given != math.inf and not (isinstance(given, numbers.Integral) and given > 0):
        raise Error(f"horizon has to be a positive whole number, or math.inf for none, not {given!r}")
    return None if given is None or given == math.inf else int(given)


def episodic_problem(
    explorer: StepExplorer, space: ExploredSpace, asked: Asked, deadline: Deadline
) -> Problem:
    """Return the problem on a state space that an explorer has given."""
    horizon, space = asked.horizon, _with_bounds(explorer, space)
    if horizon is None and not space.labels[DONE].any():
        raise Error(f"{explorer.name} never terminates and has no time limit; give a horizon=...")
    # At the horizon, the episode is done in whichever state it is.
    everywhere = np.ones(space.mdp.states, np.bool_)
    variables = {**space.variables, explorer.flags[DONE]: everywhere}
    at_horizon = replace(space, variables=variables, labels={**space.labels, DONE: everywhere})
    episodes = _Episodes(space, at_horizon, horizon, deadline)
    end = f'[ F "{DONE}" ]' if horizon is None else f"[ C<={horizon} ]"
    sources = list(asked.properties)
    if asked.risk is not None:
        within = "" if horizon is None else f"<={horizon}"
        sources.insert(0, Source("risk", f'P<={float(asked.risk):g} [ F{within} "{HAZARD}" ]'))
    read = partial(read_input, space.signature, None, constants=None, deadline=deadline)
    if not (sources and _has_objective(objectives(read(sources))[0])):
        sources.append(Source("the default objective", f'R{{"{REWARD}"}}max=? {end}'))
    checked = read(sources)
    objective, constraints = objectives(checked)
    assert objective is not None
    if asked.risk is not None:  # whose text is rounded
        constraints[0] = replace(constraints[0], bound=asked.risk)
    for total in (one for one in constraints if isinstance(one, TotalProperty)):
        _check_known(total, explorer)
    objective, *constraints = map(episodes.within, (objective, *constraints))
    problem = problem_of(objective, constraints, space, checked.scope, deadline, episodes.monitor)
    return _with_origin(problem, explorer, space, horizon)


def _has_objective(found: Recognised | None) -> bool:
    """Return whether properties ask for an optimum or a least reward. An upper bound on a cost is a constraint."""
    return found is not None and (
        found.bound is None or (isinstance(found, TotalProperty) and found.maximise)
    )


def _check_known(constraint: TotalProperty, explorer: StepExplorer) -> None:
    if constraint.reward == REWARD and not explorer.has_fixed_rewards:
        raise constraint.query.at.error(
            "a constraint needs exact costs, but the state does not fix this reward"
        )


@dataclass(frozen=True)
class _Episodes:
    space: ExploredSpace
    at_horizon: ExploredSpace
    horizon: int | None
    deadline: Deadline

    @property
    def end(self) -> End | None:
        return None if self.horizon is None else (self.horizon, self.at_horizon)

    def within(self, given: Recognised) -> Recognised:
        """Return a property that looks no further than an episode does."""
        if isinstance(given, ProbabilityProperty):
            if isinstance(event := given.event, WrittenRule):
                return given
            return replace(given, event=replace(event, steps=_least(event.steps, self.horizon)))
        at, done = given.query.path.at, LabelReference(DONE, type="bool")
        if given.is_endless and self.horizon is None:
            raise at.error(
                f'the total of an episode runs to its end; write F "{DONE}", or give a horizon=...'
            )
        if given.goal and self.horizon is not None and not self._is_met_at_horizon(given.goal):
            addition = f'(F "{DONE}")' if isinstance(given.goal, WrittenRule) else f'"{DONE}"'
            raise at.error(
                f"an episode may end after {self.horizon} steps without this goal; add | {addition} to it, "
                "or give horizon=math.inf"
            )
        return replace(given, goal=given.goal or done, horizon=_least(given.horizon, self.horizon))

    def _is_met_at_horizon(self, goal: Expression | WrittenRule) -> bool:
        if not isinstance(goal, WrittenRule):
            return bool(self.at_horizon.values(goal).all())
        monitor = goal_monitor(goal, self.space, self.deadline, self.end)
        return bool((monitor.table == KEPT).all(axis=0)[monitor.last_letters].all())

    def monitor(self, given: ProbabilityProperty) -> Monitor:
        """Return the monitor of a probability, which is decided at the latest when the episode ends."""
        space, done, event = self.space, self.space.labels[DONE], given.event
        if isinstance(event, WrittenRule):
            return rule_monitor(event, space, None, self.deadline, self.end)
        target, allowed = space.values(event.target), space.values(event.allowed)
        last = self.at_horizon.values(event.target) if event.steps == self.horizon is not None else target
        if not (target | last).any():
            notice_no_target(given, event)
        missed = ~target & (done | ~allowed)
        if event.wanted:  # it has also failed once the target is out of reach
            missed |= ~space.mdp.ancestors(target | last, allowed)
        hazard, released = (missed, target) if event.wanted else (target, missed)
        monitor = Monitor.until(hazard, released, event.steps, must_succeed=event.wanted)
        if (last == target).all():
            return monitor
        nowhere = np.zeros_like(last)
        final = Monitor.until(*((nowhere, last) if event.wanted else (last, nowhere)))
        return replace(monitor, last_letters=final.letters)


def _least(*limits: int | None) -> int | None:
    return min((limit for limit in limits if limit is not None), default=None)


def _with_bounds(explorer: StepExplorer, space: ExploredSpace) -> ExploredSpace:
    """Add NAME_lower and NAME_upper, the least and the greatest that any step adds to each structure."""
    structures = dict(space.structures)
    for name in REWARD, *explorer.functions.costs:
        listed = structures[name]
        amounts = [
            *listed.transitions.values(),
            *(amount for own in listed.varying.values() for _, amount in own),
        ]
        amounts += explorer.other_rewards if name == REWARD else ()
        for end, amount in ("lower", min(amounts)), ("upper", max(amounts)):
            structures[f"{name}_{end}"] = Structure(states=dict.fromkeys(range(space.mdp.states), amount))
    return replace(space, structures=structures)


def _with_origin(
    problem: Problem, explorer: StepExplorer, space: ExploredSpace, horizon: int | None
) -> Problem:
    """Tell the model how it relates to the system, and the objective's reward on each transition."""
    explorer.system_variables.is_complete = True
    rewards = space.transition_rewards(REWARD) if explorer.has_fixed_rewards else None
    origin = Origin(
        variables=explorer.system_variables,
        functions=explorer.functions,
        actions=explorer.given_actions,
        flags=explorer.flags,
        horizon=horizon,
        rewards=rewards,
        varying_rewards=space.varying_rewards(REWARD),
    )
    model = replace(
        problem.model,
        origin=explorer.completed(origin),
        defaults=dict.fromkeys(explorer.flags.values(), False),
    )
    if problem.objective and (name := problem.objective.reward) in (REWARD, *explorer.functions.costs):
        model = replace(
            model, outcome_rewards=space.transition_rewards(name), varying_rewards=space.varying_rewards(name)
        )
    return replace(problem, model=model)
