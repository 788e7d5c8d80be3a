import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference.programs import expected_loss

import dilated_jax as dj
from dilated_jax.adversaries import (
    Adaptive,
    Drifting,
    Fixed,
    Recorded,
    Round,
    Stochastic,
    Switching,
)
from dilated_jax.learners.problem import as_arrays
from dilated_jax.mdps.features import residual

MDP = dj.mdps.random(2, 3, 2, tables=3)
ONE_TABLE = dj.MDP(MDP.transitions, MDP.losses[0])


def sequence(adversary, episodes, mdp=MDP, policy=None):
    policy = jnp.full(mdp.shape, 1 / mdp.actions) if policy is None else jnp.asarray(policy)
    occupancy = jax.jit(dj.kernels.occupancy)(policy, mdp.transitions, mdp.start)
    data, keys = (
        as_arrays(adversary.prepare(mdp, episodes)),
        jax.random.split(jax.random.key(0), episodes),
    )
    play = jax.vmap(lambda t, key: adversary.losses(data, Round(t, key, policy, occupancy)))
    return np.asarray(jax.jit(play)(jnp.arange(episodes), keys), float)


@pytest.mark.parametrize(
    ("adversary", "tables"),
    [
        (Fixed(), [0] * 3),
        (Fixed(table=2), [2] * 3),
        (Switching(period=2), [0, 0, 1, 1, 2, 2, 0]),
        (Recorded(sequence=MDP.losses[::-1]), [2, 1, 0]),
        (Recorded(sequence=MDP.losses[:2], repeat=True), [0, 1, 0]),
    ],
)
def test_tables_come_in_their_order(adversary, tables):
    assert_allclose(sequence(adversary, len(tables)), MDP.losses[tables], atol=1e-7)


def test_drifting_passes_smoothly_through_the_tables():
    losses = sequence(Drifting(period=50), 151)
    assert_allclose(losses[::50], MDP.losses[[0, 1, 2, 0]], atol=1e-6)
    assert np.abs(np.diff(losses, axis=0)).max() < np.pi / 100


def test_stochastic_losses_are_coins_with_the_tables_mean():
    losses = sequence(Stochastic(), 20_000)
    assert set(np.unique(losses)) == {0, 1}
    assert_allclose(losses.mean(0), MDP.losses.mean(0), atol=0.015)


def test_the_adaptive_adversary_attacks_the_policy():
    for action in range(2):
        policy = np.eye(2)[np.full((2, 3), action)]
        worst = max(MDP.losses, key=lambda table: expected_loss(MDP, policy, table))
        assert_allclose(sequence(Adaptive(), 1, MDP, policy)[0], worst, atol=1e-7)
        losses = sequence(Adaptive(), 1, ONE_TABLE, policy)[0]
        assert (losses[..., action] > losses[..., 1 - action]).all()


def test_tables_and_seed_choose_the_random_tables():
    first, second = (sequence(Switching(period=1, tables=4, seed=seed), 5) for seed in (0, 1))
    assert len(np.unique(first, axis=0)) == 4
    assert not np.allclose(first, second)


@pytest.mark.parametrize("kind", [Stochastic, Switching, Drifting, Adaptive])
@pytest.mark.parametrize("tables", [None, 3])
def test_losses_stay_linear_and_in_range(kind, tables):
    base = dj.mdps.low_rank(2, 6, 2, 3)
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    mdp = dj.MDP(base.transitions, base.losses, features=base.features @ rotation)
    losses = sequence(kind(tables=tables), 30, mdp)
    assert residual(mdp, np.moveaxis(losses, 0, -1)) < 1e-5
    assert 0 <= losses.min() < losses.max() - 0.2 and losses.max() <= 1


def test_options_that_would_do_nothing_are_pointed_out():
    with pytest.warns(UserWarning, match="never change"):
        Switching().prepare(ONE_TABLE, 10)
    for adversary, message in [
        (Recorded(sequence=MDP.losses), "3 episodes and the run has 10"),
        (Fixed(table=3), "last is 2"),
        (Switching(seed=3), "no effect"),
    ]:
        with pytest.raises(dj.InputError, match=message):
            adversary.prepare(MDP, 10)


def test_features_that_allow_no_random_losses_are_refused():
    mdp = dj.MDP(np.ones((1, 1, 2, 1)), [[0, 0]], features=[[[1], [-1]]])
    with pytest.raises(dj.InputError, match="constant feature"):
        Switching(tables=2).prepare(mdp, 10)
