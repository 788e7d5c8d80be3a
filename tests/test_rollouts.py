"""The law of linear-Q's simulated episodes, against enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose, assert_array_equal
from reference.programs import paths
from scipy.stats import chisquare

import dilated_jax as dj
from dilated_jax.kernels.rollouts import alias_table, draw, random_words
from dilated_jax.learners.builtin import Constants
from dilated_jax.learners.linear_q.bonus import successors
from dilated_jax.learners.linear_q.covariance import simulated_features

KEY = jax.random.key(5)


def sparse_rows(rng, *shape):
    """Distributions with zeros, but with two possible outcomes where there is room."""
    rows = rng.random(shape) + 0.3
    rows *= (rng.random(shape) < 0.5) | ((-rows).argsort(-1).argsort(-1) < 2)
    return rows / rows.sum(-1, keepdims=True)


def small_problem(stationary):
    rng = np.random.default_rng(0)
    transitions = sparse_rows(rng, *[3] * (not stationary), 3, 2, 3)
    mdp = dj.MDP(transitions, np.zeros((3, 2)), horizon=3, start=[0.3, 0, 0.7])
    return mdp, dj.Problem.from_mdp(mdp, 9, ["features", "simulator"])  # one-hot features


def assert_law(outcomes, chances):
    counts, chances = np.bincount(np.ravel(outcomes), minlength=chances.size), chances.ravel()
    assert not counts[chances == 0].any()
    assert chisquare(counts[chances > 0], counts.sum() * chances[chances > 0]).pvalue > 1e-3


def test_the_words_are_threefrys():
    counters = np.arange(0, 2**32, 99_991, np.uint32)  # some words are NaN or subnormal as floats
    expected = threefry_2x32(jax.random.key_data(KEY), np.stack([0 * counters, counters]))
    assert_array_equal(jax.jit(random_words)(KEY, counters), expected)


@pytest.mark.parametrize("size", [1, 2, 5, 8, 100])
def test_an_alias_table_holds_its_chances(size):
    rng = np.random.default_rng(size)
    peaked = rng.dirichlet(np.full(size, 0.05), 20)
    chances = np.vstack([sparse_rows(rng, 20, size), peaked, np.eye(size), np.ones(size) / size])
    table = alias_table(chances).astype(np.int64)
    columns = table.shape[1]
    own, other = np.divmod(table, columns)
    mass = own.copy()
    np.add.at(mass, (np.arange(len(table))[:, None], other), 2**32 // columns - own)
    padded = np.pad(chances, [(0, 0), (0, columns - size)])
    assert_allclose(mass / 2**32, padded, rtol=0, atol=2**-32)
    assert not mass[padded == 0].any()


def test_the_extreme_words_draw_nothing_impossible():
    words = np.array([*range(8), *range(2**32 - 8, 2**32)], np.uint32)
    table = jnp.array(alias_table(np.array([0, 0.25, 0, 0.75, 0])))
    assert set(draw(table, (), words).tolist()) == {1, 3}


@pytest.mark.parametrize("stationary", [False, True])
def test_whole_episodes_have_the_law_of_the_mixture(stationary):
    mdp, problem = small_problem(stationary)
    policies = np.random.default_rng(1).dirichlet([5, 5], (2, 3, 3))
    policies[0, 1, 0], policies[1, 2, 1] = [1, 0], [0, 1]
    own, explorer = (lambda h, x, table=table: jnp.array(table)[h, x] for table in policies)
    c, chances = Constants(exploration=0.3), np.zeros((6, 6, 6))
    features = jax.jit(lambda key: simulated_features(problem, c, own, explorer, key, 100_000))(KEY)
    for share, policy in zip((0.7, 0.3), policies, strict=True):
        for chance, x, a in paths(policy, mdp.transitions, mdp.start):
            chances[tuple(2 * np.array(x) + a)] += share * chance
    pairs = np.argmax(np.asarray(features), -1)
    assert_law(np.ravel_multi_index(pairs, chances.shape), chances)
    last = chances.sum((0, 1))  # and neighbouring episodes are independent
    assert_law(6 * pairs[2, ::2] + pairs[2, 1::2], np.outer(last, last))


def test_the_successors_of_bonus_are_independent_draws():
    mdp, problem = small_problem(False)
    keys = jax.random.split(KEY, 40_000)
    at = jax.jit(jax.vmap(lambda key, h, x: successors(problem, key, h, x), (0, None, None)))
    (here, uniform), (beside, _), (later, _) = at(keys, 0, 1), at(keys, 0, 2), at(keys, 1, 1)
    outcomes = np.array([*here.T, beside[:, 0], later[:, 0], uniform[:, 0] < 0.25], int)
    moves = mdp.transitions
    chances = np.einsum("i,j,k,l,m", *moves[0, 1], moves[0, 2, 0], moves[1, 1, 0], [0.75, 0.25])
    assert_law(np.ravel_multi_index(outcomes, chances.shape), chances)


def test_the_public_simulator_has_the_same_law():
    mdp, problem = small_problem(False)
    keys = jax.random.split(KEY, 10_000)
    assert_law(jax.jit(jax.vmap(problem.simulator.start))(keys), mdp.start)
    step = jax.jit(jax.vmap(lambda key: problem.simulator.step(key, 1, 2, 0)))
    assert_law(step(keys), mdp.transitions[1, 2, 0])
