"""Random formulas as nested tuples, their text, and their meaning on a lasso, straight from the definitions."""

import functools

from tests.surface import from_text

# Any combination of a, b and c may follow any other, and may come first.
FREE = f"""mdp module m s:[0..7]; [] true -> {" + ".join(f"0.125:(s'={s})" for s in range(8))}; endmodule
init true endinit
formula a = s>=4; formula b = mod(s,4)>=2; formula c = mod(s,2)=1;"""
WINDOWS = [(0, 0), (0, 1), (0, 2), (0, 3), (1, 1), (1, 2), (2, 3)]


def random_formula(random, depth, kind):
    """`kind` is 1 for a co-safe formula, -1 for a safe one, and 0 for one whose operators are all bounded."""
    if depth == 0:
        return random.choice(["a", "b", "c", ("!", None, "a"), ("!", None, "b")])
    operator = random.choice(["!", "&", "|", "=>", "<=>", "X", *"FGUWR", *"FGUWR"])
    kinds = {"!": [-kind], "=>": [-kind, kind], "<=>": [0, 0]}.get(
        operator, [kind] * (2 - (operator in "XFG"))
    )
    window = random.choice(WINDOWS) if operator in "FGUWR" else None
    if window and kind == (1 if operator in "FU" else -1) and random.random() < 0.8:
        window = random.choice([0, 0, 0, 1]), None
    return operator, window, *(random_formula(random, random.randrange(depth), own) for own in kinds)


def random_rule(random, kind, depth=3):
    """A formula with several temporal operators, so that it is no plain until."""
    while sum(map(text_of(formula := random_formula(random, depth, kind)).count, "XFGUWR")) < 2:
        pass
    return formula


def text_of(formula):
    if isinstance(formula, str):
        return formula
    operator, window, *operands = formula
    texts = [f"({text_of(one)})" for one in operands]
    if window not in (None, (0, None)):
        operator += f">={window[0]}" if window[1] is None else f"[{window[0]},{window[1]}]"
    return " ".join([*texts[:-1], operator, texts[-1]])


def satisfies(formula, prefix, cycle):
    """Whether the word of `FREE`'s states that repeats `cycle` after `prefix` satisfies a formula."""
    word = [*prefix, *cycle]

    def at(formula, i):
        return value(formula, i if i < len(word) else len(prefix) + (i - len(prefix)) % len(cycle))

    def until(left, right, window, i):
        first, last = window
        steps = range(i + first, i + 1 + (first + len(word) if last is None else last))
        return any(right(j) and all(map(left, range(i, j))) for j in steps)

    @functools.cache
    def value(formula, i):
        if isinstance(formula, str):
            return bool(word[i] >> "cba".index(formula) & 1)
        operator, window, *operands = formula
        p, q = functools.partial(at, operands[0]), functools.partial(at, operands[-1])
        return {
            "!": lambda: not p(i),
            "&": lambda: p(i) and q(i),
            "|": lambda: p(i) or q(i),
            "=>": lambda: not p(i) or q(i),
            "<=>": lambda: p(i) == q(i),
            "X": lambda: p(i + 1),
            "F": lambda: until(lambda _: True, q, window, i),
            "G": lambda: not until(lambda _: True, lambda j: not q(j), window, i),
            "U": lambda: until(p, q, window, i),
            "W": lambda: not until(lambda j: not q(j), lambda j: not p(j) and not q(j), window, i),
            "R": lambda: not until(lambda j: not p(j), lambda j: not q(j), window, i),
        }[operator]()

    return value(formula, 0)


def on_free(formula, bound="P>=0.5"):
    return from_text(FREE, f"{bound} [ {formula} ]")
