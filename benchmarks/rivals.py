"""Every tabular learner on one MDP."""

import dilated_jax as dj
from benchmarks.report import episodes_a_second, print_table
from dilated_jax import learners

SHAPE, SEEDS, SCALE = (8, 24, 3), 32, 0.005
# Each learner, and episodes that take it a second or two.
RIVALS = {
    "tabular": (learners.Tabular(confidence_scale=SCALE), 500),
    "pomd": (learners.POMD(confidence_scale=SCALE), 2000),
    "uob_reps": (learners.UOBREPS(confidence_scale=SCALE), 200),
    "predictive": (learners.Predictive(), 2000),
    "watchful": (learners.Watchful(), 2000),
    "ucbvi": (learners.UCBVI(), 4000),
    "ucbvi, bernstein": (learners.UCBVI(bonus="bernstein"), 4000),
    "psrl": (learners.PSRL(), 500),
    "q_learning": (learners.QLearning(), 10_000),
}


def rivals(length: float) -> None:
    dj.use_all_cores()
    mdp, rows = dj.mdps.random(*SHAPE), []
    for name, (learner, episodes) in RIVALS.items():
        episodes = max(1, round(episodes * length))
        results = dj.run(mdp, learner, episodes=episodes, seeds=SEEDS, records=1)
        speed = f"{episodes_a_second(results):,.0f}"
        rows.append({"learner": name, "T": f"{episodes:,}", "episodes/s": speed})
    print_table(f"H, S, A = {str(SHAPE)[1:-1]}, {SEEDS} seeds, confidence_scale {SCALE}", rows)
