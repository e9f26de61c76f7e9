"""Random formulas on small random models, against Storm's LTL engine."""

from random import Random

import pytest

import prism_safe
from tests.language.texts import answers
from tests.rules.formulas import random_rule, text_of
from tests.surface import from_text

SIZE = 7


def random_model(random):
    """An MDP with cycles and two sinks."""
    commands = [f"[] s>={SIZE - 2} -> true;"]
    for s in range(SIZE - 2):
        for action in "xy":
            one, other = random.randrange(SIZE - 2), random.randrange(SIZE)
            p = random.choice([0.25, 0.5, 0.75])
            commands.append(f"[{action}] s={s} -> {p}:(s'={one}) + {1 - p}:(s'={other});")
    conditions = (" | ".join(f"s={s}" for s in random.sample(range(SIZE), 3)) for _ in "abc")
    formulas = "".join(f"formula {name} = {text};" for name, text in zip("abc", conditions, strict=True))
    return f"mdp {formulas} module m s:[0..{SIZE - 1}]; {' '.join(commands)} endmodule"


@pytest.mark.parametrize("seed", range(6))
def test_optima_and_bounds(seed, tmp_path):
    random = Random(seed)
    model, path = random_model(random), tmp_path / "best.json"
    formulas = [text_of(random_rule(random, kind)) for kind in (-1, -1, 0, 1, 1)]
    queries = [(best, formula) for formula in formulas for best in ("min", "max")]
    expected = answers(model, *(f"P{best}=? [ {formula} ]" for best, formula in queries))
    for (best, formula), value in zip(queries, expected, strict=True):
        result = prism_safe.solve(from_text(model, f"P{best}=? [ {formula} ]"), gap=1e-7)
        assert [result.lower, result.upper] == pytest.approx([value] * 2, abs=1e-5), (best, formula)
        if not 0.01 < value < 0.99:
            continue
        # As a constraint, the formula can be kept up to that value and no further.
        relation, room = (">=", -0.001) if best == "max" else ("<=", 0.001)
        loose, tight = (from_text(model, f"P{relation}{value + r:.6f} [ {formula} ]") for r in (room, -room))
        prism_safe.shield(loose).save(path)
        assert prism_safe.verify(path, loose) and not prism_safe.verify(path, tight)
        with pytest.raises(prism_safe.Infeasible):
            prism_safe.shield(tight)
