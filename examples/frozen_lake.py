"""Learn slippery FrozenLake without its transitions, then play the policy in Gymnasium itself."""

import gymnasium
import numpy as np

import dilated_jax as dj

HORIZON, GAMES = 20, 2000
environment = gymnasium.make("FrozenLake-v1", is_slippery=True)
mdp = dj.mdps.from_gymnasium(environment, HORIZON)

# The learner is paid as the game pays: 1 at the goal, and 0 elsewhere.
learner = dj.learners.Watchful()
results = dj.run(mdp, learner, episodes=10_000, seeds=4, feedback="sampled", progress=True)
print(dj.summarize(results)[["learner", "relative_regret", "final_return", "best_return"]])

policy = results["final_policy"].sel(learner="watchful", adversary="fixed", seed=0).values
rng, goals = np.random.default_rng(0), 0
for game in range(GAMES):
    state, _ = environment.reset(seed=game)
    for h in range(HORIZON):
        action = rng.choice(mdp.actions, p=policy[h, state])
        state, reward, terminated, truncated, _ = environment.step(action)
        if terminated or truncated:
            break
    goals += reward == 1
print(f"reached the goal in {goals / GAMES:.1%} of {GAMES} games")
