"""Every learner traces with no implicit broadcast over ranks, and no implicit cast."""

import jax
import numpy as np
import pytest

import dilated_jax as dj
from dilated_jax.batching.lanes import target_backend
from dilated_jax.experiment.file import LEARNERS
from dilated_jax.learners import PSRL, UCBVI, LinearMDP, LinearPredictive, Tabular, Watchful

SMALL = dj.mdps.random(2, 3, 2)
MASKED = dj.MDP(SMALL.transitions, SMALL.losses, available=np.array([[1, 0], [1, 1], [1, 1]], bool))
SIZES = {"linear_q": {"N": 4, "exploratory_policy": "uniform"}, "linear_mdp": {"N": 4, "M0": 2}}
CASES = {
    **{kind: (MASKED, cls(**SIZES.get(kind, {}))) for kind, cls in LEARNERS.items()},
    "sorted": (dj.mdps.random(3, 10, 2), Tabular()),
    "sparse": (dj.mdps.gridworld(3, 9, 9), Watchful(hold=True, outcomes=True)),
    "bernstein": (dj.mdps.gridworld(3, 9, 9), UCBVI(bonus="bernstein", hold=True)),
    "held": (SMALL, PSRL(hold=True)),
    "continuous": (dj.mdps.continuous_low_rank(horizon=2), LinearMDP(N=4, M0=2)),
    "resampled": (SMALL, LinearPredictive(inverse="resampled")),
}
ACCELERATED = "tabular", "watchful", "pomd", "uob_reps", "psrl", "linear_q", "sparse", "resampled"


@pytest.mark.parametrize(
    ("case", "backend"),
    [(case, "cpu") for case in CASES] + [(case, "gpu") for case in ACCELERATED],
)
def test_a_batch_of_runs_meets_the_strict_modes(case, backend):
    def regret(key):
        return dj.simulate(key, *CASES[case], episodes=99, feedback="bernoulli").regret

    # With 64 bits there are more types to mix, so those find the most.
    x64 = backend == "cpu" or case not in ("tabular", "watchful")
    strict = jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict")
    with jax.enable_x64(x64), target_backend(backend), strict[0], strict[1]:
        found = jax.eval_shape(jax.vmap(regret), jax.random.split(jax.random.key(0), 16))
    assert (found.shape, found.dtype) == ((16, 99), np.float64 if x64 else np.float32)
