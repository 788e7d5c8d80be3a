import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference.programs import best_expectation, best_total, paths, random_bounds

from dilated_jax import kernels
from dilated_jax.batching import lanes, threefry
from dilated_jax.kernels import episodes, greedy_sorted, intervals, sampling, weights
from dilated_jax.kernels.intervals import Intervals

SHAPES = [(1, 3, 2), (3, 1, 2), (3, 3, 1), (2, 2, 2), (4, 3, 2), (4, 9, 1), (8, 2, 1)]
bounds_of = jax.jit(kernels.occupancy_bounds)
backup_of = jax.jit(kernels.dilated_backup)


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
@pytest.mark.parametrize("states", [1, 2, 5, 9, 70])
def test_interval_expectation_matches_an_lp(float64, states, backend):
    rng = np.random.default_rng(states)
    _, _, lower, upper = (x[0, 0] for x in random_bounds(rng, 1, states, 12))
    tied = rng.integers(3, size=states) - 1.0
    for maximize, sign in [(True, 1), (False, -1)]:
        kernel = jax.jit(kernels.interval_expectation, static_argnames="maximize")
        for values in (rng.normal(size=states), tied):
            with lanes.target_backend(backend):
                found = kernel(values, lower, upper, maximize=maximize)
            rows = zip(lower, upper, strict=True)
            assert_allclose(found, [best_expectation(values, *r, sign) for r in rows], atol=1e-7)


@pytest.mark.parametrize("shape", SHAPES)
def test_occupancy_bounds_match_an_lp(float64, shape):
    rng = np.random.default_rng(sum(shape))
    policy, _, lower, upper = random_bounds(rng, *shape)
    start = rng.dirichlet(np.ones(shape[1]))
    low, high = bounds_of(policy, lower, upper, start)
    for pair in np.ndindex(shape):
        target = np.zeros(shape)
        target[pair] = 1
        assert_allclose(high[pair], best_total(target, policy, lower, upper, start), atol=1e-7)
        assert_allclose(low[pair], -best_total(-target, policy, lower, upper, start), atol=1e-7)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dilation", [None, 2.0])
def test_dilated_backup_matches_an_lp(float64, shape, dilation):
    H, S, A = shape
    rng = np.random.default_rng(sum(shape))
    policy, _, lower, upper = random_bounds(rng, *shape)
    bonus = rng.integers(3, size=shape).astype(float)
    found = backup_of(bonus, policy, lower, upper, dilation=dilation)
    for h, x, a in np.ndindex(shape):
        reward = bonus[h:] * (dilation or 1 + 1 / H) ** np.arange(H - h)[:, None, None]
        forced = policy[h:].copy()
        forced[0] = np.eye(A)[a]
        expected = best_total(reward, forced, lower[h:], upper[h:], np.eye(S)[x])
        assert_allclose(found[h, x, a], expected, atol=1e-6)


@pytest.mark.parametrize("shape", [(1, 2, 2), (3, 3, 2), (2, 17, 2), (7, 1, 2)])
def test_occupancy_matches_enumeration(float64, shape):
    rng = np.random.default_rng(0)
    policy, truth, _, _ = random_bounds(rng, *shape)
    start = rng.dirichlet(np.ones(shape[1]))
    expected = np.zeros(shape)
    for chance, x, a in paths(policy, truth, start):
        expected[np.arange(shape[0]), x, a] += chance
    assert_allclose(kernels.occupancy(policy, truth, start), expected, atol=1e-12)


@given(st.integers(0, 10**6))
def test_bounds_enclose_the_true_occupancy(seed):
    policy, truth, lower, upper = random_bounds(np.random.default_rng(seed), 5, 3, 2)
    start = np.array([1.0, 0, 0])
    exact = jax.jit(kernels.occupancy)(policy, truth, start)
    low, high = bounds_of(policy, lower, upper, start)
    assert high.dtype == jnp.float32
    assert (low <= exact + 1e-6).all() and (exact <= high + 1e-6).all()
    assert_allclose(bounds_of(policy, truth, truth, start), [exact, exact], atol=1e-6)


def test_every_formulation_gives_the_same_values(float64, monkeypatch):
    policy, _, lower, upper = random_bounds(np.random.default_rng(1), 5, 4, 3)

    def values():
        def both():
            bounds = kernels.occupancy_bounds(policy, lower, upper, np.eye(4)[1])
            return *bounds, kernels.dilated_backup(policy, policy, lower, upper)

        return jax.jit(both)()

    thresholds = values()
    with lanes.target_backend("tpu"):
        assert_allclose(values(), thresholds, atol=1e-12)
    monkeypatch.setattr(intervals, "MOST_THRESHOLDS", 0)
    assert_allclose(values(), thresholds, atol=1e-12)


@pytest.mark.parametrize(("needed", "depth"), [(2.9, 0), (3.1, 1), (5.9, 1), (6.1, 2)])
def test_pouring_into_the_best_few_states_matches_an_lp(float64, needed, depth, monkeypatch):
    monkeypatch.setattr(greedy_sorted, "ROW_MULTIPLE", 2)
    rng = np.random.default_rng(4)
    lower = 0.5 * rng.dirichlet(np.ones(11), 3)
    upper, values = lower + 0.5 / np.array([[1], [needed], [2]]), rng.normal(size=11)
    box = jax.jit(Intervals.between)(*(x[None, None, :, :, None] for x in (lower, upper)))
    assert box.rows.depth == depth
    policy = np.array([0.2, 0.5, 0.3])

    @jax.jit
    def step(values):
        under = box.rows.under(box.lower, box.slack, jnp.asarray(policy)[None, None, :, None])
        return box.greedy(0, values[:, None]), under.step(0, values[:, None, None])

    for ties in (1, 2, 3, 5, 6, 11):
        tied = np.minimum(values, np.sort(values)[-ties])
        expected = [best_expectation(tied, *row, 1) for row in zip(lower, upper, strict=True)]
        by_pair, by_state = step(tied)
        assert_allclose(by_pair.ravel(), expected)
        assert_allclose(by_state.ravel(), policy @ expected)


def test_skipping_equal_and_constant_targets_changes_nothing(float64):
    rng = np.random.default_rng(3)
    policy, truth, _, _ = (
        np.stack(x) for x in zip(*(random_bounds(rng, 5, 14, 2) for _ in "ab"), strict=True)
    )
    truth[..., [2, 5, 6, 11]] = 0  # never seen, so their columns are equal
    truth[0, ..., 7] = 0  # in one run of the two
    truth /= truth.sum(-1, keepdims=True)
    bounds = policy, np.maximum(truth - 0.04, 0), np.minimum(truth + 0.04, 1), np.eye(14)[:2]
    found = jax.jit(jax.vmap(kernels.occupancy_bounds))(*bounds)
    with lanes.target_backend("gpu"):
        assert_allclose(found, jax.jit(jax.vmap(kernels.occupancy_bounds))(*bounds), atol=1e-12)
    assert found[0][:, -1].max() > 0 == found[0][:, -1].min()


@pytest.mark.parametrize("states", [3, 8])
def test_nested_vmap_equals_a_loop(states):
    rng = np.random.default_rng(2)
    policy, _, lower, upper = zip(
        *(random_bounds(rng, 4, states, 2) for _ in range(3)), strict=True
    )

    def everything(policy, lower, upper):
        return (
            *kernels.occupancy_bounds(policy, lower, upper, jnp.eye(states)[0]),
            kernels.dilated_backup(policy, policy, lower, upper),
            kernels.interval_expectation(policy[0, :, 0], lower, upper, maximize=False),
        )

    nested = jax.jit(jax.vmap(jax.vmap(everything, (None, 0, 0)), (0, None, None)))
    batch = np.stack(nested(np.stack(policy[:2]), np.stack(lower), np.stack(upper)), 2)
    single = jax.jit(everything)
    for i, j in np.ndindex(2, 3):
        assert_allclose(batch[i, j], single(policy[i], lower[j], upper[j]), atol=1e-5)


@pytest.mark.parametrize("states", [2, 5, 9])
def test_a_small_value_survives_beside_huge_ones(states):
    values = [0.7] + [1e7] * (states - 1)
    least = kernels.interval_expectation(values, [0] * states, [1] * states, maximize=False)
    assert least == np.float32(0.7)


def test_wrong_shapes_are_refused():
    policy, _, lower, upper = random_bounds(np.random.default_rng(0), 2, 3, 2)
    with pytest.raises(AssertionError, match="shape"):
        kernels.occupancy_bounds(policy, lower[:, :2], upper[:, :2], np.eye(3)[0])


def test_the_short_exponential_is_exact_to_rounding():
    x = np.append(np.linspace(0, 80, 20_001, dtype="f"), np.float32([0, 100, 1e30, np.inf, np.nan]))
    found = np.asarray(jax.jit(weights.decay)(1.0, x), float)
    assert (np.abs(found[:-5] * np.exp(x[:-5], dtype=float) - 1) < 2e-7 * (1 + x[:-5])).all()
    assert_allclose(found[-5:], [1, 0, 0, 0, np.nan], rtol=0)


def test_exponential_weights_survive_large_scores():
    found = kernels.exponential_weights(np.array([[1e7, 1e7 + 2], [0, 1e30]]), 0.7)
    assert_allclose(found, [np.array([1, np.exp(-1.4)]) / (1 + np.exp(-1.4)), [1, 0]], rtol=1e-5)


@pytest.mark.parametrize(("eta", "last"), [(0.3, 0.3), (optax.linear_schedule(1, 0.5, 4), 0.5)])
def test_the_optax_transformation_is_exponential_weights(eta, last):
    losses = np.random.default_rng(0).random((5, 2, 3)).astype("f")
    prior = np.array([[0.5, 0.25, 0.25], [0.2, 0.8, 0]], "f")
    optimizer = optax.chain(optax.scale(2.0), kernels.exponential_weights_update(eta))
    params = {"policy": prior}
    state = optimizer.init(params)
    for loss in losses:
        updates, state = jax.jit(optimizer.update)({"policy": loss}, state, params)
        params = optax.apply_updates(params, updates)
    weights = prior * np.exp(-2 * last * losses.sum(0))
    assert_allclose(params["policy"], weights / weights.sum(1, keepdims=True), atol=1e-6)


@pytest.mark.parametrize("odds", [[1.0], [0, 0.5, 0, 0.5, 0], [0.1] * 10, [0.7, 0.2, 0.1, 0]])
def test_draws_have_the_right_frequencies_and_skip_impossible_outcomes(odds):
    odds = np.array(odds)
    uniform = jnp.append(jnp.arange(1000) / 1000, 1 - 2**-24)
    by_search = sampling.search(jnp.asarray(sampling.cumulative_table(odds)), (), uniform)
    by_scan = sampling.choose(jnp.asarray(odds[:, None] * np.full(1001, 1 - 1e-6)), uniform)
    for draws in (by_search, by_scan):
        assert_allclose(np.bincount(draws, minlength=len(odds)) / 1001, odds, atol=0.003)
        assert (odds[draws] > 0).all()


def test_the_fused_generator_draws_what_jax_does():
    keys = jax.random.split(jax.random.key(5), 3)
    expected = jax.vmap(lambda key: jax.random.uniform(key, (70,)), out_axes=1)(keys)
    assert (threefry.uniform_at(keys, jnp.arange(70)[:, None]) == expected).all()


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 3, 2), (5, 2, 4)])
def test_both_ways_draw_the_same_episodes(shape, monkeypatch):
    rng, (H, S, A) = np.random.default_rng(0), shape
    rows = rng.random((max(1, H - 1), S, A, S)) * (rng.random(S) < 0.7) + np.eye(S)[0]
    tables = map(sampling.cumulative_table, (rng.random(S), rows))
    policy = rng.dirichlet(np.ones(A), (200, H, S))
    shared = list(map(jnp.asarray, tables))
    own = policy, rng.random(policy.shape), rng.random((200, 2 * H))

    def draw():
        return jax.jit(jax.vmap(lambda *own: episodes.draw_episode(*shared, *own)))(*own)

    by_picking = draw()
    monkeypatch.setattr(episodes, "MOST_WITHOUT_LOOKUPS", 0)
    assert_allclose(by_picking, draw(), rtol=0)


def test_importing_is_light_and_changes_no_setting():
    code = """
import sys, jax
before = dict(jax.config.values)
import dilated_jax.kernels
assert not {"xarray", "matplotlib", "pydantic", "optax"} & set(sys.modules)
from dilated_jax import *
assert before == {name: jax.config.values[name] for name in before}
"""
    subprocess.run([sys.executable, "-c", code], check=True)
