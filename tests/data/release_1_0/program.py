"""Written against release 1.0.0, with every public name, argument and field. It stays as it is.

Run it in an empty folder. The expected values are worked out by hand from conflict.prism.
"""

import json
import pickle
import subprocess
import sys
from math import isclose
from pathlib import Path

import gymnasium

import prism_safe
from prism_safe import Error, Infeasible, Interrupted, LimitReached, Problem, Result, Scheduler, Shield
from prism_safe.gym import PrismEnv, Shielded

MODEL = Path(__file__).with_name("conflict.prism")
PROPS = MODEL.with_suffix(".props")
SAFETY, COST = 'P<=0.3 [ F "bad" ]', 'R{"cost"}min=? [ F "goal" ]'


def raised(kind, function, *arguments, **keywords):
    try:
        function(*arguments, **keywords)
    except kind as error:
        return error
    raise AssertionError(f"no {kind.__name__}")


def interrupt(_iteration):
    raise KeyboardInterrupt


problem = prism_safe.load(MODEL, PROPS)
same = prism_safe.load(
    model=MODEL, props=None, properties=[SAFETY, COST], constants={}, max_states=100, timeout=600
)
assert isinstance(pickle.loads(pickle.dumps(same)), Problem)
assert isinstance(raised(LimitReached, prism_safe.load, MODEL, max_states=2), Error)
assert isinstance(raised(Infeasible, prism_safe.shield, problem, require=["a", "c"]), Error)

choices = {"randomized": False, "memoryless": False, "require": (), "forbid": (), "timeout": 600}
solved = prism_safe.solve(problem=problem, gap=1e-6, max_iterations=100, **choices)
assert isinstance(solved, Result) and (solved.status, solved.reason) == ("optimal", None)
assert solved.lower <= 2.8 <= solved.upper < 2.80001 and isclose(solved.risk, 0.24)
assert isinstance(solved.scheduler, Scheduler)
assert solved.scheduler.distribution(valuation={"s": 1}, phase=0) == {"d": 1.0}
solved.scheduler.save(path="scheduler.json")
verdict = prism_safe.verify(path="scheduler.json", problem=problem, timeout=600)
assert verdict and verdict.confirmed and isclose(verdict.risk, 0.24) and verdict.reason is None

rows = []
learned = prism_safe.learn(
    problem,
    seed=1,
    gap=0.001,
    cost_lower=0,
    cost_upper=5,
    cost_depends_on="s",
    method="optimistic",
    synthesis="auto",
    max_iterations=100,
    max_episodes=10_000,
    checkpoint="run.jsonl",
    progress=rows.append,
    **choices,
)
assert learned.status == "optimal" and isclose(learned.true_cost, 2.8) and isinstance(learned.shield, Shield)
assert len(rows) == len(learned.iterations) and learned.episodes == sum(row.episodes for row in rows)
assert learned.violations == sum(row.violations for row in rows)
for row in learned.iterations:
    assert row.lower <= 2.8 <= row.upper and row.seconds >= 0 and row.shield.risk <= 0.3
    assert row.shield.reachable_states == 2 and row.shield.allowed_choices < row.shield.enabled_choices
    assert row.shield.locally_maximal and row.shield.synthesis and row.shield.most_permissive is None
assert pickle.loads(pickle.dumps(learned)).upper == learned.upper
assert isclose(prism_safe.learn(problem, method="paper").upper, 2.8)
stopped = raised(Interrupted, prism_safe.learn, problem, progress=interrupt)
assert isinstance(stopped, KeyboardInterrupt) and stopped.result.lower <= 2.8

shield = prism_safe.shield(problem, synthesis="milp", **{**choices, "require": "a"})
assert (shield.reachable_states, shield.allowed_choices, shield.enabled_choices) == (2, 3, 4)
assert shield.locally_maximal and shield.most_permissive and shield.synthesis == "milp"
assert isclose(shield.risk, 0.24) and shield.allowed(valuation={"s": 1}, phase=0) == ["d"]
assert isclose(shield.risk_if_allowed(valuation={"s": 1}, action="c", phase=0), 0.36)
mixed = prism_safe.shield(problem, require="a", randomized=True)
assert mixed.mixes(valuation={"s": 1}, phase=0) == [{"c": 0.5, "d": 0.5}]
for extension in ("json", "csv", "txt", "drn"):
    shield.save(path=f"shield.{extension}")
loaded = Shield.load(path="shield.json", problem=problem)
assert loaded.synthesis == "file" and loaded.allowed({"s": 0}) == ["a", "b"]
sets = prism_safe.conflict_sets(problem, limit=10, timeout=600)
assert sets.complete
assert [[(c.state, c.action, c.index) for c in one] for one in sets] == [
    [({"s": 0}, "a", 0), ({"s": 1}, "c", 2)]
]

plain = PrismEnv(problem=problem)
assert plain.variables == ("s",) and {"a", "b", "c", "d"} <= set(plain.actions)
translation = {"state_of": lambda observation: {"s": int(observation[0])}, "actions": list(plain.actions)}
env = Shielded(env=plain, shield=loaded, on_forbidden="replace", **translation)
observation, info = env.reset(seed=0)
assert info["phase"] == 0 and list(info["action_mask"]) == list(env.action_masks()) == list(
    plain.action_masks()
)
observation, reward, terminated, truncated, info = env.step(plain.actions.index("b"))
assert (reward, truncated, info["replaced"], info["violated"]) == (-4, False, False, False)
assert info["action"] == plain.actions.index("b") and terminated == ("goal" in info["labels"])
strict = Shielded(PrismEnv(problem), loaded, None, None, "raise")
strict.reset()
raised(Error, strict.step, plain.actions.index("c"))
dearer = gymnasium.wrappers.TransformReward(PrismEnv(problem), lambda reward: 2 * reward)
assert isclose(prism_safe.learn(problem, environment=dearer, cost_upper=10, **translation).upper, 5.6)


def run(line, *properties):
    """A command's JSON object."""
    asked = [word for text in properties for word in ("--prop", text)]
    words = [str(MODEL) if word == "MODEL" else word for word in line.split()]
    command = [sys.executable, "-m", "prism_safe", *words, *asked, "--json"]
    command += ["--timeout", "600", "--max-states", "100", "--const", ""]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


SCHEDULERS, FILES = "--memoryless --require a --forbid c", "--report page.html --plot s"
LEARNING = "--cost-lower 0 --cost-upper 5 --cost-depends-on s --max-episodes 9999 --method optimistic"
LEARNING += f" --synthesis numeric --gap 0.001 --max-iterations 99 {SCHEDULERS}"
EXPORTS = "--export-scheduler a.json --export-shield b.json --checkpoint c.jsonl"
answer = run(f"learn MODEL {LEARNING} --seed 1 --compare-storm {EXPORTS} {FILES}")
assert answer["format"] == 1 and answer["model"] == {"states": 5, "choices": 7, "transitions": 11}
assert answer.keys() >= {"status", "reason", "lower", "upper", "risk", "episodes", "violations", "true_cost"}
assert answer["iterations"][0].keys() >= {"lower", "upper", "episodes", "violations", "seconds", "shield"}
assert answer["storm"].keys() >= {"value", "seconds", "outcome", "note"}
answer = run(f"solve MODEL --randomized --gap 1e-6 --max-iterations 9 --export-scheduler a.txt {FILES}")
assert answer["status"] == "optimal" and isclose(answer["upper"], 2.2, rel_tol=1e-6)
answer = run(f"shield MODEL {SCHEDULERS} --conflicts --max-conflicts 5 --risk-if-allowed c:s=1 {FILES}")
assert (
    answer["status"] == "safe" and answer["shield"]["allowed_choices"] == 3 and answer["conflicts_complete"]
)
assert answer["conflicts"][0][0] == {"s": {"s": 0}, "action": "a", "index": 0}
assert answer["risk_if_allowed"][0].keys() >= {"s", "m", "action", "risk"}
assert run("verify b.json MODEL", SAFETY, COST)["status"] == "confirmed"
answer = run("check MODEL", '"worst": Pmax=? [ F "bad" ]')
assert (answer["constants"], answer["labels"], answer["rewards"]) == ({}, ["bad", "goal"], ["cost"])
assert answer["results"][0]["name"] == "worst" and isclose(answer["results"][0]["value"], 0.36)
(row,) = run(f"sweep MODEL {LEARNING} --seeds 3 --jobs 1 --output table.csv")["runs"]
assert (row["seed"], row["status"], row["states"]) == (3, "optimal", 5) and row["deployments"] > 0
