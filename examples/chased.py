"""A shield that is made for a janitor who moves at random fails against one who chases the robot. The bound is 0.1."""

import random

import prism_safe
from prism_safe.gym import PrismEnv, Shielded

EPISODES = 2000


def crashes(env, allowed):
    """In how many episodes a robot meets the janitor, if it drives on where it may and else acts at random."""
    rng, count, game = random.Random(0), 0, env.unwrapped
    env.reset(seed=0)
    for _ in range(EPISODES):
        (observation, info), arrived = env.reset(), False
        while not (arrived or info["violated"]):
            state = dict(zip(game.variables, observation.tolist(), strict=True))
            actions = allowed(state) if state["robots_turn"] else ["pass"]
            action = "forward" if "forward" in actions else rng.choice(actions)
            observation, _, arrived, _, info = env.step(game.actions.index(action))
        count += info["violated"]
    return count


game = prism_safe.load("janitor_game.prism")
wary = prism_safe.shield(game)
trusting = prism_safe.shield(prism_safe.load("janitor_game.prism", constants={"RANDOM": True}))
counts = {
    "made for the game, against the worst janitor": crashes(Shielded(PrismEnv(game), wary), wary.allowed),
    "made for a random janitor, against him": crashes(PrismEnv(game, adversary="random"), trusting.allowed),
    "made for a random janitor, against the worst": crashes(PrismEnv(game), trusting.allowed),
}
for shield, count in counts.items():
    print(f"a shield {shield}: {count / EPISODES:.1%} of the episodes crash")
