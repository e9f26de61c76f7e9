"""Trials of `solve`, `learn` and `shield` against nature. Each asserts soundness, and grades the answer."""

import functools
import json
import random
import tempfile
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import prism_safe
from prism_safe.api.options import narrowing_for
from prism_safe.evidence.narrowing import narrowed
from prism_safe.language.syntax.source import Source
from prism_safe.support.limits import NEVER
from tests.nature_oracle import ONE, ZERO, random_case

TIMEOUT = 20  # far more than any of these models needs, so that a hang shows as a poor answer


def number(value):
    return "{}.0/{}.0".format(*Fraction(value).as_integer_ratio())


class Question:
    """A random case with bounds near those that its schedulers keep, a class of schedulers, and its problem."""

    def __init__(self, seed):
        self.case = case = random_case(seed)
        self.rng = rng = random.Random(-seed - 1)
        self.sign = -1 if case.kind == "function" or rng.random() < 0.3 else 1
        own = [pair for pair in case.rows if pair[0] not in case.theirs and len(case.actions(pair[0])) > 1]
        self.options, self.restrictions = {"timeout": TIMEOUT}, {}
        if rng.random() < 0.15:
            self.options["memoryless"] = self.restrictions["memoryless"] = True
        if own and rng.random() < 0.25:
            option, name = rng.choice([("forbid", "forbidden"), ("require", "required")])
            state, action = self.restrictions[name] = rng.choice(own)
            self.options[option] = f"{action}{state}"
        if case.tolerance:
            self.options["tolerance"] = float(case.tolerance)
        if case.failure_cost is not None:
            self.options["failure_cost"] = case.failure_cost
        self.found = case.schedulers(**self.restrictions)
        count = len(case.events) - case.is_probability + case.has_charges
        finite = [risks for _, risks in self.found if sum(risks) < float("inf")] or [[ONE / 2] * count]
        pattern = rng.choice([min(finite), min(finite, key=sum), rng.choice(finite), rng.choice(finite)])
        self.bounds = []
        for i, risk in enumerate(pattern):
            above = Fraction(int(risk * 16) + 1, 16)
            bound = rng.choice([risk, risk, above, above, above + ONE / 8, risk * 7 / 8])
            bound = bound if bound.denominator < 10**12 else above
            is_charge = case.has_charges and i == count - 1
            self.bounds.append((bound if is_charge else min(bound, ONE), bound > 0 and rng.random() < 0.15))
        self.optimum = self.least(self.found)

    def keeps(self, risks):
        pairs = zip(risks, self.bounds, strict=True)
        return all(risk < bound if strict else risk <= bound for risk, (bound, strict) in pairs)

    def least(self, found):
        return min((cost for cost, risks in found if self.keeps(risks)), default=None)

    def properties(self, threshold=None):
        case, is_function = self.case, self.case.kind == "function"

        def path(event):
            (target,), steps = event.target, f"<={event.steps}" * bool(event.steps)
            return "".join(f"s!={s} U" for s in event.stop) + "F" * (not event.stop) + f"{steps} s={target}"

        episode = f"C<={case.horizon}" if case.horizon else "F " + ('"done"' if is_function else '"goal"')
        texts = []
        for event, (bound, strict) in zip(case.events[: len(case.events) - case.is_probability], self.bounds):  # noqa: B905
            relation = (">" if event.wanted else "<") + "=" * (not strict)
            texts.append(f"P{relation}{number(1 - bound if event.wanted else bound)} [ {path(event)} ]")
        if case.has_charges:
            bound, strict = self.bounds[-1]
            texts.append(f'R{{"fuel"}}<{"=" * (not strict)}{number(bound)} [ {episode} ]')
        if case.is_probability:
            texts.append(f"P{'max' if case.events[-1].wanted else 'min'}=? [ {path(case.events[-1])} ]")
        elif threshold is not None:
            texts.append(
                f'R{{"reward"}}{"<" if self.sign > 0 else ">"}={number(self.sign * threshold)} [ {episode} ]'
            )
        else:
            texts.append(f'R{{"reward"}}{"min" if self.sign > 0 else "max"}=? [ {episode} ]')
        return ["<<agent>> " * bool(case.theirs) + text for text in texts]

    def text(self):
        case = self.case
        last = max(case.rows)[0]
        lines = ["smg" if case.theirs else "mdp"]
        for name, is_other in (("agent", False), ("other", True)) if case.theirs else ():
            own = ", ".join(f"[{a}{s}]" for s, a in case.rows if (s in case.theirs) == is_other)
            lines.append(f"player {name} {own} endplayer")
        lines.append(f"module m s : [0..{last}];")
        for (s, a), row in case.rows.items():
            ends = {
                t: float(low) if low == high else [float(low), float(high)] for t, (low, high) in row.items()
            }
            lines.append(f"[{a}{s}] s={s} -> " + " + ".join(f"{p}:(s'={t})" for t, p in ends.items()) + ";")
        costs = {pair: self.sign * max(own.values()) for pair, own in case.costs.items()}
        lines.append(f'endmodule init s<{len(case.starts)} endinit label "goal" = s={last};')
        for name, amounts in ("reward", costs), ("fuel", case.charges):
            items = " ".join(f"[{a}{s}] true : {amount};" for (s, a), amount in amounts.items())
            lines.append(f'rewards "{name}" {items} endrewards')
        return "\n".join(lines)

    def problem(self, threshold=None):
        case = self.case
        if case.kind != "function":
            return prism_safe.load(Source("test.prism", self.text()), properties=self.properties(threshold))

        def transitions(state):
            s = state["s"]
            return {
                f"{a}{s}": [
                    (tuple(map(float, ends)), {"s": t}, -case.costs[s, a][t], t in case.goal)
                    for t, ends in case.rows[s, a].items()
                ]
                for a in case.actions(s)
            }

        return prism_safe.from_function(
            [(1 / len(case.starts), {"s": s}) for s in case.starts],
            transitions,
            costs={"fuel": lambda step: case.charges[step.state["s"], step.action[0]]},
            properties=self.properties(threshold),
        )

    def bounds_of(self, result):
        """A result's bounds, as those on a cost that is minimised."""
        if self.case.is_probability:
            flipped, offset = self.case.events[-1].wanted, 1
        else:
            flipped, offset = self.sign < 0, 0
        lower, upper = (Fraction(x) if abs(x) < float("inf") else x for x in (result.lower, result.upper))
        return (offset - upper, offset - lower) if flipped else (lower, upper)

    def unfolded(self, holder, case, problem=None):
        """Where a scheduler or a shield leads, read from its file. Given the problem, `verify` has to confirm that."""
        with tempfile.TemporaryDirectory() as folder:
            holder.save(path := Path(folder) / "file.json")
            entries = json.loads(path.read_text(), parse_float=Fraction)
            if problem:
                verdict = prism_safe.verify(path, problem, failure_cost=case.failure_cost)
                assert verdict.confirmed, verdict.reason
        part = lambda c: ((c["labels"][0][0], c.get("give_up", False)), Fraction(c.get("prob", 1)))  # noqa: E731
        table = {}
        for entry in entries:
            choices = [c for c in entry["c"] if "mix" in c or c.get("labels", [""])[0][1:].isdigit()]
            if choices and "prob" in choices[0]:
                choices = [{"mix": choices}]
            moves = [tuple(map(part, c.get("mix", [c]))) for c in choices]
            table[entry["s"]["s"], entry["m"], entry["s"].get("_steps", 0)] = moves

        def moves_of(node):
            phase = sum(verdict * 10**i for i, verdict in enumerate(node.verdicts))
            later = phase + {0: 2, 1: 4, 3: 3}[phase % 10]
            phases = [phase] if not node.has_ended else [later] if case.goal else [later, phase]
            found = (table.get((node.state, one, node.step)) for one in phases)
            moves = next(filter(None, found), None)
            pairs = {(node.state, a) for move in moves or () for (a, _), _ in move}
            assert self.restrictions.get("forbidden") not in pairs, "takes a forbidden choice"
            return moves or case.any_move(node)

        return case.unfolded(moves_of)

    def check_shield(self, shield, case, problem=None):
        unfolded = self.unfolded(shield, case, problem)
        assert self.keeps(case.risks(unfolded, waiting_fails=False)), "the shield is unsafe"
        assert case.leaves_a_way(unfolded), "the shield leaves no way to the goal"

    def judge(self, result, case, optimum, problem=None):
        """Check a result against the least cost of some schedulers that are safe in a case, or None if it has none."""
        lower, upper = self.bounds_of(result)
        if optimum is not None:
            assert result.status != "infeasible", f"infeasible, but {optimum} is possible: {result.reason}"
            assert lower <= optimum, f"{float(lower)} is above the optimum {float(optimum)}"
        if result.scheduler is None:
            return (
                "no scheduler"
                if optimum is not None
                else "full"
                if result.status == "infeasible"
                else "unrefuted"
            )
        unfolded = self.unfolded(result.scheduler, case, problem)
        cost = case.cost(unfolded)
        assert cost is not None, "the scheduler need not arrive"
        assert self.keeps(case.risks(unfolded)), "the scheduler is unsafe"
        assert lower <= cost <= upper, f"{float(cost)} is outside {float(lower)} and {float(upper)}"
        if result.shield is not None:
            self.check_shield(result.shield, case, problem)
        if optimum is not None and cost > optimum + abs(optimum) / 500 + 1e-9:
            return f"worse, {result.status}"
        if upper > cost + abs(cost) / 500 + 1e-6:
            return f"loose upper, {result.status}"
        return "full" if result.status == "optimal" else result.status


def trial(function):
    """Give a trial its question, and take the refusals that the manual names for answers."""

    @functools.wraps(function)
    def run(seed):
        question = question_of(seed)
        question.rng = random.Random(f"{function.__name__}{seed}")
        try:
            return function(question)
        except prism_safe.Error as error:
            may_gain = any(cost < 0 for own in question.case.costs.values() for cost in own.values())
            if may_gain and any(
                words in str(error) for words in ("has to lose", "no finite", "too far apart")
            ):
                return "refused"
            if any(
                words in str(error) for words in ("steps cannot narrow", "never terminates", "has no action")
            ):
                return "refused"
            if "memoryless" in question.options and "memoryless" in str(error):
                return "refused"
            raise

    return run


question_of = functools.lru_cache(1)(Question)


@trial
def solve(q):
    return q.judge(prism_safe.solve(problem := q.problem(), **q.options), q.case, q.optimum, problem)


@trial
def randomized(q):
    mixes = [] if q.restrictions else q.case.random_mixes(q.rng, 12)
    result = prism_safe.solve(problem := q.problem(), randomized=True, **q.options)
    outcome = q.judge(result, q.case, q.least([*q.found, *mixes]), problem)
    if outcome == "worse, safe" and q.optimum is not None and q.judge(result, q.case, q.optimum) == outcome:
        return "worse than unmixed"
    return outcome


@trial
def threshold(q):
    if q.optimum is None or q.case.is_probability or q.case.has_charges or q.optimum.denominator > 10**12:
        return "skipped"
    kappa = q.optimum + q.rng.choice([0, 1, -1]) * ONE / 16
    result = prism_safe.solve(q.problem(kappa), **q.options)
    if result.status == "satisfied":
        unfolded = q.unfolded(result.scheduler, q.case)
        assert q.keeps(q.case.risks(unfolded)) and q.case.cost(unfolded) <= kappa
    assert result.status != "infeasible" or kappa < q.optimum, result.reason
    return "full" if result.status in ("satisfied", "infeasible") else "tie" if kappa == q.optimum else "open"


@trial
def learn(q):
    if q.case.is_probability:
        return "skipped"
    result = prism_safe.learn(problem := q.problem(), max_episodes=20_000, **q.options)
    return q.judge(result, q.case, q.optimum, problem)


@trial
def shield(q):
    if not q.bounds:
        return "skipped"
    ways = [{}, {"synthesis": "numeric"}, {"synthesis": "smt"}, {"randomized": True}]
    ways += [{"budget": True}] * 2 * ("memoryless" not in q.options and "require" not in q.options)
    outcome = "full"
    for way in q.rng.sample(ways, 2):
        try:
            q.check_shield(prism_safe.shield(problem := q.problem(), **q.options, **way), q.case, problem)
        except prism_safe.Infeasible:
            assert q.optimum is None, f"no shield with {way}"
        except prism_safe.LimitReached:
            outcome = "unrefuted" if q.optimum is None else "no shield"
    return outcome


@trial
def data(q):
    """`upper` is for the worst of the narrowed ranges, and `lower` for each MDP within them."""
    if q.case.theirs or q.case.kind == "function":
        return "skipped"
    problem, system, steps = (
        q.problem(),
        replace(q.case, tolerance=ZERO).one_mdp(q.rng, inner=True),
        q.rng.choice([4, 64, 1024]),
    )
    model = problem.model
    states = [model.valuation(state)["s"] for state in range(model.mdp.states)]
    log = [
        {"s": s, "action": f"{a}{s}", "s'": t, "count": int(p * steps)}
        for (s, a), row in system.rows.items()
        for t, (p, _) in row.items()
        if s in states and int(p * steps)
    ]
    ways = [prism_safe.solve, functools.partial(prism_safe.solve, randomized=True)]
    ways += [functools.partial(prism_safe.learn, max_episodes=3000)] * (not q.case.is_probability)
    result = q.rng.choice(ways)(problem, data=log, **q.options)
    wide = problem.with_tolerance(q.options.get("tolerance"))
    mdp, rows = narrowed(wide, narrowing_for(True, None, None), log, NEVER).model.mdp, dict(q.case.rows)
    for c in range(mdp.choices):
        entries = range(mdp.entry_offsets[c], mdp.entry_offsets[c + 1])
        row = {states[mdp.targets[e]]: tuple(mdp.ends[mdp.probability_ids[e]]) for e in entries}
        rows[states[mdp.sources[c]], model.action_names[model.actions[c]][0]] = row
    case = replace(q.case, rows=rows, tolerance=ZERO)
    for number in range(3 if result.status != "infeasible" else 0):
        optimum = q.least(case.one_mdp(q.rng, inner=number == 0).schedulers(**q.restrictions))
        assert optimum is None or q.bounds_of(result)[0] <= optimum, (
            f"{result.lower} is above {float(optimum)}"
        )
    return q.judge(result, case, q.least(case.schedulers(**q.restrictions)))


@trial
def learn_probabilities(q):
    """With a tolerance, the simulator follows the model's own probabilities."""
    if q.case.kind != "tolerance" or q.case.is_probability:
        return "skipped"
    options = {"learn_probabilities": True, "safety_confidence": 0.9999, "max_episodes": 3000}
    result, own = prism_safe.learn(q.problem(), **options, **q.options), replace(q.case, tolerance=ZERO)
    if result.scheduler is None:
        return q.judge(result, q.case, q.optimum)
    q.judge(result, own, q.least(own.schedulers(**q.restrictions)))
    return "full"


NATURE_TRIALS = {
    one.__name__: one for one in (solve, randomized, threshold, learn, shield, data, learn_probabilities)
}
