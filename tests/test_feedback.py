"""What learners are shown, and what the results say of it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from players import interrupted

import dilated_jax as dj
from dilated_jax.adversaries import Adaptive, Fixed, Switching
from dilated_jax.experiment.tables import report
from dilated_jax.learners import Uniform

RNG = np.random.default_rng(0)
MOVES, PAID = RNG.dirichlet(np.ones(3), (3, 2)), RNG.integers(-4, 9, (3, 2, 3)).astype(float)
NOISY = dj.MDP(MOVES, rewards=PAID, horizon=3, reward_axes="state action next")
COUNT = 30_000


def seen(mdp, feedback, adversary=None):
    game = dj.Game(mdp, Uniform(), adversary, episodes=COUNT, feedback=feedback)
    _, episodes = jax.lax.scan(game.step, game.init(jax.random.key(3)), length=COUNT)
    return jax.tree.map(np.asarray, episodes)


def assert_frequency(happened, chance):
    assert abs(happened.mean() - chance) <= 4.5 * np.sqrt(chance * (1 - chance) / happened.size)


def test_a_sampled_reward_is_that_of_the_move_that_happened():
    x, a, losses = seen(NOISY, "sampled").trajectory
    rewards = PAID.max() - losses * np.ptp(PAID)
    assert_allclose(rewards[:, :-1], PAID[x[:, :-1], a[:, :-1], x[:, 1:]], atol=1e-5)
    for pair in np.ndindex(3, 2):  # the last move is not shown, but pays
        last = rewards[(x[:, -1] == pair[0]) & (a[:, -1] == pair[1]), -1].round(3)
        for reward in PAID[pair]:
            assert_frequency(last == reward, MOVES[pair][PAID[pair] == reward].sum())


def test_rows_with_one_next_state_pay_apart(tmp_path):
    rows = ["state,action,next,probability,reward", "0,0,0,0.1,10", "0,0,0,0.6,0", "0,0,1,0.3,5"]
    (tmp_path / "m.csv").write_text("\n".join([*rows, "1,0,1,1,0"]))
    x, _, losses = seen(dj.mdps.load(tmp_path / "m.csv", 2), "sampled").trajectory
    assert (losses[x[:, 1] == 1, 0] == 0.5).all()
    assert_frequency(losses[x[:, 1] == 0, 0] == 0, 1 / 7)


def test_coins_have_the_adversarys_loss_as_their_mean_and_are_independent():
    episodes = seen(NOISY, "bernoulli", Adaptive())
    (x, a, coins), table = episodes.trajectory, episodes.losses[0]
    assert set(np.unique(coins)) == {0, 1}
    for h, *pair in np.ndindex(table.shape):
        if (here := (x[:, h] == pair[0]) & (a[:, h] == pair[1])).any():
            assert_frequency(coins[here, h], table[h, *pair])
    noise = coins - table[np.arange(3), x, a]
    others = np.column_stack([noise[1:], noise[:-1], x[1:, 1:], a[1:]])
    assert np.abs(np.corrcoef(others.T)[:3] - np.eye(11)[:3]).max() < 4.5 / np.sqrt(COUNT)


def test_a_fixed_policys_regret_does_not_depend_on_the_noise():
    tables = {}
    for feedback in ("mean", "sampled", "bernoulli"):
        results = dj.run(NOISY, Uniform(), episodes=50, seeds=2, feedback=feedback)
        tables[feedback] = dj.summarize(results)
        assert results.feedback == tables[feedback].feedback.item() == feedback
        assert f"feedback: {feedback}" in report(results)
        assert ("were averaged" in report(results)) == (feedback != "sampled")
    mean = tables.pop("mean")
    assert_allclose(mean.reward_regret, 50 * (mean.best_return - mean.mean_return), rtol=1e-5)
    columns = ["reward_regret", "relative_regret", "best_return", "mean_return"]
    for table in tables.values():
        assert_allclose(table[columns], mean[columns], rtol=1e-5)


def test_coins_reach_a_learner_on_continuous_states():
    class Wary:
        def init(self, problem, key):
            return 0.5

        def policy(self, problem, state):
            return lambda h, x: jnp.full(problem.actions, 2 * state / problem.actions)

        def update(self, problem, state, trajectory, episode, key):
            return jnp.where((trajectory.losses % 1 == 0).all(), state, jnp.nan), None

    mdp, options = dj.mdps.continuous_low_rank(2), {"episodes": 5, "seeds": 1, "records": 1}
    assert dj.run(mdp, Wary(), feedback="bernoulli", **options).regret.notnull().all()
    with pytest.raises(dj.DivergenceError):
        dj.run(mdp, Wary(), feedback="sampled", **options)


def test_what_has_no_meaning_is_refused(tmp_path):
    options = {"episodes": 50, "seeds": 2}
    with pytest.raises(dj.InputError, match=r"sampled.*adversary 'switching'"):
        dj.run(NOISY, Uniform(), [Fixed(), Switching(tables=2)], feedback="sampled", **options)
    with pytest.raises(dj.InputError, match=r"feedback = 'noisy'.*bernoulli"):
        dj.run(NOISY, Uniform(), feedback="noisy", **options)
    with interrupted(after=10):
        dj.run(NOISY, Uniform(), out=tmp_path, **options)
    with pytest.raises(dj.InputError, match="differs in: feedback"):
        dj.run(NOISY, Uniform(), feedback="sampled", out=tmp_path, resume=True, **options)
