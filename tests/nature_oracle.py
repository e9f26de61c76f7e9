"""Small random games and interval models, and their exact optima by brute force over the schedulers with phases.

Against fixed choices, nature has an MDP whose actions are the corners of the ranges, and that is solved in rationals.
Nothing here is shared with the product.
"""

import itertools
import random
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

OPEN, BROKEN, KEPT = 0, 1, 3
ZERO, ONE = Fraction(0), Fraction(1)
MOST_SCHEDULERS = 150
KINDS = "ranges", "game", "tolerance", "tolerant ranges", "tolerant game", "function", "ranges"


class TooLarge(Exception):
    """There are too many schedulers for brute force."""


class Event(NamedTuple):
    """Getting to `target` before `stop`, within some steps. The risk is that of missing it if it is `wanted`."""

    target: frozenset
    stop: frozenset
    steps: int | None
    wanted: bool
    lost: frozenset = frozenset()  # the states in which a wanted one counts as missed already


class Node(NamedTuple):
    state: int
    verdicts: tuple
    has_ended: bool
    step: int


def corners(row):
    """Every distribution that fills a row's ranges greedily, in some order of its successors."""
    found = []
    for order in itertools.permutations(row):
        corner, left = {}, 1 - sum(low for low, _ in row.values())
        for target in order:
            low, high = row[target]
            corner[target] = low + min(left, high - low)
            left -= corner[target] - low
        if (corner := {t: p for t, p in corner.items() if p}) not in found:
            found.append(corner)
    return found


def chain_totals(picks):
    """The totals of a Markov chain, which has a reward and a row for each node. None stands for an infinite one."""
    live = {n for n, (reward, _) in picks.items() if reward}
    while more := {n for n, (_, row) in picks.items() if n not in live and live & row.keys()}:
        live |= more
    rows = {
        n: {t: p for t, p in row.items() if t in live} | {None: r}
        for n, (r, row) in picks.items()
        if n in live
    }
    for n, row in rows.items():
        if not (leaves := 1 - row.pop(n, ZERO)):
            return None
        row.update({t: p / leaves for t, p in row.items()})
        for other in rows.values():
            if share := other.pop(n, None):
                other.update({t: other.get(t, ZERO) + share * p for t, p in row.items()})
    return {n: row[None] for n, row in rows.items()}


def greatest(options):
    """The greatest totals of an MDP whose rewards are at least 0, or which no run can stay in; or None if infinite."""
    picks = {n: own[0] for n, own in options.items()}
    while (values := chain_totals(picks)) is not None:
        before = dict(picks)
        for n, own in options.items():
            worths = [reward + sum(p * values.get(t, 0) for t, p in row.items()) for reward, row in own]
            if max(worths) > values.get(n, 0):
                picks[n] = own[worths.index(max(worths))]
        if picks == before:
            break
    return values


def can_stay(options):
    """The nodes from which some picks keep a run among those that have options."""
    inside = set(options)
    while gone := {n for n in inside if not any(row.keys() <= inside for _, row in options[n])}:
        inside -= gone
    return inside


@dataclass(frozen=True, eq=False)
class Case:
    """A model and what is asked of it. A *move* is a distribution over `(action, gives up)`, as a tuple of pairs."""

    kind: str
    rows: dict  # for each state and action, each successor's range
    costs: dict  # for each state and action, each successor's cost
    charges: dict  # for each state and action, for a cost constraint
    theirs: frozenset
    starts: tuple
    tolerance: Fraction
    goal: frozenset
    horizon: int | None
    events: tuple  # those of the constraints, and then any of the objective
    is_probability: bool  # whether the objective is the last event's risk
    has_charges: bool
    failure_cost: int | None
    failed: frozenset = frozenset()

    @cached_property
    def corners(self):
        share = self.tolerance
        return {
            pair: corners(
                {t: (low * (1 - share), min(high * (1 + share), ONE)) for t, (low, high) in row.items()}
            )
            for pair, row in self.rows.items()
        }

    def actions(self, state):
        return [a for s, a in self.rows if s == state]

    def any_move(self, node):
        return [(((a, False), ONE),) for a in self.actions(node.state)]

    def enter(self, node, state, gives_up=False):
        step, verdicts = node.step + 1, []
        for event, verdict in zip(self.events, node.verdicts, strict=True):
            if verdict == OPEN and gives_up and event.wanted and event.steps is None:
                verdicts.append(BROKEN)
            elif verdict == OPEN and state in event.target:
                verdicts.append(KEPT if event.wanted else BROKEN)
            elif verdict == OPEN and (state in event.stop | event.lost or step == event.steps):
                verdicts.append(BROKEN if event.wanted else KEPT)
            else:
                verdicts.append(verdict)
        last = max([self.horizon or 0, *(event.steps or 0 for event in self.events)])
        has_ended = node.has_ended or state in self.goal | self.failed or step == self.horizon
        return Node(state, tuple(verdicts), has_ended, min(step, last))

    @cached_property
    def first_nodes(self):
        before = Node(-1, (OPEN,) * len(self.events), self.is_probability, -1)
        return [self.enter(before, state) for state in self.starts]

    def outcomes(self, node, move):
        """All that nature can make of a move, each as a list of `(probability, action, next node)`."""
        for picks in itertools.product(*(self.corners[node.state, a] for (a, _), _ in move)):
            yield [
                (weight * p, a, self.enter(node, t, gives_up))
                for ((a, gives_up), weight), corner in zip(move, picks, strict=True)
                for t, p in corner.items()
            ]

    def unfolded(self, moves_of):
        """For each undecided node that some moves reach, the outcomes of each move. Other players take any move."""
        found, queue = {}, list(self.first_nodes)
        for node in queue:
            if node not in found and (not node.has_ended or OPEN in node.verdicts):
                moves = self.any_move(node) if node.state in self.theirs else moves_of(node)
                found[node] = [list(self.outcomes(node, move)) for move in moves]
                queue += [t for move in found[node] for outcome in move for _, _, t in outcome]
        return found

    def _options(self, unfolded, is_open, reward):
        options = {}
        for node in filter(is_open, unfolded):
            options[node] = []
            for outcome in itertools.chain(*unfolded[node]):
                row = {}
                for p, _, t in outcome:
                    row[t] = row.get(t, 0) + p
                options[node].append((sum(p * reward(node, a, t) for p, a, t in outcome), row))
        return options

    def _mean(self, options, at_start):
        if (values := greatest(options)) is None:
            return float("inf")
        return sum(values.get(n, ZERO) + at_start(n) for n in self.first_nodes) / len(self.starts)

    def risk(self, unfolded, i, *, waiting_fails=True):
        """The greatest risk of an event. To wait for ever for a wanted one is to miss it, unless in a shield."""
        lost = set()
        is_open = lambda n: n.verdicts[i] == OPEN and n not in lost  # noqa: E731
        is_lost = lambda n: n.verdicts[i] == BROKEN or n in lost  # noqa: E731
        if self.events[i].wanted and waiting_fails:
            lost |= can_stay(self._options(unfolded, is_open, lambda *_: 0))
        return self._mean(self._options(unfolded, is_open, lambda _, __, t: is_lost(t)), is_lost)

    def risks(self, unfolded, *, waiting_fails=True):
        """The worst value of each constraint."""
        count = len(self.events) - self.is_probability
        risks = [self.risk(unfolded, i, waiting_fails=waiting_fails) for i in range(count)]
        if self.has_charges:
            options = self._options(
                unfolded, lambda n: not n.has_ended, lambda n, a, _: self.charges[n.state, a]
            )
            risks.append(self._mean(options, lambda _: 0))
        return risks

    def cost(self, unfolded):
        """The worst value of the objective, as one to be minimised; or None if the episode need not end."""
        if self.is_probability:
            return self.risk(unfolded, len(self.events) - 1)
        fine = lambda n: self.failure_cost if n.state in self.failed else 0  # noqa: E731
        options = self._options(
            unfolded, lambda n: not n.has_ended, lambda n, a, t: self.costs[n.state, a][t.state] + fine(t)
        )
        return None if can_stay(options) else self._mean(options, fine)

    def leaves_a_way(self, unfolded):
        """Whether the moves can end the episode from each node that they reach, whatever the others do."""
        far = {n for n in unfolded if not n.has_ended}
        nears = lambda move: all(any(t not in far for _, _, t in outcome) for outcome in move)  # noqa: E731
        while near := {n for n in far if (all if n.state in self.theirs else any)(map(nears, unfolded[n]))}:
            far -= near
        return not far

    def schedulers(self, *, memoryless=False, forbidden=None, required=None):
        """The cost and the risks of each deterministic scheduler that arrives.

        With a `required` state and action, the risks are those of the scheduler together with that choice.
        """
        site = (lambda n: (n.state, n.step)) if memoryless else (lambda n: n)
        pure = lambda *actions: [(((a, False), ONE),) for a in actions]  # noqa: E731
        more = {required[0]: pure(required[1])} if required else {}
        found, stack, tried = [], [{}], 0
        while stack:
            policy = stack.pop()
            own = lambda n, policy=policy: pure(policy[site(n)]) if site(n) in policy else []  # noqa: E731
            unfolded = self.unfolded(lambda n, own=own: own(n) + more.get(n.state, []))
            if node := next(
                (n for n in unfolded if n.state not in self.theirs and site(n) not in policy), None
            ):
                stack += [
                    policy | {site(node): a} for a in self.actions(node.state) if (node.state, a) != forbidden
                ]
            elif (tried := tried + 1) > MOST_SCHEDULERS:
                raise TooLarge
            elif self.leaves_a_way(unfolded) and (cost := self.cost(self.unfolded(own))) is not None:
                found.append((cost, self.risks(unfolded)))
        return found

    def random_mixes(self, rng, count):
        """The cost and the risks of some schedulers that randomise, and choose by the state alone."""
        for _ in range(count):
            moves = {}
            for state in {s for s, _ in self.rows}:
                actions, weight = self.actions(state), Fraction(rng.choice([0, 0, 1, 2, 4, 6, 7, 8, 8]), 8)
                parts = ((actions[0], False), weight), ((actions[-1], False), 1 - weight)
                moves[state] = [tuple(part for part in parts if part[1])]
            unfolded = self.unfolded(lambda n, moves=moves: moves[n.state])
            if (cost := self.cost(unfolded)) is not None:
                yield cost, self.risks(unfolded)

    def one_mdp(self, rng, *, inner):
        """One MDP within the ranges: a corner of each, or a point between two."""
        rows = {}
        for pair, own in self.corners.items():
            first, second = rng.choice(own), rng.choice(own)
            ends = (first, second) if inner else (first,)
            rows[pair] = {
                t: (sum(one.get(t, ZERO) for one in ends) / len(ends),) * 2 for t in self.rows[pair]
            }
        return replace(self, rows=rows, tolerance=ZERO)

    def lost(self, target, stop=frozenset()):
        """The states from which the other players can keep a run from a target."""
        far = {s for s, _ in self.rows} - target
        nears = lambda s: (self.rows[s, a].keys() - far for a in self.actions(s))  # noqa: E731
        while near := {s for s in far - stop if (all if s in self.theirs else any)(nears(s))}:
            far -= near
        return frozenset(far)

    def with_losses(self):
        events = (
            one._replace(lost=self.lost(one.target, one.stop)) if one.wanted else one for one in self.events
        )
        return replace(self, events=tuple(events))


def _random_row(rng, targets, has_ranges, least):
    shares = rng.choice([(8,), (8,), (least, 8 - least), (4, 4), (2, 6), (least, 4 - least, 4), (2, 2, 4)])
    row = {}
    for share in shares:
        target = rng.choice(targets)
        row[target] = row.get(target, ZERO) + Fraction(share, 8)
    if not has_ranges or len(row) == 1 or rng.random() < 0.25:
        return {t: (p, p) for t, p in row.items()}
    more = lambda p: min(p + min(p, Fraction(1, 8)), ONE)  # noqa: E731
    wide = corners(
        {t: (rng.choice([ZERO, ZERO, p / 2, p]), rng.choice([ONE, more(p)])) for t, p in row.items()}
    )
    # A tolerance widens the ends that can be attained.
    return {t: tuple(end(one.get(t, ZERO) for one in wide) for end in (min, max)) for t in row}


def random_case(seed):
    """A model of four to six states, of which the last is the goal."""
    rng, kind = random.Random(seed), KINDS[seed % len(KINDS)]
    last, is_function = rng.randint(3, 5), kind == "function"
    form = rng.choice(["goal"] * 5 + ["horizon", "probability", "probability"][: 3 * (not is_function)])
    is_acyclic, lowest = rng.random() < 0.3, rng.choice([1, 0, 0, -3])
    least, rows, costs, charges = rng.choice([1, 1, 1, Fraction(8, 10**6)]), {}, {}, {}
    for s in range(last + 1):
        targets = [*range(s + 1 if is_acyclic else 0, last + 1), *range(s + 1, last + 1), last]
        if (s == last and (is_function or rng.random() < 0.6)) or (s > 1 and rng.random() < 0.1):
            targets = [s]
        for a in "ab"[: 1 if len(set(targets)) == 1 or rng.random() < 0.2 else 2]:
            rows[s, a] = _random_row(rng, targets, "ranges" in kind or is_function, least)
            draw = lambda: 0 if lowest < 1 and rng.random() < 0.4 else rng.randint(lowest, 6)  # noqa: E731
            cost, charges[s, a] = draw(), rng.choice([0, 0, 1, 3])
            costs[s, a] = {t: draw() if is_function else cost for t in rows[s, a]}

    def event():
        target, stop = rng.sample(range(1, last + 1), 2)
        wanted = not is_function and rng.random() < 0.3
        steps = 2 if not is_function and rng.random() < 0.1 else None
        return Event(
            frozenset([target]), frozenset([stop] * (not is_function and rng.random() < 0.4)), steps, wanted
        )

    is_probability = form == "probability"
    case = Case(
        kind=kind,
        rows=rows,
        costs=costs,
        charges=charges,
        theirs=frozenset(rng.sample(range(last + 1), 2) if "game" in kind else ()),
        starts=(0, 1) if rng.random() < 0.15 else (0,),
        tolerance=Fraction(1, 4) if "toleran" in kind else ZERO,
        goal=frozenset([last] * (form == "goal")),
        horizon=rng.randint(2, 3) if form == "horizon" else None,
        events=tuple(event() for _ in range(rng.choice([0, 1, 1, 1, 1, 2, 2, 3]) + is_probability)),
        is_probability=is_probability,
        has_charges=not is_probability and rng.random() < 0.25,
        failure_cost=rng.choice([0, 7]) if form == "goal" and rng.random() < 0.2 else None,
    )
    return replace(
        case.with_losses(), failed=frozenset() if case.failure_cost is None else case.lost(case.goal)
    )
