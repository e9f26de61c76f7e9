"""Small random games and interval models with ranges from 0, and exact brute force over all that nature may do.

A node's phase is 0, 1 after the hazard, or 2 after the goal. `allowed` maps a node to the positions of its choices.
"""

import functools
import itertools
import random
from fractions import Fraction

from tests.surface import from_text

QUARTER = Fraction(1, 4)


def corners(row):
    """Every vertex of a row's ranges, without its zeros: all probabilities at an end, but one that takes the rest."""
    found = []
    for free in row:
        others = [target for target in row if target != free]
        for ends in itertools.product(*(row[target] for target in others)):
            corner = dict(zip(others, ends, strict=True)) | {free: 1 - sum(ends, Fraction(0))}
            if row[free][0] <= corner[free] <= row[free][1]:
                found.append(tuple(sorted((t, p) for t, p in corner.items() if p)))
    return [dict(corner) for corner in dict.fromkeys(found)]


def chain_values(rows, ends):
    """The expected value of the end that a Markov chain gets to, by Gauss-Jordan elimination. Staying is worth 0."""
    live = {s for s, value in ends.items() if value}
    for _ in rows:
        live |= {s for s, row in rows.items() if live & row.keys()}
    unknown = [s for s in rows if s in live]
    matrix = [
        [(s == t) - rows[s].get(t, Fraction(0)) for t in unknown]
        + [sum(p * ends.get(t, 0) for t, p in rows[s].items())]
        for s in unknown
    ]
    for i in range(len(unknown)):
        matrix[i] = [x / matrix[i][i] for x in matrix[i]]
        for j in set(range(len(unknown))) - {i}:
            matrix[j] = [x - matrix[j][i] * y for x, y in zip(matrix[j], matrix[i], strict=True)]
    return dict.fromkeys(rows, Fraction(0)) | {s: row[-1] for s, row in zip(unknown, matrix, strict=True)}


class Case:
    """States 0 to 3 are plain, 4 is the hazard, 5 the goal, and 6 a goal that is never left."""

    BAD, GOALS = 4, (5, 6)

    def __init__(self, seed, kind):
        rng, self.kind = random.Random(f"{kind}{seed}"), kind
        self.tolerance = QUARTER if kind == "tolerant game" else Fraction(0)
        self.theirs = set() if kind == "ranges" else {rng.randrange(2), *rng.sample(range(6), 2)}
        self.written = {s: [self._row(rng) for _ in range(1 + (s < 4))] for s in range(6)}
        self.written[6] = [{6: (Fraction(1),) * 2}]
        wide = lambda low, high: (low * (1 - self.tolerance), min(high * (1 + self.tolerance), 1))  # noqa: E731
        self.corners = {
            s: [corners({t: wide(*ends) for t, ends in row.items()}) for row in rows]
            for s, rows in self.written.items()
        }
        self.costs = {s: [rng.randint(1, 5) for _ in rows] for s, rows in self.written.items()}

    def _row(self, rng):
        shares = rng.choice([(4,), (1, 3), (2, 2), (1, 3), (1, 1, 2)])
        targets = rng.sample(range(7), len(shares), counts=[1, 2, 2, 2, 2, 1, 3])
        row = {t: QUARTER * sum(n for u, n in zip(targets, shares, strict=True) if u == t) for t in targets}
        if self.kind != "ranges" or len(row) == 1 or rng.random() < 0.3:
            return {t: (p, p) for t, p in row.items()}
        return {
            t: (rng.choice([0, p - QUARTER, p / 2]), rng.choice([1, p + QUARTER])) for t, p in row.items()
        }

    def text(self):
        def number(low, high):
            return f"{float(low)}" if low == high else f"[{float(low)},{float(high)}]"

        pairs = [(s, i) for s, rows in self.written.items() for i in range(len(rows))]
        lines = ["mdp" if self.kind == "ranges" else "smg"]
        for name, is_other in (("agent", False), ("other", True)) if self.theirs else ():
            own = ", ".join(f"[a{s}_{i}]" for s, i in pairs if (s in self.theirs) == is_other)
            lines.append(f"player {name} {own} endplayer")
        lines.append("module m s : [0..6] init 0;")
        for s, i in pairs:
            updates = " + ".join(f"{number(*ends)}:(s'={t})" for t, ends in self.written[s][i].items())
            lines.append(f"[a{s}_{i}] s={s} -> {updates};")
        costs = " ".join(f"[a{s}_{i}] true : {self.costs[s][i]};" for s, i in pairs)
        return "\n".join([*lines, f'endmodule rewards "cost" {costs} endrewards'])

    def load(self, bound, strict=False):
        who, bound = "<<agent>> " * bool(self.theirs), "{}.0/{}.0".format(*bound.as_integer_ratio())
        return from_text(
            self.text(), f"{who}P{'<' if strict else '<='}{bound} [ F s=4 ]", 'R{"cost"}min=? [ F s>4 ]'
        )

    def enter(self, phase, s):
        """The node that follows, or None once all is decided."""
        is_bad, has_arrived = phase == 1 or s == self.BAD, phase == 2 or s in self.GOALS
        return None if is_bad and has_arrived else (s, 1 if is_bad else 2 * has_arrived)

    def picks(self, allowed, node):
        """For each choice of a node, its corners. Another player, or one that has no entry, may take any."""
        rows = self.corners[node[0]]
        return rows if node[0] in self.theirs or node not in allowed else [rows[i] for i in allowed[node]]

    def reached(self, allowed):
        nodes = [(0, 0)]
        for node in nodes:
            ahead = {self.enter(node[1], t) for row in self.picks(allowed, node) for one in row for t in one}
            nodes += sorted(ahead - {None, *nodes})
        return nodes

    def risk(self, allowed):
        """The greatest over all memoryless picks of both players and of nature, after the goal and before."""
        nodes, ends = self.reached(allowed), {self.BAD: Fraction(1)}
        for phase in 2, 0:
            states = [s for s, own in nodes if own == phase]
            rows = [list(itertools.chain(*self.picks(allowed, (s, phase)))) for s in states]
            found = [
                chain_values(dict(zip(states, one, strict=True)), ends) for one in itertools.product(*rows)
            ]
            worst = {s: max(values[s] for values in found) for s in states}
            ends |= {s: worst[s] for s in self.GOALS if s in worst}
        return worst[0]

    def can_block(self, allowed):
        """Whether there is a set of nodes before the goal that the agent cannot be sure to leave."""
        nodes = [node for node in self.reached(allowed) if node[1] != 2]

        def stays(node, trap):
            keeps = (
                any(all(self.enter(node[1], t) in trap for t in one) for one in row)
                for row in self.picks(allowed, node)
            )
            return any(keeps) if node[0] in self.theirs else all(keeps)

        traps = (trap for size in range(len(nodes)) for trap in itertools.combinations(nodes, size + 1))
        return any(all(stays(node, trap) for node in trap) for trap in traps)

    def random_scheduler(self, rng):
        return {
            (s, m): [rng.randrange(len(self.written[s]))]
            for s in range(7)
            for m in range(3)
            if s not in self.theirs
        }

    def entries(self, problem, allowed):
        """The file of a scheduler."""
        model = problem.model
        index = {model.action(c): c for c in range(model.mdp.choices)}
        return [
            {"s": {"s": s}, "m": m, "c": [{"index": index[f"a{s}_{i}"], "prob": 1}]}
            for (s, m), (i,) in allowed.items()
            if f"a{s}_{i}" in index
        ]

    def follow(self, table, depth, plan):
        """The worst risk within some steps, over all histories inside a table. On the way, it has to allow the plan."""
        model = table.problem.model
        number = {int(s): state for state, s in enumerate(model.variables["s"])}

        @functools.cache
        def value(place, node, on_plan, left):
            if node is None or not left:
                return 0
            (s, phase), found = node, []
            parts = {int(model.action(part.choice)[-1]): part for (part,) in table.options(place)}
            needed = range(len(self.written[s])) if s in self.theirs else plan.get(node, []) * on_plan
            assert parts and parts.keys() >= set(needed)
            for i, part in parts.items():
                ahead = {
                    t: (t == self.BAD and phase != 1)
                    + value(
                        table.after(place, part, number[t]),
                        self.enter(phase, t),
                        on_plan and i in needed,
                        left - 1,
                    )
                    for t in self.written[s][i]
                }
                found += [sum(p * ahead[t] for t, p in corner.items()) for corner in self.corners[s][i]]
            return max(found)

        return value(table.start(number[0]), (0, 0), True, depth)


def allowed_in(entries):
    return {(one["s"]["s"], one["m"]): [int(c["labels"][0][-1]) for c in one["c"]] for one in entries}
