"""What single outcomes pay, and edits of an MDP's tables."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from returns import best_return

from dilated_jax import MDP, learners, mdps, run
from dilated_jax.errors import InputError
from dilated_jax.readers.axes import LAYERED


def outcomes(mdp, h, x, a, k=0):
    """The next states, chances and losses of one pair."""
    noise, pairs = mdp.noise, mdp.states * mdp.actions
    row = (h * pairs + x * mdp.actions + a) % (len(noise.offsets) - 1)
    span = slice(*noise.offsets[row : row + 2])
    losses = noise.losses[k, h % noise.losses.shape[1], span]
    return noise.successors[span], noise.chances[span], losses


def assert_consistent(mdp):
    assert mdp.sampled() is mdp and (mdp.noise.chances > 0).all()
    assert mdp.noise.losses.min() >= 0 and mdp.noise.losses.max() <= 1
    for k, h, x, a in np.ndindex(mdp.losses.shape):
        following, chances, losses = outcomes(mdp, h, x, a, k)
        assert (np.diff(following) >= 0).all()
        assert_allclose([chances.sum(), chances @ losses], [1, mdp.losses[k, h, x, a]], atol=1e-12)
        if h + 1 < mdp.horizon:
            assert_allclose(np.bincount(following, chances, mdp.states), mdp.transitions[h, x, a])


@pytest.mark.parametrize("seed", range(8))
def test_outcomes_keep_their_rewards(seed):
    rng = np.random.default_rng(seed)
    P = rng.dirichlet(np.ones(3), (4, 3, 2) if seed & 1 else (3, 2))
    R = rng.normal(size=(2, 4 if seed & 2 else 1, 3, 2, 3))
    available = np.arange(24).reshape(4, 3, 2) % 7 > 0 if seed & 4 else None
    R = np.broadcast_to(R, (2, 4, 3, 2, 3))
    axes = "table layer state action next"
    mdp = MDP(P, rewards=R, horizon=4, reward_axes=axes, available=available)
    sampled = mdp.sampled()
    assert_consistent(sampled)
    low, high = sampled.reward_range
    assert low < mdp.reward_range[0] or mdp.reward_range[1] < high
    assert_allclose(best_return(sampled), best_return(mdp))
    assert_allclose(high - (high - low) * outcomes(sampled, 3, 2, 1, k=1)[2], R[1, 3, 2, 1])
    assert len(sampled.noise.offsets) - 1 == (24 if seed & 1 else 6)
    assert sampled.noise.losses.shape[1] == (4 if seed in (2, 4, 6) else 1)


def test_repeated_rows_and_environments_keep_each_outcome(tmp_path):
    (path := tmp_path / "coin.csv").write_text("s,a,next,p,r\n0,0,0,0.5,-2\n0,0,0,0.5,2\n")
    coin = mdps.load(path, 2).sampled()
    assert coin.reward_range == (-2, 2) and coin.noise.losses.tolist() == [[[1, 0]]]
    assert_consistent(coin)
    lake = mdps.one_hot(mdps.from_gymnasium("FrozenLake-v1", 3))
    assert_consistent(lake)
    assert set(lake.noise.losses.ravel()) == {0, 1}


def test_rewards_that_only_seem_random_give_no_noise():
    R = np.arange(4.0).reshape(2, 2, 1).repeat(2, -1)
    mdp = MDP(np.full((2, 2, 2), 0.5), rewards=R, horizon=3, axes="state action next")
    assert mdp.noise is None and mdp.sampled() is mdp and mdps.river_swim().noise is None


def test_losses_of_outcomes_must_lie_in_the_unit_interval():
    mdp = MDP(np.full((2, 1, 2), 0.5), [0, 1.5], horizon=2, reward_axes="next")
    with pytest.raises(InputError, match=r"single outcomes reach 1\.5"):
        mdp.sampled()


def test_a_slippery_sea_pays_only_if_every_move_succeeds():
    costs = 0.01 / 6 * sum(0.95**h for h in range(6))
    assert_allclose(best_return(mdps.deep_sea(6, slip=0.05)), 0.95**5 - costs)


@pytest.mark.parametrize("layered", [False, True])
@pytest.mark.parametrize("by_move", [False, True])
def test_outcomes_include_the_discount_and_the_terminal_reward(layered, by_move):
    rng = np.random.default_rng(0)
    P = rng.dirichlet(np.ones(3), (4, 3, 2) if layered else (3, 2))
    R, last = rng.normal(size=(3, 2, 3 if by_move else 1)), np.array([-9, 0, 20])
    axes = "state action next" if by_move else "state action"
    mdp = MDP(P, costs=-R, horizon=4, reward_axes=axes, discount=0.9, terminal_rewards=last)
    assert_consistent(mdp := mdp.sampled())
    low, high = mdp.reward_range
    for h in range(4):
        paid = high - (high - low) * outcomes(mdp, h, 1, 1)[2]
        assert_allclose(paid, 0.9**h * R[1, 1] + (h == 3) * 0.9**4 * last)
    assert mdp.noise.losses.shape[1] == (1 if layered else 4)


def test_an_environments_arrays_keep_their_outcomes():
    holder = SimpleNamespace(P=np.full((2, 1, 2), 0.5), R=[[[0, 4]], [[1, 1]]], isd=[1, 0])
    mdp = mdps.from_gymnasium(holder, 3)
    assert mdp.reward_range == (0, 2) and mdp.sampled().reward_range == (0, 4)
    assert_consistent(mdp.sampled())


def test_edits_of_the_transitions_count():
    def best(mdp):
        return run(mdp, learners.Uniform(), episodes=2, seeds=1).best_loss.values.ravel()[-1]

    mdp, other = mdps.random(seed=0), mdps.random(seed=1).transitions
    before, expected = best(mdp), best(MDP(other, mdp.losses, **LAYERED))
    held, original = mdp.transitions, mdp.transitions.copy()
    assert mdp.dynamics is mdp.dynamics and before != pytest.approx(expected)
    mdp.transitions[...] = other
    assert best(mdp) == pytest.approx(expected)
    held[...] = original
    assert best(mdp) == pytest.approx(before)
    mdp.transitions = other
    assert best(mdp) == pytest.approx(expected)
    mdp.transitions[1, 0, 0] = 0.5
    with pytest.raises(InputError, match=r"transitions\[1, 0, 0\] sums to 1.5"):
        best(mdp)


def test_edits_that_cannot_count_are_refused():
    river, padded = mdps.river_swim(), mdps.random(layer_sizes=[1, 2, 3])
    with pytest.raises(ValueError, match="read-only"):
        river.transitions[0] = 0
    with pytest.raises(InputError, match="transitions has shape"):
        river.transitions = np.ones((10, 1, 2, 1))
    with pytest.raises(InputError, match="layer_sizes leaves that next state out"):
        padded.transitions = mdps.random().transitions
    river.transitions = river.transitions[:, :, [0, 0]]
    assert_allclose(best_return(river), 10 * 0.005)


@pytest.mark.parametrize("edited", ["losses", "transitions"])
def test_an_edit_leaves_no_stale_noise(edited):
    mdp = MDP(np.full((3, 2, 1, 2), 0.5), rewards=[0, 1], reward_axes="next")
    assert mdp.transitions.flags.writeable and mdp.noise is not None
    getattr(mdp, edited)[0, 0, 0] = [1, 0] if edited == "transitions" else 0.3
    with pytest.warns(UserWarning, match="were edited"):
        assert mdp.noise is None and mdp.sampled() is mdp
