"""Sums, means and counts near the limit on T, from states that so long a run would have."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import dilated_jax as dj
from dilated_jax.kernels.least_squares import thin
from dilated_jax.kernels.long_sums import accumulate, phase
from dilated_jax.kernels.weights import add_and_reweigh
from dilated_jax.learners import (
    POMD,
    UCBVI,
    LinearMDP,
    LinearPredictive,
    LinearQ,
    Predictive,
    Tabular,
    Trajectory,
)
from dilated_jax.learners.predictive.predictions import Predictions
from dilated_jax.learners.problem import as_arrays

LATE, STEPS = 1_900_000_000, 20_000


def repeat(step, state, first=LATE, steps=STEPS):
    return lax.fori_loop(np.int32(first), np.int32(first + steps), step, state)


@pytest.mark.parametrize("period", [1, 2, 32])
def test_a_sum_keeps_terms_far_below_its_last_bit(period):
    sums, terms = np.float32([3e7, -3e7, 5, 0, np.inf]), np.float32([0.1, 0.3, 0, 2**-9, 1])
    found = repeat(lambda t, x: accumulate(x, terms, LATE + period * t), sums, 0)
    assert_allclose(found[:-1] - sums[:-1], STEPS * terms[:-1], rtol=0.02)
    assert found[-1] == np.inf
    assert_array_equal(repeat(lambda t, x: accumulate(x, terms, t), sums, 0)[:2], sums[:2])


def test_an_action_that_is_far_behind_catches_up():
    def step(t, scores):
        return add_and_reweigh(scores, np.float32([0.7, 0.2, 0.9]), 1e-5, None, t)[0]

    found = repeat(step, np.float32([0, 3e7, 3e7])) - np.float32([0, 3e7, 3e7])
    assert_allclose(found, [0, -0.5 * STEPS, 0.2 * STEPS], rtol=0.01, atol=1e-6)


# Each learner's growing sums, and a size at which float32 would drop what an episode adds.
SUMS = [
    (Tabular(transitions="known"), {".scores": [0, 1e8]}),
    (POMD(transitions="known"), {".scores": [0, 1e8]}),
    (Predictive(), {".scores.sums": [0, 1e7], ".scores.gaps": 1e7, ".surprise": 1.0}),
    (LinearQ(inverse="exact", bonus="expected"), {".scores": [0, 1e8]}),
    (
        LinearMDP(N=1, beta=1, exploratory_policy="uniform", exploration=0),
        {".sums.matrices": 1e8},
    ),
    (
        LinearPredictive(epoch=1, sample_size=2, forgetting=0, prediction=False),
        {".model.predictor.squares": 1e8, ".model.predictor.moment": 1e8},
    ),
]


@pytest.mark.parametrize(("learner", "sizes"), SUMS, ids=[learner.kind for learner, _ in SUMS])
def test_late_episodes_add_in_float32_what_they_add_in_float64(learner, sizes):
    def added():
        problem = dj.Problem.from_mdp(dj.mdps.random(1, 1, 2), 2 * 10**9, learner.needs)
        key, zero = jax.random.key(0), jnp.zeros(1, jnp.int32)

        def step(t, state):
            shown = Trajectory(zero, zero, jnp.where(t % 3 == 0, 0.9, 0.3)[None].astype(float))
            # The episodes are far enough apart for their numbers to differ as float32.
            return learner.update(problem, state, shown, LATE + 129 * t, key)[0]

        def aged(path, x):
            return x + jnp.asarray(sizes.get(jax.tree_util.keystr(path), 0), x.dtype)

        def watched(state):
            named = {jax.tree_util.keystr(p): x for p, x in jax.tree.leaves_with_path(state)}
            return np.concatenate([np.ravel(named[name]).astype(float) for name in sizes])

        @jax.jit
        def play(constants):
            state = jax.tree.map_with_path(aged, learner.start(problem, constants, key))
            return repeat(step, state, 0), state

        return np.subtract(*map(watched, play(as_arrays(learner.resolve(problem)))))

    single = added()
    with jax.enable_x64(True):
        double = added()
    assert np.abs(double).max() > 1000
    assert_allclose(single, double, rtol=0.02, atol=0.001)


def test_the_pooled_prediction_follows_the_losses_after_a_billion_visits():
    def step(t, predictions):
        zero, loss = jnp.zeros(1, jnp.int32), (t % 10 < 7).astype(float)[None]
        return predictions.meet(Trajectory(zero, zero, loss), pool=True)[0]

    old = Predictions.none(dj.Problem.from_sizes(1, 1, 1, 10))
    old = old._replace(pooled=old.pooled + 0.6, pooled_visits=old.pooled_visits + 1e9)
    assert repeat(step, old, steps=1_500_000).pooled.item() == pytest.approx(0.7, abs=0.005)


def test_a_new_episode_keeps_its_chance_to_stay_in_a_heavy_sample():
    """It is 1 in 2^25, so it needs the greatest `uniform`, and then a quarter of the phases."""
    weights, uniform = np.float32([2**25, 1]), np.float32([0, 1 - 2**-23])
    phases = phase(LATE + 32 * np.arange(1000))
    kept = jax.vmap(lambda x: thin(weights, np.ones(2), uniform, 1, x * 2**-23)[0][1] > 0)(phases)
    assert kept.mean() == pytest.approx(0.25, abs=0.01)


@pytest.mark.parametrize("kind", [Predictive, UCBVI])
def test_pooled_counts_that_could_overflow_are_refused(kind):
    def resolve(episodes, share):
        problem = dj.Problem.from_sizes(4, 2, 2, episodes, stationary=True)
        return kind(share_layers=share).resolve(problem)

    assert resolve(2**29 - 1, True).share_layers and not resolve(2 * 10**9, False).share_layers
    with pytest.raises(dj.InputError, match=f"at most {2**29 - 1} episodes"):
        resolve(2**29, True)
