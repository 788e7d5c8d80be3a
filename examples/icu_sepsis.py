"""Learn ICU-Sepsis (Choudhary, Gupta and Thomas, 2024). It needs `pip install icu-sepsis`."""

from importlib.metadata import distribution
from pathlib import Path

import numpy as np

import dilated_jax as dj

dj.use_all_cores()
assets = Path(str(distribution("icu-sepsis").locate_file("icu_sepsis/envs/assets")))
tables = np.load(assets / "dynamics.npz")
lines = (assets / "admissible_actions.txt").read_text().splitlines()[1:]
mdp = dj.MDP(
    tables["tx_mat"],
    rewards=tables["r_mat"],
    start=tables["d_0"],
    available=[[str(action) in line.split() for action in range(25)] for line in lines],
    horizon=100,
    axes="state action next",
    reward_axes="state action next",
)

learner = dj.learners.Watchful(hold=True, outcomes=True)
results = dj.run(mdp, learner, episodes=30_000, seeds=2, feedback="sampled", progress=True)
print(dj.summarize(results)[["learner", "final_return", "best_return"]])
