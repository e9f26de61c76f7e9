"""The learner's single steps by hand, and the simulator's loop against them."""

from collections import Counter

import numpy as np
import pytest

from tests.core import BAD, CONFLICT, GOAL, TWO_PHASES, by_hand, qlearning

THREE_WAYS = {"x": (0, {GOAL: 1}, 3), "y": (0, {GOAL: 1}, 2), "z": (0, {BAD: 1}, 1)}
ROUNDABOUT = {
    "out": (0, {GOAL: 1}, 9),
    "enter": (0, {1: 0.7, 2: 0.3}, 1),
    "back": (1, {0: 1}, 0.5),
    "on": (1, {2: 0.5, GOAL: 0.5}, 2),
    "round": (2, {0: 0.2, 1: 0.3, GOAL: 0.5}, 1),
    "jump": (2, {BAD: 0.4, GOAL: 0.6}, 0.25),
}


def chosen(small, learner, episode=0, step=0):
    return small.named([qlearning.choose(learner, 0, episode, step)])


def update(small, learner, action, cost, node, arrived=False):
    """One update, which returns the learned value of what follows the action."""
    qlearning.update(learner, small.graph.entry_offsets, small.choice(action), float(cost), node, arrived)
    return learner.future[small.choice(action)]


def true_costs(small):
    return small.product.costs(small.problem.model.costs("cost"))


def simulate(small, learner, episodes, first=0, steps=10**9):
    """The episodes, the violations, and the choices that were newly observed."""
    newly_observed = np.empty(len(learner.unseen), np.int32)
    done, violations, _, found = qlearning.simulate(
        learner,
        small.graph,
        (true_costs(small), qlearning.NO_OUTCOMES),
        (first, first + episodes),
        steps,
        (newly_observed, np.zeros(0, np.int64)),
    )
    return done, violations, newly_observed[:found].tolist()


def step_by_step(small, learner, episode):
    g, node, step, newly_observed = small.graph, 0, 0, []
    while g.before_goal[node] and step < learner.cutoff:
        c = qlearning.choose(learner, node, episode, step)
        node, step = (
            int(g.targets[qlearning.outcome(g.entry_offsets, g.probabilities, c, learner.random)]),
            step + 1,
        )
        newly_observed += [c] * int(learner.unseen[learner.cost_classes[c]])
        qlearning.update(learner, g.entry_offsets, c, true_costs(small)[c], node, not g.before_goal[node])
    return 1, int(g.violated[node]), newly_observed


@pytest.mark.parametrize(("shield", "expected"), [("x y z", "z"), ("x y", "y"), ("x", "x")])
def test_the_greedy_choice_is_the_cheapest_inside_the_shield(shield, expected):
    small = by_hand(THREE_WAYS)
    assert chosen(small, small.learner("x", shield=shield, costs=np.array([3.0, 2, 1, 0, 0]))) == expected


def test_the_greedy_choice_weighs_the_cost_and_what_follows_together():
    small = by_hand(THREE_WAYS)
    learner = small.learner("x", {"x": 0, "y": 2, "z": 5}, costs=np.array([5.0, 2, 0, 0, 0]))
    assert chosen(small, learner) == "y"


@pytest.mark.parametrize(
    ("episode", "step", "expected"), [(0, 0, "y"), (1, 0, "x"), (2, 7, "y"), (2, 8, "x"), (3, 8, "x")]
)
def test_the_guide_leads_every_other_episode_and_beyond_the_horizon(episode, step, expected):
    small = by_hand(THREE_WAYS)
    assert chosen(small, small.learner("x", {"x": 2, "z": 1}, horizon=7), episode, step) == expected


def test_an_update_moves_three_tenths_of_the_way_to_the_best_allowed_value():
    small = by_hand(CONFLICT)
    costs = np.array([0.0, 0, 1, 3, 0, 0])
    learner = small.learner("a d", {"a": 10, "d": 2}, shield="a b d", costs=costs, step_cost=0.5)
    assert update(small, learner, "a", 1, node=1) == pytest.approx(0.7 * 10 + 0.3 * (0.5 + 3 + 2))
    assert update(small, learner, "a", 1, node=2, arrived=True) == pytest.approx(0.7 * 8.65 + 0.3 * 0.5)
    assert learner.future[small.choices("b c d")].tolist() == [0, np.inf, 2]


def test_a_choice_with_one_outcome_is_learned_at_once():
    small = by_hand(ROUNDABOUT)
    learner = small.learner("out on jump", {"back": 50, "out": 7, "enter": 4})
    assert update(small, learner, "back", 1, node=0) == 4


def test_a_cost_is_learned_once_and_for_every_phase():
    small = by_hand(TWO_PHASES, hazard={1})
    learner = small.learner("go on slow", {"slow": 2})
    node = small.graph.sources[small.choice("fast@0")]
    assert qlearning.choose(learner, node, 0, 0) == small.choice("fast@0")
    update(small, learner, "fast@1", 3, node=0, arrived=True)
    update(small, learner, "fast@1", 1, node=0, arrived=True)
    assert qlearning.choose(learner, node, 0, 0) == small.choice("slow@0")
    assert (learner.costs[:4].tolist(), learner.unseen[:4].tolist()) == ([0, 0, 3, 0], [1, 1, 0, 1])


def test_the_generator_is_splitmix64():
    state = np.zeros(1, np.uint64)
    published = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]
    assert [qlearning.uniform(state) for _ in published] == [(word >> 11) / 2**53 for word in published]


def test_successors_come_with_their_probabilities():
    row = {0: 0.15, 1: 0.6, BAD: 0.01, GOAL: 0.24}
    small, draws = by_hand({"other": (0, {GOAL: 1}), "roll": (0, row), "on": (1, {GOAL: 1})}), 40_000
    g, roll, random = small.graph, small.choice("roll"), np.ones(1, np.uint64)
    nodes = [
        int(g.targets[qlearning.outcome(g.entry_offsets, g.probabilities, roll, random)])
        for _ in range(draws)
    ]
    counts = Counter(small.product.state[nodes].tolist())
    for state, p in enumerate(row.values()):
        assert counts[state] / draws == pytest.approx(p, abs=4 * (p * (1 - p) / draws) ** 0.5)


def test_episodes_keep_to_the_shield_and_violate_at_its_risk():
    small = by_hand(CONFLICT)
    episodes, violations, newly_observed = simulate(small, small.learner("a d", shield="a d"), 100_000)
    assert (episodes, small.named(newly_observed)) == (100_000, "a d")
    assert violations / episodes == pytest.approx(0.24, abs=0.006)  # four standard deviations


def test_learning_finds_the_cheapest_way_though_the_guide_takes_another():
    actions = {"bait": (0, {1: 1}, 1), "fair": (0, {2: 1}, 2), "dear": (0, {GOAL: 1}, 7)}
    small = by_hand({**actions, "toll": (1, {GOAL: 1}, 9), "home": (2, {GOAL: 1}, 3)})
    learner = small.learner("dear toll home")
    simulate(small, learner, 20)
    assert (learner.costs[:3] + learner.future[:3]).tolist() == [10, 5, 7]
    assert chosen(small, learner) == "fair"


def test_the_cutoff_ends_an_episode_and_the_limit_on_steps_a_run():
    small = by_hand({f"s{s}": (s, {s + 1 if s < 9 else GOAL: 1}) for s in range(10)})
    guide = " ".join(small.actions)
    assert small.named(simulate(small, small.learner(guide, cutoff=3), 5)[2]) == "s0 s1 s2"
    assert simulate(small, small.learner(guide), 100, steps=25)[0] == 3


@pytest.mark.parametrize(
    ("changes", "fields"),
    [
        ({}, {}),
        ({}, {"shield": "enter back on round"}),
        ({}, {"horizon": 1}),
        ({}, {"cutoff": 2}),
        ({"back": (1, {1: 1}, 0.5)}, {}),
    ],
)
def test_simulate_is_choose_and_update_in_a_loop(changes, fields):
    small = by_hand({**ROUNDABOUT, **changes}, hazard={2})
    fused, plain = (small.learner("enter on round", seed=5, step_cost=0.01, **fields) for _ in range(2))
    for episode in range(0, 120, 3):
        done, violations, newly_observed = zip(
            *(step_by_step(small, plain, episode + i) for i in range(3)), strict=True
        )
        expected = sum(done), sum(violations), [c for some in newly_observed for c in some]
        assert simulate(small, fused, 3, first=episode) == expected
        for ours, theirs in zip(fused, plain, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-12)
