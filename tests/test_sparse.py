"""The two forms of the transitions, and the results in the user's units."""

import copy
import tracemalloc

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference.programs import expected_loss
from scipy.sparse import csr_array

import dilated_jax as dj
from dilated_jax.execution.forecast import warn_if_slow
from dilated_jax.execution.plan import Plan, Settings
from dilated_jax.execution.runner import Runner
from dilated_jax.experiment.identity import digest_mdp
from dilated_jax.experiment.tables import report
from dilated_jax.kernels import transitions
from dilated_jax.kernels.sampling import cumulative_table, search
from dilated_jax.learners import (
    POMD,
    PSRL,
    UCBVI,
    UOBREPS,
    LinearQ,
    Predictive,
    Tabular,
    Uniform,
    Watchful,
)
from dilated_jax.learners.problem import as_arrays
from dilated_jax.mdps import planning
from dilated_jax.mdps.dynamics import Dynamics, dense_layer


def random_layer(rng, states, actions, long_rows=1):
    """Up to two successors a pair, but for some that lead everywhere."""
    rows = np.zeros((states * actions, states))
    for row in rows:
        row[rng.integers(states, size=2)] = rng.random(2) + 0.1
    rows[rng.choice(len(rows), long_rows)] = rng.random((long_rows, states)) + 0.1
    return rows / rows.sum(1, keepdims=True)


def stored_as(mdp, layers, sparse):
    mdp = copy.copy(mdp)
    mdp.dynamics = Dynamics(layers, sparse)
    return mdp


def with_false_successors(layer, rng):
    rows = dense_layer(layer)
    where = np.nonzero((rows > 0) | (rng.random(rows.shape) < 0.3))
    return csr_array((rows[where], where), rows.shape)


def small_mdp(stationary):
    rng = np.random.default_rng(1)
    layers = (
        [random_layer(rng, 5, 2)] * 3 if stationary else [random_layer(rng, 5, 2, 0) for _ in "abc"]
    )
    return dj.MDP(Dynamics(layers), rng.random((5, 2)), start=[0.5, 0.5, 0, 0, 0])


@pytest.mark.parametrize(
    ("learner", "stationary"),
    [
        (Predictive(), True),
        (Predictive(), False),
        (UCBVI(), False),
        (UCBVI(share_layers=True), True),
        (Uniform(), False),
        (Tabular(), True),
        (Tabular(transitions="known"), False),
        (POMD(transitions="known"), True),
        (UOBREPS(transitions="known"), True),
        (LinearQ(N=4), False),
    ],
    ids=lambda value: getattr(value, "kind", value),
)
def test_the_form_changes_no_result(learner, stationary, monkeypatch):
    """Nor do false successors, so the slots tell a learner nothing."""
    mdp, rng = small_mdp(stationary), np.random.default_rng(0)
    layers = mdp.dynamics.layers
    forms = [stored_as(mdp, layers, False), stored_as(mdp, layers, True)]
    if "slots" in learner.needs:
        monkeypatch.setattr(transitions, "MOST_SLOTS", 2)  # so that entries overflow
        padded = {id(layer): with_false_successors(layer, rng) for layer in layers}
        forms.append(stored_as(mdp, [padded[id(layer)] for layer in layers], True))
        assert forms[2].dynamics.entries > forms[1].dynamics.entries
    assert len(set(map(digest_mdp, forms))) == 1
    options = {"episodes": 100, "seeds": 2, "records": 2, "dtype": "float64"}
    dense, *others = (dj.run(form, learner, dj.adversaries.Adaptive(), **options) for form in forms)
    for other in others:
        assert_allclose(other.regret, dense.regret, rtol=1e-7)
        assert_allclose(other.final_policy, dense.final_policy, atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_sparse_kernels_match_dense_algebra(float64, seed):
    rng, (S, A) = np.random.default_rng(seed), (300, 3)
    layers = [random_layer(rng, S, A, long_rows=seed) for _ in range(2)]
    stored = [csr_array(layer) for layer in layers]
    sparse = as_arrays(transitions.pack(stored))
    assert sparse.chances.size < 3 * sum(layer.nnz for layer in stored)
    rows, values, flows = layers[1].reshape(S, A, S), rng.normal(size=S), rng.random((S, A))
    mean = rows @ values
    assert_allclose(sparse.expected(1, jax.numpy.asarray(values)), mean, atol=1e-12)
    deviation = np.sqrt((rows * (values - mean[..., None]) ** 2).sum(-1))
    assert_allclose(sparse.deviation(1, *as_arrays((values, mean))), deviation, atol=1e-7)
    assert_allclose(sparse.arrivals(1, as_arrays(flows)), flows.ravel() @ layers[1], atol=1e-12)
    x, a, y = np.nonzero(rows)
    assert_allclose(sparse.chances[1, sparse.slots.find(0 * x + 1, x, a, y)], rows[x, a, y])
    draws = as_arrays(Dynamics(stored).rows(stored, sparse.chances.size))
    uniform, table = as_arrays((rng.random(len(x)), cumulative_table(rows)))
    assert (draws.draw((1, x, a), uniform) == search(table, (x, a), uniform)).all()


def test_the_library_chooses_the_form_and_stores_equal_layers_once():
    grid = dj.mdps.gridworld(6, 5, 5)
    again = dj.MDP(np.array(grid.transitions), grid.losses)
    for mdp in (grid, again):
        assert mdp.dynamics.sparse and mdp.stationary and len(mdp.dynamics.used) == 1
    assert digest_mdp(grid) == digest_mdp(again) != digest_mdp(dj.mdps.gridworld(6, 5, 5, slip=0.2))
    assert not dj.mdps.random(4, 9, 2).dynamics.sparse and not dj.mdps.deep_sea(6).stationary


@pytest.mark.parametrize(
    "learner",
    [
        Predictive(),
        UCBVI(),
        Tabular(transitions="known"),
        POMD(transitions="known"),
        Watchful(),
        UCBVI(bonus="bernstein"),
        PSRL(),
    ],
)
def test_the_work_grows_with_the_nonzeros(learner):
    def operations(side):
        problem = dj.Problem.from_mdp(dj.mdps.gridworld(3, side, side), 10, learner.needs)
        state = jax.eval_shape(learner.init, problem, jax.random.key(0))
        trajectory = dj.learners.Trajectory(np.zeros(3, int), np.zeros(3, int), np.ones(3))
        lowered = jax.jit(learner.update).lower(problem, state, trajectory, 0, jax.random.key(0))
        return lowered.cost_analysis()["flops"]

    assert operations(40) < 4.2 * operations(20)


def test_a_large_grid_is_planned_without_a_dense_table_and_a_huge_one_refused():
    tracemalloc.start()
    mdp, settings = dj.mdps.gridworld(30, 100, 100), Settings(episodes=10)
    Runner(Plan(mdp, [Predictive()], [dj.adversaries.Fixed()], settings))
    digest_mdp(mdp)
    with pytest.raises(dj.InputError, match=r"S = 100000000 .* GB"):
        dj.mdps.gridworld(30, 10_000, 10_000)
    with pytest.raises(dj.InputError, match=r"GB.*predictive and ucbvi"):
        dj.run(mdp, Tabular(), episodes=10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6


def test_a_run_of_hours_says_so_and_names_quick_learners(recwarn):
    def forecast(learner, episodes):
        mdp = dj.mdps.gridworld(25, 20, 20)
        warn_if_slow(Plan(mdp, [learner], [dj.adversaries.Fixed()], Settings(episodes=episodes)), 1)

    forecast(Tabular(), 10), forecast(Tabular(transitions="known"), 20_000)
    assert not recwarn
    with pytest.warns(UserWarning, match="hours.*occupancy bounds of 'pomd'.*predictive"):
        forecast(POMD(), 20_000)


def best_and_uniform_return(mdp):
    low, high = mdp.reward_range
    uniform = expected_loss(mdp, planning.uniform_policy(mdp), mdp.losses[0])
    losses = np.array([planning.best_loss(mdp, mdp.losses)[0], uniform])
    return mdp.horizon * high - (high - low) * losses


@pytest.mark.parametrize("size", [1, 2, 6])
def test_the_deep_sea_has_its_known_returns(size):
    assert_allclose(best_and_uniform_return(dj.mdps.deep_sea(size)), [0.99, 2.0**-size - 0.005])


@pytest.mark.parametrize(("H", "d", "A"), [(9, 3, 2), (7, 2, 3), (3, 1, 2), (13, 3, 2)])
@pytest.mark.parametrize("seed", range(3))
def test_the_hard_tree_has_one_better_arm(H, d, A, seed):
    mdp = dj.mdps.hard_tree(H, d, A, episodes=5000, seed=seed)
    arms = H // 3 * A**d
    gap, paid = (1 - 1 / arms) * np.sqrt(arms / 5000) / (2 * np.sqrt(2)), H - H // 3 - d
    assert mdp.states == 3 + (A**d - 1) // (A - 1)
    assert_allclose(best_and_uniform_return(mdp)[0], (0.5 + gap) * paid)
    assert_allclose(best_and_uniform_return(dj.mdps.hard_tree(H, d, A, gap=0)), paid / 2)
    assert (mdp.transitions[:-1, :-2, :, -2] > 0.5).sum() == 1


def test_returns_are_in_the_users_units(tmp_path):
    rewards = np.array([[-3.0, 10, 4]])
    mdp = dj.MDP(np.ones((1, 3, 1)), rewards=rewards, horizon=2)
    results = dj.run(mdp, [Uniform(), Tabular()], episodes=200, seeds=3, records=4, out=tmp_path)
    table = dj.summarize(dj.load_results(tmp_path))
    assert_allclose(table.best_return, 20)
    assert_allclose(table.mean_return, 20 - 13 * table.regret / 200, rtol=1e-6)
    final = (results.final_policy.values * rewards).sum((3, 4, 5)).mean((1, 2))
    assert_allclose(table.final_return, final, rtol=1e-5)
    assert_allclose(table.mean_return[0], 22 / 3, rtol=1e-5)
    assert "final return" in report(results)
    uniform, learner, optimum = dj.plot(results, returns=True).axes[0].lines
    assert_allclose(uniform.get_ydata(), 22 / 3, rtol=1e-5)
    assert_allclose(learner.get_ydata().mean(), table.mean_return[1])
    assert optimum.get_ydata()[0] == 20 and (tmp_path / "return.png").exists()

    del results.attrs["reward_max"]
    assert "mean_return" not in dj.summarize(results)
    with pytest.raises(dj.InputError, match="came with losses"):
        dj.plot(results, returns=True)
