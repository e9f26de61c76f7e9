"""The monitor of a rule on a model: its minimal automaton, with the verdicts that the model brings forward.

Where the conditions can never change again, the rest of the word is known, and so is the verdict. And a rule that is
owed is broken once its good prefix is out of reach. That depends on the automaton's state as well as on the model's, so
it is found on their product. Both only split letters: the rows keep the numbers that the automaton gives them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from prism_safe.building.rules.automaton import Automaton, automaton_of, distinct_rows
from prism_safe.building.rules.progression import MOST_STATES, TooLarge
from prism_safe.building.space import StateSpace
from prism_safe.language.rules import WrittenRule
from prism_safe.language.syntax.printing import shown
from prism_safe.model.attractor import out_of_reach
from prism_safe.model.mdp import Mdp
from prism_safe.model.monitor import BROKEN, FIRST, KEPT, Monitor
from prism_safe.model.rule import Rule
from prism_safe.support.arrays import Bools, Ints
from prism_safe.support.limits import Deadline

End = tuple[int, StateSpace]  # the horizon of an episode, and the states as they are at that step
_LONGEST_PART = 80  # characters of a formula that a message quotes


def rule_monitor(
    written: WrittenRule,
    space: StateSpace,
    opposed: Bools | None,
    deadline: Deadline,
    end: End | None = None,
) -> Monitor:
    """Return the monitor of a rule. The other players of a game move in the `opposed` states."""
    rule = _on(written, space, end)
    table, _, letters, last_letters = _translated(written, rule, deadline, is_goal=False)
    width, is_owed = table.shape[1], written.is_owed
    # Each letter gets a second column, for a word that repeats it for ever.
    table = np.hstack([table, _for_ever(table, BROKEN if is_owed else KEPT)])
    monitor = Monitor(
        letters=letters + width * _steady(space.mdp, letters, last_letters),
        table=table,
        horizon=rule.horizon,
        must_succeed=is_owed,
        last_letters=None if last_letters is None else last_letters + width,
        rule=rule,
    )
    if is_owed:
        lost = out_of_reach(space.mdp, opposed, monitor, shown(written.parts[written.formula]))
        firsts, kinds = distinct_rows(lost.T)
        pairs, refined = np.unique(monitor.letters * np.int64(len(firsts)) + kinds, return_inverse=True)
        columns = np.where(lost[:, firsts[pairs % len(firsts)]], BROKEN, table[:, pairs // len(firsts)])
        monitor = replace(monitor, letters=refined + 2 * width, table=np.hstack([table, columns]))
    return _compacted(monitor)


def goal_monitor(
    written: WrittenRule, space: StateSpace, deadline: Deadline, end: End | None = None
) -> Monitor:
    """Return the monitor that is kept at a good prefix of a co-safe rule, and otherwise stays open."""
    rule = _on(written, space, end)
    automaton = _translated(written, rule, deadline, is_goal=True)
    return Monitor(automaton.letters, automaton.table, last_letters=automaton.last_letters, rule=rule)


def _on(written: WrittenRule, space: StateSpace, end: End | None) -> Rule:
    """Return a rule with the states in which its conditions hold."""

    def truths(own: StateSpace) -> Bools:
        return np.column_stack([own.values(condition) for condition in written.conditions.values()])

    rule = Rule(written.formula, tuple(written.conditions), truths(space))
    return rule if end is None else replace(rule, horizon=end[0], last_truths=truths(end[1]))


def _translated(written: WrittenRule, rule: Rule, deadline: Deadline, *, is_goal: bool) -> Automaton:
    """Return the automaton of a rule, or raise an `Error` at the part that makes it too large."""
    try:
        return automaton_of(rule, is_owed=written.is_owed, is_goal=is_goal, deadline=deadline)
    except TooLarge as large:
        part = written.parts[large.part]
        text = text if len(text := shown(part)) <= _LONGEST_PART else f"{text[:_LONGEST_PART]}..."
        fault = f"grows past {MOST_STATES:,} states" if large.has_too_many_states else "is too large to build"
        raise part.at.error(
            f"the monitor of this rule {fault}, mostly for what it has to remember of {text}; "
            "lower a step bound, split the rule, or keep what matters of the past in a variable"
        ) from None


def _for_ever(table: Ints, undecided: int) -> Ints:
    """Return the verdict for each row and letter if that letter is all that follows."""
    after = np.concatenate([np.full((FIRST, table.shape[1]), [[KEPT], [BROKEN]]), table])
    for _ in range(len(after).bit_length()):  # each round doubles the steps
        after = np.take_along_axis(after, after, axis=0)
    return np.where(after < FIRST, after, undecided)[FIRST:]


def _steady(mdp: Mdp, letters: Ints, last_letters: Ints | None) -> Bools:
    """Return the states after which every run has the same letter for ever."""
    sources = mdp.entry_sources()
    changing = np.zeros(mdp.states, np.bool_) if last_letters is None else letters != last_letters
    changing[sources[letters[sources] != letters[mdp.targets]]] = True
    return ~mdp.ancestors(changing)


def _compacted(monitor: Monitor) -> Monitor:
    """Return the monitor without the letters that no state has."""
    last = monitor.last_letters
    used, ranks = np.unique(np.append(monitor.letters, [] if last is None else last), return_inverse=True)
    letters, last_letters = np.split(ranks.astype(np.int32), [len(monitor.letters)])
    table = monitor.table[:, used.astype(np.int64)].astype(np.int32)
    return replace(monitor, letters=letters, table=table, last_letters=None if last is None else last_letters)
