"""Learn FrozenLake from its Gymnasium table, then play the policy in Gymnasium itself."""

import gymnasium

import dilated_jax as dj

HORIZON = 8
environment = gymnasium.make("FrozenLake-v1", is_slippery=False)
mdp = dj.mdps.from_gymnasium(environment, HORIZON)

learner = dj.learners.Tabular(transitions="known")
results = dj.run(mdp, learner, episodes=100_000, seeds=2, progress=True)
print(dj.summarize(results)[["learner", "regret", "relative_regret"]])

policy = results["final_policy"].sel(learner="tabular", adversary="fixed", seed=0).values
state, _ = environment.reset(seed=0)
for h in range(HORIZON):
    state, reward, terminated, _, _ = environment.step(int(policy[h, state].argmax()))
    if terminated:
        break
print("reached the goal" if reward == 1 else "missed the goal")
