import itertools

import gymnasium
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference.programs import best_by_enumeration, expected_loss

import dilated_jax as dj
from dilated_jax import mdps
from dilated_jax.mdps import features
from dilated_jax.mdps.planning import best_policy

GOOD = {"transitions": np.full((2, 2, 3, 2), 0.5), "losses": np.full((2, 2, 3), 0.5)}


def spoilt(name, index, value):
    array = GOOD[name].copy()
    array[index] = value
    return {name: array}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (spoilt("transitions", (0, 1, 2, 0), 0.4), r"transitions\[0, 1, 2\] sums to 0.9"),
        (spoilt("transitions", (0, 1, 2), [1.5, -0.5]), r"\[0, 1, 2, 1\] is -0.5"),
        (spoilt("transitions", (0, 0, 1, 1), np.nan), r"transitions\[0, 0, 1, 1\] is NaN"),
        (spoilt("losses", (1, 0, 2), 1.2), r"losses\[1, 0, 2\] is 1.2.*\[0, 1\]"),
        (spoilt("losses", (1, 0, 2), np.inf), r"losses\[1, 0, 2\] is inf"),
        ({"losses": np.zeros((3, 2))}, r"losses has shape \(3, 2\)"),
        ({"losses": [[0, 1], [0]]}, "different lengths"),
        ({"losses": np.full((2, 3), "a")}, "real numbers"),
        ({"transitions": np.ones((2, 2, 3, 1))}, "transitions has shape"),
        ({"transitions": GOOD["transitions"][0]}, "need a horizon"),
        ({"horizon": 5}, "has 2 layers"),
        ({"rewards": GOOD["losses"]}, "exactly one"),
        ({"start": [0.5, 0.6]}, "start sums to 1.1"),
        ({"start": 1}, "start has shape"),
        ({"layer_sizes": [2, 1]}, r"transitions\[0, 0, 0, 1\].*layer_sizes"),
        ({"layer_sizes": [2, 3]}, r"layer_sizes\[1\] is 3"),
        ({"features": np.ones((2, 2, 3, 4))}, "norm 2.*divide all features by the largest norm, 2"),
    ],
)
def test_bad_arrays_are_refused_by_name_and_index(change, message):
    with pytest.raises(dj.InputError, match=message):
        dj.MDP(**GOOD | change)


@pytest.mark.parametrize(
    "dtype", [bool, "u1", "i8", "f2", ">f4", "c8", np.longdouble, jnp.bfloat16]
)
def test_any_numeric_type_gives_the_same_mdp(dtype):
    lock = mdps.combination_lock(3, 2, lure=0)
    mdp = dj.MDP(lock.transitions.astype(dtype), lock.losses.astype(dtype))
    assert (mdp.transitions == lock.transitions).all() and (mdp.losses == lock.losses).all()


def test_rounded_rows_are_renormalised_and_unused_rows_ignored():
    transitions = np.full((2, 3, 1, 3), 0.333)
    transitions[-1] = 0
    assert_allclose(dj.MDP(transitions, np.zeros((3, 1))).transitions[0], 1 / 3, rtol=1e-12)


def test_rewards_become_losses_over_a_range_that_includes_zero():
    mdp = dj.MDP(np.ones((1, 2, 1)), rewards=[[2, 8]], horizon=3)
    assert mdp.reward_range == (0, 8)
    assert mdp.losses[0, :, 0].tolist() == [[0.75, 0]] * 3


def test_files_load_without_unpickling(tmp_path):
    path = tmp_path / "mdp.npz"
    np.savez_compressed(path, Transitions=GOOD["transitions"][0], LOSSES=GOOD["losses"][0])
    assert mdps.load(path, horizon=4).shape == (4, 2, 3)
    for arrays, message in [
        (GOOD | {"strat": [1, 0]}, "mdp.npz: unknown array 'strat'; did you mean 'start'"),
        (GOOD | {"losses": np.array([{}], object)}, "losses .* Python objects"),
        ({"losses": GOOD["losses"]}, "transitions is missing"),
    ]:
        np.savez(path, **arrays)
        with pytest.raises(dj.InputError, match=message):
            mdps.load(path)
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(dj.InputError, match="not a NumPy file"):
        mdps.load(path)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("FrozenLake-v1", {}),
        ("FrozenLake-v1", {"is_slippery": False}),
        ("CliffWalking-v1", {"is_slippery": True}),
        (next(name for name in gymnasium.registry if name.startswith("Taxi")), {}),
    ],
)
def test_the_best_return_matches_value_iteration_on_the_raw_table(name, options):
    horizon, raw = 16, gymnasium.make(name, **options).unwrapped
    values = np.zeros(len(raw.P))
    for _ in range(horizon):
        values = np.array(
            [
                max(
                    sum(p * (r + (not end) * values[y]) for p, y, r, end in row)
                    for row in raw.P[x].values()
                )
                for x in range(len(raw.P))
            ]
        )
    mdp = mdps.from_gymnasium(name, horizon, **options)
    low, high = mdp.reward_range
    best = horizon * high - best_policy(mdp, mdp.losses)[0] * (high - low)
    assert_allclose(best, raw.initial_state_distrib @ values, atol=1e-9)


def test_environments_that_cannot_be_imported_are_refused():
    for name, message in [("CartPole-v1", "no P table"), ("FrozenLak-v1", "FrozenLake")]:
        with pytest.raises(dj.InputError, match=message):
            mdps.from_gymnasium(name, 3)


def test_planning_matches_enumeration():
    mdp = mdps.random(3, 2, 3, seed=1)
    for losses, value, policy in zip(mdp.losses, *best_policy(mdp, mdp.losses), strict=True):
        assert_allclose(
            [value, expected_loss(mdp, policy, losses)], best_by_enumeration(mdp, losses)
        )


def test_the_families_have_their_known_values():
    for mdp, best in [
        (mdps.combination_lock(8, 3), 7),
        (mdps.feature_lock(5, 3, 4), 4),
        (mdps.gridworld(8, 3, 4, slip=0), 5),
        (mdps.river_swim(2, 2), 2 - 0.6 - 0.4 * 0.005),
    ]:
        assert_allclose(best_policy(mdp, mdp.losses)[0], best)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        (mdps.random, {"concentration": 0.1, "tables": 3, "layer_sizes": [1, 2, 3], "seed": 1}),
        (mdps.combination_lock, {"horizon": 3, "actions": 2, "lure": 0.1, "seed": 1}),
        (mdps.river_swim, {"horizon": 3, "states": 6}),
        (mdps.gridworld, {"rows": 2, "columns": 2, "slip": 0.3}),
        (mdps.low_rank, {"states": 7, "dimension": 2, "concentration": 1, "tables": 1, "seed": 1}),
        (mdps.feature_lock, {"copies": 2, "lure": 0.1, "seed": 1}),
    ],
)
def test_every_option_of_a_family_changes_it(family, options):
    variants = [family(), *(family(**{key: value}) for key, value in options.items())]
    for a, b in itertools.combinations(variants, 2):
        assert not (
            np.array_equal(a.transitions, b.transitions) and np.array_equal(a.losses, b.losses)
        )


@pytest.mark.parametrize("mdp", [mdps.low_rank(), mdps.feature_lock(), mdps.one_hot(mdps.random())])
def test_the_linear_families_are_linear(mdp):
    assert features.residual(mdp, mdp.transitions[:-1]) < 1e-10
    assert features.residual(mdp, np.moveaxis(mdp.losses, 0, -1)) < 1e-10


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"features": lambda h, x: jnp.ones((2, 1)) * 3}, "norm 3"),
        ({"features": lambda h, x: jnp.ones(2)}, r"\[A, d\]"),
        ({"features": lambda h, x: np.ones((2, 1)) * np.tanh(x)}, "jax.numpy"),
        ({"simulator": lambda key, h, x, a: jnp.zeros(2)}, "simulator"),
        ({"loss_weights": [[0.5], [3]]}, "loss of 3 in layer 1"),
    ],
)
def test_bad_continuous_mdps_are_refused(change, message):
    good = {
        "features": lambda h, x: jnp.ones((2, 1)),
        "simulator": lambda key, h, x, a: x + a,
        "start": 0.0,
        "loss_weights": [[0.5], [0.5]],
    }
    with pytest.raises(dj.InputError, match=message):
        dj.ContinuousMDP(**good | change)
