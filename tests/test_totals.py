"""Totals without an end, `R [ C ]`, in every command."""

import itertools
import pickle
from random import Random

import gymnasium
import pytest

import prism_safe
from prism_safe.gym import PrismEnv, Shielded
from tests.language.texts import answers
from tests.surface import FAULTS, cli, from_text

PARCEL = (FAULTS / "total_reward.prism").read_text()
FEE, LOST = 'R{"fee"}min=? [ C ]', 'P<=0.1 [ F "lost" ]'
# To wait for ever is free and safe. A dash earns 7, and goes wrong with 0.3.
LEDGE = """mdp module m s : [0..2];
    [wait] s=0 -> true; [dash] s=0 -> 0.7 : (s'=1) + 0.3 : (s'=2); [] s>0 -> true; endmodule
    rewards "gain" [dash] true : 7; endrewards rewards "gain_upper" [dash] true : 9; endrewards"""
GAIN = 'R{"gain"}max=? [ C ]', "P<=0.1 [ F s=2 ]"


@pytest.mark.parametrize("optimise", [prism_safe.solve, prism_safe.learn])
@pytest.mark.parametrize(("text", "properties", "optimum"), [(PARCEL, (FEE, LOST), 4), (LEDGE, GAIN, 7 / 3)])
def test_as_an_objective(optimise, text, properties, optimum, tmp_path):
    problem = pickle.loads(pickle.dumps(from_text(text, *properties)))
    result = optimise(problem, randomized=True)
    assert result.status == "optimal" and (result.lower, result.upper) == pytest.approx(
        (optimum,) * 2, rel=1e-3
    )
    result.scheduler.save(tmp_path / "best.json")
    assert prism_safe.verify(tmp_path / "best.json", problem)


@pytest.mark.parametrize("objective", ['Pmin=? [ F "lost" ]', "Tmin=? [ F at>0 ]"])
def test_as_a_constraint(objective, tmp_path):
    problem = from_text(PARCEL, objective, 'R{"fee"}<=5 [ C ]')
    assert prism_safe.solve(problem, randomized=True).upper == pytest.approx(
        0.05 if "lost" in objective else 1, rel=1e-3
    )
    for budget in False, True:
        (shield := prism_safe.shield(problem, budget=budget)).save(tmp_path / "shield.json")
        assert shield.allowed({"at": 0}, budget=5 if budget else None) == ["road"]
        assert prism_safe.verify(tmp_path / "shield.json", problem)


def test_a_shielded_agent_can_settle():
    problem = from_text(LEDGE, *GAIN)
    assert prism_safe.solve(problem).scheduler.distribution({"s": 0}) == {"wait_for_good": 1}
    env = Shielded(PrismEnv(problem), prism_safe.shield(problem))
    env.reset(seed=0)
    assert env.step(env.unwrapped.actions.index("wait_for_good"))[2]


def test_an_environment_needs_to_know_nothing_of_settling():
    class Ledge(gymnasium.Env):
        observation_space, action_space = gymnasium.spaces.Discrete(3), gymnasium.spaces.Discrete(2)

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            return 0, {}

        def step(self, action):
            return int(action and 1 + (self.np_random.random() < 0.3)), 7.0 * action, bool(action), False, {}

    problem, mapping = from_text(LEDGE, *GAIN), {"state_of": lambda s: {"s": s}, "actions": ["wait", "dash"]}
    result = prism_safe.learn(problem, environment=Ledge(), randomized=True, **mapping)
    assert result.lower == pytest.approx(7 / 3, rel=1e-3)
    env = Shielded(Ledge(), prism_safe.shield(problem), **mapping)
    env.reset(seed=0)
    assert [env.step(1)[4]["action"] for _ in range(3)] == [0, 0, 0]


def test_what_has_no_finite_total_or_needs_memory_says_so():
    lamp = (FAULTS / "lamp.prism").read_text()
    assert (
        "finite total"
        in prism_safe.solve(from_text(lamp.replace("on : 1", "true : 1"), "Rmin=? [ C ]")).reason
    )
    for text, properties, options, words in [
        (lamp, ["Rmax=? [ C ]"], {}, "no finite optimum"),
        (LEDGE.replace("[dash] true : 7;", "s=1 : 5;"), GAIN[:1], {}, "no finite optimum"),
        (lamp, ["Tmin=? [ C ]"], {}, "infinite"),
        (lamp, ["Tmin=? [ F on ]", "R<=3 [ C ]"], {}, "end where the episode does"),
        (LEDGE, GAIN, {"memoryless": True}, "memoryless"),
        (LEDGE, GAIN, {"forbid": "wait"}, "forbid"),
    ]:
        with pytest.raises(prism_safe.Error, match=words):
            prism_safe.solve(from_text(text, *properties), **options)


def test_a_sweep():
    ended = cli(
        "sweep", FAULTS / "total_reward.prism", "--prop", f"multi({FEE}, {LOST})", "--solve", "--json"
    )
    assert ended.json["runs"][0]["upper"] == pytest.approx(6)


@pytest.mark.parametrize("seed", range(40))
def test_the_optimum_is_that_of_storms_rationals(seed):
    rng, commands, rewards = Random(seed), [], {"a": [], "b": []}
    for state, action in itertools.product(range(5), range(2)):
        first, second = (rng.randrange(7) for _ in range(2))
        commands.append(
            f"[c{action}] s={state} -> 0.75 : (s'={rng.choice([state, first])}) + 0.25 : (s'={second});"
        )
        if rng.random() < 0.25:
            commands[-1] = f"[c{action}] s={state} -> (s'={rng.choice([state, max(state - 1, 0)])});"
        for items in rewards.values():
            items.append(f"[c{action}] s={state} : {rng.choice([0, 0, 0, 1, 4])};")
    text = f"module m s : [0..6]; {' '.join(commands)} [] s>4 -> true; endmodule "
    text += " ".join(f'rewards "{name}" {" ".join(items)} endrewards' for name, items in rewards.items())
    properties = [
        'R{"a"}min=? [ C ]',
        rng.choice(["P>=0.31 [ F s=5 ]", "P<=0.11 [ F s>4 ]", "P>=0.41 [ F<=4 s>2 ]"]),
    ]
    properties += ['R{"b"}<=3.1 [ C ]'] * (seed % 2)
    (expected,) = answers(text, f"multi({', '.join(properties)})")
    result = prism_safe.solve(from_text(text, *properties), randomized=True, gap=1e-6)
    if expected is False or expected == float("inf"):
        assert result.status == "infeasible"
    else:
        assert (result.lower, result.upper) == pytest.approx((expected, expected), rel=2e-6, abs=1e-8)
