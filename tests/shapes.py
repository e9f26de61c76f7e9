"""Seeded MDPs of awkward shapes, and their optima by plain policy iteration on dense matrices.

A model is a list of choices (state, {target: probability}, cost). Its last two states end the run: BAD and GOAL.
"""

import itertools
from fractions import Fraction

import numpy as np

BAD, GOAL = -2, -1


def _row(*pairs):
    row = {}
    for target, probability in pairs:
        row[target] = row.get(target, 0) + probability
    return {target: probability for target, probability in row.items() if probability}


def _grid(rng, slip, side):
    """One large cycle. Thin ice breaks with a tenth of the probability of a slip."""
    last, choices = side * side - 1, []
    for state, (dx, dy) in itertools.product(range(last), ((1, 0), (0, 1), (-1, 0), (0, -1))):
        moves = (dx, dy), (dy, dx), (-dy, -dx)
        x, y = divmod(state, side)
        cells = (min(max(x + mx, 0), side - 1) * side + min(max(y + my, 0), side - 1) for mx, my in moves)
        ahead, left, right = (GOAL if cell == last else cell for cell in cells)
        risk = slip / 10 * (rng.random() < 0.4)
        row = _row((ahead, 1 - 2 * slip - risk), (left, slip), (right, slip), (BAD, risk))
        choices.append((state, row, rng.randint(1, 2) if risk else rng.randint(3, 6)))
    return choices


def large_cycle(rng):
    return _grid(rng, Fraction(1, rng.choice([4, 10, 20])), 10)


def rare_slips(rng):
    return _grid(rng, Fraction(1, 10 ** rng.randint(4, 7)), 8)


def dense_rows(rng, size=60):
    choices = []
    for state, action in itertools.product(range(size), range(3)):
        weights = {target: rng.randint(1, 9) for target in rng.sample(range(size), 30)}
        weights |= {GOAL: 4, BAD: Fraction(action * rng.randint(1, 4), 8)}
        total = sum(weights.values(), Fraction(0))
        choices.append(
            (state, _row(*((t, w / total) for t, w in weights.items())), rng.randint(3, 7) - action)
        )
    return choices


def long_chain(rng, size=400):
    choices = []
    for state in range(size):
        ahead, risk, back = (
            GOAL if state == size - 1 else state + 1,
            Fraction(1, size),
            Fraction(rng.randint(1, 4), 10),
        )
        choices.append((state, _row((ahead, 1 - risk), (BAD, risk)), 1))
        choices.append((state, _row((ahead, 1 - back), (max(state - 1, 0), back)), rng.randint(2, 8)))
    return choices


def nearly_certain(rng, size=50):
    """Each choice stays, or goes round a ring, with a probability near 1."""
    choices, rare = [], Fraction(1, 10 ** rng.randint(3, 5))
    for state, action in itertools.product(range(size), range(3)):
        usual, risk = rng.choice([state, (state + 1) % size]), rare * action * rng.randint(1, 3) / 20
        row = _row((usual, 1 - 2 * rare - risk), (rng.randrange(size), rare), (GOAL, rare), (BAD, risk))
        choices.append((state, row, rng.randint(3, 7) - action))
    return choices


SHAPES = {
    shape.__name__: shape for shape in (large_cycle, rare_slips, dense_rows, long_chain, nearly_certain)
}


def as_prism(choices):
    size = choices[-1][0] + 3
    commands, rewards = [], []
    for state, group in itertools.groupby(choices, lambda choice: choice[0]):
        for action, (_, row, cost) in enumerate(group):
            updates = " + ".join(f"{p} : (s'={target % size})" for target, p in row.items())
            commands.append(f"[a{action}] s={state} -> {updates};")
            rewards.append(f"[a{action}] s={state} : {cost};")
    lines = (
        "mdp",
        "module m",
        f"s : [0..{size - 1}];",
        *commands,
        f"[end] s>={size - 2} -> true;",
        "endmodule",
    )
    labels = f'label "bad" = s={size - 2};', f'label "end" = s>={size - 2};'
    return "\n".join((*lines, *labels, 'rewards "cost"', *rewards, "endrewards"))


class Reference:
    """A bound that binds, and the optimum over randomised schedulers for it. All costs have to be above 0."""

    def __init__(self, choices):
        size = choices[-1][0] + 1
        self._sources = np.array([state for state, *_ in choices])
        full = np.zeros((len(choices), size + 2))
        for number, (_, row, _) in enumerate(choices):
            full[number, list(row)] = [float(probability) for probability in row.values()]
        self._matrix = full[:, :size]
        self._costs = np.column_stack([[cost for *_, cost in choices], full[:, BAD]])
        uniform = (self._sources == np.arange(size)[:, None]) / np.bincount(self._sources)[:, None]
        self._start = np.linalg.solve(np.eye(size) - uniform @ self._matrix, uniform @ self._costs)

        unsafe = self._best(0)
        safe = self._best(20 * unsafe[0] / unsafe[1])
        self.bound = Fraction(f"{(2 * safe[1] + unsafe[1]) / 3:.2e}")
        assert safe[1] < self.bound < unsafe[1]
        while True:  # intersect the lines cost + price * risk of a safe and an unsafe policy
            price = (safe[0] - unsafe[0]) / (unsafe[1] - safe[1])
            found = self._best(price)
            if found @ (1, price) >= safe @ (1, price) * (1 - 1e-9):
                break
            safe, unsafe = (found, unsafe) if found[1] <= self.bound else (safe, found)
        self.optimum = safe[0] + price * (safe[1] - float(self.bound))

    def _best(self, price):
        """The cost and the risk of the policy with the least cost + price * risk."""
        totals, firsts = self._start, np.flatnonzero(np.diff(self._sources, prepend=-1))
        for number in range(1000):
            ahead = (self._costs + self._matrix @ totals) @ (1, price)
            policy = np.lexsort((ahead, self._sources))[firsts]
            if number and (ahead[policy] >= totals @ (1, price) * (1 - 1e-13)).all():
                return totals[0]
            totals = np.linalg.solve(np.eye(len(policy)) - self._matrix[policy], self._costs[policy])
        raise AssertionError("policy iteration has not converged")
