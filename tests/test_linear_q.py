import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import linear
from reference.programs import play, q_values
from scipy.special import softmax

import dilated_jax as dj
from dilated_jax.learners import LinearQ, Trajectory
from dilated_jax.learners.linear_q import covariance
from dilated_jax.learners.linear_q.bonus import Recursion
from dilated_jax.learners.linear_q.presets import most_simulator_calls
from dilated_jax.learners.problem import as_arrays

MDP = dj.mdps.low_rank(3, 4, 2, 3, seed=1)
SMALL = {"eta": 0.3, "gamma": 0.1, "beta": 0.2}
POLICY = np.random.default_rng(0).dirichlet(np.ones(2), (3, 4))
LAYERS = np.arange(3)


def problem_for(learner, episodes=100, mdp=MDP):
    return dj.Problem.from_mdp(mdp, episodes, learner.needs)


def many_updates(learner, count, trajectories, hand_overs):
    problem = problem_for(learner)
    state = learner.init(problem, jax.random.key(0))._replace(policy=jnp.asarray(POLICY))

    def update(trajectory, hand_over, key):
        return learner.update(problem, state._replace(hand_over=hand_over), trajectory, 0, key)[1]

    keys = jax.random.split(jax.random.key(1), count)
    return jax.jit(jax.vmap(update))(Trajectory(*trajectories), hand_overs, keys)


def test_the_exact_options_follow_the_formulas(float64):
    learner = LinearQ(inverse="exact", bonus="expected", **SMALL)
    agent, scores, rng = dj.Agent(learner, problem_for(learner)), 0, np.random.default_rng(0)
    for _ in range(15):
        policy = agent.policy
        x, a, losses = play(MDP, policy, MDP.losses[0], rng)
        agent.learn(x, a, losses)
        inverse = np.linalg.inv(0.1 * np.eye(3) + linear.covariances(MDP, policy))
        targets = MDP.features[LAYERS, x, a] * losses[::-1].cumsum()[::-1, None]
        scores += np.einsum("hxai,hij,hj->hxa", MDP.features, inverse, targets)
        scores -= q_values(MDP, policy, linear.bonus(MDP, inverse, policy, 0.2), 4 / 3)
        assert_allclose(agent.policy, softmax(-0.3 * scores, -1), atol=1e-10)


def test_the_means_of_the_bonus_and_the_estimate_are_as_proved():
    """With an exploratory policy, which exercises the mixture and its weights as well."""
    count, rng, explorer = 6000, np.random.default_rng(1), np.eye(2)[np.zeros((3, 4), int)]
    learner = LinearQ(**SMALL, M=2, N=6, exploratory_policy=explorer, exploration=0.5)
    hand_overs = np.where(rng.random(count) < 0.5, rng.integers(3, size=count), -1)
    played = [np.where(LAYERS[:, None, None] <= h, explorer, POLICY) for h in hand_overs]
    episodes = [play(MDP, policy, MDP.losses[0], rng) for policy in played]
    found = many_updates(learner, count, map(np.array, zip(*episodes, strict=True)), hand_overs)

    mixed = (linear.covariances(MDP, POLICY) + linear.covariances(MDP, explorer)) / 2
    inverse = np.array([linear.resampling_mean(matrix, 0.1, 6) for matrix in mixed])
    q = q_values(MDP, POLICY, MDP.losses[0])
    theta = [
        np.linalg.lstsq(f.reshape(-1, 3), y.ravel())[0]
        for f, y in zip(MDP.features, q, strict=True)
    ]
    expected_q = np.einsum("hxai,hij,hjk,hk->hxa", MDP.features, inverse, mixed, theta)
    expected_bonus = q_values(MDP, POLICY, linear.bonus(MDP, inverse, POLICY, 0.2), 4 / 3)
    for samples, expected in [(found.q, expected_q), (found.dilated, expected_bonus)]:
        error = np.asarray(samples).std(0) / np.sqrt(count)
        assert (np.abs(samples.mean(0) - expected) < 4.5 * error).all()
        assert (error < 0.03 * expected).all()


def test_the_recursion_and_the_table_give_the_same_policies(float64):
    learner = LinearQ(**SMALL, M=2, N=3)
    problem, rng = problem_for(learner, 8), np.random.default_rng(0)
    table = learner.init(problem, jax.random.key(0))
    recursion = Recursion(problem, table.constants, table.hand_over)
    update, states = jax.jit(learner.update), jnp.arange(4, dtype=jnp.int32)
    for t in range(8):
        step = (
            as_arrays(Trajectory(*play(MDP, table.policy, MDP.losses[0], rng))),
            t,
            jax.random.key(t),
        )
        table, estimates = update(problem, table, *step)
        learner.update(problem, recursion, *step)
        assert_allclose(recursion.bonus(t, 0, states[2]), estimates.dilated[0, 2], atol=1e-10)
    assert_allclose([recursion.policy(h, states) for h in range(3)], table.policy, atol=1e-10)
    assert np.ptp(table.policy) > 0.2
    # Memoised: each (t, x, a) before the last layer has cost one call, beside resampling's.
    assert recursion.simulator_calls == 8 * (2 * 4 * 2) + 8 * (2 * 3) * 2


def test_streaming_covers_every_sample_in_constant_memory(float64, monkeypatch):
    constant = dj.MDP(np.ones((1, 1, 1, 1)), [[0.5]], features=[[[0.6]]])

    def resampler(M, N):
        learner = LinearQ(M=M, N=N, gamma=0.01)
        problem = problem_for(learner, mdp=constant)
        c = learner.resolve(problem)
        policy = lambda h, x: jnp.ones((len(x), 1))  # noqa: E731
        return jax.jit(lambda key: covariance.resample(problem, c, policy, None, key))

    monkeypatch.setattr(covariance, "SAMPLES_AT_ONCE", 4)
    key = jax.random.key(0)
    expected = linear.resampling_mean(np.array([[0.36]]), 0.01, 10)
    assert_allclose(resampler(3, 10)(key)[0], expected, atol=1e-12)
    small, large = (resampler(*sizes).lower(key).compile() for sizes in [(3, 10), (3001, 10_002)])
    assert (
        large.memory_analysis().temp_size_in_bytes < 2 * small.memory_analysis().temp_size_in_bytes
    )


def test_it_sees_features_and_a_simulator_only():
    assert problem_for(LinearQ()).transitions is None


def test_paper_computes_the_theorem_and_refuses_with_its_numbers():
    mdp = dj.mdps.low_rank(3, 20, 4, 4)
    with pytest.raises(dj.InputError, match=r"cannot finish: M = 2\.8e\+19 and N = 4\.58e\+04"):
        dj.run(mdp, LinearQ(preset="paper"), episodes=10_000)
    learner = LinearQ(preset="paper", M=1, N=8)
    c = learner.resolve(problem_for(learner, 2000, mdp))
    assert_allclose([c.gamma, c.beta, c.eta], [1 / 400, 3 / 20, 1 / 400 / (12 * 0.15 * 9)])
    with pytest.raises(dj.InputError, match="cannot finish"):
        dj.run(
            mdp, LinearQ(preset="paper", exploratory_policy="uniform", lambda_min=0.1), episodes=999
        )
    with pytest.raises(dj.InputError, match="misses a direction"):
        dj.run(
            dj.mdps.random(), LinearQ(preset="paper", exploratory_policy="uniform"), episodes=999
        )


def test_continuous_states_count_their_calls_and_keep_to_a_budget():
    mdp, learner = dj.mdps.continuous_low_rank(horizon=3, actions=2), LinearQ(N=3)
    with pytest.raises(dj.InputError, match=r"simulator_budget.*\(TAH\)\^O\(H\)"):
        dj.run(mdp, learner, episodes=5000)
    with pytest.raises(dj.InputError, match="simulator_budget of 10"):
        dj.run(mdp, LinearQ(N=3, simulator_budget=10), episodes=8)
    results = dj.run(mdp, learner, episodes=8, seeds=1, records=2)
    problem = problem_for(learner, 8, mdp)
    assert results.simulator_calls.item() == most_simulator_calls(problem, 3)
    assert most_simulator_calls(dataclasses.replace(problem, fixed_start=False), 3) > 1000
    assert results.attrs["regret_method"] == "Monte Carlo"
    assert (results.regret_standard_error > 0).all()


def test_practical_learns_nearly_dependent_features():
    mdp = dj.mdps.low_rank(3, 20, 4, 4, concentration=1, seed=101)  # N = 256 stalls at 0.45
    results = dj.run(mdp, LinearQ(), episodes=20_000, seeds=2, records=1)
    assert dj.summarize(results).relative_regret.item() < 0.3
